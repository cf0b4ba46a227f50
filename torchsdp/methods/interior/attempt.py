"""One path with one aim, and the points of it that are worth keeping."""

import enum
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...certify.candidate import Candidate, InteriorSlack, Ray
from ...certify.verdict import Goal
from ...program.program import Program
from .form import FlatProgram
from .iterate import PathData, PathPoint
from .path import Path
from .progress import PathProgress
from .settings import SETTINGS

# A search for a direction ends as soon as it has one, so it never meets this goal.
_UNREACHABLE_GOAL = Goal(gap=1e-15, feasibility=1e-15, floor=1e-300)


class Aim(enum.Enum):
    # The optimum, with no limit on the trace.
    OPTIMUM = enum.auto()
    # The same, along a path that needs no interior.
    BALANCED = enum.auto()
    # The optimum under the user's trace bound.
    WITHIN_LIMIT = enum.auto()
    # The feasible point of least trace. That cost keeps X bounded and the dual strictly feasible.
    FEASIBLE_POINT = enum.auto()
    # The least cost with b = 0 and a trace of at most 1. If that is negative, the objective has no lower limit.
    DIRECTION = enum.auto()


class Figures(NamedTuple):
    """What the log shows of a point."""

    objective: float = math.nan
    gap: float = math.nan
    feasibility: float = math.nan


def _path_data(program: Program, aim: Aim, inward: Tensor | None) -> PathData:
    trace_limit = {Aim.WITHIN_LIMIT: program.trace_range.high, Aim.DIRECTION: 1.0}.get(aim)
    form = FlatProgram(program, trace_limit)
    free_columns, free_cost = form.free_part()
    if aim is Aim.DIRECTION:
        return PathData(form, form.moved(-program.b), form.cost(), free_columns, free_cost)
    b = form.b if inward is None else form.moved(inward)
    if aim is Aim.FEASIBLE_POINT:
        return PathData(form, b, form.blocks.identity(b), free_columns, 0 * free_cost)
    return PathData(form, b, form.cost(), free_columns, free_cost)


class Attempt:
    """A path, with its latest `figures`.

    Attributes:
        shortfall: how many times too large the latest point's worst error is.
        unjudged: the best point so far, unless the judge has seen it.
    """

    def __init__(self, program: Program, aim: Aim, goal: Goal, inward: Tensor | None) -> None:
        self.aim = aim
        self._goal = _UNREACHABLE_GOAL if aim is Aim.DIRECTION else goal
        self._offset = program.offset
        data = _path_data(program, aim, inward)
        self.form = data.form
        self.path = Path(data, min(self._goal.gap, self._goal.feasibility), is_balanced=aim is Aim.BALANCED)
        self.figures = Figures()
        self.shortfall = math.inf
        self.has_stalled = False
        self.was_feasible = False
        self.unjudged: PathPoint | None = None
        self._progress = PathProgress()
        self._least_shortfall = math.inf
        self._highest_feasible_dual_objective = -math.inf
        self._anchor: Tensor | None = None

    def step(self) -> bool:
        """False once the path has stalled."""
        self.has_stalled = self.has_stalled or self._progress.has_stalled
        if not self.has_stalled:
            try:
                self.path.step()
            except (ArithmeticError, torch.linalg.LinAlgError):
                self.has_stalled = True
            else:
                self._measure(self.path.point)
        return not self.has_stalled

    def trace(self, point: PathPoint) -> float:
        """Of the program's own rows of X."""
        return float(point.pair[0, self.form.blocks.diagonal_position[: self.form.program.size]].sum())

    def candidate(self, point: PathPoint, rays: tuple[Ray, ...]) -> Candidate:
        form = self.form
        goal = self._goal
        # The limits keep the shift finite without a cost, and where the trace is zero.
        allowed_loss = SETTINGS.face_loss * goal.gap * min(goal.scale(point.objective + self._offset), 1e100)
        dual, level = form.multipliers(point.dual, shift=allowed_loss / max(form.program.trace_range.high, 1e-100))
        anchor = None if form.trace or self._anchor is None else form.multipliers(self._anchor)[0]
        slack = InteriorSlack(level, anchor)
        return Candidate(point=form.point(point.pair[0], point.free), dual=dual, slack=slack, rays=rays)

    def _measure(self, point: PathPoint) -> None:
        goal = self._goal
        objective = point.objective + self._offset
        dual_objective = point.dual_objective + self._offset
        scale = goal.scale(objective, dual_objective)
        feasibility = point.primal_error / point.data.b_norm
        gap = goal.gap_between(objective, dual_objective, -point.price) + abs(point.dual_price) / scale
        dual_error = point.dual_error / (point.data.cost_norm or 1.0)
        if self.aim is Aim.FEASIBLE_POINT or scale == math.inf:
            # Any feasible point will do.
            gap = dual_error = 0.0
        self.shortfall = max(gap / goal.gap, feasibility / goal.feasibility, dual_error / goal.gap)
        self.was_feasible = self.was_feasible or feasibility <= goal.feasibility
        self._progress.note(point, self.shortfall * goal.gap)

        if self.aim in (Aim.FEASIBLE_POINT, Aim.DIRECTION):
            # These paths solve another problem than the user's.
            self.figures = Figures(feasibility=feasibility)
            return
        self.figures = Figures(objective, gap, feasibility)
        if self.shortfall <= self._least_shortfall:
            self.unjudged = point
            self._least_shortfall = self.shortfall
        self._update_anchor(point, scale)

    def _update_anchor(self, point: PathPoint, scale: float) -> None:
        """The anchor is the best feasible y that is still far from optimal, or else the first feasible one."""
        if not point.is_dual_feasible or point.dual_objective <= self._highest_feasible_dual_objective:
            return
        self._highest_feasible_dual_objective = point.dual_objective
        if self._anchor is None or point.complementarity > SETTINGS.anchor_gap * self._goal.gap * scale:
            self._anchor = point.dual
