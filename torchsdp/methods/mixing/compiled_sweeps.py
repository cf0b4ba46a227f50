"""The compiled loops: numbering the nodes, the Mixing method's sweep, and the repair's."""

import numpy as np

from ...kernels.cpu import CACHED_PANEL_BYTES, LOOKAHEAD
from ...kernels.jit import always_inlined, lean
from ...kernels.phases import begin, finish
from ...kernels.simd import lane_sum, lanes, load, prefetch, root, splat, store, where_greater

Array = np.ndarray

# A sweep moves this many rows together, which is one vector of their coefficients in float32.
BATCH = 16
# A squared length below this counts as zero, since the squares of smaller numbers are subnormal in float32.
_NEGLIGIBLE = 1e-30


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
            out[ends[other]] = row
            weights[ends[other]] = values[entry]
            ends[other] += 1


@always_inlined
def _pull(
    offsets: Array, columns: Array, values: Array, factor: Array, node: int, scratch: Array, start: int
) -> tuple[float, float]:
    """Write the node's g = Σ w v_j into `scratch` from `start` on. Returns ‖g‖² and g·v."""
    rank = factor.shape[1]
    width = lanes(factor)
    is_out_of_cache = factor.size * factor.itemsize > 2 * CACHED_PANEL_BYTES
    one = np.uint64(1)
    ahead = np.uint64(LOOKAHEAD // 2)
    own = np.int64(node) * rank
    end = offsets[node + one]
    squares = products = splat(factor, 0)
    part = 0
    while part < rank:
        low = high = splat(factor, 0)
        entry = offsets[node]
        if part + width < rank:
            # Two vectors share each entry's index and weight.
            while entry < end:
                if is_out_of_cache:
                    prefetch(factor, columns[entry + ahead] * rank + part)
                    prefetch(factor, columns[entry + ahead] * rank + part + width)
                weight = splat(factor, values[entry])
                other = columns[entry] * rank + part
                low = low + weight * load(factor, other)
                high = high + weight * load(factor, other + width)
                entry += one
            store(scratch, start + part + width, high)
            squares = squares + high * high
            products = products + high * load(factor, own + part + width)
        else:
            while entry < end:
                if is_out_of_cache:
                    prefetch(factor, columns[entry + ahead] * rank + part)
                low = low + splat(factor, values[entry]) * load(factor, columns[entry] * rank + part)
                entry += one
        store(scratch, start + part, low)
        squares = squares + low * low
        products = products + low * load(factor, own + part)
        part += 2 * width
    return lane_sum(squares), lane_sum(products)


@always_inlined
def _coefficients(scratch: Array, start: int, omega: float) -> None:
    """Turn a batch's ‖g‖² and g·v, from `start` on, into the a and b of each new row a v + b g."""
    zero = splat(scratch, 0)
    one = splat(scratch, 1)
    for lane in range(start, start + BATCH, lanes(scratch)):
        square = load(scratch, lane)
        overlap = load(scratch, lane + BATCH)
        # A row that nothing pulls stays. The tiny term keeps its division finite.
        turn = where_greater(square, splat(scratch, _NEGLIGIBLE), splat(scratch, omega), zero)
        of_pull = zero - turn / root(square + splat(scratch, _NEGLIGIBLE**1.2))
        of_row = one - turn
        inverse_length = one / root(of_row * of_row + turn * turn + (of_row + of_row) * of_pull * overlap)
        store(scratch, lane, of_row * inverse_length)
        store(scratch, lane + BATCH, of_pull * inverse_length)


@lean
def sweep(
    plan: Array,
    counters: Array,
    thread: int,
    offsets: Array,
    columns: Array,
    values: Array,
    colour_ends: Array,
    factor: Array,
    omegas: Array,
    scratch: Array,
    overlaps: Array,
) -> None:
    """Once per ω, move each row: v ← normalize((1 − ω) v + ω u), for the unit vector u along −g = −Σ w v_j.

    ω = 0 only notes each g·v in `overlaps`. A row's roots and divisions are one long chain, so rows go in batches
    within a colour. Each chunk has a row of `scratch`: two numbers for each row of a batch, and then the batch's g.
    """
    rank = factor.shape[1]
    one = np.uint64(1)
    batch = np.uint64(BATCH)
    for slot in range(len(omegas) * len(plan)):
        chunk = begin(plan, counters, thread, slot)
        if chunk < 0:
            continue
        omega = omegas[slot // len(plan)]
        first = np.uint64(plan[chunk, 0])
        chunk_end = np.uint64(plan[chunk, 1])
        own = np.uint64(chunk)
        numbers = chunk * scratch.shape[1]
        pulls = numbers + 2 * BATCH
        while first < chunk_end:
            count = (np.uint64(colour_ends[first]) if colour_ends[first] < chunk_end else chunk_end) - first
            count = count if count < batch else batch
            at = np.uint64(0)
            while at < count:
                pull = pulls + np.int64(at) * rank
                square, overlap = _pull(offsets, columns, values, factor, first + at, scratch, pull)
                scratch[own, at] = square
                scratch[own, batch + at] = overlap
                at += one
            if omega > 0:
                _coefficients(scratch, numbers, omega)
            at = np.uint64(0)
            while at < count:
                if omega == 0:
                    overlaps[first + at] = scratch[own, batch + at]
                else:
                    of_row = splat(factor, scratch[own, at])
                    of_pull = splat(factor, scratch[own, batch + at])
                    row = np.int64(first + at) * rank
                    pull = pulls + np.int64(at) * rank
                    part = 0
                    while part < rank:
                        store(
                            factor, row + part, of_row * load(factor, row + part) + of_pull * load(scratch, pull + part)
                        )
                        part += lanes(factor)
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
    width = lanes(block)
    one = np.uint64(1)
    real = block.dtype.type
    is_out_of_cache = block.size * block.itemsize > CACHED_PANEL_BYTES
    for slot in range(len(omegas) * len(plan)):
        chunk = begin(plan, counters, thread, slot)
        if chunk < 0:
            continue
        turn = slot // len(plan)
        omega = omegas[turn]
        entry = offsets[plan[chunk, 0]]
        for node in range(np.uint64(plan[chunk, 0]), np.uint64(plan[chunk, 1])):
            pull = splat(block, 0)
            own = np.int64(node) * width
            while entry < offsets[node + one]:
                if is_out_of_cache:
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
    total = 0.0
    rank = factor.shape[1]
    for node in range(np.uint64(first), np.uint64(last)):
        own = 0.0
        entry = offsets[node]
        while entry < offsets[node + np.uint64(1)] and columns[entry] < node:
            prefetch(factor, columns[entry + np.uint64(LOOKAHEAD)] * rank)
            other = columns[entry]
            square = 0.0
            for lane in range(np.uint64(rank)):
                difference = scales[node] * factor[node, lane] - scales[other] * factor[other, lane]
                square += difference * difference
            own = own + values[entry] * square
            entry = entry + np.uint64(1)
        total += own
    return total / 4
