"""When to try for a proof, and what to do when one fails.

Once the value has settled, λ is repaired locally. The rank grows only if that costs too much and sweeps don't help.
"""

import math

import torch
from torch import Tensor

from ...linalg.proofs.settings import SETTINGS as PROOF_SETTINGS
from ...runtime.budget import Budget
from .rank import grown
from .repair import repair
from .settings import SETTINGS
from .state import MixingState
from .sweeps import unit_rows


def try_proof(state: MixingState, budget: Budget, time_share: float) -> None:
    goal = state.goal.gap
    if state.gain > SETTINGS.hopeless_gain * goal:
        return
    shift = state.allowed_shift
    failure_work = state.prover.work(shift).failure
    is_cheap = failure_work <= SETTINGS.cheap_proof * state.next_round_sweeps * state.sweep_work
    is_promising = state.expected_gain <= SETTINGS.promising_error * goal and state.work >= state.next_proof_work
    if not (is_cheap or is_promising):
        return

    dual = state.dual
    has_failed_before = state.next_proof_work > 0
    if has_failed_before and state.gain <= SETTINGS.settled_gain * goal:
        assumed_shift = SETTINGS.repair_shift * shift
        repaired = repair(state, assumed_shift, _repair_sweeps(state, assumed_shift))
        repair_gap = goal * repaired.cost / shift
        if repaired.cost < SETTINGS.max_repair_cost * shift:
            dual = repaired.dual
            shift -= repaired.cost
        elif _enlarge(state, repair_gap):
            return
        state.note_repair(repair_gap)

    _attempt(state, dual, shift, budget, time_share)
    state.next_proof_work = state.work + SETTINGS.payback * failure_work
    if not state.is_proved and state.is_stuck:
        _enlarge(state, state.repair_gap)


def _attempt(state: MixingState, dual: Tensor, shift: float, budget: Budget, time_share: float) -> None:
    """Where float64 is short of digits, a proof's own rounding exceeds what was kept for it. Half the shift helps."""
    for tried in (shift, shift / 2):
        proof = state.prover.attempt(dual, tried, lambda: budget.expired(time_share))
        state.keep_if_better(proof)
        if proof is None or state.is_proved:
            return
        if state.gap(state.value, proof.bound.value) >= SETTINGS.near_miss * state.goal.gap:
            return


def last_proof(state: MixingState, budget: Budget, time_share: float) -> None:
    """The best bound that the point gives in the time that is left."""
    prover = state.prover
    dual = state.dual
    shift = state.allowed_shift
    steps = _proof_steps_in_time(state, budget, time_share)
    part = steps // SETTINGS.last_proof_parts
    needed = prover.needed_shift(dual, shift, max(part, SETTINGS.min_last_proof_steps // 4))

    if needed > shift and steps > SETTINGS.last_proof_parts * SETTINGS.min_repair_sweeps:
        assumed_shift = max(SETTINGS.last_repair_shift * needed, SETTINGS.repair_shift * shift)
        repaired = repair(state, assumed_shift, min(part, 2 * _repair_sweeps(state, assumed_shift)))
        if repaired.cost < needed:
            still_needed = prover.needed_shift(repaired.dual, assumed_shift, part)
            if repaired.cost + still_needed < needed:
                dual = repaired.dual
                needed = still_needed

    good_enough = max(prover.allowed_shift(dual, state.value + SETTINGS.usable_gap * state.allowed_excess), 0.0)
    steps = _proof_steps_in_time(state, budget, time_share)
    state.keep_if_better(prover.best(dual, good_enough, needed, steps, lambda: budget.expired(time_share)))


def _proof_steps_in_time(state: MixingState, budget: Budget, time_share: float) -> int:
    remaining = 0.0 if budget.expired() else budget.remaining(time_share)
    steps = math.inf if remaining is None else remaining / (state.seconds_per_work * state.prover.step_work)
    return int(min(max(steps, SETTINGS.min_last_proof_steps), PROOF_SETTINGS.max_krylov_steps))


def _repair_sweeps(state: MixingState, shift: float) -> int:
    """Enough for what the shift has made positive to die out, but no more than twice the sweeps so far."""
    return int(max(SETTINGS.min_repair_sweeps, min(1 / math.sqrt(shift), 2 * state.age)))


def _enlarge(state: MixingState, repair_gap: float) -> bool:
    """Where sweeps have stopped helping, add columns if all are in use, and otherwise precision."""
    if state.gain > repair_gap / SETTINGS.flat_ratio and not state.is_stuck:
        return False
    wider = grown(state.factor, state.generator)
    if wider is not None:
        state.factor = wider
        state.age = min(state.age, SETTINGS.round_sweeps)
    elif state.factor.dtype == torch.float32 and state.is_stuck:
        state.factor = unit_rows(state.factor, torch.float64)
    else:
        return False
    state.stall.restart()
    state.repair_gap = math.inf
    state.repair_directions = None
    state.next_proof_work = 0.0
    state.measure()
    return True
