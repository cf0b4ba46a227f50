"""Connected components of a symmetric pattern, found where the pattern lies."""

import numpy as np
import torch
from torch import Tensor

from .. import kernels
from ..kernels import Pattern


def component_labels(pattern: Pattern) -> Tensor:
    """The number of each node's component. They count from 0, without gaps."""
    if not kernels.has_cpu_kernel(pattern.rows):
        roots = lowest_reached(pattern, torch.ones_like(pattern.rows, dtype=torch.bool)[:, None])[:, 0]
        return ((roots == torch.arange(len(roots), device=roots.device)).cumsum(0) - 1)[roots]
    from scipy.sparse import csgraph, csr_array

    offsets, columns = (part.numpy() for part in pattern.compressed)
    graph = csr_array((np.ones(len(columns)), columns, offsets), shape=pattern.shape)
    # On a symmetric pattern the strong components are the components, and need no transpose.
    return torch.from_numpy(csgraph.connected_components(graph, connection="strong")[1]).long()


def lowest_reached(pattern: Pattern, is_open: Tensor) -> Tensor:
    """For each column of an (entries, k) mask, the lowest node that each node reaches along the open entries.

    Each round hooks roots onto lower ones and then skips ahead, as Shiloach and Vishkin (1982) do. So even a path takes
    about log n rounds.
    """
    size = pattern.shape[0]
    rows = pattern.rows[:, None].expand_as(is_open)
    roots = torch.arange(size, device=rows.device)[:, None].expand(size, is_open.shape[1])
    while True:
        earlier = roots
        lowest_near = earlier.scatter_reduce(0, rows, earlier[pattern.columns].where(is_open, size), "amin")
        roots = lowest_near.scatter_reduce(0, earlier, lowest_near, "amin")
        roots = roots.gather(0, roots.gather(0, roots))
        if torch.equal(roots, earlier):
            return roots
