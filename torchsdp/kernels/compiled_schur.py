"""Sparse constraints' part of the Schur matrix, by Fujisawa, Kojima and Nakata's second formula."""

import numpy as np

from .jit import compiled, inlined

Array = np.ndarray
GATHER_COST = 8  # of reading one product at an entry, in multiplications of a whole row


@inlined
def _add_multiple(out: Array, factor: float, row: Array) -> None:
    for k in range(len(out)):
        out[k] += factor * row[k]


@compiled
def add_sparse_parts(
    parts: Array,
    owners: Array,
    rows: Array,
    columns: Array,
    values: Array,
    left: Array,
    right: Array,
    result: Array,
) -> None:
    """Add Tr[A_i X A_j W] for j ≥ i to row i, over the `parts`, each of which is one A_i within one block.

    Entries are of the upper triangle with the diagonal halved, and sorted by block and then constraint. A part is
    (its first entry, its last, the block's last, the block's size, its place in X and W, the rows that A_i uses).
    """
    widest, most = parts[:, 3].max(), (parts[:, 3] * parts[:, 5]).max()
    places, used = np.full(widest, -1), np.empty(widest, np.int64)
    halves, sums, whole = np.empty(most), np.empty((parts[:, 2] - parts[:, 0]).max()), np.empty(0)
    for part in range(len(parts)):
        first, last, end, size, at = parts[part, 0], parts[part, 1], parts[part, 2], parts[part, 3], parts[part, 4]
        count = 0
        for entry in range(first, last):  # the rows of A_i W that are not zero
            for side in range(2):
                row, column = (rows[entry], columns[entry]) if side else (columns[entry], rows[entry])
                if places[row] < 0:
                    places[row], used[count] = count, row
                    halves[count * size : (count + 1) * size] = 0
                    count += 1
                start, source = places[row] * size, at + np.int64(column) * size
                _add_multiple(halves[start : start + size], values[entry], right[source : source + size])
        ps, qs, own = rows[first:end], columns[first:end], sums[: end - first]
        if GATHER_COST * (count - 1) * len(own) > count * size * (size + 2 * GATHER_COST):
            whole = whole if len(whole) >= size * size else np.empty(size * size)
            for p in range(size):
                out = whole[p * size : (p + 1) * size]
                out[:] = 0
                for k in range(count):
                    _add_multiple(out, left[at + used[k] * size + p], halves[k * size : (k + 1) * size])
            width = np.uint64(size)
            for entry in range(len(own)):
                own[entry] = whole[ps[entry] * width + qs[entry]] + whole[qs[entry] * width + ps[entry]]
        else:
            own[:] = 0
            for k in range(count):
                x, half = left[at + used[k] * size :], halves[k * size :]
                for entry in range(len(own)):
                    own[entry] += x[ps[entry]] * half[qs[entry]] + x[qs[entry]] * half[ps[entry]]
        for k in range(count):
            places[used[k]] = -1
        out, later, weights = result[owners[first]], owners[first:end], values[first:end]
        total, current = 0.0, later[0]
        for entry in range(len(own)):
            if later[entry] != current:
                out[current] += total
                total, current = 0.0, later[entry]
            total += weights[entry] * own[entry]
        out[current] += total
