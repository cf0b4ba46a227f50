"""The interior method's steps, for small graphs on which sweeps crawl.

A sweep moves one node at a time, so nodes that a huge weight ties together hardly move. These steps don't care.
"""

import contextlib
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ...kernels import Pattern
from ...program.cones import Cones
from ...program.constraints import Constraints
from ...program.cost import Cost
from ...program.program import Program
from ...runtime.budget import Budget
from ..interior.form import FlatProgram
from ..interior.path import Data, Path
from .refine import unit_rows
from .state import MixingState

_MOST_NODES = 2000  # a step then takes a few seconds
_TYPICAL_STEPS, _WORK_PER_CUBE, _OVERHEAD = 20, 0.1, 10**4  # a step's cost is in vector operations
_LEAST_SWEEPS = 1000  # ordinary graphs need fewer, and keep their low rank
_SHARE = 0.25  # of the allowed gap that the steps aim for, and that the proof then gets
_MOST_STEPS = 80  # the gap shrinks about fivefold a step, from any scale to rounding error
_FINEST = 1e-15  # the steps go on until rounding ends them, or the caller does


def is_possible(state: MixingState) -> bool:
    return len(state.factor) <= _MOST_NODES and not state.has_gone_dense


def is_due(state: MixingState) -> bool:
    """Once the sweeps are stuck, or have cost as much as these steps would."""
    cost = _TYPICAL_STEPS * (_WORK_PER_CUBE * len(state.factor) ** 3 + _OVERHEAD)
    return is_possible(state) and (
        state.is_stuck or state.work > max(cost, _LEAST_SWEEPS * state.refiner.work(state.factor))
    )


def take_over(state: MixingState, budget: Budget) -> None:
    problem, state.has_gone_dense = state.problem, True
    best, total, dual = state.refiner.value(state.factor), float(problem.values.sum()), None
    for lower, dual in _steps(problem.pattern, problem.values.double()):
        budget.steps += 1
        if (value := state.refiner.value(factor := unit_rows(lower, torch.float64))) > best:
            best, state.factor, state.idle = value, factor, 0
        if budget.exhausted() or state.gap(best, (total - float(dual.sum())) / 4) < _SHARE * state.goal.gap:
            break
    state.sweep(np.zeros(1))
    state.value = best
    if dual is not None:
        state.keep(state.bounds.attempt(dual, _SHARE * state.shift, lambda: False))


def _steps(pattern: Pattern, weights: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Ever better pairs of a factor of X with a unit diagonal and a y with A − diag(y) ≻ 0."""
    size, device = pattern.shape[0], weights.device
    nodes, ones = torch.arange(size, device=device), weights.new_ones(size)
    program = Program(
        cost=Cost.sparse(pattern.index, weights, size),
        constraints=Constraints.sparse(size, nodes.expand(3, -1), ones, 0 * nodes, 0 * ones),
        b=ones,
        b_precision=0 * ones,
        cones=Cones.semidefinite(size, device),
    )
    form = FlatProgram(program)
    path = Path(Data(form, form.b, form.cost(), *form.free_part()), _FINEST, False)
    with contextlib.suppress(ArithmeticError, torch.linalg.LinAlgError):
        for _ in range(_MOST_STEPS):
            path.step()
            yield path.point.factors[0][0, 0].contiguous(), form.multipliers(path.point.dual)[0]
