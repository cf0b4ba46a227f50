"""Error bars that hold in the mean square: χ² = Σ ((Tr[A_i ρ] − b_i)/e_i)² is at most m (Gull and Daniell, 1978).

A third of all measurements miss their standard error. A mixed state has room to meet every bar all the same, but a
nearly pure one often has not. This weaker demand is then the one that the true state meets.

Its dual has the term ‖√m · e · θ‖₂ in place of e·|θ|. That is smooth except at 0, so it needs no inequalities.
"""

import math
from collections.abc import Iterable

from torch import Tensor

from ..core.evaluation import Context, Evaluation
from ..core.free_energy import Estimator
from .problem import MaxEntropy

# The norm is rounded off within this distance of 0, which moves the entropy by no more than that.
_SMOOTHING = 1e-5


class MeanSquareEntropy(MaxEntropy):
    """An evaluation's `values` are the expectations plus the norm's slope, so that the gradient is the dual's."""

    def __init__(self, problem: MaxEntropy) -> None:
        assert problem.errors is not None
        # The observables and the prior are shared, since reading them again could take as long as the fit.
        vars(self).update(vars(problem), errors=None, inequality=None)
        self._radii = problem.errors * math.sqrt(int(problem.errors.count_nonzero()))
        self.set_dtype(problem.target.dtype)

    def _norm(self, dual: Tensor) -> Tensor:
        return ((self._radii * dual).square().sum() + _SMOOTHING**2).sqrt()

    def allowance(self, direction: Tensor) -> float:
        return float((self._radii * direction).norm())

    def shifts(self, dual: Tensor) -> Tensor:
        return self._radii.square() * dual / self._norm(dual)

    def added_curvature(self, dual: Tensor) -> tuple[Tensor, Tensor]:
        norm = self._norm(dual)
        return (self._radii / self.scales).square() / norm, self.shifts(dual) / self.scales / norm.sqrt()

    def evaluate(self, dual: Tensor, beta: float, estimator: Estimator, context: Context) -> Evaluation:
        found = super().evaluate(dual, beta, estimator, context)
        values = found.values + self.shifts(dual).to(dual.dtype)
        return found._replace(values=values, free_energy=found.free_energy + self._norm(dual).to(dual.dtype))

    def identity(self) -> Iterable[Tensor]:
        return [*super().identity(), self._radii]
