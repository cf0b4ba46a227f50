"""What the Mixing method is given, and what it proposes."""

import math
from dataclasses import dataclass

from torch import Tensor

from ...certify.cut_bound import CutBound
from ...kernels import Pattern
from ...runtime import checks, clock

# The unit stays above 2 to this power, so that dividing by it cannot overflow.
_LEAST_EXPONENT = -1000


@dataclass(frozen=True, eq=False)
class CutProblem:
    """Minimize offset − Σ w_ij (1 − X_ij)/4 with a unit diagonal. The float64 weights are `values` times `unit`."""

    pattern: Pattern
    values: Tensor
    unit: float
    offset: float

    @classmethod
    def of(cls, pattern: Pattern, weights: Tensor, offset: float = 0.0) -> "CutProblem":
        is_edge = weights != 0
        if not is_edge.all():
            pattern = Pattern(pattern.rows[is_edge], pattern.columns[is_edge], pattern.shape)
            weights = weights[is_edge]
        checks.finite("the total weight", weights.abs().sum())
        largest = float(weights.abs().max()) if len(weights) else 1.0
        # The unit is a power of two, so scaling by it loses no bits.
        unit = 2.0 ** max(math.frexp(largest)[1] - 1, _LEAST_EXPONENT)
        return cls(pattern, weights / unit, unit, offset)


@dataclass(frozen=True, eq=False, kw_only=True)
class CutCandidate:
    """The relaxation's optimum lies between `value`, which `factor` attains, and `bound`.

    `factor` belongs to `problem`, whose node places[i] stands for the given node i. `dual` is the given problem's y
    with A − diag(y) ⪰ 0, which proves the bound.
    """

    problem: CutProblem
    places: Tensor
    factor: Tensor
    value: float
    bound: CutBound
    dual: Tensor
    beta: float
    seconds: clock.Stopwatch

    def in_given_order(self, tensor: Tensor) -> Tensor:
        return tensor[self.places]
