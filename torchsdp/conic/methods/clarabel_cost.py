"""What Clarabel would take, estimated before it runs, since it aborts the process when its memory runs out.

It factors the sparse matrix [[P, Aᵀ], [A, −H]] at each step. A semidefinite cone of order k puts a dense block of
t = k(k + 1)/2 rows in H. A sparse cone is first split into the cliques of a chordal extension of its pattern.
"""

import numpy as np
import torch
from scipy import sparse

from ...kernels import Pattern
from ...linalg.sparse_cholesky import SparseCholesky
from ...methods.costs import Requirements
from ...runtime.memory import total_memory
from ..cones import Semidefinite
from ..model import ConicModel

Array = np.ndarray

# These three were fitted to Clarabel 0.11 on two cores, over a whole run. Work is in operations of a dense product.
_WORK_PER_BLOCK_ENTRY = 3e4
_WORK_PER_BLOCK_CUBE = 6.0
# For each entry of A in a block, times the rows of that block.
_WORK_PER_COUPLING = 750.0
# A dense block is held in H, in the matrix, in its permuted copy and in the factor, most of them with an index.
_BYTES_PER_BLOCK_ENTRY = 64
_BYTES_PER_DATA_ENTRY = 200
_BYTES_PER_FACTOR_ENTRY = 16
# Up to this order, splitting a cone saves too little to look for.
LARGEST_UNSPLIT = 12
# Beyond this order, a pattern that is half full has cliques that no memory holds, and finding them is slow.
_LARGEST_DENSE_SPLIT = 500


def clarabel_cost(model: ConicModel, orders: Array) -> Requirements:
    """From the `clique_orders`. The work is theirs alone, since on the rest no method of ours would do less."""
    lengths = orders * (orders + 1) / 2
    block_entries = float(np.square(lengths).sum())
    work = _WORK_PER_BLOCK_ENTRY * block_entries + _WORK_PER_BLOCK_CUBE * float((lengths**3).sum())
    if len(orders):
        couplings = np.diff(model.A.indptr)[model.cone.rows_of(Semidefinite)].sum()
        work += _WORK_PER_COUPLING * float(couplings) * block_entries / float(lengths.sum())
    memory = _BYTES_PER_BLOCK_ENTRY * block_entries + _BYTES_PER_DATA_ENTRY * (model.A.nnz + model.P.nnz + len(model.b))
    if memory > (available := total_memory()):
        return Requirements(
            work, memory, f"it holds a dense matrix for a semidefinite block of {int(orders.max(initial=0)):,} rows"
        )
    memory += _BYTES_PER_FACTOR_ENTRY * _factor_entries(model, (available - memory) / _BYTES_PER_FACTOR_ENTRY)
    return Requirements(work, memory, "its sparse factorization fills in")


def clique_orders(model: ConicModel) -> Array:
    """Of all the semidefinite cones, once they are split."""
    orders = [np.zeros(0)]
    for part, rows in model.cone:
        if not isinstance(part, Semidefinite):
            continue
        if part.order <= LARGEST_UNSPLIT:
            orders.append(np.full(part.count, part.order))
            continue
        is_used = (np.diff(model.A.indptr[rows.start : rows.stop + 1]) > 0) | (model.b[rows] != 0)
        for own in is_used.reshape(part.count, part.length):
            is_dense = own.all() or (part.order > _LARGEST_DENSE_SPLIT and 2 * np.count_nonzero(own) > part.length)
            orders.append(np.array([part.order]) if is_dense else _cliques(part.positions[:, own], part.order))
    return np.concatenate(orders)


def _cliques(positions: Array, order: int) -> Array:
    """The sizes of a pattern's cliques, once a minimum-degree factorization has filled it in and they are merged."""
    from scipy.sparse.linalg import splu

    upper = sparse.csc_array((np.ones(positions.shape[1]), tuple(positions)), shape=(order, order))
    dominant = sparse.csc_array(2.0 * (order + 1) * sparse.eye_array(order) - upper - upper.T)
    factor = splu(dominant, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).L
    factor.sort_indices()

    # Each column of the factor is a clique. Like Clarabel, merge one into its parent if that lowers the sum of cubes.
    sizes = np.diff(factor.indptr).tolist()
    # Each clique shares this many rows with its parent.
    shared = [size - 1 for size in sizes]
    kept = []
    for column, overlap in enumerate(shared):
        if overlap:
            parent = factor.indices[factor.indptr[column] + 1]
            union = sizes[parent] + sizes[column] - overlap
            if union**3 <= sizes[parent] ** 3 + sizes[column] ** 3:
                sizes[parent] = union
                continue
        kept.append(sizes[column])
    return np.array(kept)


def _factor_entries(model: ConicModel, room: float) -> float:
    """An upper limit on the fill. The matrix is ordered only if a dense factor would not fit in `room`."""
    # A row with one entry is eliminated without fill.
    coupling = np.flatnonzero(np.diff(model.A.indptr) > 1)
    size = len(model.c) + len(coupling)
    if size**2 / 2 <= room:
        return size**2 / 2
    rows = model.absolute_A[coupling]
    whole = sparse.block_array([[model.absolute_P, rows.T], [rows, None]], format="csr")
    whole.sort_indices()
    starts, ends = (torch.from_numpy(each).long() for each in whole.tocoo().coords)
    return SparseCholesky(Pattern(starts, ends, (size, size))).entries
