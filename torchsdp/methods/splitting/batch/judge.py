"""How far each item's point is from optimal, and whether its steps have settled on a ray."""

from typing import NamedTuple

import torch
from torch import Tensor

from .penalties import Penalties
from .problem import Batch, dots
from .settings import SETTINGS

# It makes 0/0 come out as 0.
_TINY = 1e-300


class Points(NamedTuple):
    """The slack s, with its limits added, lies in the cone. y lies in the dual cone, and is orthogonal to it."""

    x: Tensor
    s: Tensor
    y: Tensor


class Judge:
    """It measures on the given data. The equilibration only says what a typical size is, for rows that have none."""

    def __init__(self, batch: Batch, penalties: Penalties) -> None:
        self._batch = batch
        self._sizes = batch.A.with_values(batch.A.values.abs())
        self._row_scales = penalties.row_weights.sqrt()
        self._column_scales = penalties.column_weights.sqrt()
        self._level = penalties.first
        self._admits_origin = _norms(batch.b - batch.project(batch.b)) <= 1e-12 * _norms(batch.sides)

    def assess(self, points: Points) -> tuple[Points, Tensor]:
        """Each item's point and error. No relative error can show that x tends to 0, so that point is tried too."""
        errors = self._errors(points)
        is_possible = self._admits_origin & (dots(points.y.abs(), self._batch.b.abs()) == 0)
        if not is_possible.any():
            return points, errors
        origin = Points(torch.zeros_like(points.x), self._batch.sides, points.y)
        origin_errors = self._errors(origin)
        is_better = is_possible & (origin_errors < errors)[:, None]
        chosen = Points(*(torch.where(is_better, *pair) for pair in zip(origin, points, strict=True)))
        return chosen, torch.where(is_better[:, 0], origin_errors, errors)

    def _errors(self, points: Points) -> Tensor:
        """The largest residual of either equation, over the size of its own terms and of typical ones."""
        batch = self._batch
        x, s, y = points
        curvature = batch.quadratic(x)
        primal_misses = (batch.sides - batch.A(x) - s).abs()
        dual_misses = (curvature + batch.c + batch.A.T(y)).abs()
        cost_terms = curvature.abs() + batch.c.abs()
        primal_terms = self._sizes(x.abs()) * self._row_scales
        dual_terms = (self._sizes.T(y.abs()) + cost_terms) * self._column_scales
        primal_size = _typical(primal_terms)
        # Without a linear cost, all the dual terms may vanish. With one, this floor would excuse an x that has run off.
        has_no_cost = ~batch.c.any(1, keepdim=True)
        dual_size = _typical(dual_terms) + has_no_cost * SETTINGS.cross_floor * primal_size * self._level
        primal = primal_misses * self._row_scales / (primal_terms + primal_size + _TINY)
        dual = dual_misses * self._column_scales / (dual_terms + dual_size + _TINY)

        # No scaling enters what the two residuals are worth in the objective.
        worth = dots(y.abs(), primal_misses) + dots(x.abs(), dual_misses)
        objective = dots(x.abs(), cost_terms) + SETTINGS.cross_floor * primal_size * dual_size
        return torch.cat([primal, dual, worth / (SETTINGS.gap_factor * objective + _TINY)], dim=1).amax(1)

    def is_infeasible(self, points: Points, direction: Tensor) -> Tensor:
        """Whether y's direction of change, put into the dual cone, has Aᵀy = 0 and b·y < 0."""
        batch = self._batch
        ray = direction + batch.project(-direction)
        miss = batch.A.T(ray).abs()
        gain = -dots(batch.b, ray)
        cancels = _norms(miss * self._column_scales) <= SETTINGS.ray_error * _norms(ray / self._row_scales)
        is_real = gain > SETTINGS.ray_error * dots(batch.b.abs(), ray.abs())
        # For a feasible x, the gain would be at most |x|·miss.
        return (cancels & is_real & (dots(points.x.abs(), miss) < SETTINGS.ray_error**0.5 * gain))[:, 0]

    def is_unbounded(self, points: Points, ray: Tensor) -> Tensor:
        """Whether x's direction of change has −A x in the cone, P x = 0 and c·x < 0."""
        batch = self._batch
        slack = -batch.A(ray)
        miss = (slack - batch.project(slack)).abs()
        curvature = batch.quadratic(ray).abs()
        gain = -dots(batch.c, ray)
        size = _norms(ray / self._column_scales)
        is_in_cone = _norms(miss * self._row_scales) <= SETTINGS.ray_error * size
        is_real = gain > SETTINGS.ray_error * dots(batch.c.abs(), ray.abs())
        worth = dots(points.y.abs(), miss) + dots(points.x.abs(), curvature)
        is_flat = _norms(curvature * self._column_scales) <= SETTINGS.ray_error * self._level * size
        return (is_in_cone & is_flat & is_real & (worth < SETTINGS.ray_error**0.5 * gain))[:, 0]


def _typical(terms: Tensor) -> Tensor:
    """A mean of roots, so that one huge term does not excuse the others. A model may have no rows."""
    return (terms.sqrt().sum(1, keepdim=True) / max(terms.shape[1], 1)).square()


def _norms(vectors: Tensor) -> Tensor:
    return torch.linalg.vector_norm(vectors, dim=1, keepdim=True)
