"""Solves a Max-Cut relaxation: a short ascent, then rounds of sweeps, with a proof whenever one is likely to succeed.

When a proof fails although the value has settled, λ is repaired locally. Only if that costs too much, and more
sweeps don't help, does the rank grow.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch

from ...certify.cut_bound import CutBound, DualBound
from ...certify.verdict import Goal, Verdict
from ...linalg.certificate import MOST_STEPS
from ...linalg.operators import SparseOperator
from ...runtime import clock
from ...runtime.bar import progress_bar
from ...runtime.budget import Budget
from ...runtime.status import Status
from . import dense
from .ascent import ascend
from .rank import ROUGH_GAP, first_rank, grown
from .refine import RANK_STEP, Refiner, by_colour, schedule, unit_rows
from .repair import repair
from .state import CutCandidate, CutProblem, MixingState

_SMALLEST_ASCENT = 128  # nodes; below this a step's overhead exceeds all of the refinement
_ASCENT_SHARE = 0.1  # of a time limit
_NOISE = 0.3  # of a row's length, in the columns beyond the ascent's
_SINGLE_GAP = 1e-5  # below it, float32 does not serve
_ROUGH_ROUND, _ROUND = 12, 32  # sweeps at least; later rounds add half of the age
_WORK_BETWEEN_CHECKS = 3 * 10**7  # vector operations between looks at the clock
_SUDDEN = 0.01  # of the last gain; so steep a fall leaves nothing to come, and otherwise as much again is
_TRY_BELOW = 2.0  # times the goal: a round that gained more leaves a proof no chance
_LIKELY = 0.5  # times the goal: λ's error is two or three times the value's, so a dear proof waits for this
_SETTLED = 0.25  # times the goal: after a smaller gain, a failed proof is the fault of a few spots
_USABLE = 0.97  # of the allowed gap; the rest covers rounding, the factor's and the proof's
_REPAIR_SHIFT, _REPAIR_COST = 0.4, 0.45  # of the allowed shift: what a repair takes as given, and may cost
_LEAST_REPAIR, _REPAIR_LENGTH = 24, 1.0  # sweeps, and sweeps times √shift
_CHEAP, _PAYBACK = 0.25, 0.7  # a try that costs this share of a round is always made; others wait for as much sweeping
_FLAT = 10  # a round that gains this many times less than a repair costs will not close the gap
_IDLE_TO_ENLARGE, _PATIENCE = 2, 5  # failed proofs in a row with no sign of progress
_MOST_DENSE = 2000  # nodes
_LAST_PROOF_SHARE = 0.4  # of the time limit at most; a rougher point needs a shorter proof
_LOOKS = 8  # two estimates and a repair each get one such part of the last proof's time
_LAST_REPAIR_SHIFT = 0.25  # of the shift that the unrepaired λ needs
_LEAST_STEPS = 16  # of a last proof, even with no time left


@dataclass(frozen=True, kw_only=True)
class Mixing:
    ascent_steps: int = 2
    seed: int = 0
    progress: bool = False
    time_share: float = 0.95

    def init(self, problem: CutProblem, goal: Goal, budget: Budget) -> MixingState:
        seconds, device, size = clock.Stopwatch(), problem.values.device, problem.pattern.shape[0]
        with seconds.timing("refine"):
            pattern, values, order, colours = by_colour(problem.pattern, problem.values)
        with seconds.timing("bound"):
            bounds = DualBound(pattern, values, self.seed)
        generator, beta = torch.Generator(device).manual_seed(self.seed % 2**63), 0.0
        rank = first_rank(pattern, goal.gap)
        with seconds.timing("ascent"):
            factor = torch.randn(size, rank, generator=generator, dtype=torch.float32, device=device)
            if not bounds.trivial.bound.value:  # with no positive weight, every node on one side is optimal
                factor.fill_(1)
            elif self.ascent_steps and size >= _SMALLEST_ASCENT and not budget.expired(2 * _ASCENT_SHARE):
                probes, limit = factor[:, :RANK_STEP].contiguous(), budget.remaining(_ASCENT_SHARE)
                start, beta = ascend(pattern, values, bounds.degrees, probes, self.ascent_steps, limit)
                factor *= _NOISE / math.sqrt(rank)
                factor[:, :RANK_STEP] = torch.nn.functional.normalize(start, dim=1, eps=1e-30)
            factor = unit_rows(factor, torch.float32 if goal.gap >= _SINGLE_GAP else torch.float64)
        problem, refiner = (
            CutProblem(pattern, values, problem.unit, problem.offset),
            Refiner(pattern, values, bounds.degrees, colours),
        )
        state = MixingState(problem, goal, order, refiner, bounds, generator, seconds, factor, bounds.trivial, beta)
        with seconds.timing("refine"):
            _sweep(state, np.zeros(1))
        return state

    def advance(self, state: MixingState, last: Verdict[object] | None, budget: Budget) -> CutCandidate | Status:
        if last is not None:
            if state.is_spent or self._sweeps_in_time(state, budget) < _ROUGH_ROUND // 2:
                return Status.STALLED if state.is_spent else Status.TIME_LIMIT
            state.factor, state.idle = unit_rows(state.factor, state.factor.dtype), state.idle + state.is_proved
        with progress_bar(self.progress, "refine") as report:
            while True:
                steps = budget.steps
                with state.seconds.timing("refine"):
                    is_last = self._round(state, budget)
                report(budget.steps - steps, value_gain=state.gain)
                with state.seconds.timing("bound"):
                    if not (state.is_proved or is_last):
                        self._try_proof(state, budget)
                    state.is_spent = state.idle >= _PATIENCE and not _may_go_dense(state)
                    if not state.is_proved and (is_last or state.is_spent or budget.expired(self.time_share)):
                        self._last_proof(state, budget)
                        break
                if state.is_proved:
                    break
        with state.seconds.timing("refine"):
            state.value = state.refiner.value(state.factor)
        unit, (bound, certificate) = state.problem.unit, state.proof
        return CutCandidate(
            problem=state.problem,
            order=state.order,
            factor=state.factor,
            value=state.value * unit,
            bound=CutBound(bound.value * unit, bound.failure_probability),
            certificate=certificate,
            beta=state.beta,
            seconds=state.seconds,
        )

    def _sweeps_in_time(self, state: MixingState, budget: Budget) -> float:
        """How many fit before the last proof has to start."""
        if budget.expired() or (remaining := budget.remaining(self.time_share)) is None:
            return 0 if budget.expired() else math.inf
        proof = 2 * state.bounds.work(_shift(state))[0] * state.pace  # the repair takes about as long again
        reserve = min(proof, _LAST_PROOF_SHARE * (remaining + budget.elapsed))
        return (remaining - reserve) / (state.pace * state.refiner.work(state.factor))

    def _round(self, state: MixingState, budget: Budget) -> bool:
        """Whether the budget allows no other."""
        before, work = state.value, state.refiner.work(state.factor)
        if _may_go_dense(state) and (state.idle >= _IDLE_TO_ENLARGE or state.work > _dense_work(state)):
            _go_dense(state, budget)
            return budget.exhausted(self.time_share) is not None
        wanted = max(_ROUGH_ROUND if state.goal.gap >= ROUGH_GAP else _ROUND, state.age // 2)
        length = int(max(0, min(wanted, budget.steps_left, self._sweeps_in_time(state, budget))))
        omegas, batch = schedule(state.age, length) if length else np.zeros(0), max(1, _WORK_BETWEEN_CHECKS // work)
        while len(omegas) > batch:
            _sweep(state, omegas[:batch], is_measured=False)
            budget.steps, omegas = budget.steps + batch, omegas[batch:]
            if (fitting := self._sweeps_in_time(state, budget)) < len(omegas):
                # Even then a few sweeps at falling ω are worth it: over-relaxed rows give a poor λ.
                omegas, length = schedule(state.age, min(int(max(fitting, 3)), len(omegas))), 0
                batch = len(omegas)
        _sweep(state, np.append(omegas, 0))
        budget.steps, state.age = budget.steps + len(omegas), state.age + wanted
        earlier, state.gain = state.gain, state.gap(before, state.value)
        state.error = 0.0 if state.gain < _SUDDEN * earlier < math.inf else state.gain
        return length < wanted or not budget.steps_left

    def _try_proof(self, state: MixingState, budget: Budget) -> None:
        bounds, goal, shift = state.bounds, state.goal.gap, _shift(state)
        if state.gain > _TRY_BELOW * goal:
            return
        cost, next_round = bounds.work(shift)[1], max(_ROUND, state.age // 2) * state.refiner.work(state.factor)
        if cost > _CHEAP * next_round and (state.error > _LIKELY * goal or state.work < state.next_try):
            return
        dual = state.dual
        if state.next_try and state.gain <= _SETTLED * goal:
            repaired = repair(state, _REPAIR_SHIFT * shift, _repair_length(state, _REPAIR_SHIFT * shift))
            need = goal * repaired.cost / shift
            if repaired.cost < _REPAIR_COST * shift:
                dual, shift = repaired.dual, shift - repaired.cost
            elif _enlarge(state, need):
                return
            state.note_need(need)
        state.keep(bounds.attempt(dual, shift, lambda: budget.expired(self.time_share)))
        state.next_try = state.work + _PAYBACK * cost
        if not state.is_proved and state.idle >= _IDLE_TO_ENLARGE:
            _enlarge(state, state.need)

    def _last_proof(self, state: MixingState, budget: Budget) -> None:
        """The best bound that the point gives in the time that is left."""
        bounds, dual, shift = state.bounds, state.dual, _shift(state)

        def steps_in_time() -> int:
            remaining = 0.0 if budget.expired() else budget.remaining(self.time_share)
            steps = MOST_STEPS if remaining is None else remaining / (state.pace * bounds.step_work)
            return int(min(max(steps, _LEAST_STEPS), MOST_STEPS))

        steps = steps_in_time()
        needed = bounds.estimate(dual, shift, max(steps // _LOOKS, _LEAST_STEPS // 4))
        if needed > shift and steps > _LOOKS * _LEAST_REPAIR:
            given = max(needed * _LAST_REPAIR_SHIFT, shift * _REPAIR_SHIFT)
            repaired = repair(state, given, min(steps // _LOOKS, 2 * _repair_length(state, given)))
            if (
                repaired.cost < needed
                and repaired.cost + (left := bounds.estimate(repaired.dual, given, steps // _LOOKS)) < needed
            ):
                dual, needed = repaired.dual, left
        enough = max(bounds.allowed_shift(dual, state.value + _USABLE * state.allowed), 0.0)
        state.keep(bounds.best(dual, enough, needed, steps_in_time(), lambda: budget.expired(self.time_share)))


def _sweep(state: MixingState, omegas: np.ndarray, *, is_measured: bool = True) -> None:
    began, work = clock.now(), len(omegas) * state.refiner.work(state.factor)
    dual = state.refiner.sweep(state.factor, omegas)
    state.pace, state.work = max(clock.now() - began, 1e-6) / work, state.work + work
    if is_measured:
        state.note(dual)


def _shift(state: MixingState) -> float:
    """The most that λ may be shifted along the degrees."""
    return max(_USABLE * state.allowed * 4 / max(state.bounds.total_degree, 1e-300), 1e-18)


def _repair_length(state: MixingState, shift: float) -> int:
    """Enough for what the shift has made positive to die out, but no longer than the sweeps have taken."""
    return int(max(_LEAST_REPAIR, min(_REPAIR_LENGTH / math.sqrt(shift), 2 * state.age)))


def _enlarge(state: MixingState, need: float) -> bool:
    """Where sweeps have stopped helping, add columns if all are in use, and otherwise precision."""
    factor, is_stuck = state.factor, state.idle >= _IDLE_TO_ENLARGE
    if state.gain > need / _FLAT and not is_stuck:
        return False
    is_single = factor.dtype == torch.float32
    larger = (
        None
        if is_single and _shift(state) < _SINGLE_GAP / 10
        else grown(factor, state.directions, is_stuck and not is_single, state.generator)
    )
    if larger is not None:
        state.factor, state.age = larger, min(state.age, _ROUND)
    elif is_single and (is_stuck or _shift(state) < _SINGLE_GAP / 10):
        state.factor = unit_rows(factor, torch.float64)
    else:
        return False
    state.idle, state.need, state.directions, state.next_try = 0, math.inf, None, 0.0
    _sweep(state, np.zeros(1))
    return True


def _may_go_dense(state: MixingState) -> bool:
    return len(state.factor) <= _MOST_DENSE and not state.has_gone_dense


def _dense_work(state: MixingState) -> float:
    """Once the sweeps have cost as much as dense steps would, those take over."""
    return dense.TYPICAL_STEPS * (dense.WORK_PER_CUBE * len(state.factor) ** 3 + 10**4)


def _go_dense(state: MixingState, budget: Budget) -> None:
    problem, bounds, state.has_gone_dense = state.problem, state.bounds, True
    own = value = state.refiner.value(state.factor)
    found, total = None, float(problem.values.sum())
    for found in dense.interior_steps(SparseOperator(problem.pattern, problem.values).to_dense()):
        budget.steps += 1
        own = state.refiner.value(unit_rows(found[0], torch.float64))
        if budget.exhausted() or state.gap(own, (total - float(found[1].sum())) / 4) < state.goal.gap / 4:
            break
    if found is not None:
        if own > value:
            state.factor = unit_rows(found[0], torch.float64)
            _sweep(state, np.zeros(1))
        state.value = max(own, value)
        state.keep(bounds.attempt(found[1], _shift(state) / 4, lambda: False))
    state.idle = 0 if own > value else state.idle
