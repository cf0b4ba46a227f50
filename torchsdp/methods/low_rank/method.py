"""Rounds of descent on the factor, each followed by an update of the multipliers, until a proof may succeed."""

import math
from dataclasses import dataclass, field
from typing import ClassVar

import torch

from ...certify.judge import Candidate
from ...certify.verdict import Goal, Verdict
from ...core.gibbs import FactorGibbs
from ...program.cones import Point, Start
from ...program.program import Program
from ...runtime.bar import IterationLog
from ...runtime.budget import Budget
from ...runtime.status import Status
from .gauge import Reading
from .mend import Mending
from .start import begin
from .state import LowRankState

# The slack is likely to be definite once the gradient is below a few margins. With no penalty, its eigenvalues err
# only by the gradient's square.
_MARGINS, _ROOT_MARGINS = 2.0, 0.3
_STRICTER, _UNSEEN, _STRICTEST = 0.75, 0.7, 1e-5  # after each refusal
_FINEST_IN_FLOAT32, _SETTLED = 1e-6, 1e-5  # margins, and the gradient from which they matter
_PROGRESS, _PATIENCE, _LEAST_ROUND = (
    0.7,
    1000,
    8,
)  # an error must fall to this share within so many steps, or as many again
_FIRST_RAY, _RAY_GROWTH, _LAST_RAY = 10.0, 30.0, 1e13  # prices of the residual, in objectives
_WHOLE_GAP, _USUAL_GAP = 0.97, 0.8  # of the tolerance
_NEARLY = 3.0  # times too long a gradient, below which mending is tried before an escape
_RUNAWAY = 1e12  # times the typical trace


@dataclass(eq=False)
class Run:
    state: LowRankState
    reading: Reading | None = None
    strictness: float = 1.0
    least_errors: tuple[float, float] = (math.inf, math.inf)  # of the point and of the slack
    idle: int = 0  # steps since one of them fell
    ray_price: float = _FIRST_RAY
    was_ready: bool = False  # whether the last candidate was expected to pass
    refusals: int = 0
    end: Status | None = None

    @property
    def is_doubtful(self) -> bool:
        return self.refusals > 0 or self.state.lowest < -(self.reading.margin if self.reading else 0.0)


@dataclass(frozen=True, kw_only=True)
class LowRankMethod:
    """It gives up after `most_steps` of descent, for a caller that has a surer method."""

    seed: int = 0
    start: Start | None = None
    most_steps: float = math.inf
    log: IterationLog = field(default_factory=IterationLog)
    name: ClassVar[str] = "low_rank"
    time_share: ClassVar[float] = 0.9

    def init(self, problem: Program, goal: Goal, budget: Budget) -> Run:
        return Run(begin(problem, goal, self.seed, self.start))

    def advance(self, state: Run, last: Verdict[object] | None, budget: Budget) -> Candidate | Status:
        run, reading = state, state.reading
        if run.end is not None:
            return run.end
        if last is not None and reading is not None and run.was_ready:
            _heed(run, reading, last)
        while True:
            if reading is not None:
                _prepare(run, reading)
            reading = run.reading = run.state.descend(budget, self.time_share)
            budget.steps += 1
            run.was_ready = max(_errors(run, reading)) <= 1
            mending = None
            if run.was_ready and run.is_doubtful and not budget.exhausted(self.time_share):
                mending = _affordable_mending(run, reading)
                run.was_ready = mending is not None or not _finds_fault(run, reading, is_last=True)
            if not run.was_ready:
                run.end = Status.STALLED if run.state.steps >= self.most_steps else _hopeless(run, reading)
            has_ray = abs(reading.price) > run.ray_price
            run.ray_price = _RAY_GROWTH * abs(reading.price) if has_ray else run.ray_price
            if run.was_ready or run.end or has_ray or budget.exhausted(self.time_share):
                return self._candidate(run, reading, has_ray, mending)
            self.log(budget.steps, reading.objective, max(reading.gap, reading.stationarity), reading.feasibility)

    def _candidate(self, run: Run, reading: Reading, has_ray: bool, mending: Mending | None) -> Candidate:
        state = run.state
        exact, form, here = state.exact, state.form, state.here
        dual = torch.zeros_like(exact.factors).index_copy_(0, exact.numbers, here.dual.double())
        if exact.kept is not None:
            dual[exact.kept.numbers] = here.kept_dual.double()
        if form.face is not None:
            product, margin = form.times(state.slack, here.block, here.images), reading.margin * run.strictness
            dual[form.face.numbers] = form.face.dual(here.block, product, state.metric.sizes, margin)
        if mending is not None:
            dual += mending.change
        dual, level = (dual * exact.factors * exact.cost_unit).tensor_split([len(exact.program.b)])
        point = Point(
            FactorGibbs.of(exact.retract(here.block.to(torch.float64, copy=True)).mul_(math.sqrt(exact.unit)))
        )
        is_last = run.end is not None and state.steps < self.most_steps
        if (
            not (run.was_ready or has_ray)
            and (is_last or exact.program.trace_range.high < math.inf)
            and state.steps < self.most_steps
        ):
            return Candidate(point=point, dual=dual, ray=dual if is_last else None)  # for whatever bound it gives
        ray = dual if has_ray else None
        return Candidate(point=point, dual=dual, level=float(level.sum()), margin=(mending or reading).margin, ray=ray)


def _errors(run: Run, reading: Reading) -> tuple[float, float]:
    """How many times too far from their goals the point and the slack are."""
    gauge, margin = run.state.gauge, reading.margin
    if gauge.goal.floor == math.inf:  # any feasible point is optimal
        return gauge.shortfall(reading), 0.0
    allowed = run.strictness * (_MARGINS * margin if len(run.state.form.b) else _ROOT_MARGINS * math.sqrt(margin))
    return gauge.shortfall(reading), max(reading.stationarity / allowed, 2.0 * (reading.held_margin < margin / 2))


def _heed(run: Run, reading: Reading, last: Verdict[object]) -> None:
    """Learn from a refusal."""
    state, goal = run.state, run.state.gauge.goal
    if last.feasibility > goal.feasibility and reading.feasibility > 0:
        state.gauge.understatement *= last.feasibility / reading.feasibility
        if last.gap <= goal.gap:
            return
    run.refusals += 1
    if state.form.levers is not None and run.refusals == 1:  # mending has not been tried yet
        return
    if not _finds_fault(run, reading, is_last=False) or state.lowest > -reading.margin:
        run.strictness *= _UNSEEN


def _affordable_mending(run: Run, reading: Reading) -> Mending | None:
    """Before the point is ready, its own gap is taken to end as it usually does."""
    goal = run.state.gauge.goal
    spent = reading.gap if run.was_ready else min(reading.gap, _USUAL_GAP * goal.gap)
    return run.state.mend(reading.margin, (_WHOLE_GAP * goal.gap - spent) * goal.scale(reading.objective))


def _finds_fault(run: Run, reading: Reading, is_last: bool) -> bool:
    state, width = run.state, run.state.here.block.shape[1]
    if not state.look(reading, True, is_last):
        return False
    if state.here.block.shape[1] > width:
        run.least_errors, run.idle = (math.inf, math.inf), 0
    else:
        run.strictness *= _STRICTER
    return True


def _prepare(run: Run, reading: Reading) -> None:
    state, (of_point, of_slack) = run.state, _errors(run, reading)
    if state.is_time_to_look(reading) and state.gauge.goal.floor < math.inf:
        if (
            of_slack <= _NEARLY and run.is_doubtful and _affordable_mending(run, reading)
        ):  # an escape would only unsettle the point
            state.looked_at = state.steps
        else:
            state.look(reading)
    state.update(reading, min(max(of_point, 1e-3) / max(of_slack, 1e-3), 1e3))
    is_fine = reading.margin * run.strictness < _FINEST_IN_FLOAT32 and reading.stationarity < _SETTLED
    is_troubled = (
        not state.last_steps
        or run.idle > _PATIENCE * (0.2 if reading.stationarity < _SETTLED else 0.8)
        or run.ray_price > _FIRST_RAY
    )
    if state.form is not state.exact and (
        is_fine or is_troubled or state.here.size > math.sqrt(_RUNAWAY) * state.form.size
    ):
        state.in_float64()


def _hopeless(run: Run, reading: Reading) -> Status | None:
    state, errors = run.state, _errors(run, reading)
    program, errors = state.form.program, (errors[0], errors[1] * run.strictness)
    if not float(state.here.block.norm()) ** 2 * state.form.unit < _RUNAWAY * program.typical_trace:
        return Status.TRACE_BOUND
    has_fallen = [error < _PROGRESS * least for error, least in zip(errors, run.least_errors, strict=True)]
    if any(has_fallen):
        pairs = zip(errors, run.least_errors, has_fallen, strict=True)
        of_point, of_slack = (error if fell else least for error, least, fell in pairs)
        run.least_errors, run.idle = (of_point if of_point > 1 else 0.0, of_slack), 0
    run.idle += max(state.last_steps, _LEAST_ROUND)
    is_idle = run.idle > max(_PATIENCE, 2 * (state.steps - run.idle))
    return Status.STALLED if is_idle or run.strictness < _STRICTEST or abs(reading.price) > _LAST_RAY else None
