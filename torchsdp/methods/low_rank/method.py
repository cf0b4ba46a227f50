"""Rounds of descent on the factor, each followed by an update of the multipliers, until a proof may succeed."""

import math
from dataclasses import dataclass, field
from typing import ClassVar

import torch

from ...certify.judge import Candidate
from ...certify.verdict import Goal, Verdict
from ...linalg.psd import FactorGibbs
from ...program.cones import Point, Start
from ...program.program import Program
from ...runtime.bar import IterationLog
from ...runtime.budget import Budget
from ...runtime.status import Status
from .run import Run
from .start import begin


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
        state = begin(problem, goal, self.seed, self.start)
        return Run(state, state.read())

    def advance(self, state: Run, last: Verdict[object] | None, budget: Budget) -> Candidate | Status:
        run = state
        if run.end is not None:
            return run.end
        if last is not None and run.is_ready:
            run.heed(last)
        while True:
            if run.grows_for_free():
                run.start_again(begin(run.state.exact.program, run.state.gauge.goal, self.seed, None))
            if run.state.rounds:
                run.prepare()
            reading, budget.steps = run.state.descend(budget, self.time_share), budget.steps + 1
            is_spent = budget.exhausted(self.time_share) is not None
            run.review(reading, is_spent)
            if run.state.steps >= self.most_steps and not run.is_ready:
                run.end = Status.STALLED
            if (has_ray := run.has_new_ray()) or run.is_ready or run.end or is_spent:
                return _candidate(run, has_ray or run.end is not None)
            self.log(budget.steps, reading.objective, max(reading.gap, reading.stationarity), reading.feasibility)


def _candidate(run: Run, has_ray: bool) -> Candidate:
    state, mending = run.state, run.mending
    exact, form, here = state.exact, state.form, state.here
    dual = torch.zeros_like(exact.factors).index_copy_(0, exact.numbers, here.dual.double())
    if exact.kept is not None:
        dual[exact.kept.numbers] = here.kept_dual.double()
    if form.face is not None:
        product, margin = form.times(state.slack, here.block, here.images), run.reading.margin * run.strictness
        dual[form.face.numbers] = form.face.dual(here.block, product, state.metric.sizes, margin)
    if mending is not None:
        dual += mending.change
    # A multiplier beyond the program's is the trace's.
    dual, level = (dual * exact.factors * exact.cost_unit).tensor_split([len(exact.program.b)])
    factor = exact.retract(here.block.to(torch.float64, copy=True)).mul_(math.sqrt(exact.unit))
    point, margin = Point(FactorGibbs.of(factor)), (mending or run.reading).margin
    return Candidate(point=point, dual=dual, level=float(level.sum()), margin=margin, ray=dual if has_ray else None)
