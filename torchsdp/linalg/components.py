"""Connected components of a symmetric pattern, found where the pattern lies."""

import numpy as np
import torch
from torch import Tensor

from .. import kernels
from ..kernels import Pattern


def component_labels(pattern: Pattern) -> Tensor:
    """From 0, without gaps."""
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

    Each round hooks roots onto lower ones and then skips ahead, so even a path takes about log n rounds.
    """
    size, rows = pattern.shape[0], pattern.rows[:, None].expand_as(is_open)
    roots, earlier = torch.arange(size, device=rows.device)[:, None].expand(size, is_open.shape[1]), None
    while earlier is None or not torch.equal(roots, earlier):
        lowest = roots.scatter_reduce(0, rows, roots[pattern.columns].where(is_open, size), "amin")
        earlier, roots = roots, lowest.scatter_reduce(0, roots, lowest, "amin")
        roots = roots.gather(0, roots.gather(0, roots))
    return roots
