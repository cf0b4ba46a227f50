"""Mends λ where it is wrong, so that one bad spot does not set the shift for every node.

The least Στ with A − diag(λ) + shift · D + diag(τ) ⪰ 0 is the dual of lowering that matrix's quadratic form over rows
in the unit ball. There, directions that the shift has made positive die out. What survives sits where λ is wrong,
and the pull on those rows is τ. This is only a guess at a better λ; a proof follows it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels.factor import new_factor
from .refine import schedule
from .state import MixingState

_HEAD_START = 50  # sweeps of momentum; the form is convex but for a few directions, so it needs no slow start
_FRESH = 0.3  # the length of the random rows that are added to the last repair's
_LEAST_OVERSHOOT, _MOST_OVERSHOOT, _SPARE = 1.2, 4.0, 0.4  # τ is raised for as long as it costs this share of the shift
_LEAST_DIAGONAL = 1e-4  # of the degree; a row that nothing holds yet is simply normalized


class Repair(NamedTuple):
    dual: Tensor
    cost: float  # as the shift that would cost as much


def repair(state: MixingState, shift: float, sweeps: int) -> Repair:
    factor, degrees = state.factor, state.bounds.degrees
    block = new_factor(len(factor), 64 // factor.itemsize, factor)
    block.normal_(0, block.shape[1] ** -0.5, generator=state.generator)
    if state.directions is not None and state.directions.dtype == block.dtype:  # they take long to grow, and last
        block.mul_(_FRESH).add_(state.directions)
    state.directions = block
    diagonal = torch.where(degrees > 0, shift - state.dual / degrees, 1)
    lengths = state.refiner.settle(block, diagonal.clamp(min=_LEAST_DIAGONAL), schedule(_HEAD_START, sweeps))
    amounts = (lengths - diagonal).clamp_(min=0) * degrees
    cost = float(amounts.sum()) / state.bounds.total_degree
    overshoot = min(max(_SPARE * shift / max(cost, 1e-300), _LEAST_OVERSHOOT), _MOST_OVERSHOOT)
    return Repair(state.dual - overshoot * amounts, overshoot * cost)
