"""When a bound proves a cut optimal, and how far from that it is."""

import math
from dataclasses import dataclass, replace

from torch import Tensor

from ..kernels import Pattern

# Sums of whole numbers are exact in float64 up to 2⁵³. This leaves room for doubled and halved weights.
_EXACT_BITS = 50


def common_divisor(values: Tensor) -> float:
    """The largest number of which all values are whole multiples, if float64 holds any sum of them exactly; else 0."""
    sizes = values.abs()
    total = float(sizes.sum())
    if not 0 < total < math.inf:
        return 0.0
    finest = max(math.ldexp(1.0, math.frexp(total)[1] - _EXACT_BITS), math.ulp(0.0))
    divisor = 0.0
    left_over = float(sizes.max())
    while left_over:
        # This is Euclid's algorithm. The remainder of two floats is exact.
        while left_over:
            divisor, left_over = left_over, math.fmod(divisor, left_over)
        if math.fmod(divisor, finest):
            return 0.0
        left_over = float((sizes - (sizes / divisor).round_().mul_(divisor)).abs_().max())
    return divisor


def cut_grain(pattern: Pattern, weights: Tensor) -> float:
    """A number of which every cut is a whole multiple, or 0.

    A cut is the sum of one side's degrees, less twice the weights within that side.
    """
    divisor = common_divisor(weights)
    has_odd_degree = divisor and bool(pattern.row_sums(weights).fmod(2 * divisor).any())
    return divisor if has_odd_degree else 2 * divisor


@dataclass(frozen=True, kw_only=True)
class Objective:
    """What the user optimizes is `scale` × (cut − `origin`). The other numbers are in the units of a cut.

    The graph may misstate it by `error`. A gap is relative to the objective, but to no less than `floor`, which
    is by default the lightest weight.
    """

    scale: float = 1.0
    origin: float = 0.0
    error: float = 0.0
    floor: float = 0.0

    def at(self, cut: float) -> float:
        return self.scale * (cut - self.origin)


@dataclass(frozen=True)
class Optimality:
    """Where the objective moves in whole steps, optimal means exactly that. Elsewhere it means within `tol`."""

    objective: Objective
    grain: float
    tol: float

    @classmethod
    def of(cls, pattern: Pattern, weights: Tensor, objective: Objective, tol: float) -> "Optimality":
        objective = replace(objective, floor=objective.floor or float(weights.abs().min()))
        return cls(objective, 0.0 if objective.error else cut_grain(pattern, weights), tol)

    @property
    def is_whole(self) -> bool:
        return self.grain > 0 and (self.grain * self.objective.scale).is_integer()

    def rounded(self, bound: float) -> float:
        """The largest value up to `bound` that a cut can have."""
        return bound - bound % self.grain if self.grain and 0 <= bound < math.inf else bound

    def gap(self, cut: float, bound: float) -> float:
        objective = self.objective
        bound = max(self.rounded(bound), cut)
        size = max(abs(cut - objective.origin), abs(bound - objective.origin), objective.floor)
        if bound == cut and objective.error <= self.tol * size:
            return 0.0
        return (bound - cut + objective.error) / max(size, objective.error) if bound < math.inf else math.inf

    def is_proved(self, cut: float, bound: float) -> bool:
        return self.gap(cut, bound) <= (0.0 if self.is_whole else self.tol)


def relative_gap(lower: float, upper: float) -> float:
    """For a result that was stored without its `optimality_gap`."""
    return max(upper - lower, 0.0) / max(abs(lower), abs(upper), math.ulp(0.0))
