"""The dual bound of Max-Cut: if A − diag(y) ⪰ 0, no cut and no feasible X exceeds W/2 − Σy/4."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .. import kernels
from ..kernels import Pattern
from ..linalg import certificate
from ..linalg.blocks import Blocks
from ..linalg.certificate import EPSILON, FAILURE_PROBABILITY, MOST_STEPS, SMALL_BLOCK, Certifier, KrylovProofs
from ..linalg.components import component_labels
from ..linalg.krylov_proof import KrylovProof
from ..linalg.operators import SparseOperator
from ..linalg.sparse_cholesky import DENSE_WORK, Factored, SparseCholesky

_LOOSENESS = 1e-5  # what the eigenvalue proof may add for an arbitrary λ, as a share of Σ|w|
_HOPELESS = 0.85  # of the allowed shift; nearer than this, more sweeps cost less than the Krylov steps
_CLOSE = 0.1  # of the estimated shift, which is all that a last proof tries to come within
_MENDED_SHIFT = 0.7  # of the allowed one; the rest pays for raised pivots
_SETTLING = 0.7  # of a proof's steps, after which its estimate seldom moves
_WIDENING = 1.25  # of the shift, each time that a last factorization fails
_ORDERING, MOST_ORDERED = 0.08, 24_000  # vector operations for each pair of nodes, and the nodes that this holds for
_WORTH_ORDERING = 0.5  # of a Krylov proof's cost, for the chance that factoring proves cheaper
_WHOLE_ON_DEVICE = 1024  # rows up to which one factorization costs less than a launch for each size of component


class CutBound(NamedTuple):
    value: float
    failure_probability: float  # 0 for a deterministic proof


class CutProof(NamedTuple):
    bound: CutBound
    dual: Tensor  # the y behind it


class _Factoring(NamedTuple):
    bound: Callable[[SparseOperator, float, float], Factored]  # at a level, with a floor for the pivots
    work: float


class DualBound:
    """Bounds for one float64 graph.

    λ becomes dual feasible by a shift along a positive diagonal D: y = λ + λ_min(D^-½ (A − diag λ) D^-½)·D.
    With D the absolute degrees, the spectrum has width about 2 whatever the hubs and the weights' scales.
    """

    def __init__(self, pattern: Pattern, values: Tensor, seed: int) -> None:
        self._pattern, self._values, self._seed, self._proofs = pattern, values, seed, KrylovProofs(seed)
        self.size, self.degrees = pattern.shape[0], pattern.row_sums(values.abs())
        self.total_degree, self._total = float(self.degrees.sum()), float(values.sum())
        self._summation_error = 8 * EPSILON * (8 + math.log2(len(values) + 1))  # torch adds in a cascade
        is_exact = self.total_degree < 2**52 and torch.equal(values, values.round())
        positive = float(values.clamp(min=0).sum()) / 2
        trivial = CutBound(positive * (1 if is_exact else 1 + self._summation_error), 0.0)
        self.trivial = CutProof(trivial, -self.degrees)  # the sum of the positive weights
        self.step_work = len(pattern) + 6 * self.size  # of a Krylov proof, in vector operations

    @cached_property
    def _normalized(self) -> Tensor:
        scales = self.degrees.rsqrt()
        return (scales[self._pattern.rows]).mul_(scales[self._pattern.columns]).mul_(self._values)

    def _operator(self, dual: Tensor) -> SparseOperator:
        """D^-½ (A − diag λ) D^-½. An isolated node gets 1, which keeps it out of the way."""
        return SparseOperator(self._pattern, self._normalized, torch.where(self.degrees > 0, -dual / self.degrees, 1))

    def _value(self, dual: Tensor, lowest: float, total_shift: float) -> float:
        """The bound if λ + lowest · D is dual feasible, where D sums to `total_shift`."""
        dual = dual * (self.degrees > 0)
        sizes = self.total_degree + float(dual.abs().sum()) + abs(lowest) * total_shift
        return (self._total - float(dual.sum()) - lowest * total_shift + self._summation_error * sizes) / 4

    def _proof(self, dual: Tensor, lowest: float, failure_probability: float = 0.0) -> CutProof:
        bound = CutBound(self._value(dual, lowest, self.total_degree), failure_probability)
        return CutProof(bound, dual + lowest * self.degrees)

    def allowed_shift(self, dual: Tensor, bound: float) -> float:
        """The largest that keeps the bound from λ at or below `bound`."""
        return (bound - self._value(dual, 0.0, 0.0)) * 4 / self.total_degree

    @cached_property
    def _labels(self) -> Tensor:
        return component_labels(self._pattern)

    @cached_property
    def _component_sizes(self) -> tuple[int, int]:
        """Σ size³ and Σ size²."""
        if self.size**3 <= certificate.CHEAP_FACTORIZATION:
            return self.size**3, self.size**2
        sizes = torch.bincount(self._labels).double()
        return int((sizes**3).sum()), int((sizes**2).sum())

    @cached_property
    def _blocks(self) -> Blocks:
        if self.size <= (SMALL_BLOCK if kernels.has_cpu_kernel(self._values) else _WHOLE_ON_DEVICE):
            return Blocks.single(self.size, self._values.device)
        return Blocks(self._labels)

    @cached_property
    def _sparse(self) -> _Factoring:
        plan = SparseCholesky(self._pattern)
        return _Factoring(lambda operator, level, floor: plan.bound(operator.matrix, level, floor=floor), plan.work)

    def _factoring(self, shift: float) -> _Factoring | None:
        """The cheapest deterministic proof, unless the graph is large and a Krylov proof is cheaper still."""
        steps = certificate.krylov_steps(2, shift)
        krylov, found = min(steps, MOST_STEPS) * self.step_work, []
        can_order = kernels.has_cpu_kernel(self._values) and self.size <= MOST_ORDERED
        is_small = self.size**3 <= certificate.CHEAP_FACTORIZATION
        if can_order and (is_small or _ORDERING * self.size**2 < _WORTH_ORDERING * krylov):
            found.append(self._sparse)
            if found[0].work < krylov or is_small:
                return found[0]
        cubes, squares = self._component_sizes
        if not certificate.prefers_dense(cubes, squares, self.step_work, steps * math.sqrt(2)):
            return None

        def dense(operator: SparseOperator, level: float, floor: float) -> Factored:
            return Factored(certificate.factored_bound(operator.to_blocks(self._blocks), self._blocks, level))

        found.append(_Factoring(dense, DENSE_WORK * cubes / 3 + 4 * squares))
        return min(found, key=lambda way: way.work)

    def work(self, shift: float) -> tuple[float, float]:
        """Vector operations for a try at this shift that succeeds, and for one that fails."""
        if self.size <= SMALL_BLOCK:
            return self.size**3, self.size**3
        if factoring := self._factoring(shift):
            return factoring.work, factoring.work
        whole = min(certificate.krylov_steps(2, shift), MOST_STEPS) * self.step_work
        return whole, whole / 4

    def _krylov(self, operator: SparseOperator, is_done: Callable[[KrylovProof], bool], steps: int) -> KrylovProof:
        return self._proofs.run(operator, 1 + float(operator.matrix.diagonal.abs().max()), is_done, steps)

    def _exact(self, dual: Tensor, shift: float) -> CutProof:
        flat = self._operator(dual).to_blocks(self._blocks)
        return self._proof(dual, certificate.dense_bound(flat, self._blocks, shift))

    def _factored(self, factoring: _Factoring, dual: Tensor, operator: SparseOperator, shift: float) -> CutProof | None:
        """A factorization that fails early shows where λ is wrong, and is tried again with λ mended there."""
        found = factoring.bound(operator, -shift, 0.0)
        if found.has_failed_early:
            found = factoring.bound(operator, -_MENDED_SHIFT * shift, _MENDED_SHIFT * shift / 2)
        return None if found.lowest is None else self._proof(dual - found.raised * self.degrees, found.lowest)

    def attempt(self, dual: Tensor, shift: float, is_late: Callable[[], object]) -> CutProof | None:
        """A bound that is no worse than λ shifted by `shift` gives, if there is one. It may also give a worse one."""
        if self.size <= SMALL_BLOCK:
            return self._exact(dual, shift)
        operator = self._operator(dual)
        if factoring := self._factoring(shift):
            return self._factored(factoring, dual, operator, shift)

        def is_done(proof: KrylovProof) -> bool:
            return proof.proves(-shift) or proof.refutes(-_HOPELESS * shift) or bool(is_late())

        proof = self._krylov(operator, is_done, MOST_STEPS)
        lowest = -shift if proof.proves(-shift) else proof.best()
        return None if lowest == -math.inf else self._proof(dual, lowest, FAILURE_PROBABILITY)

    def estimate(self, dual: Tensor, least: float, most_steps: int) -> float:
        """Of the shift that λ needs, from below. It does not look for one under `least`."""

        def has_settled(proof: KrylovProof) -> bool:
            return proof.steps > _SETTLING * certificate.krylov_steps(2, max(-proof.estimate(), least))

        return max(-self._krylov(self._operator(dual), has_settled, min(most_steps, 2 * self.size)).estimate(), least)

    def best(
        self, dual: Tensor, shift: float, needed: float, most_steps: int, is_late: Callable[[], object]
    ) -> CutProof:
        """Nearly the best bound that λ gives in the steps and time allowed. One within `shift` is good enough.

        `needed` is an estimate of the shift that λ needs.
        """
        if self.size <= SMALL_BLOCK:
            return self._exact(dual, shift)
        operator = self._operator(dual)

        def is_done(proof: KrylovProof) -> bool:
            return proof.proves(min(-shift, (1 + _CLOSE) * proof.estimate())) or bool(is_late())

        if (factoring := self._factoring(max(shift, _CLOSE * needed))) is None:
            lowest = self._krylov(operator, is_done, most_steps).best()
            return self.trivial if lowest == -math.inf else self._proof(dual, lowest, FAILURE_PROBABILITY)
        shift = max(shift, (1 + _CLOSE) * needed, self.size * EPSILON)
        while (proof := self._factored(factoring, dual, operator, shift)) is None:
            shift *= _WIDENING**8 if is_late() else _WIDENING
        return proof

    def from_any_dual(self, dual: Tensor) -> CutBound:
        """The best of the uniform shift, which suits the Trainer's λ, and the sum of the positive weights."""
        if self.trivial.bound.value == 0:
            return self.trivial.bound
        connected = self.degrees > 0
        count = int(connected.sum())
        # An isolated node's λ is free. This value cannot be the lowest eigenvalue.
        operator = SparseOperator(self._pattern, self._values, torch.where(connected, -dual, -dual[connected].min()))
        proof = Certifier(self._blocks, self._seed).bound(operator, _LOOSENESS * self.total_degree / count)
        return min(self.trivial.bound, CutBound(self._value(dual, proof.value, count), proof.failure_probability))
