"""The cliques of a sparse matrix's pattern, once elimination in minimum-degree order has made it chordal."""

import numpy as np
from scipy import sparse

Array = np.ndarray

# Up to this order, splitting a cone into cliques saves too little to look for.
LARGEST_UNSPLIT = 12


def cliques(positions: Array, order: int) -> list[Array]:
    """`positions` are the entries of the upper triangle. What a clique shares with earlier ones lies in one of them."""
    places = _elimination_places(positions, order)
    earlier, later = np.sort(places[positions], axis=0)
    upper = sparse.csr_array((np.ones(len(later)), (earlier, later)), shape=(order, order))
    neighbours = [set(own.tolist()) for own in np.split(upper.indices, upper.indptr[1:-1])]

    # Eliminating a node joins its later neighbours, the first of which is its parent.
    parents = []
    for node, own in enumerate(neighbours):
        own.discard(node)
        parents.append(min(own, default=node))
        neighbours[parents[node]] |= own

    # Like Clarabel, merge a clique into its parent's if that lowers the sum of the cubes of their sizes.
    own_nodes = [[node] for node in range(order)]
    rows = np.argsort(places)
    found = []
    for node, parent in enumerate(parents):
        size = len(own_nodes[node]) + len(neighbours[node])
        parent_size = len(own_nodes[parent]) + len(neighbours[parent])
        if parent != node and (parent_size + len(own_nodes[node])) ** 3 <= parent_size**3 + size**3:
            own_nodes[parent] += own_nodes[node]
        else:
            found.append(np.sort(rows[[*own_nodes[node], *neighbours[node]]]))
    return found[::-1]


def _elimination_places(positions: Array, order: int) -> Array:
    """When each row is eliminated. SciPy gives that order only with a factorization."""
    from scipy.sparse.linalg import splu

    upper = sparse.csc_array((np.ones(positions.shape[1]), tuple(positions)), shape=(order, order))
    dominant = sparse.csc_array(2.0 * (order + 1) * sparse.eye_array(order) - upper - upper.T)
    return splu(dominant, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).perm_c
