"""Local improvement at a fixed rank, for a program whose constraints are all kept exactly."""

import math

from torch import Tensor

from ...certify.verdict import Goal
from ...program.program import Program
from ...runtime.budget import Budget
from . import rank
from .form import Form
from .start import state_at

_MOST_ROUNDS = 200


def polish(program: Program, factor: Tensor, tol: float, floor: float, budget: Budget) -> Tensor:
    """Descend until a round gains less than `tol` of the objective. Columns of zeros have no gradient, and stay."""
    form = Form(program)
    block, goal = rank.resized(factor / math.sqrt(form.unit), factor.shape[1]), Goal(gap=tol, floor=floor)
    state = state_at(form, form, block, form.b, goal, 0)
    objective = state.read().objective
    for _ in range(_MOST_ROUNDS):
        earlier, reading = objective, state.descend(budget, 1.0)
        if earlier - (objective := reading.objective) <= tol * goal.scale(objective) or budget.expired():
            break
        state.update(reading, 1.0)
    return state.here.block[:, : factor.shape[1]] * math.sqrt(form.unit)
