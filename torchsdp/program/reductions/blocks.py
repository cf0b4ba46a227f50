"""Splits X into its independent blocks, and drops rows that nothing uses."""

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor

from ..cones import Point, Start, rearranged
from ..program import Program
from .base import Reduction


@dataclass(frozen=True, eq=False)
class _FewerRows(Reduction):
    kept: Tensor  # This is a mask over the earlier rows of X.

    def restore_point(self, point: Point) -> Point:
        return Point(rearranged(point.matrix, self.kept.nonzero()[:, 0], len(self.kept)))

    def reduce_start(self, start: Start) -> Start:
        return start._replace(factor=start.factor[self.kept])


def split_blocks(program: Program) -> Reduction:
    return Reduction(dataclasses.replace(program, cones=program.independent_blocks()))


def places_of(kept: Tensor) -> Tensor:
    """The new number of each kept row, and −1 for the others."""
    return torch.where(kept, kept.cumsum(0) - 1, -1)


def drop_unused(program: Program) -> Reduction | None:
    """Such a row would fill any limit on the trace. Under a given trace it is a slack, and stays."""
    cost = program.cost
    constraints = program.constraints
    if program.trace is not None or cost.operator is not None:
        return None
    is_used = ~program.cones.is_nonnegative
    is_used[cost.index[0, cost.values != 0]] = True
    for rows in (constraints.index[1], cost.rank_ones.pattern.columns, constraints.rank_ones.pattern.columns):
        is_used[rows] = True
    if is_used.all() or not is_used.any():
        return None
    return _FewerRows(program.rearranged(places_of(is_used), int(is_used.sum())), is_used)
