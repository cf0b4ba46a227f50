"""Where a run begins: at a random factor, or at an earlier result."""

import math

import torch
from torch import Tensor

from ...certify.residuals import Residuals
from ...certify.verdict import Goal
from ...program.cones import Start
from ...program.program import Program
from . import rank
from .descent import Descent
from .form import Form
from .gauge import Gauge
from .metric import measure
from .state import LowRankState

_FIRST_COLUMNS, _SPARE_COLUMNS = 16, 2
_SMALLEST_IN_FLOAT32 = 2000  # entries of the slack; with fewer, a step's time is all overhead
_WARM_NOISE = 1e-3  # of a typical row, since a zero row or column has no gradient


def begin(program: Program, goal: Goal, seed: int, start: Start | None) -> LowRankState:
    exact = Form(program)
    form = exact.to(torch.float32) if len(exact.pattern) >= _SMALLEST_IN_FLOAT32 and exact.fits_float32 else exact
    generator = torch.Generator(program.b.device).manual_seed(seed % 2**63)
    if start is None:
        block, dual = _noise(form, _FIRST_COLUMNS, generator), torch.zeros_like(form.b)
    else:
        block, dual = _warm(form, start.factor, generator), form.own_dual(start.dual)
    return state_at(exact, form, block, dual, goal, seed + 1)


def state_at(exact: Form, form: Form, block: Tensor, dual: Tensor, goal: Goal, seed: int) -> LowRankState:
    program, generator = form.program, torch.Generator(block.device).manual_seed(seed % 2**63)
    block, descent = form.retract(block), Descent.of(form, dual, 0.0)
    metric = measure(form, block, form.slack(form.base, dual), None)
    # Some solution has r (r + 1)/2 ≤ m, and a wider factor has no spurious minima.
    most = min(program.cones.blocks.largest + 1, math.isqrt(2 * len(program.b)) + 2 * _SPARE_COLUMNS)
    descent.penalties = metric.penalties
    state = LowRankState(
        exact,
        descent,
        descent.at(block),
        metric,
        Gauge(goal, Residuals(program)),
        generator,
        most,
        goal.floor < math.inf,
    )
    state.move_to(block)
    return state


def _noise(form: Form, columns: int, generator: torch.Generator) -> Tensor:
    return form.b.new_empty(form.size, columns).normal_(0, columns**-0.5, generator=generator)


def _warm(form: Form, factor: Tensor, generator: torch.Generator) -> Tensor:
    block = factor / math.sqrt(form.unit)
    block, used = rank.principal(block, block.new_ones(form.size), form.program.cones.blocks)
    block = rank.resized(block.to(form.dtype), used + _SPARE_COLUMNS)
    return block.add_(_noise(form, block.shape[1], generator), alpha=_WARM_NOISE)
