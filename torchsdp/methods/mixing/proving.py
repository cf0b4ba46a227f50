"""When to try for a proof, and what to do when one fails.

Once the value has settled, λ is repaired locally. The rank grows only if that costs too much and sweeps don't help.
"""

import math

import numpy as np
import torch

from ...linalg.certificate import MOST_STEPS
from ...runtime.budget import Budget
from .rank import grown
from .refine import unit_rows
from .repair import repair
from .state import ROUND, USABLE, MixingState

_TRY_BELOW = 2.0  # times the goal: a round that gained more leaves a proof no chance
_LIKELY = 0.5  # times the goal: λ's error is two or three times the value's, so a dear proof waits for this
_DEAR, _SURE = 3.0, 0.3  # a proof that costs this many rounds waits for the smaller error
_SETTLED = 0.25  # times the goal: after a smaller gain, a failed proof is the fault of a few spots
_REPAIR_SHIFT, _REPAIR_COST = 0.4, 0.45  # of the allowed shift: what a repair takes as given, and may cost
_LEAST_REPAIR, _REPAIR_LENGTH = 24, 1.0  # sweeps, and sweeps times √shift
_CHEAP, _PAYBACK = 0.25, 0.7  # a try that costs this share of a round is always made; others wait for as much sweeping
_FLAT = 10  # a round that gains this many times less than a repair costs will not close the gap
_LOOKS = 8  # two estimates and a repair each get one such part of the last proof's time
_LAST_REPAIR_SHIFT = 0.25  # of the shift that the unrepaired λ needs
_LEAST_STEPS = 16  # of a last proof, even with no time left


def try_proof(state: MixingState, budget: Budget, time_share: float) -> None:
    bounds, goal, shift = state.bounds, state.goal.gap, state.shift
    if state.gain > _TRY_BELOW * goal:
        return
    cost, next_round = bounds.work(shift)[1], state.next_round * state.refiner.work(state.factor)
    likely = _LIKELY if cost < _DEAR * next_round else _SURE
    if cost > _CHEAP * next_round and (state.error > likely * goal or state.work < state.next_try):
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
    for share in (1, 0.5):  # where float64 is short of digits, a proof's own rounding takes more than was kept for it
        state.keep(proof := bounds.attempt(dual, share * shift, lambda: budget.expired(time_share)))
        if proof is None or state.is_proved or not state.is_near(proof.bound.value):
            break
    state.next_try = state.work + _PAYBACK * cost
    if not state.is_proved and state.is_stuck:
        _enlarge(state, state.need)


def last_proof(state: MixingState, budget: Budget, time_share: float) -> None:
    """The best bound that the point gives in the time that is left."""
    bounds, dual, shift = state.bounds, state.dual, state.shift

    def steps_in_time() -> int:
        remaining = 0.0 if budget.expired() else budget.remaining(time_share)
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
    enough = max(bounds.allowed_shift(dual, state.value + USABLE * state.allowed), 0.0)
    state.keep(bounds.best(dual, enough, needed, steps_in_time(), lambda: budget.expired(time_share)))


def _repair_length(state: MixingState, shift: float) -> int:
    """Enough for what the shift has made positive to die out, but no longer than the sweeps have taken."""
    return int(max(_LEAST_REPAIR, min(_REPAIR_LENGTH / math.sqrt(shift), 2 * state.age)))


def _enlarge(state: MixingState, need: float) -> bool:
    """Where sweeps have stopped helping, add columns if all are in use, and otherwise precision."""
    factor, is_single = state.factor, state.factor.dtype == torch.float32
    if state.gain > need / _FLAT and not state.is_stuck:
        return False
    if (larger := grown(factor, state.directions, state.is_stuck and not is_single, state.generator)) is not None:
        state.factor, state.age = larger, min(state.age, ROUND)
    elif is_single and state.is_stuck:
        state.factor = unit_rows(factor, torch.float64)
    else:
        return False
    state.idle, state.need, state.directions, state.next_try = 0, math.inf, None, 0.0
    state.sweep(np.zeros(1))
    return True
