"""The Max-Cut relaxation as a layer."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.diagonal import DiagonalProblem
from ..core.envelope import zero_with_slope
from ..core.exact import Exact
from ..core.free_energy import LARGEST_DEFAULT_EXACT
from ..graphs.convert import GraphLike, as_edge_list, is_pyg_data
from ..graphs.edges import EdgeList
from ..kernels import Pattern
from ..linalg.blocks import Blocks
from ..runtime import checks
from .layer import SolverLayer, checked_pairs, solver_call


class MaxCutOutput(NamedTuple):
    value: Tensor  # one per graph
    correlation: Tensor  # X_ij per input edge or asked-for pair; for dense input, in the input's shape
    embedding: Tensor | None  # unit rows V with X = V Vᵀ within each graph, if all graphs were sampled


class _Union(DiagonalProblem[None]):
    """Several graphs as one problem. Its solution is theirs side by side, up to a common factor."""

    def __init__(self, pattern: Pattern, values: Tensor, graphs: Blocks) -> None:
        super().__init__(pattern, values)
        self.blocks = graphs

    def probe_rows(self) -> Tensor:
        return self.blocks.places  # so a graph gets the same probes alone as in any batch

    def feasibility(self, residual: Tensor) -> Tensor:
        return residual.abs().max() * self.size


class _Input(NamedTuple):
    edges: EdgeList
    batch: Tensor
    num_graphs: int
    dense_shape: torch.Size | None


def _read_input(graph: Any, edge_weight: Any, num_nodes: int | None, batch: Any) -> _Input:
    is_dense = isinstance(graph, Tensor) and graph.layout == torch.strided
    is_dense = is_dense and (graph.is_floating_point() or graph.dtype == torch.bool or graph.ndim == 3)
    if is_dense and graph.ndim == 3:
        count, size, width = graph.shape
        if size != width or edge_weight is not None or batch is not None:
            raise ValueError(
                f"a batch of matrices must have shape (graphs, n, n) and come alone, not {tuple(graph.shape)}"
            )
        batch = torch.arange(count, device=graph.device).repeat_interleave(size)
        rows = torch.arange(count * size, device=graph.device).repeat_interleave(size)
        columns = torch.arange(count * size, device=graph.device).view(count, 1, size).expand(-1, size, -1)
        weights = checks.as_float("the adjacency matrices", graph).flatten()
        edges = EdgeList(torch.stack([rows, columns.flatten()]), weights, count * size, is_matrix=True)
        return _Input(edges, batch, count, graph.shape)

    count = 1
    if is_pyg_data(graph):
        batch, count = graph.batch if batch is None else batch, getattr(graph, "num_graphs", 1)
    if batch is not None and num_nodes is None:
        num_nodes = len(batch)
    edges = as_edge_list(graph, edge_weight, num_nodes)
    batch = edges.index.new_zeros(edges.num_nodes) if batch is None else edges.checked_batch(batch).clone()
    count = max(count, int(batch.max()) + 1 if len(batch) else 0)
    return _Input(edges, batch, count, graph.shape if is_dense and graph.numel() else None)


class MaxCutLayer(SolverLayer):
    """X = argmin Tr[AX] + Tr[X log X]/β over X ⪰ 0 with unit diagonal, differentiable in the weights.

    The value is W/2 − (that minimum)/4, at most n ln n/(4β) below the relaxation's optimum.

    Args:
        beta: larger is closer to the unregularized solution, less smooth, and slower.
        estimator: `Exact()` or `Sampled(probes)`. By default exact up to 500 rows, and sampled beyond.
        tol, max_steps: for the forward and backward solves. The default tolerance suits the input's dtype.
        seed: of the probes, which are the same in every call.
        warm_start: start each solve from the last one's dual, when the sizes agree.

    Example:
        >>> weights = torch.ones(3, requires_grad=True)
        >>> ts.nn.MaxCutLayer(beta=4.0)(torch.tensor([[0, 1, 2], [1, 2, 0]]), weights).value.backward()
        >>> weights.grad.round(decimals=2)  # each edge's share in the relaxed cut
        tensor([0.7500, 0.7500, 0.7500])
    """

    @solver_call
    def forward(
        self,
        graph: GraphLike,
        edge_weight: Tensor | None = None,
        *,
        num_nodes: int | None = None,
        batch: Tensor | None = None,
        pairs: Tensor | None = None,
    ) -> MaxCutOutput:
        """`graph` is an edge_index, a `Data` or `Batch`, a sparse or dense matrix, or (graphs, n, n) matrices.

        `pairs`, a (2, k) index, asks for those entries of X in place of the edges'.
        """
        edges, batch, num_graphs, shape = _read_input(graph, edge_weight, num_nodes, batch)
        dtype, device = edges.weight.dtype, edges.index.device
        if pairs is not None:
            pairs, shape = checked_pairs(pairs, edges.num_nodes, device), None
        elif shape is not None and len(shape) == 2:
            pairs = torch.ones(shape, dtype=torch.bool, device=device).nonzero().T
        else:
            pairs = edges.index
        pattern, weights = edges.symmetric()

        value, correlation = weights.new_zeros(num_graphs), weights.new_zeros(pairs.shape[1])
        is_large = (torch.bincount(batch)[batch] > LARGEST_DEFAULT_EXACT) & (self.estimator is None)
        embedding = None
        for part in (~is_large, is_large):
            if not part.any():
                continue
            number, kept = part.cumsum(0) - 1, part[pattern.rows]
            size, asked = int(part.sum()), part[pairs[0]] & (batch[pairs[0]] == batch[pairs[1]])
            own = Pattern(number[pattern.rows[kept]], number[pattern.columns[kept]], (size, size))
            by_node, entries, vectors = self._solve_union(
                own, weights[kept], Blocks(batch[part]), number[pairs[:, asked]]
            )
            value = value + by_node.new_zeros(num_graphs).index_add(0, batch[part], by_node).to(dtype)
            correlation = correlation.masked_scatter(asked, entries.to(dtype))
            embedding = vectors if size == edges.num_nodes else None
        return MaxCutOutput(value, correlation if shape is None else correlation.view(shape), embedding)

    def _solve_union(
        self, pattern: Pattern, weights: Tensor, graphs: Blocks, pairs: Tensor
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """Each node's share of its graph's value, the entries at `pairs`, and the embedding if sampled."""
        dtype, size = weights.dtype, graphs.size
        estimator = self._estimator_for(graphs.largest, dtype)
        is_exact = isinstance(estimator, Exact)
        weights = self._in_working_dtype(pattern, weights, estimator)
        scale = float(pattern.row_sums(weights.detach().square()).max().sqrt())
        dual, state = self._solve(lambda values: _Union(pattern, values, graphs), (weights,), estimator, dtype, scale)

        diagonal, entries = state.values, state.gibbs.correlations(pairs)
        # With this shift of λ, X = exp(−β(A − diag λ)) has a unit diagonal and the minimum is Σλ.
        minimum = dual - state.free_energy + (math.log(size) - size * diagonal + 1) / self.beta
        by_node = (pattern.row_sums(weights) - minimum).double() / 4
        if not is_exact:
            return by_node, entries, torch.nn.functional.normalize(state.gibbs.factor, dim=1, eps=1e-30).to(dtype)
        slopes = (1 - size * state.gibbs.entries(pattern)) / 4
        return by_node.detach() + pattern.row_sums(zero_with_slope(weights, slopes)), entries, None
