"""Dual ascent in stages of rising β.

The paper's method needs a trace. Where the program fixes none, it works under a limit of its own, and raises that
whenever X presses against it. Once the slack row holds most of the limit, C − y·A is positive definite, and so
the bound needs no trace either.
"""

import dataclasses
import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ...certify.judge import Candidate, fills
from ...certify.verdict import Goal, Verdict
from ...core.evaluation import Context
from ...core.exact import Exact
from ...core.free_energy import Estimator, evaluate
from ...core.sampled import Sampled
from ...core.state import Fit
from ...linalg.lanczos import Lanczos
from ...linalg.psd import Gibbs
from ...program.cones import Point, rearranged
from ...program.program import Program
from ...runtime.budget import Budget
from ...runtime.status import Status
from .problem import UnitSum, UnitTrace
from .stage import Reading, Stages

_LARGEST_EXACT = 1500  # rows of a block; beyond, an eigendecomposition costs more than the probes
_PROBES = 128  # enough for the ranks that solutions of such sizes have
_EXPANSION_TOL = 1e-9  # the line search reads differences of gradients
_LANCZOS_STEPS = 30  # for the cost's spectrum, which only sets scales
_FIRST_RANGE = 4.0  # of β · spectrum, where λ = 0 is still a good start
_HIGHEST_EXACT_RANGE, _HIGHEST_SAMPLED_RANGE = 1e14, 1e6  # float64's limit, and that of the polynomial's degree
_GROWTH = 4.0  # of β; the path bends too much for longer extrapolations
_CAUTIOUS_SHARE = 0.9  # of the way to the path's end, where the slack is singular and proves nothing without a trace
_PATIENCE, _PROGRESS = 3, 0.9  # unfinished stages in a row that fail to shrink the error to this share
_FIRST_LIMIT, _LIMIT_GROWTH, _HIGHEST_LIMIT = 100.0, 16.0, 1e12  # the first and last are times the typical trace
_SETTLED_GAP = 0.1  # below it, X's trace is its own and no longer the entropy's


@dataclass(eq=False)
class EntropicState:
    stages: Stages
    spread: float  # of the cost's spectrum
    ceiling: float  # no feasible X of unit trace should cost more
    highest_limit: float
    beta: float
    dual: Tensor
    fit: Fit[Gibbs, None] | None = None
    reading: Reading | None = None
    earlier_dual: Tensor | None = None  # of the stage before `fit`
    gap: float = 1.0
    strictness: float = 1.0  # how much the reduced program's residual understates the original's
    least_shortfall: float = math.inf
    idle: int = 0
    has_headroom: bool = False  # whether the limit has risen since X last pressed against it


@dataclass(frozen=True, kw_only=True)
class Entropic:
    estimator: Estimator
    seed: int = 0
    progress: bool = False
    time_share: ClassVar[float] = 0.9

    @classmethod
    def of(cls, program: Program, estimator: Estimator | None, seed: int, progress: bool) -> "Entropic":
        if estimator is None or program.cones.is_linear:
            estimator = Exact() if program.independent_blocks().blocks.largest <= _LARGEST_EXACT else Sampled(_PROBES)
        if isinstance(estimator, Sampled):
            estimator = dataclasses.replace(estimator, fixed=True, tol=_EXPANSION_TOL)
        return cls(estimator=estimator, seed=seed, progress=progress)

    @property
    def name(self) -> str:
        return "exact" if isinstance(self.estimator, Exact) else "sampled"

    def init(self, problem: Program, goal: Goal, budget: Budget) -> EntropicState:
        traces, typical = problem.trace_range, problem.typical_trace
        if traces.is_claim or traces.high == math.inf:
            highest = traces.high if traces.is_claim else _HIGHEST_LIMIT * typical
            limit = highest if highest < _LIMIT_GROWTH * _FIRST_LIMIT * typical else _FIRST_LIMIT * typical
        else:  # a trace that is known only roughly, or is zero, gets room
            limit = highest = 2 * traces.high if traces.low else typical
        form = UnitSum if problem.cones.is_linear else UnitTrace
        unit = form(problem, torch.float64, limit=None if traces.is_fixed else limit)
        stages = Stages(unit, self.estimator, goal, self.seed, self.progress)
        lowest, largest = Lanczos(stages.cost).advance(_LANCZOS_STEPS)
        ceiling = 2 * max(abs(lowest), abs(largest))
        spread = largest - lowest or ceiling or 1.0
        return EntropicState(stages, spread, ceiling, highest, _FIRST_RANGE / spread, torch.zeros_like(problem.b))

    def advance(self, state: EntropicState, last: Verdict[object] | None, budget: Budget) -> Candidate | Status:
        if last is not None and (stop := self._plan(state, last)):
            return stop
        stages, goal = state.stages, state.stages.goal
        gap = max(state.gap / _GROWTH**2, goal.gap)
        aim = gap, state.strictness * max(gap, goal.feasibility)
        fit = state.fit = stages.run(state.beta, state.dual, aim, state.ceiling, budget, self.time_share)
        state.reading = stages.read(fit)

        problem, guesses = stages.problem, []
        is_roomy = problem.has_slack and problem.trace < problem.program.trace_range.high
        if state.earlier_dual is not None:  # the path λ(β) is nearly linear in 1/β, which predicts its end
            rest = (fit.dual - state.earlier_dual) / (_GROWTH - 1)
            guesses = [fit.dual + share * rest for share in ((1, _CAUTIOUS_SHARE) if is_roomy else (1,))]
        matrix = fit.gibbs.scaled(problem.trace)
        if problem.has_slack:
            places = torch.arange(problem.size + 1, device=matrix.device)
            matrix = rearranged(matrix, places.masked_fill(places == problem.size, -1), problem.size)
        return Candidate(
            point=Point(matrix),
            dual=problem.signs * fit.dual,
            guesses=tuple(problem.signs * guess for guess in guesses),
            ray=problem.signs * fit.state.dual if _has_run_off(fit, state.ceiling) else None,
            beta=fit.beta,
        )

    def _plan(self, state: EntropicState, last: Verdict[object]) -> Status | None:
        """Set the next stage's β, limit and start, or say why there is none."""
        fit, reading, problem, goal = state.fit, state.reading, state.stages.problem, state.stages.goal
        assert fit is not None and reading is not None
        may_grow = problem.has_slack and problem.trace < state.highest_limit
        has_run_off = _has_run_off(fit, state.ceiling)
        is_full = problem.has_slack and fills(reading.trace, problem.trace, problem.size)
        if problem.program.trace_range.high == math.inf and not may_grow and (has_run_off or is_full):
            return Status.TRACE_BOUND
        if has_run_off and not may_grow:  # the ray was too faint to prove anything
            state.dual, state.ceiling = fit.state.dual, -_GROWTH * fit.history.objective[-1]
            return None

        # Within the limit the entropy's own gap is known, even while nothing is proved beyond it.
        dual_objective = problem.program.offset - problem.trace * fit.objective
        own_gap = goal.gap_between(reading.objective, dual_objective, reading.price)
        is_crowded = own_gap < _SETTLED_GAP and 2 * reading.trace > problem.trace and not state.has_headroom
        if may_grow and (has_run_off or is_full or is_crowded):
            state.stages.problem = problem.with_limit(min(_LIMIT_GROWTH * problem.trace, state.highest_limit))
            state.has_headroom = not (has_run_off or is_full)
            state.dual = torch.zeros_like(fit.dual) if has_run_off else fit.dual
            state.beta = _FIRST_RANGE / state.spread if has_run_off else state.beta
            state.earlier_dual, state.gap, state.least_shortfall, state.idle = None, 1.0, math.inf, 0
            return None

        shortfall = last.shortfall(goal)
        is_moving = shortfall < _PROGRESS * state.least_shortfall or fit.status is Status.STOPPED
        state.idle, state.least_shortfall = 0 if is_moving else state.idle + 1, min(state.least_shortfall, shortfall)
        is_exact = isinstance(self.estimator, Exact)
        highest_range = _HIGHEST_EXACT_RANGE if is_exact else _HIGHEST_SAMPLED_RANGE
        if state.idle >= _PATIENCE or state.beta * state.spread > highest_range:
            return Status.STALLED

        state.gap = min(last.gap, own_gap if may_grow else 1.0, 1.0)
        if last.feasibility > goal.feasibility:
            state.strictness = min(reading.feasibility / last.feasibility, 1.0)
        state.beta, state.dual = state.beta * _GROWTH, fit.dual
        if state.earlier_dual is not None:
            ahead = problem.project(fit.dual + (fit.dual - state.earlier_dual) / _GROWTH)
            # If it is worse, the last change was mostly error along flat directions.
            if not is_exact or self._objective(state, ahead) <= self._objective(state, fit.dual):
                state.dual = ahead
        state.earlier_dual = fit.dual
        return None

    def _objective(self, state: EntropicState, dual: Tensor) -> float:
        problem = state.stages.problem
        return float(evaluate(problem, dual, state.beta, self.estimator, Context()).free_energy - dual @ problem.target)


def _has_run_off(fit: Fit, ceiling: float) -> bool:
    return len(fit.history) > 0 and -fit.history.objective[-1] > ceiling
