"""The edge rule for long lists, by a counting sort that allocates little beyond its result."""

import numpy as np

from ..kernels.jit import compiled
from ..kernels.simd import prefetch

Array = np.ndarray
# Up to this many entries, insertion sorts a row soonest.
_SHORT_ROW = 32
# Memory is prefetched this many edges ahead.
_AHEAD = 8


@compiled
def _sort_row(keys: Array, values: Array) -> None:
    if len(keys) > _SHORT_ROW:
        order = np.argsort(keys, kind="mergesort")
        keys[:] = keys[order]
        values[:] = values[order]
        return
    for at in range(1, len(keys)):
        key = keys[at]
        value = values[at]
        place = at
        while place and keys[place - 1] > key:
            keys[place] = keys[place - 1]
            values[place] = values[place - 1]
            place -= 1
        keys[place] = key
        values[place] = value


@compiled
def merge_edges(
    sources: Array,
    targets: Array,
    weights: Array,
    size: int,
    skips_zeros: bool,
    closeness: float,
    index: Array,
    values: Array,
) -> tuple[int, bool]:
    """Fill the flat `index` (4 slots an edge) and `values` (2) with the sorted entries of the adjacency.

    Returns their number, and whether the two directions of some pair differed.
    """
    ends = np.zeros(size + 2, np.int64)
    keys = index[len(values) :]
    for edge in range(len(weights)):
        ends[sources[edge] + 2] += 1
        ends[targets[edge] + 2] += 1
    ends = np.cumsum(ends)
    for edge in range(len(weights)):
        if edge + 2 * _AHEAD < len(weights):
            # Every write below would otherwise wait for two cache misses.
            for node in (sources[edge + 2 * _AHEAD], targets[edge + 2 * _AHEAD]):
                prefetch(ends, node + 1)
            for node in (sources[edge + _AHEAD], targets[edge + _AHEAD]):
                prefetch(keys, ends[node + 1])
                prefetch(values, ends[node + 1])
        for row, key in (
            (sources[edge], 2 * targets[edge]),
            (targets[edge], 2 * sources[edge] + 1),
        ):
            # The key holds the column and the direction.
            keys[ends[row + 1]] = key
            values[ends[row + 1]] = weights[edge]
            ends[row + 1] += 1
    count = 0
    differs = False
    for row in range(size):
        at = ends[row]
        end = ends[row + 1]
        _sort_row(keys[at:end], values[at:end])
        while at < end:
            column = keys[at] >> 1
            forth = 0.0
            back = 0.0
            directions = 0
            while at < end and keys[at] >> 1 == column:
                if values[at] != 0 or not skips_zeros:
                    directions |= 1 + (keys[at] & 1)
                    forth, back = (forth, back + values[at]) if keys[at] & 1 else (forth + values[at], back)
                at += 1
            differs |= directions == 3 and column != row and abs(forth - back) > closeness * abs(back)
            weight = (forth + back) / 2 if directions == 3 else forth + back
            if weight != 0 and column != row:
                index[count] = row
                keys[count] = column
                values[count] = weight
                count += 1
    for at in range(count):
        index[count + at] = keys[at]
    return count, differs
