"""Drops linear inequalities that are so far out that they probably stand for "no limit".

That is a guess. If such a limit binds after all, the judge refuses the answer, and the next form keeps it.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from ..cones import Nonnegative, Product
from ..model import ConicModel, ModelPoint
from .base import ModelReduction

Array = np.ndarray


@dataclass(frozen=True, eq=False)
class WithoutFarLimits(ModelReduction):
    is_kept: Array

    def restore_y(self, y: Array) -> Array:
        whole = np.zeros(len(self.is_kept))
        whole[self.is_kept] = y
        return whole

    def reduce(self, point: ModelPoint) -> ModelPoint:
        return ModelPoint(point.x, point.y[self.is_kept])


def drop_far_limits(model: ConicModel, row_sizes: Array) -> WithoutFarLimits | None:
    is_far = model.is_far(row_sizes)
    if not is_far.any():
        return None
    equalities, inequalities, *others = model.cone.parts
    cone = Product((equalities, Nonnegative(inequalities.size - int(is_far.sum())), *others))
    smaller = dataclasses.replace(model, A=model.A[np.flatnonzero(~is_far)], b=model.b[~is_far], cone=cone)
    return WithoutFarLimits(smaller, ~is_far)
