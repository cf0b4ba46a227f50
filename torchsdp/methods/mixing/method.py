"""The Mixing method of Wang, Chang and Kolter (2017), with over-relaxation and a proved bound.

It maximizes Σ w_ij (1 − v_i·v_j)/4 over unit vectors v_i. With the others fixed, the best v_i is the unit vector along
−Σ_j w_ij v_j. A *sweep* moves each row past that point, by a factor ω < 2. The multipliers are λ_i = Σ_j w_ij v_i·v_j.

1. Start from a few steps of the paper's ascent (`start`).
2. Make a round of sweeps (`sweeps`).
3. If the value has nearly settled, try to prove that λ, shifted a little, is dual feasible (`proving`).
4. If that fails, repair λ, add columns, or hand a small graph to the interior method (`dense`). Go back to 2.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ... import kernels
from ...certify.cut_bound import CutBound, CutBoundProver
from ...certify.verdict import Goal, Verdict
from ...runtime import clock
from ...runtime.bar import progress_bar
from ...runtime.budget import Budget
from ...runtime.status import Status
from . import dense, start
from .momentum import MomentumSweeper
from .problem import CutCandidate, CutProblem
from .proving import last_proof, try_proof
from .rank import first_rank
from .settings import SETTINGS
from .state import MixingState
from .sweeps import ColouredSweeper, Sweeper, by_colour, omega_schedule, unit_rows

# A round that is cut short still cools for this many sweeps, since over-relaxed rows give a poor λ.
_LEAST_COOLING_SWEEPS = 3


@dataclass(frozen=True, kw_only=True)
class MixingMethod:
    """`start` is a factor, which replaces the ascent unless the graph was contracted."""

    ascent_steps: int = 2
    start: Tensor | None = None
    seed: int = 0
    progress: bool = False
    time_share: float = 0.95

    def init(self, problem: CutProblem, goal: Goal, budget: Budget) -> MixingState:
        seconds = clock.Stopwatch()
        device = problem.values.device
        generator = torch.Generator(device).manual_seed(self.seed % 2**63)
        places = torch.arange(problem.pattern.shape[0], device=device)
        colours = None
        with seconds.timing("refine"):
            if kernels.has_cpu_kernel(problem.values):
                pattern, values, places, colours = by_colour(problem.pattern, problem.values)
                problem = CutProblem(pattern, values, problem.unit, problem.offset)
        with seconds.timing("bound"):
            prover = CutBoundProver(problem.pattern, problem.values, self.seed)
        with seconds.timing("ascent"):
            noise = start.random_factor(problem, first_rank(problem.pattern, goal.gap, budget.remaining()), generator)
            factor, beta = self._first_factor(problem, prover, places, noise, budget)
            factor = unit_rows(factor, torch.float32)

        graph = problem.pattern, problem.values, prover.degrees
        sweeper: Sweeper = MomentumSweeper(*graph, generator) if colours is None else ColouredSweeper(*graph, colours)
        state = MixingState(
            problem=problem,
            goal=goal,
            places=places,
            sweeper=sweeper,
            prover=prover,
            generator=generator,
            seconds=seconds,
            factor=factor,
            proof=prover.trivial,
            beta=beta,
        )
        with seconds.timing("refine"):
            state.measure()
        return state

    def advance(self, state: MixingState, last: Verdict[object] | None, budget: Budget) -> CutCandidate | Status:
        if last is not None:
            if state.has_given_up:
                return Status.STALLED
            if self._sweeps_in_time(state, budget) < SETTINGS.rough_round_sweeps // 2:
                return Status.TIME_LIMIT
            # The last candidate keeps its factor, so the sweeps go on with a copy.
            state.factor = unit_rows(state.factor, state.factor.dtype)
            if state.is_proved:
                state.stall.count()
        self._sweep_until_proved(state, budget)
        with state.seconds.timing("refine"):
            state.value = state.sweeper.value(state.factor)
        unit = state.problem.unit
        bound, dual = state.proof
        return CutCandidate(
            problem=state.problem,
            places=state.places,
            factor=state.factor,
            value=state.value * unit,
            bound=CutBound(bound.value * unit, bound.failure_probability),
            dual=dual[state.places] * unit,
            beta=state.beta,
            seconds=state.seconds,
        )

    def _first_factor(
        self, problem: CutProblem, prover: CutBoundProver, places: Tensor, noise: Tensor, budget: Budget
    ) -> tuple[Tensor, float]:
        """It also gives the ascent's β, or 0 without one."""
        if not prover.trivial.bound.value:
            # With no positive weight, every node on one side is optimal.
            return noise.fill_(1), 0.0
        if self.start is not None and len(self.start) == len(noise):
            return start.from_earlier(self.start, places, noise), 0.0
        has_time = not budget.expired(2 * SETTINGS.ascent_time_share)
        if self.ascent_steps and len(noise) >= SETTINGS.min_ascent_nodes and has_time:
            seconds = budget.remaining(SETTINGS.ascent_time_share)
            return noise, start.by_ascent(problem, prover.degrees, noise, self.ascent_steps, seconds)
        return noise, 0.0

    def _sweep_until_proved(self, state: MixingState, budget: Budget) -> None:
        """Or until the budget or the patience runs out, after which it proves what it can."""
        with progress_bar(self.progress, "refine") as report:
            while True:
                steps = budget.steps
                with state.seconds.timing("refine"):
                    is_last = self._round(state, budget)
                report(budget.steps - steps, value_gain=state.gain)
                with state.seconds.timing("bound"):
                    if not (state.is_proved or is_last):
                        try_proof(state, budget, self.time_share)
                    state.has_given_up = state.stall.idle >= SETTINGS.patience and not dense.is_possible(state)
                    if state.is_proved:
                        return
                    if is_last or state.has_given_up or budget.expired(self.time_share):
                        last_proof(state, budget, self.time_share)
                        return

    def _round(self, state: MixingState, budget: Budget) -> bool:
        """Returns whether the budget allows no other."""
        if dense.is_due(state):
            dense.take_over(state, budget)
            return budget.exhausted(self.time_share) is not None
        if state.factor.dtype == torch.float32 and state.allowed_shift < SETTINGS.min_float32_shift:
            state.factor = unit_rows(state.factor, torch.float64)

        value_before = state.value
        wanted = state.next_round_sweeps
        length = int(max(0, min(wanted, budget.steps_left, self._sweeps_in_time(state, budget))))
        is_whole = self._sweep(state, length, budget) and length == wanted
        state.age += wanted

        earlier_gain = state.gain
        state.gain = state.gap(value_before, state.value)
        has_fallen_suddenly = state.gain < SETTINGS.sudden_fall * earlier_gain < math.inf
        state.expected_gain = 0.0 if has_fallen_suddenly else state.gain
        return not is_whole or not budget.steps_left

    def _sweep(self, state: MixingState, length: int, budget: Budget) -> bool:
        """In batches, with the clock read in between. Returns whether there was time for all the sweeps."""
        omegas = omega_schedule(state.age, length)
        batch = max(1, SETTINGS.work_between_clock_checks // state.sweep_work)
        had_time = True
        while had_time and len(omegas) > batch:
            state.sweep(omegas[:batch])
            budget.steps += batch
            omegas = omegas[batch:]
            fitting = self._sweeps_in_time(state, budget)
            had_time = fitting >= len(omegas)
            if not had_time:
                omegas = omega_schedule(state.age, min(int(max(fitting, _LEAST_COOLING_SWEEPS)), len(omegas)))
        state.sweep(np.append(omegas, 0))
        budget.steps += len(omegas)
        return had_time

    def _sweeps_in_time(self, state: MixingState, budget: Budget) -> float:
        """How many fit before the last proof has to start."""
        if budget.expired():
            return 0
        remaining = budget.remaining(self.time_share)
        if remaining is None:
            return math.inf
        # The proof's repair takes about as long as the proof.
        proof_seconds = 2 * state.prover.work(state.allowed_shift).success * state.seconds_per_work
        reserve = min(proof_seconds, SETTINGS.last_proof_time_share * (remaining + budget.elapsed))
        if not state.age:
            # A proof of the starting point would be worthless, so the sweeps get most of what is left.
            reserve = min(reserve, remaining / 3)
        return (remaining - reserve) / (state.seconds_per_work * state.sweep_work)
