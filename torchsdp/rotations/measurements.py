"""Checked measurements, their cost, and its relaxation over X = RᵀR, whose diagonal blocks are I."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..graphs.edges import check_node_count
from ..kernels import Pattern
from ..linalg.components import component_labels
from ..program.cones import Cones
from ..program.constraints import Constraints
from ..program.cost import Cost
from ..program.program import Program
from ..runtime import checks, deadline
from ..runtime.types import ArrayLike


@dataclass(frozen=True, eq=False)
class Measurements:
    """In float64."""

    size: int
    edges: Tensor
    relative: Tensor
    weights: Tensor

    @classmethod
    def read(
        cls, edge_index: ArrayLike, relative: Tensor, weight: ArrayLike | None, num_nodes: int | None
    ) -> "Measurements":
        if relative.ndim != 3 or relative.shape[1] != relative.shape[2] or not relative.shape[1]:
            raise ValueError(f"relative must have shape (edges, d, d), not {tuple(relative.shape)}")
        edges = checks.as_tensor("edge_index", edge_index, relative.device)
        count = len(relative)
        if edges.shape != (2, count):
            raise ValueError(f"edge_index must have shape (2, {count}) to go with relative, not {tuple(edges.shape)}")
        if num_nodes is None and not count:
            raise ValueError("there are no measurements, so give num_nodes")
        if count and (edges.is_floating_point() or edges.dtype == torch.bool):
            raise ValueError(f"edge_index must hold integers, not {edges.dtype}")
        size = max(int(edges.max()) + 1, 1) if num_nodes is None else checks.integer("num_nodes", num_nodes)
        check_node_count(size * relative.shape[1])
        weights = (
            relative.new_ones(count)
            if weight is None
            else checks.as_float("weight", weight, torch.float64, relative.device)
        )
        if weights.shape not in ((count,), (count, 1)):
            raise ValueError(f"weight must hold a number for each of {count} edges, not {tuple(weights.shape)}")
        if (weights < 0).any():
            raise ValueError(f"weight must not be negative, but holds {float(weights.min()):g}")
        return cls(
            size,
            checks.indices("edge_index", edges, size),
            relative.detach().double(),
            weights.detach().double().flatten(),
        )

    @property
    def dimension(self) -> int:
        return self.relative.shape[1]

    @cached_property
    def is_link(self) -> Tensor:
        """The others cost the same whatever the rotations."""
        return (self.edges[0] != self.edges[1]) & (self.weights > 0)

    @cached_property
    def components(self) -> Tensor:
        links = self.edges[:, self.is_link]
        rows, columns = torch.cat([links, links.flip(0)], dim=1)
        return component_labels(Pattern.merge(rows, columns, (self.size, self.size))[0])

    def costs(self, rotations: Tensor) -> Tensor:
        """Of each edge."""
        misses = torch.baddbmm(rotations[self.edges[1]], rotations[self.edges[0]], self.relative, alpha=-1)
        return self.weights * misses.square_().sum((1, 2))

    def relaxation(self) -> Program:
        """Of the links alone."""
        deadline.check(deadline.sorting(2 * self.relative.numel(), self.edges.device))
        size = self.size
        d = self.dimension
        device = self.edges.device
        edges, relative, weights = (each[self.is_link] for each in (self.edges.T, self.relative, self.weights))
        nodes = torch.arange(size, device=device)
        within = torch.arange(d, device=device)
        degrees = weights.new_zeros(size).index_add_(0, edges[:, 1], weights)
        degrees.index_add_(0, edges[:, 0], weights * relative.square().sum((1, 2)) / d)
        pairs, slots = Pattern.merge(edges.min(1).values, edges.max(1).values, (size, size))
        upper = torch.where((edges[:, 0] < edges[:, 1])[:, None, None], relative, relative.mT) * -weights[:, None, None]
        # Each pair is added up once, so that C is exactly symmetric.
        upper = upper.new_zeros(len(pairs), d, d).index_add_(0, slots, upper)
        blocks = torch.cat([upper, upper.mT, torch.diag_embed(degrees[:, None].expand(-1, d))])
        cost = _written_out(torch.cat([pairs.index, pairs.index.flip(0), nodes.expand(2, -1)], dim=1), blocks, size)

        numbers = torch.zeros(d, d, dtype=torch.long, device=device)
        first, second = torch.triu_indices(d, d, device=device)
        numbers[first, second] = numbers[second, first] = torch.arange(len(first), device=device)
        starts = nodes[:, None, None]
        index = torch.stack(
            torch.broadcast_tensors(starts * len(first) + numbers, starts * d + within[:, None], starts * d + within)
        )
        b = (first == second).double().repeat(size)
        ones = b.new_ones(size * d * d)
        senses = torch.zeros_like(b, dtype=torch.long)
        constraints = Constraints.sparse(size * d, index.flatten(1), ones, senses, torch.zeros_like(ones))
        cones = Cones(self.components.repeat_interleave(d), are_finest=True)
        return Program(cost=cost, constraints=constraints, b=b, b_precision=torch.zeros_like(b), cones=cones)


def _written_out(index: Tensor, blocks: Tensor, size: int) -> Cost:
    """The entries of a matrix of distinct blocks, in order. Zeros stay, so that the slack can share the pattern."""
    from scipy.sparse import bsr_array

    order = torch.argsort(index[0] * size + index[1])
    d = blocks.shape[1]
    pattern = Pattern(index[0, order], index[1, order], (size, size))
    parts = (each.cpu().numpy() for each in (blocks[order], *pattern.compressed[::-1]))
    matrix = bsr_array(tuple(parts), shape=(size * d, size * d)).tocsr()
    entries = matrix.tocoo(copy=False)
    index = torch.stack([torch.from_numpy(each) for each in entries.coords]).to(index)
    return Cost.sparse(index, torch.from_numpy(entries.data).to(blocks), size * d)
