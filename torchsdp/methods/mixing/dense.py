"""The interior method's steps, for small graphs on which sweeps crawl.

A sweep moves one node at a time, so nodes that a huge weight ties together hardly move. These steps don't care.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ...kernels import Pattern
from ...program.cones import Cones
from ...program.constraints import Constraints
from ...program.cost import Cost
from ...program.program import Program
from ...runtime.budget import Budget
from ..interior.form import FlatProgram
from ..interior.iterate import PathData
from ..interior.path import Path
from .state import MixingState
from .sweeps import unit_rows


@dataclass(frozen=True)
class TakeoverSettings:
    # With this many nodes, a step takes a few seconds.
    max_nodes: int = 2000
    # Ordinary graphs need fewer sweeps than this, and keep their low rank.
    min_sweeps: int = 1000
    # The interior method takes about this many steps.
    typical_steps: int = 20
    # A step costs this many vector operations for each n³. Fitted.
    work_per_cube: float = 0.1
    # Its calls from Python cost this many. Fitted.
    step_overhead: int = 10**4
    # The steps aim for this share of the allowed gap, and the proof then gets as much.
    gap_share: float = 0.25
    # The gap shrinks about fivefold in a step, so this many lead from any scale to rounding error.
    max_steps: int = 80


SETTINGS = TakeoverSettings()


def is_possible(state: MixingState) -> bool:
    return len(state.factor) <= SETTINGS.max_nodes and not state.has_tried_interior


def is_due(state: MixingState) -> bool:
    """Once the sweeps are stuck, or have cost as much as these steps would."""
    work = SETTINGS.typical_steps * (SETTINGS.work_per_cube * len(state.factor) ** 3 + SETTINGS.step_overhead)
    has_swept_enough = state.work > max(work, SETTINGS.min_sweeps * state.sweep_work)
    return is_possible(state) and (state.is_stuck or has_swept_enough)


def take_over(state: MixingState, budget: Budget) -> None:
    state.has_tried_interior = True
    problem = state.problem
    total_weight = float(problem.values.sum())
    best_value = state.sweeper.value(state.factor)
    dual = None
    for cholesky_factor, dual in _steps(problem.pattern, problem.values.double()):
        budget.steps += 1
        factor = unit_rows(cholesky_factor, torch.float64)
        value = state.sweeper.value(factor)
        if value > best_value:
            best_value = value
            state.factor = factor
            state.stall.note_progress()
        dual_value = (total_weight - float(dual.sum())) / 4
        if budget.exhausted() or state.gap(best_value, dual_value) < SETTINGS.gap_share * state.goal.gap:
            break
    state.measure()
    state.value = best_value
    if dual is not None:
        state.keep_if_better(state.prover.attempt(dual, SETTINGS.gap_share * state.allowed_shift, lambda: False))


def _steps(pattern: Pattern, weights: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Ever better pairs of a factor of X with a unit diagonal and a y with A − diag(y) ≻ 0."""
    size = pattern.shape[0]
    nodes = torch.arange(size, device=weights.device)
    ones = weights.new_ones(size)
    program = Program(
        cost=Cost.sparse(pattern.index, weights, size),
        constraints=Constraints.sparse(size, nodes.expand(3, -1), ones, 0 * nodes, 0 * ones),
        b=ones,
        b_precision=0 * ones,
        cones=Cones.semidefinite(size, weights.device),
    )
    form = FlatProgram(program)
    # The steps go on until rounding ends them, or the caller does.
    path = Path(PathData(form, form.b, form.cost(), *form.free_part()), tol=1e-15, is_balanced=False)
    with contextlib.suppress(ArithmeticError, torch.linalg.LinAlgError):
        for _ in range(SETTINGS.max_steps):
            path.step()
            factor_of_x, _ = path.point.factors[0][:, 0]
            dual, _ = form.multipliers(path.point.dual)
            yield factor_of_x.contiguous(), dual
