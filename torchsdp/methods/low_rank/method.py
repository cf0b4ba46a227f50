"""The method of Burer and Monteiro (2003): write X = V Vᵀ with few columns, and minimize the augmented Lagrangian

    L(V) = C•X − y·(A(X) − b) + ½ Σ σ_i (A_i•X − b_i)².

Each *round* does the following:

1. Descend on V by L-BFGS, at fixed y and σ (`descent`). Simple constraints are kept exactly, not penalized (`kept`).
2. Set y ← y − σ (A(X) − b), and adapt σ and the preconditioner (`state`).
3. Now and then, seek negative eigenvalues of the slack C − y·A, and give V a column along each (`spectrum`), as
   Journée, Bach, Absil and Sepulchre (2010) do. That is how V leaves a saddle, and how the rank grows.
4. If the point looks good enough, offer it for a proof (`run`).
"""

import math
from dataclasses import dataclass, field
from typing import ClassVar

import torch
from torch import Tensor

from ...certify.candidate import Candidate, FarkasRay, SlackWithMargin
from ...certify.verdict import Goal, Verdict
from ...linalg.psd import FactorGibbs
from ...program.cones import Point, Start
from ...program.program import Program
from ...runtime.bar import IterationLog
from ...runtime.budget import Budget
from ...runtime.status import Status
from .run import Run
from .start import first_state


@dataclass(frozen=True, kw_only=True)
class LowRankMethod:
    """It gives up after `max_steps` of descent, for a caller that has a surer method. The budget counts rounds."""

    seed: int = 0
    start: Start | None = None
    max_steps: float = math.inf
    log: IterationLog = field(default_factory=IterationLog)
    name: ClassVar[str] = "low_rank"
    time_share: ClassVar[float] = 0.9

    def init(self, problem: Program, goal: Goal, budget: Budget) -> Run:
        state = first_state(problem, goal, self.seed, self.start)
        return Run(state, state.estimate())

    def advance(self, state: Run, last: Verdict[object] | None, budget: Budget) -> Candidate | Status:
        run = state
        if run.end is not None:
            return run.end
        if last is not None and run.is_ready:
            run.tighten_after_failed_proof()
        while True:
            if run.grows_for_free():
                run.restart_unlowered(first_state(run.state.form.program, run.state.goal, self.seed, None))
            if run.state.rounds:
                run.before_round()
            estimates = run.state.descend(budget, self.time_share)
            budget.steps += 1
            is_spent = budget.exhausted(self.time_share) is not None
            run.after_round(estimates, is_hurried=is_spent)
            if run.state.steps >= self.max_steps and not run.is_ready:
                run.end = Status.STALLED

            may_be_ray = run.has_new_ray() or run.end is not None
            if may_be_ray or run.is_ready or is_spent:
                return _candidate(run, may_be_ray)
            gap = max(estimates.gap, estimates.stationarity)
            self.log(budget.steps, estimates.objective, gap, estimates.feasibility)


def _candidate(run: Run, may_be_ray: bool) -> Candidate:
    form = run.state.float64_form
    # A multiplier beyond the program's own is the trace's.
    dual, level = (_all_multipliers(run) * form.factors * form.cost_unit).tensor_split([len(form.program.b)])
    factor = form.retract(run.state.here.block.to(torch.float64, copy=True)).mul_(math.sqrt(form.unit))
    slack = SlackWithMargin(float(level.sum()), (run.repaired or run.estimates).margin)
    rays = (FarkasRay(dual),) if may_be_ray else ()
    return Candidate(point=Point(FactorGibbs.of(factor)), dual=dual, slack=slack, rays=rays)


def _all_multipliers(run: Run) -> Tensor:
    """Of the penalized constraints, the kept ones and the face, in the scaled program."""
    state = run.state
    form = state.form
    here = state.here
    dual = torch.zeros_like(form.factors).index_copy_(0, form.numbers, here.dual.double())
    if form.kept is not None:
        dual[form.kept.numbers] = here.kept_dual.double()
    if form.face is not None:
        product = form.times(state.slack, here.block, here.images)
        margin = run.estimates.margin * run.strictness
        dual[form.face.numbers] = form.face.dual(here.block, product, state.scales.sizes, margin)
    if run.repaired is not None:
        dual += run.repaired.change
    return dual
