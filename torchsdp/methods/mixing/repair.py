"""Repairs λ where it is wrong, so that one bad spot does not set the shift for every node.

The least Στ with A − diag(λ) + shift · D + diag(τ) ⪰ 0 is the dual of lowering that matrix's quadratic form over rows
in the unit ball. There, directions that the shift has made positive die out. What survives sits where λ is wrong,
and the pull on those rows is τ. This is only a guess at a better λ; a proof follows it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels.factor import new_factor
from .settings import SETTINGS
from .state import MixingState
from .sweeps import VECTOR_BYTES, omega_schedule


class Repair(NamedTuple):
    dual: Tensor
    cost: float  # A shift of this size would cost the bound as much.


def repair(state: MixingState, shift: float, sweeps: int) -> Repair:
    factor = state.factor
    degrees = state.prover.degrees
    block = new_factor(len(factor), VECTOR_BYTES // factor.itemsize, factor)
    block.normal_(0, block.shape[1] ** -0.5, generator=state.generator)
    earlier = state.repair_directions
    if earlier is not None and earlier.dtype == block.dtype:
        # The directions take long to grow and change little, so each repair starts from the last.
        block.mul_(SETTINGS.repair_noise).add_(earlier)
    state.repair_directions = block

    diagonal = torch.where(degrees > 0, shift - state.dual / degrees, 1)
    omegas = omega_schedule(SETTINGS.repair_head_start, sweeps)
    pulls = state.sweeper.settle(block, diagonal.clamp(min=SETTINGS.min_repair_diagonal), omegas)
    amounts = (pulls - diagonal).clamp_(min=0) * degrees
    cost = float(amounts.sum()) / state.prover.total_degree
    least, most = SETTINGS.repair_overshoot
    overshoot = min(max(SETTINGS.overshoot_cost * shift / max(cost, 1e-300), least), most)
    return Repair(state.dual - overshoot * amounts, overshoot * cost)
