"""The method's own estimate of how a position will be judged."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...certify.residuals import Residuals
from ...certify.verdict import Goal
from .descent import Descent, Position, dot, squared_length

LOSS = 0.6  # of the allowed gap, which is given up so that the slack is strictly definite


class Reading(NamedTuple):
    objective: float  # in the program's units
    feasibility: float
    gap: float  # if the slack is proved definite
    price: float  # y·(A(X) − b), relative to the objective
    weight: float  # Σ size_i X_ii
    margin: float  # the share of its rows' sizes by which the slack should be definite
    held_margin: float  # the share that the cost's present shifts give it
    stationarity: float  # the gradient's length, in the same units


@dataclass(eq=False)
class Gauge:
    goal: Goal
    residuals: Residuals
    understatement: float = 1.0  # of the feasibility, since the judge measures the problem as it was given

    def read(self, descent: Descent, here: Position, sizes: Tensor) -> Reading:
        form, goal = descent.form, self.goal
        lengths, unit = torch.linalg.vector_norm(here.block, dim=1).square_(), form.unit * form.cost_unit
        weight = max(dot(sizes, lengths), torch.finfo(form.dtype).tiny)
        loss = 0.0 if descent.shifts is None else dot(descent.shifts, lengths)
        objective = (here.objective + loss) * unit + form.program.offset
        scale, feasibility, price = goal.scale(objective) / unit, 0.0, 0.0
        if len(form.b):
            residual = here.values - form.b
            feasibility = self.understatement * self.residuals.feasibility(form.given_residual(residual))
            price = dot(here.dual, residual)
        gap = (abs(dot(here.gradient, here.block) + loss) + 2 * abs(price)) / scale
        # An X near zero would allow any margin, but the rows' sizes mean nothing beyond their own.
        margin = min(LOSS * goal.gap * scale / weight, LOSS * min(goal.gap, 1.0) ** 0.5)
        stationarity = math.sqrt(squared_length(here.gradient, sizes) / weight)
        return Reading(objective, feasibility, gap, price / scale, weight, margin, loss / weight, stationarity)

    def shortfall(self, reading: Reading) -> float:
        return max(reading.feasibility / self.goal.feasibility, reading.gap / self.goal.gap)
