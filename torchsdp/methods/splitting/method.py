"""The splitting method on a `Program`. `iteration` has the formulas.

Any multipliers prove a bound where the trace is known. Elsewhere the slack must be definite, so the cost is lowered by
a small multiple of I, as in the low-rank method.
"""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar

from ...certify.candidate import Candidate, FarkasRay, FarPoint, Ray, UnknownSlack
from ...certify.verdict import Goal, Verdict
from ...program.cones import Start
from ...program.program import Program
from ...runtime.bar import IterationLog
from ...runtime.budget import Budget
from ...runtime.memory import release_freed_memory
from ...runtime.status import Status
from .problem import SplitPoint
from .settings import SETTINGS

if TYPE_CHECKING:
    from .program_form import ProgramForm
    from .run import SplittingRun


@dataclass(eq=False)
class SplittingState:
    form: "ProgramForm"
    run: "SplittingRun"
    goal: Goal
    trace: float = 0.0  # The last candidate had this.
    margin: float = 0.0  # The cost is lowered by this multiple of I.
    unproved_points: int = 0  # This many in a row have lacked only a bound.


@dataclass(frozen=True, kw_only=True)
class Splitting:
    """It gives up after `max_work`, for a caller that has a surer method."""

    start: Start | None = None
    max_work: float = math.inf
    log: IterationLog = field(default_factory=IterationLog)
    name: ClassVar[str] = "splitting"
    time_share: ClassVar[float] = 0.9

    def init(self, problem: Program, goal: Goal, budget: Budget) -> SplittingState:
        # These load SciPy, which the other methods do without.
        from .program_form import ProgramForm
        from .run import SplittingRun

        form = ProgramForm(problem)
        start = None if self.start is None else form.start(self.start)
        run = SplittingRun.of(form.problem, start, min(goal.gap, goal.feasibility), self.max_work, budget)
        return SplittingState(form, run, goal)

    def advance(self, state: SplittingState, last: Verdict[object] | None, budget: Budget) -> Candidate | Status:
        run = state.run
        if last is not None:
            state.unproved_points = state.unproved_points + 1 if last.holds_unproved else 0
            if state.unproved_points >= SETTINGS.max_unproved_points:
                return Status.STALLED
            if reason := run.note_verdict(last, state.goal):
                return reason
            _lower_cost(state, last.objective)
        run.advance(budget, self.time_share)
        found = run.iteration.exact_point()
        point = state.form.point(found)
        release_freed_memory(found.s.nbytes)
        state.trace = float(point.matrix.diagonal().sum())
        return Candidate(point=point, dual=state.form.multipliers(found.y), slack=UnknownSlack(), rays=_rays(state))


def _lower_cost(state: SplittingState, objective: float) -> None:
    form = state.form
    goal = state.goal
    if form.program.trace_range.low or not goal.has_cost or state.run.rays.has_any or not state.trace > 0:
        return
    # An X near zero would allow any margin, so it counts as having a share of the typical trace.
    trace = max(state.trace, goal.gap**0.5 * form.program.typical_trace)
    margin = SETTINGS.margin_share * goal.gap * goal.scale(objective) / trace
    # A change costs the acceleration its history, so small ones are not made.
    if not 2 / 3 < state.margin / margin < 3 / 2:
        iteration = state.run.iteration
        iteration.change_cost(iteration.c - (margin - state.margin) * form.identity)
        state.margin = margin


def _rays(state: SplittingState) -> tuple[Ray, ...]:
    form = state.form
    iteration = state.run.iteration
    dual, primal = state.run.rays
    rays: list[Ray] = [] if dual is None else [FarkasRay(form.multipliers(dual))]
    if primal is not None:
        # So far out, b is nothing beside the direction.
        far = primal * (SETTINGS.far_size * form.program.typical_trace / float(primal.norm()))
        slack = iteration.project(-(iteration.A @ far))
        rays.append(FarPoint(form.point(SplitPoint(far, slack, slack))))
    return tuple(rays)
