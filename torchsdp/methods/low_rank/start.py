"""Where a run begins: at a random factor, or at an earlier result."""

import math

import torch
from torch import Tensor

from ...certify.residuals import Residuals
from ...certify.verdict import Goal
from ...program.cones import Start
from ...program.program import Program
from . import columns
from .descent import Descent
from .form import ScaledProgram
from .lagrangian import AugmentedLagrangian
from .scales import measure_scales
from .settings import SETTINGS
from .state import LowRankState


def first_state(program: Program, goal: Goal, seed: int, start: Start | None) -> LowRankState:
    float64_form = form = ScaledProgram(program)
    if len(form.pattern) >= SETTINGS.min_float32_entries and form.fits_float32:
        form = form.to(torch.float32)
    generator = torch.Generator(program.b.device).manual_seed(seed % 2**63)
    if start is None:
        block = _noise(form, SETTINGS.first_columns, generator)
        dual = torch.zeros_like(form.b)
    else:
        block = _warm_factor(form, start.factor, generator)
        dual = form.own_dual(start.dual)
    return state_at(float64_form, form, block, dual, goal, seed + 1)


def state_at(
    float64_form: ScaledProgram, form: ScaledProgram, block: Tensor, dual: Tensor, goal: Goal, seed: int
) -> LowRankState:
    program = form.program
    block = form.retract(block)
    scales = measure_scales(form, block, form.slack(form.cost, dual), None)
    lagrangian = AugmentedLagrangian(form, dual, weight=0.0)
    lagrangian.penalties = scales.penalties
    # With r(r + 1)/2 > m, a factor almost never has spurious minima (Boumal, Voroninski and Bandeira, 2016).
    enough_columns = math.isqrt(2 * len(program.b)) + SETTINGS.spare_columns
    state = LowRankState(
        float64_form=float64_form,
        goal=goal,
        residuals=Residuals(program),
        descent=Descent(lagrangian),
        here=lagrangian.at(block),
        scales=scales,
        generator=torch.Generator(block.device).manual_seed(seed % 2**63),
        max_columns=min(program.cones.blocks.largest + 1, enough_columns),
        lowers_cost=goal.has_cost,
    )
    state.move_to(block)
    return state


def _noise(form: ScaledProgram, width: int, generator: torch.Generator) -> Tensor:
    """Its rows have a length of about 1."""
    return form.b.new_empty(form.size, width).normal_(0, width**-0.5, generator=generator)


def _warm_factor(form: ScaledProgram, factor: Tensor, generator: torch.Generator) -> Tensor:
    block = factor / math.sqrt(form.unit)
    block, used = columns.principal(block, block.new_ones(form.size), form.program.cones.blocks)
    block = columns.resized(block.to(form.dtype), used + SETTINGS.warm_spare_columns)
    return block.add_(_noise(form, block.shape[1], generator), alpha=SETTINGS.warm_noise)
