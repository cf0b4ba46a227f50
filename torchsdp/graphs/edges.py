"""Edge lists as users give them, and the edge rule that makes a graph of one."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..kernels import Pattern
from ..runtime import checks
from ..runtime.memory import require_memory
from ..runtime.status import warn

# Any use of a graph holds at least this much: offsets, labels and a few vectors.
BYTES_PER_NODE = 64
# With more nodes, row · n + column would not fit in an int64.
MOST_NODES = 3_000_000_000
# From this many edges on, loading compiled code pays. Fitted.
_MANY_EDGES = 500_000
# An edge's two directions may differ by this share, as they do after rounding to float32.
_SAME_WEIGHT = 1e-5
_UNEQUAL_DIRECTIONS = (
    "some pairs have different weights in their two directions; each becomes one edge of the mean weight"
)


@dataclass(frozen=True, eq=False)
class Graph:
    """An undirected graph: a symmetric, coalesced COO `adjacency` with no diagonal, and its node names.

    Attributes:
        adjacency, nodes: the matrix, and the name of each of its rows.
        num_nodes, num_edges, total_weight: each edge counts once.
        read_as: from `read_graph`, how the file was read and what was left out, in one line.

    Example:
        >>> graph = ts.as_graph(networkx.Graph([("a", "b", {"weight": 2.5})]))
        >>> graph.nodes, graph.total_weight
        (['a', 'b'], 2.5)
    """

    adjacency: Tensor = field(repr=False)
    nodes: Sequence[Hashable] = field(repr=False)
    read_as: str = field(default="", repr=False, kw_only=True)

    @property
    def num_nodes(self) -> int:
        return len(self.adjacency)

    @property
    def num_edges(self) -> int:
        return len(self.adjacency.values()) // 2

    @property
    def total_weight(self) -> float:
        return float(self.adjacency.values().detach().sum(dtype=torch.float64)) / 2

    def __repr__(self) -> str:
        return f"Graph(num_nodes={self.num_nodes}, num_edges={self.num_edges})"


def check_node_count(count: int) -> None:
    require_memory(BYTES_PER_NODE * count, f"a graph of {count:,} nodes")
    if count > MOST_NODES:
        raise ValueError(f"a graph of {count:,} nodes is beyond the limit of {MOST_NODES:,}")


@dataclass(frozen=True, eq=False)
class EdgeList:
    """Checked entries, in the user's order, before the edge rule."""

    index: Tensor
    weight: Tensor
    num_nodes: int
    nodes: Sequence[Hashable] | None = None
    is_matrix: bool = False  # A matrix's zero is an absent entry. A list's zero is a given weight.

    @classmethod
    def checked(
        cls,
        index: Any,
        weight: Any,
        num_nodes: int | None,
        nodes: Sequence[Hashable] | None = None,
        is_matrix: bool = False,
    ) -> "EdgeList":
        index = checks.as_tensor("edge_index", index)
        if index.numel() == 0:
            index = index.reshape(2, 0)
        if index.ndim != 2 or len(index) != 2:
            raise ValueError(f"edge_index must have shape (2, edges), not {tuple(index.shape)}")
        if num_nodes is None:
            num_nodes = max(int(index.long().max()) + 1, 0) if index.numel() else 0
        num_nodes = checks.integer("num_nodes", num_nodes, minimum=0)
        check_node_count(num_nodes)
        index = checks.indices("edge_index", index, num_nodes)
        if weight is None:
            weight = torch.ones(index.shape[1], device=index.device)
        elif isinstance(weight, Tensor) and (weight := checks.as_tensor("edge_weight", weight)).device != index.device:
            raise ValueError(f"edge_index is on {index.device} but edge_weight is on {weight.device}")
        weight = checks.as_float("edge_weight", weight, device=index.device)
        if weight.shape not in ((index.shape[1],), (index.shape[1], 1)):
            raise ValueError(
                f"edge_weight must hold one number for each of {index.shape[1]} edges, not {tuple(weight.shape)}"
            )
        return cls(index, weight.flatten(), num_nodes, nodes, is_matrix)

    def checked_batch(self, batch: Any) -> Tensor:
        """The graph of each node, in any order."""
        batch = checks.indices("batch", checks.as_tensor("batch", batch, self.index.device), 2**31)
        if batch.shape != (self.num_nodes,):
            raise ValueError(f"batch must name a graph for each of {self.num_nodes} nodes, not {tuple(batch.shape)}")
        if not torch.equal(*batch.take(self.index)):
            raise ValueError("an edge joins two nodes that batch puts in different graphs")
        return batch

    def split(self, batch: Any, count: int) -> list["EdgeList"]:
        """At least `count` graphs, each with its nodes in their order."""
        batch = self.checked_batch(batch)
        sizes = torch.bincount(batch, minlength=count)
        owners = batch[self.index[0]]
        places = batch.argsort(stable=True).argsort() - (sizes.cumsum(0) - sizes)[batch]
        groups = owners.argsort(stable=True).split(torch.bincount(owners, minlength=len(sizes)).tolist())
        return [
            EdgeList(places[self.index[:, group]], self.weight[group], size, is_matrix=self.is_matrix)
            for group, size in zip(groups, sizes.tolist(), strict=True)
        ]

    def symmetric(self, dtype: torch.dtype | None = None) -> tuple[Pattern, Tensor]:
        """Both triangles of the adjacency by the edge rule, differentiable in the weights. Zeros stay."""
        edges = self
        size = self.num_nodes
        if not (proper := self.index[0] != self.index[1]).all():
            edges = replace(self, index=self.index[:, proper], weight=self.weight[proper])
        rows, columns = torch.cat([edges.index, edges.index.flip(0)], dim=1)
        pattern, slots = Pattern.merge(rows, columns, (size, size))
        forth, back = slots.view(2, -1)
        return pattern, edges.at_slots(forth, back, len(pattern), dtype or self.weight.dtype)[0]

    def at_slots(self, forth: Tensor, back: Tensor, count: int, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """The edge rule, given each entry's slot and its mirror's. Returns the slots' values and each entry's share."""
        weight = self.weight.to(dtype)
        proper = forth != back
        zeros = weight.new_zeros(count)
        given = proper & (weight != 0) if self.is_matrix else proper
        sums = zeros.scatter_add(0, forth, weight.detach())
        present = zeros.scatter_add(0, forth, given.to(dtype)).bool()
        one, other, has_one, has_other = (each.take(slots) for each in (sums, present) for slots in (forth, back))
        if (
            not torch.equal(one, other)
            and (((one - other).abs() > _SAME_WEIGHT * other.abs()) & has_one & has_other).any()
        ):
            warn(_UNEQUAL_DIRECTIONS)
        shares = proper.to(dtype) / (1 + (has_one == has_other))
        parts = shares * weight
        values = zeros.scatter_add(0, forth, parts) + zeros.scatter_add(0, back, parts)
        return checks.finite("the sum of repeated edges", values), shares

    def to_graph(self, dtype: torch.dtype | None = None) -> Graph:
        if len(self.weight) >= _MANY_EDGES and self.weight.is_cpu and not self.weight.requires_grad:
            index, values = self._by_counting_sort(dtype)
        else:
            pattern, values = self.symmetric(dtype)
            index = pattern.index
        if not values.requires_grad and not (nonzero := values != 0).all():
            # A zero still has a gradient.
            index = index[:, nonzero]
            values = values[nonzero]
        adjacency = checks.sparse_coo(index, values, (self.num_nodes,) * 2, coalesced=True)
        return Graph(adjacency, range(self.num_nodes) if self.nodes is None else self.nodes)

    def _by_counting_sort(self, dtype: torch.dtype | None) -> tuple[Tensor, Tensor]:
        from .compiled import merge_edges

        weights = self.weight.to(dtype).contiguous().numpy()
        ends = (row.contiguous().numpy() for row in self.index)
        index = np.empty(4 * len(weights), np.int64)
        values = np.empty(2 * len(weights), weights.dtype)
        count, differs = merge_edges(*ends, weights, self.num_nodes, self.is_matrix, _SAME_WEIGHT, index, values)
        if differs:
            warn(_UNEQUAL_DIRECTIONS)
        merged = checks.finite("the sum of repeated edges", torch.from_numpy(values[:count]))
        return torch.from_numpy(index[: 2 * count].reshape(2, count)), merged
