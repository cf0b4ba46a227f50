"""Rotations that fit a spanning forest's measurements exactly, for when no time is left for the relaxation."""

import numpy as np
import torch
from torch import Tensor

from .measurements import Measurements
from .rounding import nearest_rotations

# A measurement this near to orthogonal is left as it is, which saves a singular value decomposition for each node.
_ORTHOGONAL = 1e-10


def along_spanning_forest(data: Measurements) -> Tensor:
    """Breadth first from the first node of each component, so that errors add up over short paths."""
    from scipy.sparse import csgraph, csr_array

    links = data.is_link.nonzero()[:, 0]
    starts, ends = data.edges[:, links].cpu().numpy()
    size = data.size
    graph = csr_array((np.ones(len(starts)), (starts, ends)), shape=(size, size))
    roots = np.unique(csgraph.connected_components(graph, directed=False)[1], return_index=True)[1]

    # One more node, joined to every root, lets a single search reach all the components.
    arrays = (
        np.ones(graph.nnz + len(roots)),
        np.append(graph.indices, roots),
        np.append(graph.indptr, graph.nnz + len(roots)),
    )
    parents = csgraph.breadth_first_order(csr_array(arrays, shape=(size + 1,) * 2), size, directed=False)[1][:size]
    parents[roots] = roots

    # Each node has its rotation relative to an ancestor, and each pass doubles the distance to that ancestor.
    identity = torch.eye(data.dimension, dtype=torch.float64, device=links.device)
    rotations = identity.repeat(size, 1, 1)
    edge_of = np.full(size, -1)  # One of the edges to each node's parent, since they may repeat.
    for children, others in ((ends, starts), (starts, ends)):
        used = np.flatnonzero(parents[children] == others)
        edge_of[children[used]] = used
    nodes = np.flatnonzero(edge_of >= 0)
    is_forward = torch.from_numpy(ends[edge_of[nodes]] == nodes).to(links.device)
    measured = data.relative[links[torch.from_numpy(edge_of[nodes]).to(links)]]
    rotations[torch.from_numpy(nodes).to(links)] = torch.where(is_forward[:, None, None], measured, measured.mT)
    if (rotations.mT @ rotations - identity).abs().max() > _ORTHOGONAL or (torch.linalg.det(rotations) < 0).any():
        rotations = nearest_rotations(rotations)
    ancestors = torch.from_numpy(parents).to(links)
    while not torch.equal(further := ancestors[ancestors], ancestors):
        rotations = rotations[ancestors] @ rotations
        ancestors = further
    return rotations
