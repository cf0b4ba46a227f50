"""Lanczos steps on a float64 block of one cache line a row, taken as one long vector."""

import numpy as np

from .cpu import CACHED_PANEL_BYTES, LOOKAHEAD
from .jit import lean
from .phases import begin, finish
from .simd import lane_sum, lanes, load, prefetch, splat, store

Array = np.ndarray


@lean
def advance(
    plan: Array,
    counters: Array,
    thread: int,
    offsets: Array,
    columns: Array,
    values: Array,
    diagonal: Array,
    blocks: Array,
    sums: Array,
    first_step: int,
    last_step: int,
) -> None:
    """Step k multiplies blocks[k % 2], and leaves the next vector, not yet normalized, in the other.

    sums[k + 1, 0] and sums[k + 1, 1] hold each chunk's share of that vector's squared norm and of α_k.
    """
    width = lanes(blocks)
    zero = splat(blocks, 0)
    one = np.uint64(1)
    parts = len(plan)
    length = blocks.shape[1]
    far = 8 * length > CACHED_PANEL_BYTES
    for slot in range(2 * parts * (last_step - first_step)):
        turn = slot // len(plan)
        chunk = begin(plan, counters, thread, slot)
        if chunk < 0:
            continue
        step = first_step + turn // 2
        total = zero
        earlier = square = overlap = 0.0
        for part in range(parts):
            earlier = earlier + sums[step, 0, part]
            square = square + sums[step + 1, 0, part]
        norm = np.sqrt(square)
        current = length * (step % 2)
        other = length * (1 - step % 2)
        if turn % 2 == 0:
            scale = splat(blocks, 1 / norm)
            coupling = splat(blocks, norm / np.sqrt(earlier))
            entry = offsets[plan[chunk, 0]]
            for row in range(plan[chunk, 0], plan[chunk, 1]):
                own = load(blocks, current + row * width)
                end = offsets[np.uint64(row) + one]
                product = splat(blocks, diagonal[np.uint64(row)]) * own
                while entry < end:
                    if far:
                        prefetch(blocks, current + columns[entry + np.uint64(LOOKAHEAD)] * width)
                    product = product + splat(blocks, values[entry]) * load(blocks, current + columns[entry] * width)
                    entry += one
                product = scale * product - coupling * load(blocks, other + row * width)
                store(blocks, other + row * width, product)
                total = total + product * own
            sums[step + 1, 1, chunk] = lane_sum(total) / norm
        else:
            for part in range(parts):
                overlap += sums[step + 1, 1, part]
            share = splat(blocks, overlap / norm)
            for row in range(plan[chunk, 0], plan[chunk, 1]):
                rest = load(blocks, other + row * width) - share * load(blocks, current + row * width)
                store(blocks, other + row * width, rest)
                total = total + rest * rest
            sums[step + 2, 0, chunk] = lane_sum(total)
        finish(counters)
