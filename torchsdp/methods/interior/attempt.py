"""One path with one aim, and the iterates of it that are worth keeping."""

import enum
import math

import torch
from torch import Tensor

from ...certify.judge import Candidate
from ...certify.verdict import Goal
from ...program.program import Program
from .form import FlatProgram
from .path import Data, Iterate, Path
from .progress import Progress

_SPARED = 0.2  # of the gap, which a bound may lose to the slack's negative part where the trace is limited
_FAR = 1e3  # times the gap that is wanted
_FINEST = 1e-15  # the tolerance of a search for a direction, which ends as soon as it has one


class Aim(enum.Enum):
    OPTIMUM = enum.auto()
    BALANCED = enum.auto()  # the same, along a path that needs no interior
    WITHIN_LIMIT = enum.auto()  # the optimum under the user's trace bound
    FEASIBLE_POINT = enum.auto()  # of least trace, which keeps X bounded and the dual strictly feasible
    DIRECTION = enum.auto()  # the least cost with b = 0 and a trace of at most 1


def _data(program: Program, aim: Aim, inward: Tensor | None) -> Data:
    form = FlatProgram(program, {Aim.WITHIN_LIMIT: program.trace_range.high, Aim.DIRECTION: 1.0}.get(aim))
    (columns, free_cost), b = form.free_part(), form.b if inward is None else form.moved(inward)
    if aim is Aim.FEASIBLE_POINT:
        return Data(form, b, form.blocks.identity(b), columns, 0 * free_cost)
    return Data(form, form.moved(-program.b) if aim is Aim.DIRECTION else b, form.cost(), columns, free_cost)


class Attempt:
    """`figures` are the latest objective, gap and residual. `best` is None once the judge has seen it."""

    def __init__(self, program: Program, aim: Aim, goal: Goal, inward: Tensor | None) -> None:
        goal = Goal(gap=_FINEST, feasibility=_FINEST, floor=1e-300) if aim is Aim.DIRECTION else goal
        self.aim, self._goal, self._offset = aim, goal, program.offset
        self.path = Path(_data(program, aim, inward), min(goal.gap, goal.feasibility), aim is Aim.BALANCED)
        self.form, self.progress = self.path.point.data.form, Progress()
        self.figures, self.shortfall, self._least_shortfall = (math.nan,) * 3, math.inf, math.inf
        self.has_stalled = self.was_feasible = False
        self.best: Iterate | None = None
        self._safest: tuple[float, Tensor] | None = None  # the highest objective of a feasible y, and that y
        self._anchor: Tensor | None = None  # the last such y that was far from optimal, or else the first

    def step(self) -> bool:
        """False once the path has stalled."""
        self.has_stalled = self.has_stalled or self.progress.has_stalled
        if not self.has_stalled:
            try:
                self.path.step()
            except (ArithmeticError, torch.linalg.LinAlgError):
                self.has_stalled = True
            else:
                self._note(self.path.point)
        return not self.has_stalled

    def _note(self, point: Iterate) -> None:
        goal, data, is_own_cost = self._goal, point.data, self.aim not in (Aim.FEASIBLE_POINT, Aim.DIRECTION)
        objective, dual_objective = point.objective + self._offset, point.dual_objective + self._offset
        scale, primal = goal.scale(objective, dual_objective), point.primal_error / data.b_norm
        gap = goal.gap_between(objective, dual_objective, -point.price) + abs(point.dual_price) / scale
        dual = point.dual_error / (data.cost_norm or 1.0)
        if self.aim is Aim.FEASIBLE_POINT or scale == math.inf:  # without a cost, any feasible point is optimal
            gap = dual = 0.0
        self.figures = (objective, gap, primal) if is_own_cost else (math.nan, math.nan, primal)
        self.shortfall = max(gap / goal.gap, primal / goal.feasibility, dual / goal.gap)
        self.was_feasible = self.was_feasible or primal <= goal.feasibility
        errors = primal + abs(point.price) / scale, dual, point.complementarity / scale
        self.progress.note(point, self.shortfall, errors, goal)
        if is_own_cost and self.shortfall <= self._least_shortfall:
            self.best, self._least_shortfall = point, self.shortfall
        if is_own_cost and point.is_dual_feasible and (self._safest is None or point.dual_objective > self._safest[0]):
            self._safest = point.dual_objective, point.dual
            if self._anchor is None or point.complementarity > _FAR * goal.gap * scale:
                self._anchor = point.dual

    def trace(self, point: Iterate) -> float:
        return float(point.pair[0, self.form.blocks.diagonal_position[: self.form.program.size]].sum())

    def candidate(self, point: Iterate) -> Candidate:
        form, goal = self.form, self._goal
        spared = _SPARED * goal.gap * min(goal.scale(point.objective + self._offset), 1e100)
        dual, level = form.multipliers(point.dual, spared / max(form.program.trace_range.high, 1e-100))
        anchor = None if form.trace or self._anchor is None else form.multipliers(self._anchor)[0]
        return Candidate(point=form.point(point.pair[0], point.free), dual=dual, level=level, anchor=anchor)

    def guesses(self, point: Iterate) -> tuple[Tensor, ...]:
        """Multipliers that may prove more than the point's own."""
        is_other = self._safest is not None and self._safest[1] is not point.dual
        return (self.form.multipliers(self._safest[1])[0],) if self._safest and is_other else ()
