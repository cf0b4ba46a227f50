"""Max-Cut's dual bound: if A − diag(y) ⪰ 0, no cut and no feasible X exceeds W/2 − Σy/4 (Delorme and Poljak, 1993).

Here A is the adjacency matrix, and W the total weight. Any multipliers λ become dual feasible by a *shift* along a
positive diagonal D: y = λ + λ_min(D^-½ (A − diag λ) D^-½)·D. With D the absolute degrees, that matrix's spectrum has a
width of about 2, whatever the hubs and the weights' scales.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .. import kernels
from ..kernels import Pattern
from ..linalg.blocks import Blocks
from ..linalg.components import component_labels
from ..linalg.operators import SparseOperator
from ..linalg.proofs import dense
from ..linalg.proofs.choice import BlockSizes, ProofChooser, ProofKind, krylov_step_work, krylov_steps
from ..linalg.proofs.eigenvalue import EigenvalueProver
from ..linalg.proofs.krylov import KrylovProof, KrylovProofs
from ..linalg.proofs.settings import FAILURE_PROBABILITY
from ..linalg.proofs.settings import SETTINGS as PROOF_SETTINGS
from ..runtime.arithmetic import EPSILON

_SPECTRUM_WIDTH = 2


@dataclass(frozen=True)
class CutProofSettings:
    # A Krylov proof that fails finds an eigenvalue below the level after about this share of its steps.
    failed_proof_share: float = 0.25
    # A factorization with raised pivots uses this share of the allowed shift. The rest pays for the pivots.
    shift_with_raised_pivots: float = 0.7
    # An estimate of the least eigenvalue seldom moves after this share of a proof's steps.
    estimate_share: float = 0.7
    # A last proof tries to come within this share of the estimated shift, since that gap is all that it can gain.
    last_proof_closeness: float = 0.1
    # Each time that a last factorization fails, its shift grows by this factor.
    widening: float = 1.25
    # Once the time is up it grows by this factor, so that few more are needed.
    hurried_widening: float = 1.25**8
    # The proof for a Trainer's λ may add this share of Σ|w|, which is far below the entropy's own gap.
    trainer_looseness: float = 1e-5
    # On a device, one factorization of this many rows costs less than a launch for each size of component. A guess.
    largest_whole_on_device: int = 1024


SETTINGS = CutProofSettings()


class CutBound(NamedTuple):
    value: float
    failure_probability: float  # It is 0 for a deterministic proof.


class CutProof(NamedTuple):
    bound: CutBound
    dual: Tensor  # This is the y behind the bound.


class ProofWork(NamedTuple):
    """Vector operations for a proof that succeeds, and for one that fails."""

    success: float
    failure: float


class CutBoundProver:
    """Bounds for one float64 graph. `trivial` is the sum of the positive weights."""

    def __init__(self, pattern: Pattern, values: Tensor, seed: int) -> None:
        self._pattern = pattern
        self._values = values
        self._seed = seed
        self._krylov_proofs = KrylovProofs(seed)
        self._total_weight = float(values.sum())
        # torch adds in a cascade, whose error grows with the logarithm of the length.
        self._summation_error = 8 * EPSILON * (8 + math.log2(len(values) + 1))
        self.size = pattern.shape[0]
        self.degrees = pattern.row_sums(values.abs())
        self.total_degree = float(self.degrees.sum())
        self.step_work = krylov_step_work(len(pattern), self.size)

        positive_weight = float(values.clamp(min=0).sum()) / 2
        is_sum_exact = self.total_degree < 2**52 and torch.equal(values, values.round())
        if not is_sum_exact:
            positive_weight *= 1 + self._summation_error
        self.trivial = CutProof(CutBound(positive_weight, 0.0), -self.degrees)

    def allowed_shift(self, dual: Tensor, bound: float) -> float:
        """The largest that keeps the bound from λ at or below `bound`."""
        return (bound - self._value(dual, 0.0, 0.0)) * 4 / self.total_degree

    def work(self, shift: float) -> ProofWork:
        """Of an `attempt` at this shift."""
        if self._is_tiny:
            return ProofWork(self.size**3, self.size**3)
        kind, work = self._chooser.choose(krylov_steps(_SPECTRUM_WIDTH, shift))
        return ProofWork(work, SETTINGS.failed_proof_share * work if kind is ProofKind.KRYLOV else work)

    def attempt(self, dual: Tensor, shift: float, is_late: Callable[[], object]) -> CutProof | None:
        """A bound that is no worse than λ shifted by `shift` gives, if there is one. It may also give a worse one."""
        if self._is_tiny:
            return self._by_eigensolver(dual, shift)
        kind = self._chooser.choose(krylov_steps(_SPECTRUM_WIDTH, shift)).kind
        if kind is not ProofKind.KRYLOV:
            return self._by_factorization(kind, dual, shift)

        def is_settled(proof: KrylovProof) -> bool:
            return proof.proves(-shift) or proof.refutes(-shift) or bool(is_late())

        proof = self._run_krylov(dual, is_settled, PROOF_SETTINGS.max_krylov_steps)
        lowest = -shift if proof.proves(-shift) else proof.best()
        return None if lowest == -math.inf else self._proof(dual, lowest, FAILURE_PROBABILITY)

    def needed_shift(self, dual: Tensor, least: float, max_steps: int) -> float:
        """An estimate from below of the shift that λ needs. It does not look for one under `least`."""

        def needed(proof: KrylovProof) -> float:
            return max(-proof.estimate(), least)

        def has_settled(proof: KrylovProof) -> bool:
            return proof.steps > SETTINGS.estimate_share * krylov_steps(_SPECTRUM_WIDTH, needed(proof))

        return needed(self._run_krylov(dual, has_settled, min(max_steps, 2 * self.size)))

    def best(
        self, dual: Tensor, shift: float, needed: float, max_steps: int, is_late: Callable[[], object]
    ) -> CutProof:
        """Nearly the best bound that λ gives in the steps and time allowed.

        One within `shift` is good enough. `needed` is an estimate of the shift that λ needs.
        """
        if self._is_tiny:
            return self._by_eigensolver(dual, shift)
        closeness = SETTINGS.last_proof_closeness
        kind = self._chooser.choose(krylov_steps(_SPECTRUM_WIDTH, max(shift, closeness * needed))).kind

        def is_close(proof: KrylovProof) -> bool:
            return proof.proves(min(-shift, (1 + closeness) * proof.estimate())) or bool(is_late())

        if kind is ProofKind.KRYLOV:
            lowest = self._run_krylov(dual, is_close, max_steps).best()
            return self.trivial if lowest == -math.inf else self._proof(dual, lowest, FAILURE_PROBABILITY)
        tried = max(shift, (1 + closeness) * needed, self.size * EPSILON)
        while (proof := self._by_factorization(kind, dual, tried)) is None:
            tried *= SETTINGS.hurried_widening if is_late() else SETTINGS.widening
        return proof

    def from_any_dual(self, dual: Tensor) -> CutBound:
        """The better of the trivial bound and a shift along D = I, which suits the Trainer's λ."""
        if self.trivial.bound.value == 0:
            return self.trivial.bound
        is_connected = self.degrees > 0
        count = int(is_connected.sum())
        # An isolated node's λ is free. With this value it cannot give the lowest eigenvalue.
        diagonal = torch.where(is_connected, -dual, -dual[is_connected].min())
        slack = SETTINGS.trainer_looseness * self.total_degree / count
        prover = EigenvalueProver(self._blocks, self._seed)
        proof = prover.bound(SparseOperator(self._pattern, self._values, diagonal), slack)
        return min(self.trivial.bound, CutBound(self._value(dual, proof.value, count), proof.failure_probability))

    @property
    def _is_tiny(self) -> bool:
        return self.size <= PROOF_SETTINGS.small_block

    @cached_property
    def _component_labels(self) -> Tensor:
        return component_labels(self._pattern)

    @cached_property
    def _blocks(self) -> Blocks:
        is_on_host = kernels.has_cpu_kernel(self._values)
        if self._is_tiny or (not is_on_host and self.size <= SETTINGS.largest_whole_on_device):
            return Blocks.single(self.size, self._values.device)
        return Blocks(self._component_labels)

    def _block_sizes(self) -> BlockSizes:
        if self.size**3 <= PROOF_SETTINGS.small_cubes:
            # The graph is small as a whole, so its components need not be found.
            return BlockSizes(self.size**3, self.size**2)
        sizes = torch.bincount(self._component_labels).double()
        return BlockSizes(int((sizes**3).sum()), int((sizes**2).sum()))

    @cached_property
    def _chooser(self) -> ProofChooser:
        """A sparse factorization would copy a device's matrix to the host."""
        pattern = self._pattern if kernels.has_cpu_kernel(self._values) else None
        return ProofChooser(self._block_sizes, self.step_work, pattern)

    @cached_property
    def _normalized_weights(self) -> Tensor:
        scales = self.degrees.rsqrt()
        return scales[self._pattern.rows].mul_(scales[self._pattern.columns]).mul_(self._values)

    def _slack(self, dual: Tensor) -> SparseOperator:
        """D^-½ (A − diag λ) D^-½. An isolated node gets 1, which keeps it out of the way."""
        diagonal = torch.where(self.degrees > 0, -dual / self.degrees, 1)
        return SparseOperator(self._pattern, self._normalized_weights, diagonal)

    def _value(self, dual: Tensor, lowest: float, total_shift: float) -> float:
        """The bound if λ + lowest·D is dual feasible, where D sums to `total_shift`."""
        dual = dual * (self.degrees > 0)
        term_sizes = self.total_degree + float(dual.abs().sum()) + abs(lowest) * total_shift
        return (self._total_weight - float(dual.sum()) - lowest * total_shift + self._summation_error * term_sizes) / 4

    def _proof(self, dual: Tensor, lowest: float, failure_probability: float = 0.0) -> CutProof:
        bound = CutBound(self._value(dual, lowest, self.total_degree), failure_probability)
        return CutProof(bound, dual + lowest * self.degrees)

    def _run_krylov(self, dual: Tensor, is_done: Callable[[KrylovProof], bool], max_steps: int) -> KrylovProof:
        slack = self._slack(dual)
        norm = 1 + float(slack.matrix.diagonal.abs().max())
        return self._krylov_proofs.run(slack, norm, is_done, max_steps)

    def _by_eigensolver(self, dual: Tensor, shift: float) -> CutProof:
        return self._proof(
            dual, dense.eigensolver_bound(self._slack(dual).to_blocks(self._blocks), self._blocks, shift)
        )

    def _by_factorization(self, kind: ProofKind, dual: Tensor, shift: float) -> CutProof | None:
        slack = self._slack(dual)
        if kind is ProofKind.DENSE:
            lowest = dense.factored_bound(slack.to_blocks(self._blocks), self._blocks, -shift)
            return None if lowest is None else self._proof(dual, lowest)
        cholesky = self._chooser.cholesky
        found = cholesky.bound(slack.matrix, -shift)
        if found.has_failed_early:
            # A sparse pivot that fails shows where λ is wrong. Raising that pivot repairs λ there.
            smaller_shift = SETTINGS.shift_with_raised_pivots * shift
            found = cholesky.bound(slack.matrix, -smaller_shift, floor=smaller_shift / 2)
        return None if found.lowest is None else self._proof(dual - found.raised * self.degrees, found.lowest)
