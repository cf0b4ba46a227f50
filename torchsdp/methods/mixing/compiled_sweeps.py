"""The compiled loops of refinement: numbering the nodes, the Mixing method's sweep, and the repair's."""

import numpy as np

from ...kernels.cpu import CACHED_PANEL_BYTES, LOOKAHEAD
from ...kernels.jit import lean
from ...kernels.phases import begin, finish
from ...kernels.simd import lane_sum, lanes, load, prefetch, root, splat, store, where_greater

Array = np.ndarray
BATCH = 16
_NEGLIGIBLE = 1e-30  # a squared length; the squares of smaller numbers are subnormal in float32


@lean
def colour(offsets: Array, columns: Array, colours: Array, taken_for: Array) -> None:
    """Greedily, so that neighbours differ and the nodes of one colour can move together. `taken_for` starts at −1."""
    for node in range(len(colours)):
        for entry in range(offsets[node], offsets[node + 1]):
            if columns[entry] < node:
                taken_for[colours[columns[entry]]] = node
        while taken_for[colours[node]] == node:
            colours[node] += 1


@lean
def renumber(
    offsets: Array, columns: Array, values: Array, order: Array, places: Array, ends: Array, out: Array, weights: Array
) -> None:
    """Transpose a symmetric matrix into its new numbering, which leaves each row sorted. `ends` begin as the starts."""
    for row in range(len(order)):
        for entry in range(offsets[order[row]], offsets[order[row] + 1]):
            other = places[columns[entry]]
            out[ends[other]], weights[ends[other]] = row, values[entry]
            ends[other] += 1


@lean
def sweep(
    plan: Array,
    counters: Array,
    thread: int,
    offsets: Array,
    columns: Array,
    values: Array,
    stops: Array,
    factor: Array,
    omegas: Array,
    scratch: Array,
    overlaps: Array,
) -> None:
    """Once per ω, move each row: v ← normalize((1 − ω) v + ω u), for the unit vector u along −g = −Σ w v_j.

    ω = 0 only notes each g·v. A row's roots and divisions are one long chain, so rows go
    in batches within a colour, which ends at `stops`. Each chunk has a row of `scratch` for a batch's g.
    """
    rank, width, far = factor.shape[1], lanes(factor), factor.size * factor.itemsize > 2 * CACHED_PANEL_BYTES
    zero, one, ahead = splat(factor, 0), np.uint64(1), np.uint64(LOOKAHEAD // 2)
    for slot in range(len(omegas) * len(plan)):
        chunk = begin(plan, counters, thread, slot)
        if chunk < 0:
            continue
        omega, first, end_of_chunk = omegas[slot // len(plan)], np.uint64(plan[chunk, 0]), np.uint64(plan[chunk, 1])
        moves, pulls = np.uint64(BATCH), chunk * scratch.shape[1] + 2 * BATCH
        while first < end_of_chunk:
            count = (np.uint64(stops[first]) if stops[first] < end_of_chunk else end_of_chunk) - first
            count = count if count < moves else moves
            at = np.uint64(0)
            while at < count:
                squares, products, end = zero, zero, offsets[first + at + one]
                own, pull, part = np.int64(first + at) * rank, pulls + np.int64(at) * rank, 0
                while part < rank:
                    low, high, entry = zero, zero, offsets[first + at]
                    if part + width < rank:  # two vectors share each entry's index and weight
                        while entry < end:
                            if far:
                                prefetch(factor, columns[entry + ahead] * rank + part)
                                prefetch(factor, columns[entry + ahead] * rank + part + width)
                            weight, other = splat(factor, values[entry]), columns[entry] * rank + part
                            low, high = low + weight * load(factor, other), high + weight * load(factor, other + width)
                            entry += one
                        store(scratch, pull + part + width, high)
                        squares, products = squares + high * high, products + high * load(factor, own + part + width)
                    else:
                        while entry < end:
                            if far:
                                prefetch(factor, columns[entry + ahead] * rank + part)
                            low = low + splat(factor, values[entry]) * load(factor, columns[entry] * rank + part)
                            entry += one
                    store(scratch, pull + part, low)
                    squares, products = squares + low * low, products + low * load(factor, own + part)
                    part += 2 * width
                scratch[np.uint64(chunk), at], scratch[np.uint64(chunk), moves + at] = (
                    lane_sum(squares),
                    lane_sum(products),
                )
                at += one
            if omega > 0:
                for lane in range(pulls - 2 * BATCH, pulls - BATCH, width):
                    square, overlap, unit = load(scratch, lane), load(scratch, lane + BATCH), splat(factor, 1)
                    turn = where_greater(square, splat(factor, _NEGLIGIBLE), splat(factor, omega), zero)
                    move, kept = zero - turn / root(square + splat(factor, _NEGLIGIBLE**1.2)), unit - turn
                    inverse = unit / root(kept * kept + turn * turn + (kept + kept) * move * overlap)
                    store(scratch, lane, kept * inverse)
                    store(scratch, lane + BATCH, move * inverse)
            at = np.uint64(0)
            while at < count:
                own, pull, part = np.int64(first + at) * rank, pulls + np.int64(at) * rank, 0
                kept, moved = splat(factor, scratch[np.uint64(chunk), at]), scratch[np.uint64(chunk), moves + at]
                if omega == 0:
                    overlaps[first + at], part = moved, rank
                while part < rank:
                    row = kept * load(factor, own + part) + splat(factor, moved) * load(scratch, pull + part)
                    store(factor, own + part, row)
                    part += width
                at += one
            first += count
        finish(counters)


@lean
def settle(
    plan: Array,
    counters: Array,
    thread: int,
    offsets: Array,
    columns: Array,
    values: Array,
    block: Array,
    omegas: Array,
    diagonal: Array,
    lengths: Array,
) -> None:
    """Once per ω, move each row of one vector: x ← (1 − ω) x − ω g/d, cut back to length 1. It notes each ‖g‖."""
    width, one, real = lanes(block), np.uint64(1), block.dtype.type
    far = block.size * block.itemsize > CACHED_PANEL_BYTES
    for slot in range(len(omegas) * len(plan)):
        turn, chunk = slot // len(plan), begin(plan, counters, thread, slot)
        if chunk < 0:
            continue
        omega, entry = omegas[turn], offsets[plan[chunk, 0]]
        for node in range(np.uint64(plan[chunk, 0]), np.uint64(plan[chunk, 1])):
            pull, own = splat(block, 0), np.int64(node) * width
            while entry < offsets[node + one]:
                if far:
                    prefetch(block, columns[entry + np.uint64(LOOKAHEAD)] * width)
                pull = pull + splat(block, values[entry]) * load(block, columns[entry] * width)
                entry += one
            moved = splat(block, real(1) - omega) * load(block, own) - splat(block, omega / diagonal[node]) * pull
            if turn == len(omegas) - 1:
                lengths[node] = np.sqrt(lane_sum(pull * pull))
            square = lane_sum(moved * moved)
            if square > real(1):
                moved = moved * splat(block, real(1) / np.sqrt(square))
            store(block, own, moved if square > real(_NEGLIGIBLE**0.5) else splat(block, 0))
        finish(counters)


@lean
def value(offsets: Array, columns: Array, values: Array, factor: Array, scales: Array, first: int, last: int) -> float:
    """Σ w ‖u_i − u_j‖²/4 over these rows' edges to earlier ones, where u = scale · v, in float64."""
    total, rank = 0.0, factor.shape[1]
    for node in range(np.uint64(first), np.uint64(last)):
        own, entry = 0.0, offsets[node]
        while entry < offsets[node + np.uint64(1)] and columns[entry] < node:
            prefetch(factor, columns[entry + np.uint64(LOOKAHEAD)] * rank)
            other, square = columns[entry], 0.0
            for lane in range(np.uint64(rank)):
                difference = scales[node] * factor[node, lane] - scales[other] * factor[other, lane]
                square += difference * difference
            own, entry = own + values[entry] * square, entry + np.uint64(1)
        total += own
    return total / 4
