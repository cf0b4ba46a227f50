"""Follows one path after another, and says which iterates are worth judging.

The first path aims at the optimum, with no limit on the trace. What it runs into decides whether others follow.
"""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import ClassVar

from torch import Tensor

from ...certify.infeasibility import Refuter
from ...certify.judge import Candidate
from ...certify.unboundedness import CANCELLATION, improving_ray
from ...certify.verdict import Goal, Verdict
from ...linalg.psd import DenseGibbs
from ...program.cones import Point
from ...program.program import Program
from ...runtime.bar import IterationLog
from ...runtime.budget import Budget
from ...runtime.status import Status
from ..inward import way_inward
from .attempt import Aim, Attempt
from .path import Iterate

_RUN_OFF = 30.0  # times what the other side's size could explain; an objective beyond this is mostly a ray's
_FAR_OUT = 1e30  # times the typical trace; there, b is nothing beside a direction
_ENDLESS = 1e6  # times the objective that the data suggest
_TRIES_AT_PROOF = 4  # iterates that are good enough but for a bound; a full dual step would have come by then
_RETREAT = 0.25  # of the move inward, at each verdict that it fails


@dataclass(eq=False)
class InteriorState:
    program: Program
    goal: Goal
    inward: Tensor | None  # how b is moved if the data was rounded
    first: Attempt  # at the optimum
    attempt: Attempt
    tried: set[Aim] = field(default_factory=set)
    direction: Point | None = None  # along which the objective falls without end
    end: Status | None = None
    unproved_verdicts: int = 0
    has_spoken: bool = False


@dataclass(frozen=True, kw_only=True)
class Interior:
    seed: int = 0
    log: IterationLog = field(default_factory=IterationLog)
    name: ClassVar[str] = "interior"
    time_share: ClassVar[float] = 0.9

    def init(self, problem: Program, goal: Goal, budget: Budget) -> InteriorState:
        inward = way_inward(problem, problem.trace_range.low or problem.typical_trace, goal.feasibility)
        first = Attempt(problem, Aim.OPTIMUM, goal, inward)
        return InteriorState(problem, goal, inward, first, first)

    def advance(self, state: InteriorState, last: Verdict[object] | None, budget: Budget) -> Candidate | Status:
        if last is not None:
            state.attempt.progress.note_verdict(last.shortfall(state.goal))
            state.unproved_verdicts = state.unproved_verdicts + 1 if last.holds_unproved else 0
            if state.unproved_verdicts >= _TRIES_AT_PROOF:
                return Status.STALLED
            if state.inward is not None and state.attempt.shortfall <= 1:  # so the move itself costs too much
                state.inward = state.inward * _RETREAT
                state.attempt.path.move_target(state.attempt.form.moved(state.inward))
        while state.end is None and not budget.exhausted(self.time_share):
            if (attempt := state.attempt).step():
                budget.steps += 1
                self.log(budget.steps, *attempt.figures)
                candidate = self._after_step(state, attempt.path.point)
            elif (candidate := _unseen(state)) is None:
                _go_on(state)
            if candidate is not None:
                return candidate
        if (candidate := _unseen(state)) is None and not state.has_spoken:
            candidate = _offer(state, state.first, state.first.path.point)
        return candidate or state.end or budget.exhausted(self.time_share) or Status.STALLED

    def _after_step(self, state: InteriorState, point: Iterate) -> Candidate | None:
        attempt, aim, data = state.attempt, state.attempt.aim, point.data
        if aim is Aim.DIRECTION:
            state.direction = _direction(state.program, point)
            has_none = point.is_dual_feasible and point.dual_objective > -data.cost_norm * CANCELLATION
            if state.direction is not None or has_none:
                _go_on(state)
            return None
        if point.dual_objective > _RUN_OFF * (data.cost_norm + point.dual_error) * point.norm:
            ray, program = attempt.form.multipliers(point.dual)[0], state.program
            program = program if aim is Aim.WITHIN_LIMIT else dataclasses.replace(program, trace_bound=None)
            if Refuter(program, self.seed).check(ray):  # before the limit is tried, it must hold for any trace
                return dataclasses.replace(_offer(state, attempt, point), ray=ray)
        is_falling = point.dual_objective - point.objective > _RUN_OFF * data.b_norm * point.dual_norm
        if aim is Aim.OPTIMUM and is_falling and _may_fall(state):
            _go_on(state)
        elif attempt.shortfall <= 1:
            if not _is_beyond_limit(state, point) and (aim is not Aim.FEASIBLE_POINT or state.direction is not None):
                attempt.best = None
                return _offer(state, attempt, point)
            _go_on(state)
        return None


def _may_fall(state: InteriorState) -> bool:
    """Whether the objective might have no lower limit, for all that has been tried."""
    is_open = state.program.implied_traces.high == math.inf and Aim.DIRECTION not in state.tried
    return is_open and state.goal.floor < math.inf and not state.first.path.point.is_dual_feasible


def _next_aim(state: InteriorState) -> Aim | None:
    first, is_limited, has_direction = state.first, state.program.trace_range.is_claim, state.direction is not None
    is_wanted = {
        Aim.FEASIBLE_POINT: has_direction or (first.has_stalled and not first.was_feasible),
        Aim.WITHIN_LIMIT: is_limited,
        Aim.DIRECTION: not is_limited and _may_fall(state),
        Aim.BALANCED: first.has_stalled and first.was_feasible and not (is_limited or has_direction),
        Aim.OPTIMUM: not (is_limited or has_direction or first.has_stalled),
    }
    return next((aim for aim, wanted in is_wanted.items() if wanted and aim not in state.tried), None)


def _go_on(state: InteriorState) -> None:
    """To the next path, or back to the first if it was left for a search that found nothing, or to the end."""
    aim, first, program = None if state.unproved_verdicts else _next_aim(state), state.first, state.program
    state.attempt.path.rest()
    if aim is None:
        point = first.path.point
        is_endless = -point.objective > _ENDLESS * point.data.cost_norm * point.data.b_norm > 0
        is_endless = is_endless and not point.is_dual_feasible
        state.end = Status.TRACE_BOUND if is_endless and program.trace_range.high == math.inf else Status.STALLED
    elif aim is Aim.OPTIMUM:
        state.attempt = first
    else:
        state.tried.add(aim)
        state.attempt = Attempt(program, aim, state.goal, state.inward)


def _is_beyond_limit(state: InteriorState, point: Iterate) -> bool:
    traces = state.program.trace_range
    return traces.is_claim and state.attempt.aim is Aim.OPTIMUM and state.attempt.trace(point) > traces.high


def _direction(program: Program, point: Iterate) -> Point | None:
    """With a margin, since the judge's check is on the original. Free variables are left to that check."""
    margin = CANCELLATION / 10
    if not (point.objective < 0 and point.primal_error < margin * point.norm):
        return None
    size = _FAR_OUT * program.typical_trace
    far = point.data.form.point(size * point.pair[0], size * point.free)
    assert isinstance(far.matrix, DenseGibbs)
    if program.free is not None:
        is_sharp = point.primal_error < margin / 100 * point.norm and point.objective < point.dual_objective / 2
        return far if is_sharp else None
    return far if improving_ray(program, far.matrix, margin) else None


def _unseen(state: InteriorState) -> Candidate | None:
    """This attempt's best iterate, if the judge has not had it."""
    attempt = state.attempt
    point, attempt.best = attempt.best, None
    if point is None or _is_beyond_limit(state, point):
        return None
    return dataclasses.replace(_offer(state, attempt, point), guesses=attempt.guesses(point))


def _offer(state: InteriorState, attempt: Attempt, point: Iterate) -> Candidate:
    state.has_spoken = True
    return dataclasses.replace(attempt.candidate(point), direction=state.direction)
