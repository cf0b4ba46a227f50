"""The compiled loops of refinement: colouring, and the Mixing method's sweep."""

import numpy as np

from ...kernels.cpu import LOOKAHEAD
from ...kernels.jit import compiled
from ...kernels.simd import lane_sum, lanes, load, prefetch, splat, store

Array = np.ndarray
_CACHED_FACTOR_BYTES = 2**21


@compiled
def greedy_colours(offsets: Array, columns: Array) -> Array:
    """Neighbours get different colours, so that the nodes of one colour can move together."""
    size = len(offsets) - 1
    colours, taken_for = np.zeros(size, np.int64), np.full(size + 1, -1)
    for node in range(size):
        for entry in range(offsets[node], offsets[node + 1]):
            if columns[entry] < node:
                taken_for[colours[columns[entry]]] = node
        while taken_for[colours[node]] == node:
            colours[node] += 1
    return colours


@compiled
def sweep(offsets: Array, columns: Array, values: Array, factor: Array, first: int, last: int, omegas: Array) -> None:
    """Once per ω, move rows first to last: v ← normalize((1 − ω) v + ω u), u the unit vector along −Σ w v_j."""
    rank, width = factor.shape[1], lanes(factor)
    pull = np.empty(rank, factor.dtype)
    far = factor.nbytes > _CACHED_FACTOR_BYTES
    zero, one, real = splat(factor, 0), np.uint64(1), factor.dtype.type
    for omega in omegas:
        keep = real(1) - omega
        for node in range(first, last):
            squares, overlaps, end = zero, zero, offsets[node + 1]
            for part in range(0, rank, width):
                total, entry = zero, offsets[node]
                while entry < end:
                    if far:
                        prefetch(factor, columns[entry + np.uint64(LOOKAHEAD)] * rank + part)
                    total = total + splat(factor, values[entry]) * load(factor, columns[entry] * rank + part)
                    entry += one
                store(pull, part, total)
                squares = squares + total * total
                overlaps = overlaps + total * load(factor, node * rank + part)
            square = lane_sum(squares)
            if square > real(1e-30):
                move = -omega / np.sqrt(square)
                inverse = real(1) / np.sqrt(keep * keep + omega * omega + real(2) * keep * move * lane_sum(overlaps))
                kept, moved = splat(factor, keep * inverse), splat(factor, move * inverse)
                for part in range(0, rank, width):
                    at = node * rank + part
                    store(factor, at, kept * load(factor, at) + moved * load(pull, part))


@compiled
def multipliers(
    offsets: Array, columns: Array, values: Array, factor: Array, first: int, last: int, out: Array
) -> None:
    """out[i] = Σ_j w_ij cos(v_i, v_j), in float64 whatever the factor's dtype."""
    rank = factor.shape[1]
    for node in range(first, last):
        own, total = 0.0, 0.0
        for lane in range(rank):
            own += np.float64(factor[node, lane]) ** 2
        for entry in range(offsets[node], offsets[node + 1]):
            prefetch(factor, columns[entry + np.uint64(LOOKAHEAD)] * rank)
            overlap, square = 0.0, 0.0
            for lane in range(rank):
                other = np.float64(factor[columns[entry], lane])
                overlap += other * factor[node, lane]
                square += other * other
            total += values[entry] * overlap / np.sqrt(own * square)
        out[node] = total
