"""Recognizes each kind of graph input. Libraries are told by their types' names, so none is imported."""

import dataclasses
from collections.abc import Iterable
from typing import Any, Protocol, TypeAlias

import numpy as np
import torch
from torch import Tensor

from .. import kernels
from ..runtime import checks
from ..runtime.status import warn
from ..runtime.types import ArrayLike, MatrixLike
from .edges import EdgeList, Graph, check_node_count


class NetworkxGraph(Protocol):
    def is_directed(self) -> bool: ...

    def number_of_edges(self) -> int: ...


class GeometricData(Protocol):
    """torch-geometric's `Data`, or a `Batch` of them."""

    @property
    def edge_index(self) -> Tensor | None: ...


class GraphDataset(Protocol):
    def __len__(self) -> int: ...

    def __getitem__(self, position: int, /) -> "GeometricData | Graph | NetworkxGraph": ...


GraphLike: TypeAlias = Graph | MatrixLike | NetworkxGraph | GeometricData | tuple[ArrayLike, ArrayLike | None]


_FOR_ROWS = "for rows of edges, pass their first two columns transposed, and the third as edge_weight"


def _is_instance(value: Any, package: str, name: str) -> bool:
    return any(kind.__module__.startswith(package) and kind.__name__ == name for kind in type(value).__mro__)


def is_pyg_data(value: Any) -> bool:
    return _is_instance(value, "torch_geometric", "BaseData")


def _is_single_graph(value: Any) -> bool:
    is_matrix = checks.is_scipy_sparse(value) or (isinstance(value, Tensor | np.ndarray) and value.ndim == 2)
    return is_matrix or isinstance(value, Graph) or is_pyg_data(value) or _is_instance(value, "networkx", "Graph")


def members(value: Any) -> Iterable[Any] | None:
    """The graphs of a Batch, a dataset, a list or a stack of matrices. None for anything else."""
    if is_pyg_data(value) and (stack := dense_adjacency(value)) is not None and stack.ndim == 3:
        masks = value.mask if "mask" in value else torch.ones_like(stack[..., 0], dtype=torch.bool)
        return [_from_matrix(matrix[mask][:, mask]) for matrix, mask in zip(stack, masks, strict=True)]
    if is_pyg_data(value) and getattr(value, "batch", None) is not None:
        # Not to_data_list, which would silently drop weights that were set after batching.
        return _from_pyg(value, None).split(value.batch, getattr(value, "num_graphs", 0))
    if _is_instance(value, "torch", "Dataset"):
        return (value[position] for position in range(len(value)))
    if isinstance(value, Tensor | np.ndarray) and value.ndim == 3:
        return list(value)
    if isinstance(value, list | tuple) and all(map(_is_single_graph, value)) and not is_edge_pair(value):
        return value
    return None


def is_edge_pair(value: Any) -> bool:
    """Whether this is (edge_index, edge_weight)."""
    if not (isinstance(value, tuple) and len(value) == 2 and isinstance(value[0], Tensor | np.ndarray)):
        return False
    index, weight = value
    return index.ndim == 2 and (weight is None or tuple(np.shape(weight))[1:] in ((), (1,)))


def _from_networkx(graph: Any) -> EdgeList:
    nodes = list(graph.nodes)
    position = {node: number for number, node in enumerate(nodes)}
    edges = list(graph.edges(data="weight", default=1.0))
    # An undirected multigraph may list a pair either way round, and its parallel edges must add up.
    index = np.array([(position[u], position[v]) for u, v, _ in edges], np.int64).reshape(-1, 2)
    index = index if graph.is_directed() else np.sort(index, axis=1)
    try:
        weight = np.array([float(weight) for *_, weight in edges], np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"edge weights must be numbers: {error}") from error
    return EdgeList.checked(index.T, weight, len(nodes), nodes)


def dense_adjacency(data: Any) -> Tensor | None:
    """Of a `Data` after `ToDense`, or stacked, of a batch from `DenseDataLoader`. Feature vectors are not weights."""
    if _is_instance(data, "torch_geometric", "HeteroData"):
        raise ValueError("a heterogeneous graph has no single edge list; call .to_homogeneous() first")
    adjacency = data.adj if data.edge_index is None and "adj" in data and "adj_t" not in data else None
    if not isinstance(adjacency, Tensor) or adjacency.layout != torch.strided:
        return None
    if adjacency.ndim < 3 + _is_instance(data, "torch_geometric", "Batch"):
        return adjacency
    if adjacency.shape[-1] == 1 and adjacency.is_floating_point():
        return adjacency[..., 0]
    return (adjacency != 0).any(-1)


def pyg_weight(data: Any, weight: Any) -> Any:
    for name in ("edge_weight", "weight", "edge_attr"):
        candidate: Any = getattr(data, name, None)
        is_scalar = isinstance(candidate, Tensor) and candidate.shape[1:] in ((), (1,))
        if weight is None and (name == "edge_weight" or (is_scalar and len(candidate) == data.num_edges)):
            # Integer edge attributes are categories, such as bond types, and not weights.
            weight = candidate if name != "edge_attr" or candidate.is_floating_point() else None
    return weight


def _from_pyg(data: Any, weight: Any) -> EdgeList:
    adjacency = dense_adjacency(data)
    if data.edge_index is not None:
        return EdgeList.checked(plain_index(data.edge_index), pyg_weight(data, weight), data.num_nodes)
    if adjacency is None and ("adj_t" in data or "adj" in data):
        adjacency = checks.as_tensor("adj", data.adj_t if "adj_t" in data else data.adj)
        if adjacency.is_sparse and adjacency.dense_dim():
            adjacency = _without_feature_axes(adjacency.coalesce())
    if adjacency is None:
        return EdgeList.checked(np.zeros((2, 0), np.int64), None, data.num_nodes)
    return _from_matrix(adjacency)


def _without_feature_axes(adjacency: Tensor) -> Tensor:
    """After `ToSparseTensor`, each entry holds an edge's attributes. As in a `Data`, one float is a weight."""
    features = adjacency.values().flatten(1)
    is_weight = features.shape[1] == 1 and features.is_floating_point()
    weights = features[:, 0] if is_weight else features.new_ones(len(features))
    return checks.sparse_coo(adjacency.indices(), weights, adjacency.shape[:2], coalesced=True)


def _from_matrix(matrix: Tensor) -> EdgeList:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"a graph must be a square matrix or an integer edge_index of shape (2, edges), not {tuple(matrix.shape)}"
            + (f"; {_FOR_ROWS}" if matrix.ndim == 2 and matrix.shape[1] in (2, 3) else "")
        )
    check_node_count(len(matrix))
    matrix = checks.as_float("the adjacency matrix", matrix)
    if matrix.requires_grad and not matrix.is_sparse:
        # Its zeros have gradients too.
        index = torch.ones_like(matrix, dtype=torch.bool).nonzero().T
        return EdgeList(index, matrix.flatten(), len(matrix), is_matrix=True)
    return EdgeList(*checks.nonzero_entries(matrix), len(matrix), is_matrix=True)


def _is_edge_index(tensor: Tensor, has_list_options: bool) -> bool:
    if tensor.is_sparse or tensor.ndim != 2 or len(tensor) != 2:
        return False
    if tensor.is_floating_point() or tensor.dtype == torch.bool:
        return tensor.numel() == 0
    if tensor.shape[1] != 2 or has_list_options:
        return True
    (a, b), (c, d) = tensor.tolist()
    if min(a, b, c, d) < 0 or (max(a, b, c, d) <= 1 and b == c):
        # No index is negative, and a symmetric table of 0 and 1 is an adjacency matrix.
        return False
    if b == c and a == d == 0:
        raise ValueError(
            f"{tensor.tolist()} could be an edge_index or an adjacency matrix; "
            "pass num_nodes for the first, or floating-point values for the second"
        )
    return True


def _flag_rows_of_edges(given: Any, tensor: Tensor) -> None:
    """Two or three rows of (u, v) or (u, v, w) have the shape of an edge_index or of a matrix."""
    if tensor.is_sparse or tuple(tensor.shape) not in ((2, 2), (2, 3), (3, 3)) or tensor.requires_grad:
        return
    rows = tensor.tolist()
    are_tuples = isinstance(given, list) and all(isinstance(row, tuple) for row in given)
    is_symmetric = len(rows) == len(rows[0]) and torch.equal(tensor, tensor.T)
    if is_symmetric or not all(u != v and min(u, v) >= 0 and u % 1 == v % 1 == 0 for u, v, *_ in rows):
        return
    if len(rows) == 3 and are_tuples:
        raise ValueError(f"{given} could be three edges or a matrix; {_FOR_ROWS}, and for a matrix pass an array")
    if len(rows) == 3 and tensor.diagonal().any():
        warn(f"{rows} is read as a matrix, without its diagonal; {_FOR_ROWS}")
    elif are_tuples and _is_edge_index(tensor, False):
        warn(f"{given} is read as an edge_index, with an edge in each column; {_FOR_ROWS}")


def declared_nodes(index: Any, num_nodes: int | None) -> int | None:
    """An `EdgeIndex` may know how many nodes there are."""
    sizes = {size for size in index.sparse_size() if size is not None} if _is_pyg_index(index) else set()
    if len(sizes) > 1:
        raise ValueError(
            f"an EdgeIndex of sparse_size {index.sparse_size()} joins two sets of nodes; number them apart"
        )
    if sizes and num_nodes is not None and num_nodes < min(sizes):
        raise ValueError(f"num_nodes is {num_nodes}, but the EdgeIndex has {min(sizes)} nodes")
    return min(sizes, default=None) if num_nodes is None else num_nodes


def _is_pyg_index(value: Any) -> bool:
    return _is_instance(value, "torch_geometric", "EdgeIndex")


def plain_index(index: Any) -> Any:
    return index.as_tensor() if _is_pyg_index(index) else index


def as_edge_list(graph: Any, edge_weight: Any = None, num_nodes: int | None = None) -> EdgeList:
    if isinstance(graph, str) or hasattr(graph, "__fspath__"):
        raise ValueError(f"{str(graph)!r} looks like a path; read it with read_graph first")
    if isinstance(graph, EdgeList):
        return graph
    if is_edge_pair(graph) or _is_pyg_index(graph):
        index, weight = graph if isinstance(graph, tuple) else (graph, edge_weight)
        num_nodes = declared_nodes(index, num_nodes)
        return EdgeList.checked(plain_index(index), weight, num_nodes)
    if is_pyg_data(graph):
        edges = _from_pyg(graph, edge_weight)
        edge_weight = None
    elif isinstance(graph, Graph):
        edges = dataclasses.replace(_from_matrix(graph.adjacency), nodes=graph.nodes)
    elif _is_instance(graph, "networkx", "Graph"):
        edges = _from_networkx(graph)
    elif (several := members(graph)) is not None:
        if len(several := list(several)) != 1:
            raise ValueError(f"expected one graph, not {len(several)}; index them, or pass them all to solve_maxcut")
        return as_edge_list(several[0], edge_weight, num_nodes)
    else:
        tensor = checks.as_tensor("the graph", graph)
        if edge_weight is None and (num_nodes is None or tensor.shape == (3, 3)):
            _flag_rows_of_edges(graph, tensor)
        if _is_edge_index(tensor, edge_weight is not None or num_nodes is not None):
            return EdgeList.checked(tensor, edge_weight, num_nodes)
        edges = _from_matrix(tensor)
    if edge_weight is not None:
        raise ValueError("edge_weight goes with an edge_index; this graph holds its own weights")
    if num_nodes is not None and num_nodes != edges.num_nodes:
        raise ValueError(f"num_nodes is {num_nodes}, but the graph has {edges.num_nodes} nodes")
    return edges


def as_graph(
    graph: GraphLike,
    edge_weight: ArrayLike | None = None,
    *,
    num_nodes: int | None = None,
    dtype: torch.dtype | None = None,
    device: checks.Device = None,
) -> Graph:
    """One `Graph` from a matrix (dense, COO, CSR, SciPy, NumPy), an edge_index, a `Data` or a networkx graph.

    Repeats in one direction add up. A pair given in both directions is one edge with the mean weight.
    Self-loops and zero weights are dropped, and isolated nodes stay.

    Args:
        graph: any of those forms.
        edge_weight: with an edge_index, one number per edge. By default 1.
        num_nodes: with an edge_index, if the last nodes have no edge.
        dtype, device: of the adjacency; by default the input's.

    Example:
        >>> ts.as_graph(torch.tensor([[0, 1, 1], [1, 0, 2]]), num_nodes=4)
        Graph(num_nodes=4, num_edges=2)
    """
    dtype = dtype and checks.check_dtype(dtype)
    device = checks.resolve_device(device)
    if isinstance(graph, Graph) and edge_weight is None and num_nodes is None and _obeys_edge_rule(graph.adjacency):
        result = graph
    else:
        result = as_edge_list(graph, edge_weight, num_nodes).to_graph(dtype)
    adjacency = result.adjacency.to(device=device, dtype=dtype)
    checks.finite("the weights", adjacency.values())
    return Graph(adjacency, result.nodes)


def _obeys_edge_rule(adjacency: Tensor) -> bool:
    """Anyone can build a `Graph` and bounds rest on its symmetry, so it is checked, where it lies."""
    from scipy.sparse import coo_array

    if not (adjacency.is_sparse and adjacency.is_coalesced() and adjacency.dtype in (torch.float32, torch.float64)):
        return False
    if not kernels.has_cpu_kernel(adjacency):
        index = adjacency.indices()
        weights = adjacency.values().detach()
        order = index[1].argsort(stable=True)
        is_sound = (index[:, order].flip(0) == index).all(0) & (weights[order] == weights) & (weights != 0)
        return adjacency.shape[0] == adjacency.shape[1] and bool((is_sound & (index[0] != index[1])).all())
    rows, columns = adjacency.indices().numpy()
    values = adjacency.values().detach().numpy()
    mirror = coo_array((values, (columns, rows)), shape=adjacency.shape).tocsr()
    is_symmetric = np.array_equal(mirror.indices, columns) and np.array_equal(mirror.data, values)
    return is_symmetric and adjacency.shape[0] == adjacency.shape[1] and bool((rows != columns).all() and values.all())
