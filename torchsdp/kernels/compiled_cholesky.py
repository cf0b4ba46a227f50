"""The sparse columns of a Cholesky factorization, and substitution with them."""

import numpy as np

from .jit import lean
from .simd import lanes, load, splat, store

Array = np.ndarray
# A pivot is raised generously, since one that is only just positive would pass its trouble on to later ones.
_GENEROSITY = 12


@lean
def factor(
    offsets: Array,
    columns: Array,
    values: Array,
    diagonal: Array,
    order: Array,
    places: Array,
    ends: Array,
    rows: Array,
    entries: Array,
    work: Array,
    links: Array,
    core: Array,
    raised: Array,
    floor: float,
) -> bool:
    """Factor the eliminated columns from the left, and leave the Schur complement in `core`'s upper triangle.

    A pivot below a positive `floor` is raised, by the amount noted in `raised`. With no floor, one that is not
    positive gives False.

    `work` starts as zeros, and ends with the factor's diagonal. `links` is −1, and comes to hold, for each row, a list
    of the columns whose next entry is there: its head, each column's successor, and where that entry lies.
    """
    count = len(ends) - 1
    for column in range(len(order)):
        node = order[column]
        for entry in range(offsets[node], offsets[node + 1]):
            row = places[columns[entry]]
            if row > column >= count:
                core[column - count, row - count] += values[entry]
            elif row > column:
                work[row] = values[entry]
        if column >= count:
            core[column - count, column - count] += diagonal[node]
            continue
        pivot = diagonal[node]
        earlier = links[0, column]
        while earlier >= 0:
            at = links[2, earlier]
            end = ends[earlier + 1]
            following = links[1, earlier]
            share = entries[at]
            pivot -= share * share
            for entry in range(np.uint64(at + 1), np.uint64(end)):
                work[rows[entry]] -= share * entries[entry]
            if at + 1 < end:
                links[1, earlier] = links[0, rows[at + 1]]
                links[2, earlier] = at + 1
                links[0, rows[at + 1]] = earlier
            earlier = following
        if pivot < floor and floor > 0:
            raised[node] = _GENEROSITY * (-pivot if -pivot > floor else floor) - pivot
            pivot += raised[node]
        if not pivot > 0:
            return False
        first = ends[column]
        end = ends[column + 1]
        root = np.sqrt(pivot)
        # No later column needs this place.
        work[column] = root
        for entry in range(first, end):
            entries[entry] = work[rows[entry]] / root
            work[rows[entry]] = 0
        if first < end:
            links[1, column] = links[0, rows[first]]
            links[2, column] = first
            links[0, rows[first]] = column
        for at in range(first, end):
            if rows[at] >= count:
                line = np.uint64(rows[at] - count)
                share = entries[at]
                for entry in range(np.uint64(at), np.uint64(end)):
                    core[line, np.uint64(rows[entry] - count)] -= share * entries[entry]
    return True


@lean
def substitute(ends: Array, rows: Array, entries: Array, pivots: Array, block: Array, is_forward: bool) -> None:
    """Solve in place with the sparse columns of L, or with their transpose. The block's rows are whole cache lines."""
    count = len(ends) - 1
    width = block.shape[1]
    for lane in range(0, width, lanes(block)):
        for turn in range(count):
            column = turn if is_forward else count - 1 - turn
            own = load(block, column * width + lane)
            if is_forward:
                own = own / splat(block, pivots[column])
                for entry in range(np.uint64(ends[column]), np.uint64(ends[column + 1])):
                    at = rows[entry] * width + lane
                    store(block, at, load(block, at) - splat(block, entries[entry]) * own)
            else:
                for entry in range(np.uint64(ends[column]), np.uint64(ends[column + 1])):
                    own = own - splat(block, entries[entry]) * load(block, rows[entry] * width + lane)
                own = own / splat(block, pivots[column])
            store(block, column * width + lane, own)
