"""Proves a large sparse matrix positive definite, by whichever of three ways is the cheapest.

Rows are scaled to one size first, so that hubs and mixed scales don't widen the spectrum.
"""

import math
from collections.abc import Callable

import torch

from ..kernels import LowRank, Pattern, SparseMatrix
from .blocks import Blocks
from .certificate import (
    CHEAP_FACTORIZATION,
    EPSILON,
    FAILURE_PROBABILITY,
    MOST_DENSE_ENTRIES,
    MOST_STEPS,
    KrylovProofs,
    is_definite,
    krylov_steps,
)
from .krylov_proof import KrylovProof
from .operators import SparseOperator
from .sparse_cholesky import DENSE_WORK, SparseCholesky

_FIRST_STEPS = 300  # of a Krylov proof, which settle it where the spectrum has a gap, and cost about an ordering
_PATIENCE = 3  # times the steps that the margin should need
_LEVELS = (1 / 64, 1 / 2)  # of the margin: where to factor, so that what is left covers the rounding
_BORDERED_LEVEL = 1 / 8
_PORTABLE = 4  # times the cost of a compiled Krylov step, which takes no rank-one terms
_SMALLEST_WORTH_ORDERING = 200  # rows
_DENSE_PASSES = 8  # over a dense matrix, to form and scale it
_HIGHEST_DENSITY = 0.2  # of the blocks, from where the sparse factorization is all core


class SparseDefinite:
    """For operators on one pattern that vanish outside `blocks`, any number of times."""

    def __init__(self, blocks: Blocks, proofs: KrylovProofs) -> None:
        self._blocks, self._proofs = blocks, proofs
        self._plan: SparseCholesky | None = None

    def chance(
        self,
        operator: SparseOperator,
        errors: SparseOperator,
        level: float,
        margin: float,
        is_late: Callable[[], object],
    ) -> float | None:
        """The chance of error in a proof that all within `errors` of the operator exceed level · I, or None.

        `margin` is about how far they do, in units of their absolute row sums.
        """
        blocks, matrix = self._blocks, operator.matrix
        is_small = blocks.cubes <= CHEAP_FACTORIZATION
        terms = 0 if matrix.low_rank is None else len(matrix.low_rank.weights)
        can_factor = terms <= 1 and len(matrix.pattern) < _HIGHEST_DENSITY * blocks.length
        if is_small and (not can_factor or blocks.cubes <= _SMALLEST_WORTH_ORDERING**3):
            return self._dense(operator, errors, level)
        scaled, norm, error = _scaled(operator, errors, level)
        if not error < math.inf:
            return None
        if is_small:
            self._plan = self._plan or SparseCholesky(scaled.matrix.pattern)
            is_proved = self._sparse(scaled, error, margin) if self._plan.work < math.inf else None
            return self._dense(operator, errors, level) if is_proved is None else 0.0 if is_proved else None

        def is_settled(proof: KrylovProof) -> bool:
            return proof.proves(error) or proof.refutes(error) or bool(is_late())

        steps = min(krylov_steps(2, margin), MOST_STEPS)
        krylov = steps * (len(matrix.pattern) + 6 * operator.size) * (_PORTABLE if terms else 1)
        dense = DENSE_WORK * blocks.cubes / 3 + _DENSE_PASSES * blocks.length
        dense, proof = dense if blocks.length <= MOST_DENSE_ENTRIES else math.inf, None
        if self._plan is None or self._plan.work > krylov:
            proof = self._proofs.run(scaled, norm, is_settled, _FIRST_STEPS // (_PORTABLE if terms else 1))
            if is_settled(proof):
                return FAILURE_PROBABILITY if proof.proves(error) else None
        if can_factor and self._plan is None:
            self._plan = SparseCholesky(scaled.matrix.pattern, min(krylov, dense))
        is_cheapest = self._plan is not None and self._plan.work <= min(krylov, dense)
        if is_cheapest and (is_proved := self._sparse(scaled, error, margin)) is not None:
            return 0.0 if is_proved else None
        if dense < krylov:
            return self._dense(operator, errors, level)
        proof = proof or self._proofs.run(scaled, norm, is_settled, 1)
        self._proofs.resume(proof, is_settled, int(min(_PATIENCE * steps, MOST_STEPS)))
        return FAILURE_PROBABILITY if proof.proves(error) else None

    def _dense(self, operator: SparseOperator, errors: SparseOperator, level: float) -> float | None:
        flat, doubts = operator.to_blocks(self._blocks), errors.to_blocks(self._blocks)
        return 0.0 if is_definite(flat, doubts, self._blocks, level) else None

    def _sparse(self, scaled: SparseOperator, error: float, margin: float) -> bool | None:
        """None if a factorization cannot tell."""
        assert self._plan is not None
        matrix, terms = scaled.matrix, scaled.matrix.low_rank
        if terms is not None:
            pattern = Pattern(terms.pattern.rows.cpu(), terms.pattern.columns.cpu(), terms.pattern.shape)
            terms = LowRank(pattern, terms.values.cpu(), terms.weights.cpu())
        on_host = SparseMatrix(matrix.pattern, matrix.values.cpu(), matrix.diagonal.cpu(), terms)
        if terms is not None:
            return self._plan.exceeds(on_host, 2 * error + _BORDERED_LEVEL * margin, error)
        for share in _LEVELS:
            if (lowest := self._plan.bound(on_host, 2 * error + share * margin).lowest) is None:
                break
            if lowest > error:
                return True
        return False


def _scaled(operator: SparseOperator, errors: SparseOperator, level: float) -> tuple[SparseOperator, float, float]:
    """Less the level, with zeros on its pattern's diagonal, and bounds on the norms of its sizes and of its error."""
    pattern, values, terms = operator.matrix.pattern, operator.matrix.values.clone(), operator.matrix.low_rank
    places = (pattern.rows == pattern.columns).nonzero()[:, 0]
    diagonal = (operator.matrix.diagonal - level).index_add_(0, pattern.rows[places], values[places])
    sizes = diagonal.abs() + pattern.row_sums(values.index_fill_(0, places, 0).abs())
    if terms is not None:
        own = terms.pattern.column_sums(terms.values.square() * terms.weights.abs()[terms.pattern.rows])
        sizes = torch.where(sizes > 0, sizes, own)
    scales = sizes.rsqrt()
    terms = terms and LowRank(terms.pattern, terms.values * scales[terms.pattern.columns], terms.weights)
    values.mul_(scales[pattern.rows]).mul_(scales[pattern.columns])
    scaled = SparseOperator(pattern, values, diagonal / sizes, terms)
    # The norm of D^-½ N D^-½, for a nonnegative N, is at most the largest row sum of D⁻¹N.
    reach = float((errors.matmul(torch.ones_like(sizes)[:, None])[:, 0] / sizes).max())
    norm = 1.01 * (1 + (0.0 if terms is None else _norm_of_terms(terms)))
    return scaled, norm, 1.01 * reach + 8 * EPSILON * norm


def _norm_of_terms(terms: LowRank) -> float:
    """A bound, with every entry taken by its size."""
    sizes = terms.values.abs()
    by_term = float(terms.weights.abs() @ terms.pattern.row_sums(sizes.square()))
    reach = sizes * (terms.pattern.row_sums(sizes) * terms.weights.abs())[terms.pattern.rows]
    return min(by_term, float(terms.pattern.column_sums(reach).max()))
