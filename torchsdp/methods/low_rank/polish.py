"""Local improvement at a fixed rank, for a program whose constraints are all kept exactly."""

import math

import torch
from torch import Tensor

from ...certify.verdict import Goal
from ...program.program import Program
from ...runtime.budget import Budget
from . import columns
from .form import ScaledProgram
from .settings import SETTINGS
from .start import state_at


def polish(program: Program, factor: Tensor, tol: float, floor: float, budget: Budget) -> Tensor:
    """Descend until a round gains less than `tol` of the objective. Padding columns have no gradient, and stay zero."""
    form = ScaledProgram(program)
    goal = Goal(gap=tol, floor=floor)
    width = factor.shape[1]
    block = columns.resized(factor / math.sqrt(form.unit), width)
    state = state_at(form, form, block, torch.zeros_like(form.b), goal, seed=0)
    objective = state.estimate().objective
    for _ in range(SETTINGS.max_polish_rounds):
        estimates = state.descend(budget, 1.0)
        gain = objective - estimates.objective
        objective = estimates.objective
        if gain <= tol * goal.scale(objective) or budget.expired():
            break
        state.update(estimates, error_ratio=1.0)
    return state.here.block[:, :width] * math.sqrt(form.unit)
