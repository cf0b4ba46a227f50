"""Flips whole clusters of nodes, for weights of very different sizes.

Heavy edges freeze long before light ones matter, and no single flip can then move what they bind. So a pass joins the
nodes along their satisfied edges, heaviest first, as Kruskal's algorithm does. Each cluster that forms on the way is
flipped if that gains. The weights are ranked with noise, so that every pass tries other clusters.

A cluster is named by its first node. `labels` gives each node's cluster, and `successors` the next member, or −1.
"""

import numpy as np

from ..kernels.jit import compiled, inlined

Array = np.ndarray


@compiled
def heaviest_edges(offsets: Array, columns: Array, values: Array, count: int) -> Array:
    """Each node's `count` heaviest entries, as rows (node, entry)."""
    found = np.empty((count * (len(offsets) - 1), 2), np.int64)
    filled = 0
    for node in range(len(offsets) - 1):
        first = filled
        for entry in range(np.int64(offsets[node]), np.int64(offsets[node + 1])):
            if filled < first + count:
                filled += 1
            elif abs(values[entry]) <= abs(values[found[filled - 1, 1]]):
                continue
            at = filled - 1
            while at > first and abs(values[found[at - 1, 1]]) < abs(values[entry]):
                found[at, 1] = found[at - 1, 1]
                at -= 1
            found[at, 1] = entry
            found[filled - 1, 0] = node
    return found[:filled]


@inlined
def _join(
    offsets: Array,
    columns: Array,
    values: Array,
    spins: Array,
    labels: Array,
    successors: Array,
    small: int,
    large: int,
) -> float:
    """Make the small cluster part of the large one. Returns Σ w_ij s_i s_j over the edges between them."""
    between = 0.0
    node = small
    while node >= 0:
        for entry in range(offsets[node], offsets[node + 1]):
            if labels[columns[entry]] == large:
                between += values[entry] * spins[node] * spins[columns[entry]]
        node = successors[node]
    node = small
    while successors[node] >= 0:
        labels[node] = large
        node = successors[node]
    labels[node] = large
    successors[node] = successors[large]
    successors[large] = small
    return between


@inlined
def _flip(
    offsets: Array,
    columns: Array,
    values: Array,
    spins: Array,
    labels: Array,
    successors: Array,
    gains: Array,
    root: int,
) -> None:
    node = root
    while node >= 0:
        for entry in range(offsets[node], offsets[node + 1]):
            other = columns[entry]
            if labels[other] != root:
                gains[labels[other]] -= 2 * values[entry] * spins[node] * spins[other]
        spins[node] = -spins[node]
        node = successors[node]
    gains[root] = -gains[root]


@compiled
def flip_clusters(
    offsets: Array, columns: Array, values: Array, spins: Array, ends: Array, noise: float, order: Array
) -> None:
    """One pass, which joins along the edges `ends[order]`. A gain below `noise` may be a rounding error."""
    labels = np.empty(len(spins), np.int32)
    successors = np.empty(len(spins), np.int32)
    sizes = np.empty(len(spins), np.int32)
    gains = np.empty(len(spins))
    for node in range(len(spins)):
        labels[node] = node
        successors[node] = -1
        sizes[node] = 1
        field = 0.0
        for entry in range(offsets[node], offsets[node + 1]):
            field += values[entry] * spins[columns[entry]]
        gains[node] = spins[node] * field

    for edge in order:
        small = labels[ends[edge, 0]]
        large = labels[ends[edge, 1]]
        if small == large:
            continue
        if sizes[small] > sizes[large]:
            small, large = large, small
        between = _join(offsets, columns, values, spins, labels, successors, small, large)
        sizes[large] += sizes[small]
        gains[large] += gains[small] - 2 * between
        if gains[large] > noise:
            _flip(offsets, columns, values, spins, labels, successors, gains, large)
