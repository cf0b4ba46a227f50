"""Ready-made relaxations of graph problems."""

import torch

from ..graphs import relaxations
from ..graphs.convert import GraphLike, as_graph
from ..runtime import checks
from ..runtime.types import ArrayLike
from .constraints import RankOne
from .problem import SDP


def lovasz_theta(graph: GraphLike, *, num_nodes: int | None = None, device: checks.Device = None) -> SDP:
    """Maximize Σ X_ij with Tr X = 1 and X_ij = 0 on the edges. It bounds the largest independent set.

    Args:
        graph, num_nodes, device: as for `as_graph`. Weights are ignored.

    Example:
        >>> round(ts.solve(ts.lovasz_theta(networkx.petersen_graph())).objective, 2)
        4.0
    """
    adjacency = as_graph(graph, num_nodes=num_nodes, device=device).adjacency.detach()
    size = len(adjacency)
    index = adjacency.indices()
    edges = index[:, (index[0] < index[1]) & (adjacency.values() != 0)]
    count = edges.shape[1]
    numbers = torch.arange(count, device=edges.device).repeat(2)
    ones = adjacency.values().new_ones(2 * count)
    A = checks.sparse_coo(
        torch.cat([numbers[None], torch.cat([edges, edges.flip(0)], dim=1)]), ones, (count, size, size)
    )
    return SDP(RankOne(ones.new_ones(size)), A, ones.new_zeros(count), maximize=True, trace=1.0)


def min_bisection(
    graph: GraphLike,
    edge_weight: ArrayLike | None = None,
    *,
    num_nodes: int | None = None,
    device: checks.Device = None,
) -> SDP:
    """Minimize Tr[LX]/4 with diag X = 1 and Σ X_ij = n mod 2, L the Laplacian. It bounds the lightest bisection.

    Args:
        graph, edge_weight, num_nodes, device: as for `as_graph`.

    Example:
        >>> round(ts.solve(ts.min_bisection(networkx.complete_graph(6))).bound, 2)
        9.0
    """
    adjacency = as_graph(graph, edge_weight, num_nodes=num_nodes, device=device).adjacency
    return SDP.of(relaxations.bisection(adjacency, len(adjacency)))
