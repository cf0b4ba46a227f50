"""Sparse constraints' part of the Schur matrix, after Fujisawa, Kojima and Nakata's second formula."""

import numpy as np

from .compiled_dense import add_multiple
from .jit import compiled, inlined

Array = np.ndarray
# Reading one product at an entry costs this many multiplications of a whole row. Fitted.
_GATHER_COST = 8


@inlined
def _cover(rows: Array, columns: Array, degrees: Array, hubs: Array) -> int:
    """Give each entry to its busier end, in `hubs`. Returns how many ends that takes."""
    for entry in range(len(rows)):
        degrees[rows[entry]] += 1
        degrees[columns[entry]] += 1
    for entry in range(len(rows)):
        hubs[entry] = rows[entry] if degrees[rows[entry]] >= degrees[columns[entry]] else columns[entry]
    count = 0
    for entry in range(len(rows)):
        count += degrees[hubs[entry]] > 0
        degrees[hubs[entry]] = 0
    for entry in range(len(rows)):
        degrees[rows[entry]] = degrees[columns[entry]] = 0
    return count


@inlined
def _as_products(entries: tuple, X: Array, W: Array, used: int, marks: Array, hubs: Array, us: Array, vs: Array) -> int:
    """Write X A W as Σ u_k v_kᵀ, and return the number of terms.

    That is one for each row that A uses, or two for each row of a cover if those are fewer.
    """
    rows, columns, values = entries
    is_covered = 2 * _cover(rows, columns, marks, hubs) < used
    count = 0
    for entry in range(len(rows)):
        for side in range(1 if is_covered else 2):
            row = hubs[entry] if is_covered else np.int64(rows[entry] if side else columns[entry])
            column = np.int64(rows[entry]) + np.int64(columns[entry]) - row
            if not marks[row]:
                marks[row] = count + 1
                for j in range(len(X)):
                    us[count, j] = X[row, j]
                    vs[count, j] = 0
                    if is_covered:
                        us[count + 1, j] = 0
                        vs[count + 1, j] = W[row, j]
                count += 2 if is_covered else 1
            add_multiple(vs[marks[row] - 1], values[entry], W[column])
            if is_covered:
                add_multiple(us[marks[row]], values[entry], X[column])
    for entry in range(len(rows)):
        marks[rows[entry]] = marks[columns[entry]] = 0
    return count


@inlined
def _read(us: Array, vs: Array, ps: Array, qs: Array, whole: Array, out: Array) -> None:
    """G_pq + G_qp for G = Σ u_k v_kᵀ. If there is room in `whole`, G is formed there."""
    size = np.uint64(us.shape[1])
    for entry in range(len(out)):
        out[entry] = 0
    if not len(whole):
        for k in range(len(us)):
            u = us[k]
            v = vs[k]
            for entry in range(len(out)):
                out[entry] += u[ps[entry]] * v[qs[entry]] + u[qs[entry]] * v[ps[entry]]
        return
    for p in range(size):
        row = whole[p * size : p * size + size]
        for j in range(len(row)):
            row[j] = 0
        for k in range(len(us)):
            add_multiple(row, us[k, p], vs[k])
    for entry in range(len(out)):
        out[entry] = whole[ps[entry] * size + qs[entry]] + whole[qs[entry] * size + ps[entry]]


@compiled
def add_sparse_parts(
    parts: Array, owners: Array, rows: Array, columns: Array, values: Array, left: Array, right: Array, result: Array
) -> None:
    """Add Tr[A_i X A_j W] for j ≥ i to row i, over the `parts`, each of which is one A_i within one block.

    Entries are of the upper triangle with the diagonal halved, and sorted by block and then constraint. A part is
    (its first entry, its last, the block's last, the block's size, its place in X and W, the rows that A_i uses).
    """
    widest = 0
    most = 0
    longest = 0
    for part in parts:
        widest = max(widest, part[3])
        most = max(most, part[3] * part[5])
        longest = max(longest, part[2] - part[0])
    marks = np.zeros(widest, np.int64)
    hubs = np.empty(longest, np.int64)
    room = np.empty((2, most))
    sums = np.empty(longest)
    whole = np.empty(0)
    for part in parts:
        first = part[0]
        last = part[1]
        end = part[2]
        size = part[3]
        at = part[4]
        used = part[5]
        X = left[at : at + size * size].reshape((size, size))
        W = right[at : at + size * size].reshape((size, size))
        us = room[0, : used * size].reshape((used, size))
        vs = room[1, : used * size].reshape((used, size))
        count = _as_products(
            (rows[first:last], columns[first:last], values[first:last]), X, W, used, marks, hubs, us, vs
        )
        own = sums[: end - first]
        is_formed = _GATHER_COST * (count - 1) * len(own) > count * size * (size + 2 * _GATHER_COST)
        if is_formed and len(whole) < size * size:
            whole = np.empty(size * size)
        _read(us[:count], vs[:count], rows[first:end], columns[first:end], whole[: size * size * is_formed], own)
        out = result[owners[first]]
        later = owners[first:end]
        weights = values[first:end]
        total = 0.0
        current = later[0]
        for entry in range(len(own)):
            if later[entry] != current:
                out[current] += total
                total = 0.0
                current = later[entry]
            total += weights[entry] * own[entry]
        out[current] += total
