"""Dual ascent on the entropically regularized problem (Cai and Lindsey), in stages of rising β.

At each β, the Trainer maximizes b·λ − log Tr exp(−β(C − λ·A))/β, and X is the Gibbs state of C − λ·A (`stage`). The
gap is then at most log(n)/β times the trace. The path λ(β) is nearly linear in 1/β, so the last two stages predict both
the next one's start and the path's end, which often proves a better bound.

The paper's method needs a trace. Where the program fixes none, it works under a limit of its own, and raises that
whenever X presses against it. Once the slack row holds most of the limit, C − y·A is positive definite, and so
the bound needs no trace either.
"""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import ClassVar

import torch
from torch import Tensor

from ...certify.candidate import Candidate, FarkasRay, UnknownSlack
from ...certify.judge import fills_trace_limit
from ...certify.stall import StallDetector
from ...certify.verdict import Goal, Verdict
from ...core.evaluation import Context
from ...core.exact import Exact
from ...core.free_energy import Estimator, evaluate
from ...core.sampled import Sampled
from ...linalg.lanczos import Lanczos
from ...program.cones import Point, rearranged
from ...program.program import Program
from ...runtime.budget import Budget
from ...runtime.status import Status
from ..options import MethodOptions
from .problem import UnitSum, UnitTrace
from .settings import SETTINGS
from .stage import StageResult, Stages


@dataclass(eq=False, kw_only=True)
class EntropicState:
    stages: Stages
    spectrum_width: float  # This is the cost's.
    cost_ceiling: float  # No feasible X of unit trace should cost more.
    max_trace_limit: float
    beta: float  # This and `dual` are for the next stage.
    dual: Tensor
    latest: StageResult | None = None
    earlier_dual: Tensor | None = None  # This is of the stage before the latest.
    gap: float = 1.0
    stall: StallDetector = field(default_factory=lambda: StallDetector(SETTINGS.progress))
    has_headroom: bool = False  # The limit has risen once more since X last pressed against it.

    @property
    def may_raise_limit(self) -> bool:
        problem = self.stages.problem
        return problem.has_slack and problem.trace < self.max_trace_limit


@dataclass(frozen=True, kw_only=True)
class Entropic:
    estimator: Estimator
    seed: int = 0
    progress: bool = False
    time_share: ClassVar[float] = 0.9

    @classmethod
    def of(cls, program: Program, options: MethodOptions) -> "Entropic":
        estimator = options.estimator
        if estimator is None or program.cones.is_linear:
            is_small = program.independent_blocks().blocks.largest <= SETTINGS.largest_exact_block
            estimator = Exact() if is_small else Sampled(SETTINGS.probes)
        if isinstance(estimator, Sampled):
            # With fixed probes the objective is one smooth function, which a line search needs.
            estimator = dataclasses.replace(estimator, fixed=True, tol=SETTINGS.expansion_tol)
        return cls(estimator=estimator, seed=options.seed, progress=options.progress)

    @property
    def name(self) -> str:
        return "exact" if isinstance(self.estimator, Exact) else "sampled"

    def init(self, problem: Program, goal: Goal, budget: Budget) -> EntropicState:
        first_limit, max_limit = _trace_limits(problem)
        form = UnitSum if problem.cones.is_linear else UnitTrace
        unit_problem = form(problem, torch.float64, limit=None if problem.trace_range.is_fixed else first_limit)
        stages = Stages(unit_problem, self.estimator, goal, self.seed, self.progress)
        lowest, highest = Lanczos(stages.cost).advance(SETTINGS.lanczos_steps)
        # Lanczos finds the ends from within, so they are doubled.
        cost_ceiling = 2 * max(abs(lowest), abs(highest))
        width = highest - lowest or cost_ceiling or 1.0
        return EntropicState(
            stages=stages,
            spectrum_width=width,
            cost_ceiling=cost_ceiling,
            max_trace_limit=max_limit,
            beta=SETTINGS.first_beta / width,
            dual=torch.zeros_like(problem.b),
        )

    def advance(self, state: EntropicState, last: Verdict[object] | None, budget: Budget) -> Candidate | Status:
        if last is not None and (reason := self._plan_next_stage(state, last)):
            return reason
        goal = state.stages.goal
        # With extrapolation, the gap may fall as fast as 1/β².
        gap = max(state.gap / SETTINGS.beta_growth**2, goal.gap)
        aim = Goal(gap=gap, feasibility=max(gap, goal.feasibility))
        state.latest = state.stages.run(state.beta, state.dual, aim, state.cost_ceiling, budget, self.time_share)
        return _candidate(state, state.latest)

    def _plan_next_stage(self, state: EntropicState, last: Verdict[object]) -> Status | None:
        """Set its β, its limit on the trace and its start, or say why there is none."""
        latest = state.latest
        assert latest is not None
        problem = state.stages.problem
        goal = state.stages.goal
        is_full = problem.has_slack and fills_trace_limit(latest.trace, problem.trace, problem.size)
        presses = latest.has_run_off or is_full
        # Within the limit the entropy's own gap is known, even while nothing is proved beyond it.
        dual_objective = problem.program.offset - problem.trace * latest.fit.objective
        own_gap = goal.gap_between(latest.objective, dual_objective, latest.price)

        if state.may_raise_limit:
            is_crowded = own_gap < SETTINGS.settled_gap and 2 * latest.trace > problem.trace
            if presses or (is_crowded and not state.has_headroom):
                _raise_limit(state, latest)
                state.has_headroom = not presses
                return None
        elif presses and problem.program.trace_range.high == math.inf:
            return Status.TRACE_BOUND
        elif latest.has_run_off:
            # The ray was too faint to prove anything, so it is followed further.
            state.dual = latest.fit.state.dual
            state.cost_ceiling = -SETTINGS.beta_growth * latest.fit.history.objective[-1]
            return None

        if self._has_stalled(state, latest, last):
            return Status.STALLED
        state.gap = min(last.gap, own_gap if state.may_raise_limit else 1.0, 1.0)
        state.beta *= SETTINGS.beta_growth
        state.dual = self._next_start(state, latest.fit.dual)
        state.earlier_dual = latest.fit.dual
        return None

    def _has_stalled(self, state: EntropicState, latest: StageResult, last: Verdict[object]) -> bool:
        state.stall.count()
        state.stall.note("shortfall", last.shortfall(state.stages.goal))
        if latest.fit.status is Status.STOPPED:
            # The stage has met its own aim.
            state.stall.note_progress()
        max_beta = SETTINGS.max_exact_beta if isinstance(self.estimator, Exact) else SETTINGS.max_sampled_beta
        return state.stall.idle >= SETTINGS.patience or state.beta * state.spectrum_width > max_beta

    def _next_start(self, state: EntropicState, dual: Tensor) -> Tensor:
        if state.earlier_dual is None:
            return dual
        ahead = state.stages.problem.project(dual + (dual - state.earlier_dual) / SETTINGS.beta_growth)
        # If it is worse, the last change was mostly error along flat directions. Probes make that check too costly.
        if isinstance(self.estimator, Exact) and not self._objective(state, ahead) <= self._objective(state, dual):
            return dual
        return ahead

    def _objective(self, state: EntropicState, dual: Tensor) -> float:
        """What the Trainer minimizes at the next β."""
        problem = state.stages.problem
        return float(evaluate(problem, dual, state.beta, self.estimator, Context()).free_energy - dual @ problem.target)


def _trace_limits(program: Program) -> tuple[float, float]:
    """The first limit on the trace, and the highest."""
    traces = program.trace_range
    typical = program.typical_trace
    if not traces.is_claim and traces.high < math.inf:
        # A trace that is known only roughly, or is zero, gets room.
        limit = 2 * traces.high if traces.low else typical
        return limit, limit
    highest = traces.high if traces.is_claim else SETTINGS.max_trace_limit * typical
    first = SETTINGS.first_trace_limit * typical
    return highest if highest < SETTINGS.trace_limit_growth * first else first, highest


def _raise_limit(state: EntropicState, latest: StageResult) -> None:
    problem = state.stages.problem
    state.stages.problem = problem.with_limit(min(SETTINGS.trace_limit_growth * problem.trace, state.max_trace_limit))
    state.dual = latest.fit.dual
    if latest.has_run_off:
        # Nothing was feasible within the old limit, so its multipliers are of no use.
        state.dual = torch.zeros_like(state.dual)
        state.beta = SETTINGS.first_beta / state.spectrum_width
    state.earlier_dual = None
    state.gap = 1.0
    state.stall.restart()


def _candidate(state: EntropicState, latest: StageResult) -> Candidate:
    problem = state.stages.problem
    fit = latest.fit
    matrix = fit.gibbs.scaled(problem.trace)
    if problem.has_slack:
        places = torch.arange(problem.size + 1, device=matrix.device)
        matrix = rearranged(matrix, places.masked_fill(places == problem.size, -1), problem.size)
    return Candidate(
        point=Point(matrix),
        dual=problem.signs * fit.dual,
        slack=UnknownSlack(tuple(problem.signs * dual for dual in _extrapolated(state, fit.dual))),
        rays=(FarkasRay(problem.signs * fit.state.dual),) if latest.has_run_off else (),
        beta=fit.beta,
    )


def _extrapolated(state: EntropicState, dual: Tensor) -> list[Tensor]:
    """Guesses at λ(∞)."""
    if state.earlier_dual is None:
        return []
    problem = state.stages.problem
    rest_of_path = (dual - state.earlier_dual) / (SETTINGS.beta_growth - 1)
    is_limit_own = problem.has_slack and problem.trace < problem.program.trace_range.high
    shares = (1, SETTINGS.cautious_extrapolation) if is_limit_own else (1,)
    return [dual + share * rest_of_path for share in shares]
