"""How far each item's point is from optimal, and whether its steps have settled on a ray."""

from typing import NamedTuple

import torch
from torch import Tensor

from .penalties import Penalties
from .problem import Batch, dots
from .settings import SETTINGS


class Points(NamedTuple):
    """The slack s lies in the cone and y in its dual, and they are orthogonal."""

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

    def errors(self, points: Points) -> Tensor:
        """The largest residual of either equation, over the size of its own terms and of typical ones."""
        batch = self._batch
        x, s, y = points
        curvature = batch.quadratic(x)
        primal_terms = self._sizes(x.abs()) * self._row_scales
        dual_terms = (self._sizes.T(y.abs()) + curvature.abs() + batch.c.abs()) * self._column_scales
        # Means of roots keep one huge variable from excusing the others.
        primal_size, dual_size = (
            _padded(terms).sqrt().mean(1, keepdim=True).square() for terms in (primal_terms, dual_terms)
        )
        primal_floor = primal_size + SETTINGS.cross_floor * dual_size / self._level
        dual_floor = dual_size + SETTINGS.cross_floor * primal_size * self._level
        # An idle limit's slack is as large as the limit, and carries its rounding error.
        primal = (
            ((batch.b - batch.A(x) - s).abs() - 1e-14 * batch.b.abs())
            * self._row_scales
            / (primal_terms + primal_floor + 1e-300)
        )
        dual = (curvature + batch.c + batch.A.T(y)).abs() * self._column_scales / (dual_terms + dual_floor + 1e-300)
        return torch.cat([primal, dual], dim=1).amax(1)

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


def _padded(vectors: Tensor) -> Tensor:
    """A model may have no rows."""
    return vectors if vectors.shape[1] else vectors.new_zeros(len(vectors), 1)


def _norms(vectors: Tensor) -> Tensor:
    return torch.linalg.vector_norm(vectors, dim=1, keepdim=True)
