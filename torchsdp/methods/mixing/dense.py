"""Helmberg, Rendl, Vanderbei and Wolkowicz's interior-point steps, for small graphs on which sweeps crawl.

A sweep moves one node at a time, so nodes that a huge weight ties together hardly move. These steps don't care.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

TYPICAL_STEPS, WORK_PER_CUBE = 20, 0.5  # a step's cost is in vector operations
_MOST_STEPS = 80  # the gap shrinks about fivefold a step, from any scale to rounding error
_BACKTRACK, _MOST_BACKTRACKS, _MARGIN = 0.8, 60, 0.95  # lengths are found by trying Cholesky


def _stepped(matrix: Tensor, change: Tensor) -> tuple[float, Tensor] | None:
    """The share of a change, at most 1, that keeps a matrix well inside the cone, and the new Cholesky factor."""
    length = 1 / _MARGIN
    for _ in range(_MOST_BACKTRACKS):
        if not torch.linalg.cholesky_ex(matrix + length * change).info:
            factor, failed = torch.linalg.cholesky_ex(matrix + _MARGIN * length * change)
            return None if failed else (_MARGIN * length, factor)
        length *= _BACKTRACK
    return None


def interior_steps(adjacency: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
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
