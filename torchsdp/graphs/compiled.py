"""The edge rule for long lists, by a counting sort that allocates little beyond its result."""

import numpy as np

from ..kernels.jit import compiled
from ..kernels.simd import prefetch

Array = np.ndarray
_SHORT_ROW = 32
_AHEAD = 8


@compiled
def _sort_row(keys: Array, values: Array) -> None:
    if len(keys) > _SHORT_ROW:
        order = np.argsort(keys, kind="mergesort")
        keys[:], values[:] = keys[order], values[order]
        return
    for at in range(1, len(keys)):
        key, value, place = keys[at], values[at], at
        while place and keys[place - 1] > key:
            keys[place], values[place] = keys[place - 1], values[place - 1]
            place -= 1
        keys[place], values[place] = key, value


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
    ends, keys = np.zeros(size + 2, np.int64), index[len(values) :]
    for edge in range(len(weights)):
        ends[sources[edge] + 2] += 1
        ends[targets[edge] + 2] += 1
    ends = np.cumsum(ends)
    for edge in range(len(weights)):
        if edge + 2 * _AHEAD < len(weights):  # every write below would otherwise wait for two cache misses
            for node in (sources[edge + 2 * _AHEAD], targets[edge + 2 * _AHEAD]):
                prefetch(ends, node + 1)
            for node in (sources[edge + _AHEAD], targets[edge + _AHEAD]):
                prefetch(keys, ends[node + 1])
                prefetch(values, ends[node + 1])
        for row, key in (
            (sources[edge], 2 * targets[edge]),
            (targets[edge], 2 * sources[edge] + 1),
        ):  # column and direction
            keys[ends[row + 1]], values[ends[row + 1]] = key, weights[edge]
            ends[row + 1] += 1
    count, differs = 0, False
    for row in range(size):
        at, end = ends[row], ends[row + 1]
        _sort_row(keys[at:end], values[at:end])
        while at < end:
            column, forth, back, directions = keys[at] >> 1, 0.0, 0.0, 0
            while at < end and keys[at] >> 1 == column:
                if values[at] != 0 or not skips_zeros:
                    directions |= 1 + (keys[at] & 1)
                    forth, back = (forth, back + values[at]) if keys[at] & 1 else (forth + values[at], back)
                at += 1
            differs |= directions == 3 and column != row and abs(forth - back) > closeness * abs(back)
            weight = (forth + back) / 2 if directions == 3 else forth + back
            if weight != 0 and column != row:
                index[count], keys[count], values[count] = row, column, weight
                count += 1
    for at in range(count):
        index[count + at] = keys[at]
    return count, differs
