"""Confirms that a large sparse matrix exceeds level·I, given an estimate of the margin by which it does.

With D the absolute row sums, the proof is of D^-½ (M − level·I) D^-½ ≻ 0. That matrix has its spectrum in [−1, 1], so
hubs and mixed scales don't slow a Krylov proof.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch

from ...kernels import LowRank, Pattern, SparseMatrix
from ...runtime.arithmetic import EPSILON
from ..blocks import Blocks
from ..operators import SparseOperator
from ..sparse_cholesky import SparseCholesky
from .choice import BlockSizes, ProofChooser, ProofKind, krylov_step_work, krylov_steps
from .dense import is_definite
from .krylov import KrylovProof, KrylovProofs
from .settings import FAILURE_PROBABILITY, SETTINGS

# A sparse factorization is tried at these shares of the margin. The first is likelier to factor, and the second leaves
# more room for rounding, which matters at the finest tolerances.
_LEVEL_SHARES = (1 / 64, 1 / 2)
# With a rank-one term there is one try, between those two.
_BORDERED_LEVEL_SHARE = 1 / 8
# A computed norm is raised by this factor, which covers its own rounding many times over.
_SAFETY = 1.01


class _Scaled(NamedTuple):
    """The scaled matrix, with bounds on the norm of its absolute values and on the norm of its error."""

    operator: SparseOperator
    norm: float
    error: float


class DefinitenessProver:
    """For operators on one pattern that vanish outside `blocks`, any number of times."""

    def __init__(self, blocks: Blocks, krylov_proofs: KrylovProofs) -> None:
        self._blocks = blocks
        self._krylov_proofs = krylov_proofs
        self._chooser: ProofChooser | None = None
        self._last_kind: ProofKind | None = None

    def prove(
        self,
        operator: SparseOperator,
        errors: SparseOperator,
        level: float,
        margin: float,
        is_late: Callable[[], object],
    ) -> float | None:
        """Try to prove that every matrix within `errors` of the operator exceeds level·I.

        `margin` is about how far they do, in units of their absolute row sums. The result is the probability that the
        proof is false, or None if there is no proof.
        """
        chooser = self._chooser = self._chooser or self._new_chooser(operator)
        steps = min(krylov_steps(2, margin), SETTINGS.max_krylov_steps)
        if chooser.is_small and chooser.choose(steps).kind is ProofKind.DENSE:
            return self._densely(operator, errors, level)
        scaled = _scaled(operator, errors, level)
        if not scaled.error < math.inf:
            return None

        def is_settled(proof: KrylovProof) -> bool:
            return proof.proves(scaled.error) or proof.refutes(scaled.error) or bool(is_late())

        proof = None
        if not chooser.is_small and self._last_kind is not ProofKind.SPARSE:
            trial_steps = SETTINGS.trial_krylov_steps // _slowdown(operator)
            proof = self._krylov_proofs.run(scaled.operator, scaled.norm, is_settled, trial_steps)
            if is_settled(proof):
                return FAILURE_PROBABILITY if proof.proves(scaled.error) else None

        kind = self._last_kind = chooser.choose(steps).kind
        if kind is ProofKind.SPARSE:
            is_proved = _sparsely(chooser.cholesky, scaled, margin)
            if is_proved is not None:
                return 0.0 if is_proved else None
            kind = chooser.choose(steps, allows_sparse=False).kind
        if kind is ProofKind.DENSE:
            return self._densely(operator, errors, level)
        proof = proof or self._krylov_proofs.run(scaled.operator, scaled.norm, is_settled, 1)
        max_steps = int(min(SETTINGS.krylov_patience * steps, SETTINGS.max_krylov_steps))
        self._krylov_proofs.resume(proof, is_settled, max_steps)
        return FAILURE_PROBABILITY if proof.proves(scaled.error) else None

    def _new_chooser(self, operator: SparseOperator) -> ProofChooser:
        matrix = operator.matrix
        sizes = BlockSizes(self._blocks.cubes, self._blocks.length)
        step_work = krylov_step_work(len(matrix.pattern), operator.size) * _slowdown(operator)
        # A sparse factorization takes one rank-one term, as a border.
        can_factor = matrix.low_rank is None or len(matrix.low_rank.weights) <= 1
        return ProofChooser(lambda: sizes, step_work, matrix.pattern if can_factor else None)

    def _densely(self, operator: SparseOperator, errors: SparseOperator, level: float) -> float | None:
        blocks = self._blocks
        return 0.0 if is_definite(operator.to_blocks(blocks), errors.to_blocks(blocks), blocks, level) else None


def _slowdown(operator: SparseOperator) -> int:
    return 1 if operator.matrix.low_rank is None else SETTINGS.rank_one_slowdown


def _sparsely(cholesky: SparseCholesky, scaled: _Scaled, margin: float) -> bool | None:
    """Whether a sparse factorization proves it, or None if one cannot tell."""
    matrix = _on_host(scaled.operator.matrix)
    if matrix.low_rank is not None:
        return cholesky.exceeds(matrix, 2 * scaled.error + _BORDERED_LEVEL_SHARE * margin, scaled.error)
    for share in _LEVEL_SHARES:
        lowest = cholesky.bound(matrix, 2 * scaled.error + share * margin).lowest
        if lowest is None:
            return False
        if lowest > scaled.error:
            return True
    return False


def _on_host(matrix: SparseMatrix) -> SparseMatrix:
    """The main pattern stays where it is, since the factorization has its own copy."""
    terms = matrix.low_rank
    if terms is not None:
        pattern = Pattern(terms.pattern.rows.cpu(), terms.pattern.columns.cpu(), terms.pattern.shape)
        terms = LowRank(pattern, terms.values.cpu(), terms.weights.cpu())
    return SparseMatrix(matrix.pattern, matrix.values.cpu(), matrix.diagonal.cpu(), terms)


def _scaled(operator: SparseOperator, errors: SparseOperator, level: float) -> _Scaled:
    """Entries on the pattern's diagonal are moved to the separate diagonal, where the factorization reads them."""
    pattern = operator.matrix.pattern
    terms = operator.matrix.low_rank
    on_diagonal = (pattern.rows == pattern.columns).nonzero()[:, 0]
    diagonal = operator.matrix.diagonal - level
    diagonal.index_add_(0, pattern.rows[on_diagonal], operator.matrix.values[on_diagonal])
    values = operator.matrix.values.index_fill(0, on_diagonal, 0)

    row_sizes = diagonal.abs() + pattern.row_sums(values.abs())
    if terms is not None:
        # A row with no entries takes its size from the diagonal of the terms.
        diagonal_of_terms = terms.pattern.column_sums(terms.values.square() * terms.weights.abs()[terms.pattern.rows])
        row_sizes = torch.where(row_sizes > 0, row_sizes, diagonal_of_terms)
    scales = row_sizes.rsqrt()
    values.mul_(scales[pattern.rows]).mul_(scales[pattern.columns])
    norm = 1.0
    if terms is not None:
        terms = LowRank(terms.pattern, terms.values * scales[terms.pattern.columns], terms.weights)
        norm += _norm_of_terms(terms)
    norm *= _SAFETY

    # The norm of D^-½ N D^-½, for a nonnegative N, is at most the largest row sum of D⁻¹N.
    given_error = float((errors.matmul(torch.ones_like(row_sizes)[:, None])[:, 0] / row_sizes).max())
    scaling_error = 8 * EPSILON * norm
    scaled = SparseOperator(pattern, values, diagonal / row_sizes, terms)
    return _Scaled(scaled, norm, _SAFETY * given_error + scaling_error)


def _norm_of_terms(terms: LowRank) -> float:
    """A bound on the norm of Σ |w| |u| |u|ᵀ: the sum of the terms' norms, or the largest row sum if that is less."""
    pattern = terms.pattern
    sizes = terms.values.abs()
    sum_of_norms = float(terms.weights.abs() @ pattern.row_sums(sizes.square()))
    row_sums = pattern.column_sums(sizes * (pattern.row_sums(sizes) * terms.weights.abs())[pattern.rows])
    return min(sum_of_norms, float(row_sums.max()))
