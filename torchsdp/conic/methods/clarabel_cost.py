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
from ..chordal import LARGEST_UNSPLIT, cliques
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
            sizes = [part.order] if is_dense else [len(each) for each in cliques(part.positions[:, own], part.order)]
            orders.append(np.array(sizes))
    return np.concatenate(orders)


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
