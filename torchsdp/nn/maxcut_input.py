"""Any graph input as the tensors that the Max-Cut operator takes. Tensors are told apart by shape, not by value."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..graphs.convert import (
    as_edge_list,
    declared_nodes,
    dense_adjacency,
    is_edge_pair,
    is_pyg_data,
    plain_index,
    pyg_weight,
)
from ..runtime import checks
from . import sparse
from .layer import optional_tensor


class GraphTensors(NamedTuple):
    weight: Tensor  # Without an index, this is one adjacency matrix or a stack of them.
    edge_index: Tensor | None
    batch: Tensor | None
    num_nodes: int | None
    num_graphs: int | None
    is_matrix: bool = False


def graph_tensors(graph: Any, weight: Any, num_nodes: int | None, batch: Any, num_graphs: int | None) -> GraphTensors:
    batch = optional_tensor("batch", batch)
    if not isinstance(graph, Tensor) and is_pyg_data(graph):
        adjacency = dense_adjacency(graph)
        if adjacency is None or adjacency.ndim == 2:
            if batch is None:
                batch = graph.batch
                num_graphs = num_graphs or getattr(graph, "num_graphs", None)
            if getattr(graph, "edge_index", None) is not None and num_nodes in (None, graph.num_nodes):
                weight = pyg_weight(graph, weight)
                num_nodes = graph.num_nodes
                graph = graph.edge_index
        else:
            graph = adjacency
    elif isinstance(graph, tuple) and is_edge_pair(graph):
        return _edges(checks.as_tensor("edge_index", graph[0]), graph[1], num_nodes, batch, num_graphs)

    if isinstance(graph, Tensor) and graph.layout == torch.strided:
        is_listed = weight is not None or num_nodes is not None or batch is not None
        holds_weights = graph.is_floating_point() or graph.dtype == torch.bool
        has_two_integer_rows = not holds_weights and graph.ndim == 2 and graph.shape[0] == 2
        if has_two_integer_rows and (is_listed or graph.shape[1] != 2):
            return _edges(graph, weight, num_nodes, batch, num_graphs)
        if graph.ndim == 3 or (holds_weights and graph.ndim == 2 and graph.shape[0] == graph.shape[1]):
            if weight is not None:
                raise ValueError("edge_weight goes with an edge_index; this graph holds its own weights")
            return GraphTensors(checks.as_floating("the adjacency", graph), None, batch, num_nodes, num_graphs, True)
    return _converted(graph, weight, num_nodes, batch, num_graphs)


def _edges(
    index: Tensor, weight: Any, num_nodes: int | None, batch: Tensor | None, num_graphs: int | None
) -> GraphTensors:
    if type(index) is not Tensor and not torch.compiler.is_compiling():
        index, num_nodes = plain_index(index).as_subclass(Tensor), declared_nodes(index, num_nodes)
    if weight is None:
        weight = torch.ones(index.shape[1], device=index.device)
    elif not isinstance(weight, Tensor):
        weight = checks.as_tensor("edge_weight", weight, index.device)
    return GraphTensors(checks.as_floating("edge_weight", weight), index, batch, num_nodes, num_graphs)


@torch.compiler.disable
def _converted(
    graph: Any, weight: Any, num_nodes: int | None, batch: Tensor | None, num_graphs: int | None
) -> GraphTensors:
    edges = as_edge_list(graph, weight, len(batch) if num_nodes is None and batch is not None else num_nodes)
    return GraphTensors(sparse.mended(edges.weight), edges.index, batch, edges.num_nodes, num_graphs, edges.is_matrix)
