"""Helmberg, Rendl, Vanderbei and Wolkowicz's interior-point steps, for small graphs on which sweeps crawl.

A sweep moves one node at a time, so nodes that a huge weight ties together hardly move. These steps don't care.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ...linalg.operators import SparseOperator
from ...runtime.budget import Budget
from .refine import unit_rows
from .state import MixingState

_MOST_NODES = 2000  # a step then takes a few seconds
_TYPICAL_STEPS, _WORK_PER_CUBE, _OVERHEAD = 20, 0.1, 10**4  # a step's cost is in vector operations
_LEAST_SWEEPS = 1000  # ordinary graphs need fewer, and keep their low rank
_SHARE = 0.25  # of the allowed gap that the steps aim for, and that the proof then gets
_MOST_STEPS = 80  # the gap shrinks about fivefold a step, from any scale to rounding error
_BACKTRACK, _MOST_BACKTRACKS, _MARGIN = 0.8, 60, 0.95  # lengths are found by trying Cholesky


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
    for lower, dual in _steps(SparseOperator(problem.pattern, problem.values).to_dense()):
        budget.steps += 1
        if (value := state.refiner.value(factor := unit_rows(lower, torch.float64))) > best:
            best, state.factor, state.idle = value, factor, 0
        if budget.exhausted() or state.gap(best, (total - float(dual.sum())) / 4) < _SHARE * state.goal.gap:
            break
    state.sweep(np.zeros(1))
    state.value = best
    if dual is not None:
        state.keep(state.bounds.attempt(dual, _SHARE * state.shift, lambda: False))


def _stepped(matrix: Tensor, change: Tensor) -> tuple[float, Tensor] | None:
    """The share of a change, at most 1, that keeps a matrix well inside the cone, and the new Cholesky factor."""
    length = 1 / _MARGIN
    for _ in range(_MOST_BACKTRACKS):
        if not torch.linalg.cholesky_ex(matrix + length * change).info:
            factor, failed = torch.linalg.cholesky_ex(matrix + _MARGIN * length * change)
            return None if failed else (_MARGIN * length, factor)
        length *= _BACKTRACK
    return None


def _steps(adjacency: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Ever better pairs of a factor of X with a unit diagonal and a y with A − diag(y) ≻ 0, until rounding ends it."""
    size, degrees = len(adjacency), adjacency.abs().sum(1)
    X, dual = torch.eye(size, dtype=adjacency.dtype, device=adjacency.device), -1.1 * degrees - 0.01 * degrees.mean()
    lower, share = torch.linalg.cholesky(adjacency - dual.diag()), 0.5
    for _ in range(_MOST_STEPS):
        slack, inverse = adjacency - dual.diag(), torch.cholesky_inverse(lower)
        mu = share * float((slack * X).sum()) / size
        schur, failed = torch.linalg.cholesky_ex(inverse * X)
        if failed:
            return
        move = torch.cholesky_solve((1 - mu * inverse.diagonal())[:, None], schur)[:, 0]
        change = mu * inverse - X + (inverse * move) @ X
        change = (change + change.T) / 2
        change.diagonal().copy_(1 - X.diagonal())  # which it is, but for rounding
        primal, own = _stepped(X, change), _stepped(slack, -move.diag())
        if primal is None or own is None:
            return
        X, dual, lower = X + primal[0] * change, dual + own[0] * move, own[1]
        share = max(1 - min(primal[0], own[0]), 0.2) ** 1.5  # aim further after long steps
        yield primal[1], dual
