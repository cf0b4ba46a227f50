"""Follows one path after another, and says which points are worth judging.

The first path aims at the optimum, with no limit on the trace. What it runs into decides whether others follow:

- If its dual objective runs off, y is offered as a proof of infeasibility.
- If its objective falls without end, two more paths seek a direction of descent and a feasible point.
- If it passes the user's trace bound, a path within that bound follows.
- If it stalls, a balanced path follows, or one that seeks only a feasible point if it had found none.
"""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import ClassVar

from torch import Tensor

from ...certify.candidate import Candidate, FarkasRay, FarPoint, Ray
from ...certify.infeasibility import InfeasibilityProver
from ...certify.unboundedness import CANCELLATION, improving_ray
from ...certify.verdict import Goal, Verdict
from ...linalg.psd import DenseGibbs
from ...program.program import Program
from ...runtime.bar import IterationLog
from ...runtime.budget import Budget
from ...runtime.status import Status
from ..inward import way_inward
from .attempt import Aim, Attempt
from .iterate import PathPoint
from .settings import SETTINGS


@dataclass(eq=False)
class InteriorState:
    program: Program
    goal: Goal
    inward: Tensor | None  # This moves b if the data was rounded.
    first: Attempt  # This one aims at the optimum.
    attempt: Attempt
    tried: set[Aim] = field(default_factory=set)
    direction: FarPoint | None = None  # The objective falls without end along it.
    end: Status | None = None
    unproved_points: int = 0  # This many in a row have lacked only a bound.
    offered_run_off: float = 0.0  # The last ray that was offered unproved had this dual objective.
    has_offered: bool = False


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
            state.unproved_points = state.unproved_points + 1 if last.holds_unproved else 0
            if state.unproved_points >= SETTINGS.max_unproved_points:
                return Status.STALLED
            _retreat_if_refused(state)

        while state.end is None and not budget.exhausted(self.time_share):
            attempt = state.attempt
            if attempt.step():
                budget.steps += 1
                self.log(budget.steps, *attempt.figures)
                candidate = self._after_step(state, attempt.path.point)
            else:
                candidate = _offer_unjudged(state)
                if candidate is None:
                    _change_path(state)
            if candidate is not None:
                return candidate

        candidate = _offer_unjudged(state)
        if candidate is None and not state.has_offered:
            candidate = _offer(state, state.first, state.first.path.point)
        return candidate or state.end or budget.exhausted(self.time_share) or Status.STALLED

    def _after_step(self, state: InteriorState, point: PathPoint) -> Candidate | None:
        attempt = state.attempt
        if attempt.aim is Aim.DIRECTION:
            state.direction = _descent_direction(state.program, point)
            has_none = point.is_dual_feasible and point.dual_objective > -point.data.cost_norm * CANCELLATION
            if state.direction is not None or has_none:
                _change_path(state)
            return None

        ray = self._farkas_ray(state, point)
        if ray is not None:
            return _offer(state, attempt, point, ray)

        if attempt.aim is Aim.OPTIMUM and _is_falling(point) and _may_be_unbounded(state):
            _change_path(state)
        elif attempt.shortfall <= 1:
            is_merely_feasible = attempt.aim is Aim.FEASIBLE_POINT and state.direction is None
            if not (is_merely_feasible or _is_beyond_limit(state, point)):
                attempt.unjudged = None
                return _offer(state, attempt, point)
            _change_path(state)
        return None

    def _farkas_ray(self, state: InteriorState, point: PathPoint) -> FarkasRay | None:
        explained = (point.data.cost_norm + point.dual_error) * point.norm
        if not point.dual_objective > SETTINGS.run_off_ratio * explained:
            return None
        program = state.program
        if state.attempt.aim is not Aim.WITHIN_LIMIT:
            # Before the limit is tried, the proof must hold for any trace.
            program = dataclasses.replace(program, trace_bound=None)
        dual, _ = state.attempt.form.multipliers(point.dual)
        if InfeasibilityProver(program, self.seed).check(dual):
            return FarkasRay(dual)
        # A judge may be able to correct a ray that is nearly exact, so each that has run much further off is offered.
        is_further = point.dual_objective > SETTINGS.ray_growth * state.offered_run_off
        if state.program.trace_range.is_claim or not is_further:
            return None
        state.offered_run_off = point.dual_objective
        return FarkasRay(dual)


def _retreat_if_refused(state: InteriorState) -> None:
    """If the judge refuses a point that meets the moved b, the move itself costs too much."""
    attempt = state.attempt
    if state.inward is not None and attempt.shortfall <= 1:
        state.inward = state.inward * SETTINGS.inward_retreat
        attempt.path.change_b(attempt.form.moved(state.inward))


def _is_falling(point: PathPoint) -> bool:
    return point.dual_objective - point.objective > SETTINGS.run_off_ratio * point.data.b_norm * point.dual_norm


def _may_be_unbounded(state: InteriorState) -> bool:
    """Whether the objective might have no lower limit, for all that has been tried."""
    if not state.goal.has_cost or Aim.DIRECTION in state.tried:
        return False
    return state.program.implied_traces.high == math.inf and not state.first.path.point.is_dual_feasible


def _is_beyond_limit(state: InteriorState, point: PathPoint) -> bool:
    traces = state.program.trace_range
    return traces.is_claim and state.attempt.aim is Aim.OPTIMUM and state.attempt.trace(point) > traces.high


def _next_aim(state: InteriorState) -> Aim | None:
    first = state.first
    is_limited = state.program.trace_range.is_claim
    has_direction = state.direction is not None
    is_still_open = not (is_limited or has_direction)
    is_wanted = {
        Aim.FEASIBLE_POINT: has_direction or (first.has_stalled and not first.was_feasible),
        Aim.WITHIN_LIMIT: is_limited,
        Aim.DIRECTION: not is_limited and _may_be_unbounded(state),
        Aim.BALANCED: is_still_open and first.has_stalled and first.was_feasible,
        Aim.OPTIMUM: is_still_open and not first.has_stalled,
    }
    return next((aim for aim, wanted in is_wanted.items() if wanted and aim not in state.tried), None)


def _change_path(state: InteriorState) -> None:
    """To the next path, or back to the first if it was left for a search that found nothing, or to the end."""
    aim = None if state.unproved_points else _next_aim(state)
    state.attempt.path.release_memory()
    if aim is None:
        state.end = _reason_to_end(state)
    elif aim is Aim.OPTIMUM:
        state.attempt = state.first
    else:
        state.tried.add(aim)
        state.attempt = Attempt(state.program, aim, state.goal, state.inward)


def _reason_to_end(state: InteriorState) -> Status:
    point = state.first.path.point
    natural_size = point.data.cost_norm * point.data.b_norm
    is_endless = -point.objective > SETTINGS.endless_ratio * natural_size > 0 and not point.is_dual_feasible
    return Status.TRACE_BOUND if is_endless and state.program.trace_range.high == math.inf else Status.STALLED


def _descent_direction(program: Program, point: PathPoint) -> FarPoint | None:
    """It must hold with a margin, since the judge checks it on the original program."""
    margin = CANCELLATION / 10
    if not (point.objective < 0 and point.primal_error < margin * point.norm):
        return None
    size = SETTINGS.far_trace * program.typical_trace
    far = point.data.form.point(size * point.pair[0], size * point.free)
    assert isinstance(far.matrix, DenseGibbs)
    if program.free is None:
        holds = improving_ray(program, far.matrix, margin) is not None
    else:
        # Only the judge can check free variables, so the path goes on until its point is far more accurate.
        holds = point.primal_error < margin / 100 * point.norm and point.objective < point.dual_objective / 2
    return FarPoint(far) if holds else None


def _offer_unjudged(state: InteriorState) -> Candidate | None:
    attempt = state.attempt
    point = attempt.unjudged
    attempt.unjudged = None
    if point is None or _is_beyond_limit(state, point):
        return None
    return _offer(state, attempt, point)


def _offer(state: InteriorState, attempt: Attempt, point: PathPoint, *rays: Ray) -> Candidate:
    state.has_offered = True
    if state.direction is not None:
        rays = *rays, state.direction
    return attempt.candidate(point, rays)
