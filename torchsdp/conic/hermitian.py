"""Finds the real blocks [[P, −Q], [Q, P]] that stand for a Hermitian P + iQ.

Averaging the two copies keeps any real block positive semidefinite. So the copies need no constraints to tie them.
"""

import numpy as np
from scipy import sparse

from .cones import Block, Conic


def distinct_entries(conic: Conic) -> sparse.csr_array:
    """A row for each entry that matters: the mean of its copies in such a block, and otherwise itself."""
    count = conic.positions.shape[1]
    rows = sparse.hstack([conic.G, sparse.csr_array(conic.h[:, None])], format="csr")[conic.equalities :]
    mates, signs, is_kept = np.arange(count), np.ones(count), np.ones(count, bool)
    for block in conic.blocks:
        if block.size % 2 == 0 and block.size > 2:
            own, other, sign = _copies(block)
            if not (rows[own] - sparse.diags_array(sign) @ rows[other]).count_nonzero():
                is_kept[other], mates[own], signs[own] = False, other, sign  # Q's diagonal is its own copy, and goes
    kept = np.flatnonzero(is_kept)
    index = np.tile(np.arange(len(kept)), 2), np.concatenate([kept, mates[kept]])
    return sparse.csr_array((np.concatenate([np.ones(len(kept)), signs[kept]]) / 2, index), shape=(len(kept), count))


def _copies(block: Block) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    half = block.size // 2
    rows, columns = np.triu_indices(half)

    def place(row: np.ndarray, column: np.ndarray) -> np.ndarray:
        return block.first + row * (2 * block.size - row - 1) // 2 + column

    own = np.concatenate([place(rows, columns), place(rows, half + columns)])
    other = np.concatenate([place(half + rows, half + columns), place(columns, half + rows)])
    return own, other, np.repeat([1.0, -1.0], len(rows))
