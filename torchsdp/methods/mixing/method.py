"""Solves a Max-Cut relaxation: a short ascent, then rounds of sweeps, with a proof whenever one may succeed."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ... import kernels
from ...certify.cut_bound import CutBound, DualBound
from ...certify.verdict import Goal, Verdict
from ...kernels.factor import new_factor
from ...runtime import clock
from ...runtime.bar import progress_bar
from ...runtime.budget import Budget
from ...runtime.status import Status
from . import dense
from .ascent import ascend
from .momentum import MomentumRefiner
from .proving import last_proof, try_proof
from .rank import first_rank
from .refine import RANK_STEP, ColouredRefiner, by_colour, schedule, unit_rows
from .state import ROUGH_ROUND, CutCandidate, CutProblem, MixingState

_SMALLEST_ASCENT = 128  # nodes; below this a step's overhead exceeds all of the refinement
_ASCENT_SHARE = 0.1  # of a time limit
_NOISE = 0.3  # of a row's length, in the columns beyond the ascent's
_WARM_NOISE, _SPARE = 1e-3, 1e-4  # the same beside an earlier factor, and the share of X that makes a column count
_SINGLE_SHIFT = 5e-6  # below it, float32 does not resolve λ
_PATIENCE = 5  # failed proofs in a row with no sign of progress
_WORK_BETWEEN_CHECKS = 3 * 10**7  # vector operations between looks at the clock
_SUDDEN = 0.01  # of the last gain; so steep a fall leaves nothing to come, and otherwise as much again is
_LAST_PROOF_SHARE = 0.4  # of the time limit at most; a rougher point needs a shorter proof


@dataclass(frozen=True, kw_only=True)
class Mixing:
    ascent_steps: int = 2
    start: Tensor | None = None  # a factor, which replaces the ascent unless the graph was contracted
    seed: int = 0
    progress: bool = False
    time_share: float = 0.95

    def init(self, problem: CutProblem, goal: Goal, budget: Budget) -> MixingState:
        seconds, device, size = clock.Stopwatch(), problem.values.device, problem.pattern.shape[0]
        with seconds.timing("refine"):
            pattern, values, places, colours = problem.pattern, problem.values, torch.arange(size, device=device), None
            if kernels.has_cpu_kernel(values):
                pattern, values, places, colours = by_colour(pattern, values)
        with seconds.timing("bound"):
            bounds = DualBound(pattern, values, self.seed)
        generator, beta = torch.Generator(device).manual_seed(self.seed % 2**63), 0.0
        rank = first_rank(pattern, goal.gap, budget.remaining())
        with seconds.timing("ascent"):
            factor = new_factor(size, rank, values, torch.float32).uniform_(-(3**0.5), 3**0.5, generator=generator)
            if not bounds.trivial.bound.value:  # with no positive weight, every node on one side is optimal
                factor.fill_(1)
            elif self.start is not None and len(self.start) == size:
                factor = _warm(self.start, places, factor)
            elif self.ascent_steps and size >= _SMALLEST_ASCENT and not budget.expired(2 * _ASCENT_SHARE):
                probes, limit = factor[:, :RANK_STEP].contiguous(), budget.remaining(_ASCENT_SHARE)
                start, beta = ascend(pattern, values, bounds.degrees, probes, self.ascent_steps, limit)
                factor *= _NOISE / math.sqrt(rank)
                factor[:, :RANK_STEP] = torch.nn.functional.normalize(start, dim=1, eps=1e-30)
            factor = unit_rows(factor, torch.float32)
        problem = CutProblem(pattern, values, problem.unit, problem.offset)
        graph = pattern, values, bounds.degrees
        refiner = MomentumRefiner(*graph, generator) if colours is None else ColouredRefiner(*graph, colours)
        state = MixingState(problem, goal, places, refiner, bounds, generator, seconds, factor, bounds.trivial, beta)
        with seconds.timing("refine"):
            state.sweep(np.zeros(1))
        return state

    def advance(self, state: MixingState, last: Verdict[object] | None, budget: Budget) -> CutCandidate | Status:
        if last is not None:
            if state.is_spent or self._sweeps_in_time(state, budget) < ROUGH_ROUND // 2:
                return Status.STALLED if state.is_spent else Status.TIME_LIMIT
            # The last candidate keeps its factor. A near miss is the rounding of the value, in float32.
            dtype = torch.float64 if state.is_near(state.proof.bound.value) else state.factor.dtype
            state.factor, state.idle = unit_rows(state.factor, dtype), state.idle + state.is_proved
        with progress_bar(self.progress, "refine") as report:
            while True:
                steps = budget.steps
                with state.seconds.timing("refine"):
                    is_last = self._round(state, budget)
                report(budget.steps - steps, value_gain=state.gain)
                with state.seconds.timing("bound"):
                    if not (state.is_proved or is_last):
                        try_proof(state, budget, self.time_share)
                    state.is_spent = state.idle >= _PATIENCE and not dense.is_possible(state)
                    if not state.is_proved and (is_last or state.is_spent or budget.expired(self.time_share)):
                        last_proof(state, budget, self.time_share)
                        break
                if state.is_proved:
                    break
        with state.seconds.timing("refine"):
            state.value = state.refiner.value(state.factor)
        unit, (bound, certificate) = state.problem.unit, state.proof
        return CutCandidate(
            problem=state.problem,
            places=state.places,
            factor=state.factor,
            value=state.value * unit,
            bound=CutBound(bound.value * unit, bound.failure_probability),
            dual=certificate[state.places] * unit,
            beta=state.beta,
            seconds=state.seconds,
        )

    def _sweeps_in_time(self, state: MixingState, budget: Budget) -> float:
        """How many fit before the last proof has to start."""
        if budget.expired():
            return 0
        if (remaining := budget.remaining(self.time_share)) is None:
            return math.inf
        proof = 2 * state.bounds.work(state.shift)[0] * state.pace  # the repair takes about as long again
        reserve = min(proof, _LAST_PROOF_SHARE * (remaining + budget.elapsed))
        if not state.age:  # a proof of the starting point would be worthless
            reserve = min(reserve, remaining / 3)
        return (remaining - reserve) / (state.pace * state.refiner.work(state.factor))

    def _round(self, state: MixingState, budget: Budget) -> bool:
        """Whether the budget allows no other."""
        before, work = state.value, state.refiner.work(state.factor)
        if dense.is_due(state):
            dense.take_over(state, budget)
            return budget.exhausted(self.time_share) is not None
        if state.factor.dtype == torch.float32 and state.shift < _SINGLE_SHIFT:
            state.factor = unit_rows(state.factor, torch.float64)
        wanted = state.next_round
        length = int(max(0, min(wanted, budget.steps_left, self._sweeps_in_time(state, budget))))
        omegas, batch = schedule(state.age, length) if length else np.zeros(0), max(1, _WORK_BETWEEN_CHECKS // work)
        while len(omegas) > batch:
            state.sweep(omegas[:batch])
            budget.steps, omegas = budget.steps + batch, omegas[batch:]
            if (fitting := self._sweeps_in_time(state, budget)) < len(omegas):
                # Even then a few sweeps at falling ω are worth it: over-relaxed rows give a poor λ.
                omegas, length = schedule(state.age, min(int(max(fitting, 3)), len(omegas))), 0
                batch = len(omegas)
        state.sweep(np.append(omegas, 0))
        budget.steps, state.age = budget.steps + len(omegas), state.age + wanted
        earlier, state.gain = state.gain, state.gap(before, state.value)
        state.error = 0.0 if state.gain < _SUDDEN * earlier < math.inf else state.gain
        return length < wanted or not budget.steps_left


def _warm(start: Tensor, places: Tensor, noise: Tensor) -> Tensor:
    """The earlier factor's leading columns, in the order of the colours."""
    start = torch.nn.functional.normalize(start, dim=1)
    weights, turn = torch.linalg.eigh(start.T @ start)
    start = start @ turn[:, weights >= _SPARE * weights.max()]
    factor = torch.nn.functional.pad(noise, (0, max(start.shape[1] - noise.shape[1], 0)))
    factor *= _WARM_NOISE / math.sqrt(noise.shape[1])
    factor[places, : start.shape[1]] += start.to(factor)
    return factor
