"""The method's own estimate of how a position will be judged. It costs far less than a proof."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...certify.residuals import Residuals
from ...certify.verdict import Goal
from .lagrangian import AugmentedLagrangian, Position, dot, squared_gradient, squared_row_lengths
from .settings import SETTINGS


class Estimates(NamedTuple):
    objective: float  # It is in the program's units.
    feasibility: float
    gap: float  # This would be the gap if the slack were proved definite.
    price: float  # This is y·(A(X) − b), relative to the objective.
    weight: float  # This is Σ size_i X_ii, which the bound loses for each unit of margin.
    margin: float  # The slack should be definite by this share of its rows' sizes.
    held_margin: float  # The cost's present shifts give it this share.
    stationarity: float  # This is the gradient's length, in the units of the margin.


def estimate(
    lagrangian: AugmentedLagrangian, here: Position, sizes: Tensor, goal: Goal, residuals: Residuals
) -> Estimates:
    form = lagrangian.form
    unit = form.unit * form.cost_unit
    diagonal = squared_row_lengths(here.block)
    weight = max(dot(sizes, diagonal), torch.finfo(form.dtype).tiny)
    loss = 0.0 if lagrangian.shifts is None else dot(lagrangian.shifts, diagonal)
    objective = (here.objective + loss) * unit + form.program.offset
    scale = goal.scale(objective) / unit

    feasibility = price = 0.0
    if form.count:
        residual = here.values - form.b
        feasibility = residuals.feasibility(form.given_residual(residual))
        price = dot(here.dual, residual)
    complementarity = dot(here.gradient, here.block) + loss
    # An X near zero would allow any margin, but the rows' sizes mean nothing beyond their own.
    largest_margin = SETTINGS.margin_share * min(goal.gap, 1.0) ** 0.5
    return Estimates(
        objective=objective,
        feasibility=feasibility,
        gap=(abs(complementarity) + 2 * abs(price)) / scale,
        price=price / scale,
        weight=weight,
        margin=min(SETTINGS.margin_share * goal.gap * scale / weight, largest_margin),
        held_margin=loss / weight,
        stationarity=math.sqrt(squared_gradient(here.gradient, sizes) / weight),
    )
