"""From edges to each graph's dense matrix, through the twin that suits it, and back."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...graphs.edges import EdgeList
from ...linalg.blocks import Blocks
from . import padded
from .layout import BatchLayout

# A weight times β may be at most this, since squares of more would overflow.
_LARGEST_WEIGHT = 1e100


class Solution(NamedTuple):
    value: Tensor
    correlation: Tensor
    dual: Tensor  # This is λ, with X = exp(−β(A − diag λ)).
    error: float
    steps: int


class SmallGraphs:
    """The work is in float64. The two nodes of each of the `pairs` are in one graph."""

    def __init__(self, edges: EdgeList, batch: Tensor, pairs: Tensor, beta: float) -> None:
        self._edges = edges
        self._batch = batch
        self._pairs = pairs
        self._beta = beta
        layout = self._layout = BatchLayout(batch)
        rows, columns = edges.index
        self._forth = layout.position(rows, columns)
        self._back = layout.position(columns, rows)
        self._asked = (
            (self._forth, self._back)
            if pairs is edges.index
            else (layout.position(*pairs), layout.position(*pairs.flip(0)))
        )
        weights, self._shares = edges.at_slots(self._forth, self._back, layout.entries, torch.float64)
        self._matrices = weights.mul_(beta)
        if len(rows) and not beta * float(edges.weight.abs().max()) < _LARGEST_WEIGHT:
            raise ValueError(f"β times a weight exceeds {_LARGEST_WEIGHT:g}; lower β or rescale the weights")

    def _slots(self, dual: Tensor) -> Tensor:
        return dual.new_zeros(self._layout.slots).index_copy_(0, self._layout.node_slots, self._beta * dual)

    def solve(self, count: int, start: Tensor | None, tol: float, max_steps: int) -> Solution:
        layout = self._layout
        starts = None if start is None else self._slots(start)
        parts = []
        for group in layout.groups:
            matrices = self._matrices[group.matrices]
            own = None if starts is None else starts[group.vectors]
            if group.is_compiled:
                from . import compiled

                parts.append(compiled.solve(group, matrices, own, tol, max_steps))
            else:
                width = int(group.widths[0])
                own = None if own is None else own.view(-1, width)
                solutions, duals, errors, steps = padded.solve(matrices.view(-1, width, width), own, tol, max_steps)
                # The padding's part of the dual objective goes to the nodes, which only shifts their λ.
                sizes = torch.from_numpy(group.sizes).to(duals.device)[:, None]
                is_padding = torch.arange(width, device=duals.device) >= sizes
                parts.append((solutions, duals + (duals * is_padding).sum(1, keepdim=True) / sizes, errors, steps))
        *tensors, counts = zip(*parts, strict=True)
        solution, duals, errors = map(Blocks.join, tensors)

        dual = duals.take(layout.node_slots) / self._beta
        by_node = (-dual / 4).scatter_add_(0, self._edges.index[0], self._shares * self._edges.weight / 2)
        lengths = solution.take(layout.diagonal).take(self._pairs).prod(0).sqrt_()
        correlation = solution.take(self._asked[0]).div_(lengths).clamp_(-1, 1)
        value = by_node.new_zeros(count).index_add_(0, self._batch, by_node)
        return Solution(value, correlation, dual, float(errors.max()), max(counts))

    def pull_back(self, dual: Tensor, for_value: Tensor | None, for_correlation: Tensor | None, tol: float) -> Tensor:
        """The gradient in each edge's weight."""
        layout = self._layout
        duals = self._slots(dual)
        cotangent = torch.zeros_like(self._matrices)
        parts = []
        if for_correlation is not None:
            forth, back = self._asked
            halves = for_correlation.double().masked_fill(forth == back, 0) / 2
            cotangent.scatter_add_(0, forth, halves).scatter_add_(0, back, halves)
        for group in layout.groups:
            matrices = self._matrices[group.matrices]
            own = duals[group.vectors]
            given = cotangent[group.matrices]
            if group.is_compiled:
                from . import compiled

                parts.append(compiled.pull_back(group, matrices, own, given))
            else:
                shape = -1, int(group.widths[0]), int(group.widths[0])
                parts.append(padded.pull_back(matrices.view(shape), own.view(shape[:2]), given.view(shape), tol))
        solution, change = map(Blocks.join, zip(*parts, strict=True))
        gradient = self._beta * (change.take(self._forth) + change.take(self._back))
        if for_value is not None:
            gradient += for_value.take(self._batch.take(self._edges.index[0])) * (1 - solution.take(self._forth)) / 2
        return gradient * self._shares
