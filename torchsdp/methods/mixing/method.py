"""Solves a Max-Cut relaxation: ascent, then rounds of refinement until a proof is worth trying."""

import math
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from ...certify.cut_bound import CutBound, DualBound
from ...certify.verdict import Goal, Verdict
from ...kernels import Pattern
from ...linalg.lanczos import Lanczos
from ...runtime import checks, clock
from ...runtime.bar import progress_bar
from ...runtime.budget import Budget
from ...runtime.memory import total_memory
from ...runtime.status import Status
from .ascent import ascend
from .refine import RANK_STEP, Refiner, colour_order, renumbered, unit_rows

_SMALLEST_ASCENT = 128  # nodes; below this a step's overhead exceeds all of the refinement
_WORK_BETWEEN_CHECKS = 3 * 10**7  # vector operations between looks at the clock
_PATIENCE = 6  # rounds without progress


@dataclass(frozen=True, eq=False)
class CutProblem:
    """Minimize offset − Σ w_ij (1 − X_ij)/4 with a unit diagonal. The float64 weights are `values` times `unit`."""

    pattern: Pattern
    values: Tensor
    unit: float
    offset: float

    @classmethod
    def of(cls, pattern: Pattern, weights: Tensor, offset: float = 0.0) -> "CutProblem":
        if not (nonzero := weights != 0).all():
            pattern, weights = Pattern(pattern.rows[nonzero], pattern.columns[nonzero], pattern.shape), weights[nonzero]
        checks.finite("the total weight", weights.abs().sum())
        largest = float(weights.abs().max()) if len(weights) else 1.0
        unit = 2.0 ** max(math.frexp(largest)[1] - 1, -1000)  # scaling by it loses no bits
        return cls(pattern, weights / unit, unit, offset)


@dataclass(frozen=True, eq=False, kw_only=True)
class CutCandidate:
    """The relaxation's optimum lies between `value`, which `factor` attains, and `bound`.

    `problem` is the given one with its nodes in `order`, which `factor` and `certificate` follow.
    """

    problem: CutProblem
    order: Tensor
    factor: Tensor
    value: float
    bound: CutBound
    certificate: Tensor
    beta: float
    seconds: clock.Stopwatch

    def in_given_order(self, tensor: Tensor) -> Tensor:
        return torch.empty_like(tensor).index_copy_(0, self.order, tensor)

    def dual(self) -> Tensor:
        """The y with A − diag(y) ⪰ 0 behind the bound."""
        return self.in_given_order(self.certificate * self.problem.unit)


@dataclass(eq=False)
class MixingState:
    """Values are in the problem's `unit`."""

    problem: CutProblem
    goal: Goal
    order: Tensor
    refiner: Refiner
    bounds: DualBound
    generator: torch.Generator
    seconds: clock.Stopwatch
    factor: Tensor
    bound: CutBound
    certificate: Tensor
    beta: float
    dual: Tensor = field(init=False)
    value: float = -math.inf
    age: int = 0
    idle: int = 0
    best_gap: float = math.inf
    last_gap: float = math.inf
    sweep_seconds: float = 0.0

    def gap(self, value: float, bound: float) -> float:
        offset, unit = self.problem.offset, self.problem.unit
        return self.goal.gap_between(offset - unit * value, offset - unit * max(bound, value))

    def measure(self) -> None:
        self.dual = self.refiner.multipliers(self.factor)
        self.value = float(self.problem.values.sum() - self.dual.sum()) / 4


@dataclass(frozen=True, kw_only=True)
class Mixing:
    ascent_steps: int = 2
    seed: int = 0
    progress: bool = False
    time_share: float = 0.9

    def init(self, problem: CutProblem, goal: Goal, budget: Budget) -> MixingState:
        seconds, device, size = clock.Stopwatch(), problem.values.device, problem.pattern.shape[0]
        with seconds.timing("refine"):
            order, colours = colour_order(problem.pattern)
            pattern, source = renumbered(problem.pattern, order)
            values = problem.values[source]
            refiner = Refiner(pattern, values, colours)
        with seconds.timing("bound"):
            bounds = DualBound(pattern, values, self.seed)
        generator, beta = torch.Generator(device).manual_seed(self.seed % 2**63), 0.0
        rank = RANK_STEP * (2 if size > 1000 and goal.gap < 5e-3 else 1)
        with seconds.timing("ascent"):
            if not bounds.trivial.value:  # with no positive weight, every node on one side is optimal
                factor = values.new_ones(size, RANK_STEP)
            elif self.ascent_steps and size >= _SMALLEST_ASCENT and not budget.expired(0.2):
                factor, beta = ascend(pattern, values, rank, self.ascent_steps, self.seed, budget.remaining(0.1))
            else:
                factor = torch.randn(size, rank, generator=generator, dtype=torch.float32, device=device)
            factor = unit_rows(factor, torch.float32 if goal.gap >= 1e-5 else torch.float64)
        state = MixingState(
            CutProblem(pattern, values, problem.unit, problem.offset),
            goal,
            torch.from_numpy(order).to(device),
            refiner,
            bounds,
            generator,
            seconds,
            factor,
            bounds.trivial,
            -bounds.degrees,
            beta,
        )
        with seconds.timing("refine"):
            state.measure()
        return state

    def advance(self, state: MixingState, last: Verdict[object] | None, budget: Budget) -> CutCandidate | Status:
        if last is not None:
            if state.idle > _PATIENCE:
                return Status.STALLED
            state.factor = state.factor.clone()
        with progress_bar(self.progress, "refine") as report:
            while True:
                before, length = state.value, max(16 if state.goal.gap >= 5e-3 else 32, state.age // 2)
                length = min(length, budget.steps_left)
                with state.seconds.timing("refine"):
                    self._sweep(state, length, budget)
                    state.measure()
                gain = state.gap(before, state.value)
                report(length, value_gain=gain)
                if self._is_worth_judging(state, gain, budget):
                    break
        unit = state.problem.unit
        return CutCandidate(
            problem=state.problem,
            order=state.order,
            factor=state.factor,
            value=state.value * unit,
            bound=CutBound(state.bound.value * unit, state.bound.failure_probability),
            certificate=state.certificate,
            beta=state.beta,
            seconds=state.seconds,
        )

    def _is_worth_judging(self, state: MixingState, gain: float, budget: Budget) -> bool:
        tol, is_last = state.goal.gap, budget.exhausted(0.7 * self.time_share) or state.idle >= _PATIENCE
        if state.gap(state.value, state.bound.value) > tol:
            # What the last round gained predicts the gap well enough to skip hopeless tries at the bound.
            if not is_last and gain > 2 * tol and state.bounds.certifier.needs_estimate:
                return False
            with state.seconds.timing("bound"):
                gap = self._tighten(state, budget, bool(is_last))
            if not is_last and state.gap(state.value, state.bound.value) > tol:
                state.idle = 0 if gap < 0.9 * state.best_gap or gain > gap / 100 else state.idle + 1
                if gap > state.last_gap / 2 and gain < gap / 20 and self._enlarge(state):
                    state.age, state.idle, gap, state.best_gap = min(state.age, 32), 0, math.inf, math.inf
                state.best_gap, state.last_gap = min(state.best_gap, gap), gap
                return False
        state.idle += 1
        return True

    def _sweep(self, state: MixingState, length: int, budget: Budget) -> None:
        """ω nears 2 as momentum builds in Nesterov's method, then falls to 1 so that λ stops oscillating."""
        cooling, age = min(3 + length // 12, length - 1), state.age
        distances = np.minimum(0.5, 4 / np.arange(age + 1, age + length - cooling + 1))
        omegas = (2 - np.concatenate([distances, np.geomspace(distances[-1], 1, cooling + 1)[1:]])).tolist()
        work = state.factor.shape[1] * (len(state.problem.pattern) + 4 * len(state.factor))
        batch = max(1, _WORK_BETWEEN_CHECKS * RANK_STEP // work)
        state.age += length
        for first in range(0, length, batch):
            if budget.expired(0.7 * self.time_share):
                return
            began, part = clock.now(), omegas[first : first + batch]
            state.refiner.sweep(state.factor, part)
            state.sweep_seconds = (clock.now() - began) / len(part)
            budget.steps += len(part)

    def _tighten(self, state: MixingState, budget: Budget, is_last: bool) -> float:
        """Try for a bound within the goal; the last try takes any bound. Returns the estimated gap."""
        bounds, problem = state.bounds, state.problem
        per_unit = bounds.total_degree / 4  # of cut, for each unit that the eigenvalue lies below zero
        allowed = (
            state.goal.gap * state.goal.scale(problem.offset - problem.unit * state.value) / problem.unit / per_unit
        )
        if not bounds.certifier.needs_estimate:
            return _keep_better(state, *bounds.certify(state.dual, allowed))

        remaining = 0.0 if budget.expired() else budget.remaining(self.time_share)
        step_seconds = max(state.sweep_seconds, 1e-9 * len(problem.pattern), 2e-5)
        products = 10**6 if remaining is None else max(24, int(remaining / step_seconds))
        lanczos = Lanczos(bounds.normalized(state.dual))
        steps = int(min(2 / math.sqrt(allowed) + 10, 1000, products / 2))
        for part in (steps // 2, steps - steps // 2):
            deficit = max(-lanczos.advance(part).lowest, 0.0)
            if deficit > 3 * allowed and not is_last and lanczos.steps**2 * deficit > 25:
                break
        if deficit <= 0.6 * allowed or is_last:
            slack = 0.7 * (allowed - deficit) if deficit <= 0.6 * allowed else 0.1 * deficit
            degree = min(products // 2, 50_000)
            return _keep_better(state, *bounds.certify(state.dual, slack, -deficit, highest_degree=degree))
        return state.gap(state.value, state.value + deficit * per_unit)

    def _enlarge(self, state: MixingState) -> bool:
        """Answer a stall with more columns if all are in use, and otherwise with more precision."""
        factor, (size, rank) = state.factor, state.factor.shape
        larger = RANK_STEP * math.ceil(1.5 * rank / RANK_STEP)
        spectrum = torch.linalg.eigvalsh((factor.T @ factor).double())
        is_full = bool(spectrum[0] > 1e-3 * spectrum[-1]) or state.idle >= 2  # one component may be full on its own
        has_room = 48 * size * larger < total_memory(factor.device)
        if factor.dtype == torch.float32 and (state.idle >= 2 or not is_full):
            state.factor = unit_rows(factor, torch.float64)
        elif is_full and has_room and rank * (rank + 1) // 2 <= size:  # beyond, an optimum always fits
            extra = factor.new_empty(size, larger - rank).normal_(
                0, 0.1 / math.sqrt(larger - rank), generator=state.generator
            )
            state.factor = unit_rows(torch.cat([factor, extra], dim=1), factor.dtype)
        else:
            return False
        return True


def _keep_better(state: MixingState, bound: CutBound, certificate: Tensor) -> float:
    if bound < state.bound:
        state.bound, state.certificate = bound, certificate
    return state.gap(state.value, bound.value)
