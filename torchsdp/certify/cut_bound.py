"""The dual bound: if A − diag(y) ⪰ 0, no cut and no feasible X exceeds W/2 − Σy/4."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels import Pattern
from ..linalg.certificate import EPSILON, Certifier
from ..linalg.operators import SparseOperator

_LOOSENESS = 1e-5  # what the eigenvalue proof may add for an arbitrary λ, as a share of Σ|w|


class CutBound(NamedTuple):
    value: float
    failure_probability: float  # 0 for a deterministic proof


class DualBound:
    """Bounds for one float64 graph.

    λ becomes dual feasible by a shift along a positive diagonal D: y = λ + λ_min(D^-½ (A − diag λ) D^-½)·D.
    With D the absolute degrees, the spectrum has width about 2 whatever the hubs and the weights' scales.
    """

    def __init__(self, pattern: Pattern, values: Tensor, seed: int) -> None:
        self._pattern, self._values = pattern, values
        self.degrees = pattern.row_sums(values.abs())
        self.total_degree, self._total = float(self.degrees.sum()), float(values.sum())
        self._trivial = float(values.clamp(min=0).sum()) / 2
        self._has_exact_sums = bool((values == values.round()).all()) and self.total_degree < 2**52
        self.roots = torch.where(self.degrees > 0, self.degrees, 1).sqrt()
        self._normalized = values / self.roots[pattern.rows] / self.roots[pattern.columns]
        self.certifier = Certifier.for_pattern(pattern, seed)

    @property
    def trivial(self) -> CutBound:
        """The sum of the positive weights."""
        margin = 0 if self._has_exact_sums else self._summation_error
        return CutBound(self._trivial * (1 + margin), 0.0)

    @property
    def _summation_error(self) -> float:
        return 8 * EPSILON * (8 + math.log2(len(self._values) + 1))  # torch adds in a cascade

    def normalized(self, dual: Tensor) -> SparseOperator:
        """D^-½ (A − diag λ) D^-½. An isolated node gets 1, which keeps it out of the way."""
        diagonal = torch.where(self.degrees > 0, -dual / self.roots.square(), 1)
        return SparseOperator(self._pattern, self._normalized, diagonal)

    def value(self, dual: Tensor, lowest: float, total_shift: float) -> float:
        """The bound if λ + lowest · D is dual feasible, where D sums to `total_shift`."""
        dual = dual * (self.degrees > 0)
        sizes = self.total_degree + float(dual.abs().sum()) + abs(lowest) * total_shift
        return (self._total - float(dual.sum()) - lowest * total_shift) / 4 + self._summation_error * sizes

    def certify(
        self, dual: Tensor, slack: float, estimate: float | None = None, **limits: int
    ) -> tuple[CutBound, Tensor]:
        """The bound from λ shifted along the degrees, and that y. `slack` and `estimate` are for `normalized(dual)`."""
        proof = self.certifier.bound(self.normalized(dual), slack, estimate, **limits)
        bound = CutBound(self.value(dual, proof.value, self.total_degree), proof.failure_probability)
        return bound, dual + proof.value * self.degrees

    def from_any_dual(self, dual: Tensor) -> CutBound:
        """The best of the uniform shift, which suits the Trainer's λ, and the sum of the positive weights."""
        if self._trivial == 0:
            return self.trivial
        connected = self.degrees > 0
        count = int(connected.sum())
        # An isolated node's λ is free. This value cannot be the lowest eigenvalue.
        operator = SparseOperator(self._pattern, self._values, torch.where(connected, -dual, -dual[connected].min()))
        proof = self.certifier.bound(operator, _LOOSENESS * self.total_degree / count)
        return min(self.trivial, CutBound(self.value(dual, proof.value, count), proof.failure_probability))
