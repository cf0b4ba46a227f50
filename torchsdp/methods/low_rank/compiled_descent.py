"""A whole round of `Descent` in one compiled call on one core, where calls from Python would cost more than the work.

A sparse matrix is (offsets, columns, values). `fused.py` packs the arguments.
"""

from typing import Any

import numpy as np

from ...kernels.compiled_factor import product_rows, sampled_rows
from ...kernels.jit import inlined, lean
from ...kernels.simd import lane_sum, lanes, load, splat, store
from ...optim import quartic
from .compiled_kept import project, retract, row_product
from .descent import LONGEST, MOST_RETREATS, RETREAT, SHORTEST

Array = np.ndarray
_STRETCH = 2048  # numbers, after which a sum moves into float64
_first_minimum = inlined(quartic.first_minimum)


@inlined
def _combine(
    out: Array, base: Array, share: float, other: Array, scales: Array, is_scaled: bool, probe: Array
) -> float:
    """out = base + share · other, times `scales` if it `is_scaled`. Returns its product with `probe`."""
    total, shares = 0.0, splat(out, share)
    for first in range(0, out.size, _STRETCH):
        part = splat(out, 0)
        for at in range(first, min(first + _STRETCH, out.size), lanes(out)):
            value = load(base, at) + shares * load(other, at)
            if is_scaled:
                value = value * load(scales, at)
            store(out, at, value)
            part = part + value * load(probe, at)
        total += lane_sum(part)
    return total


@inlined
def _dot(left: Array, right: Array) -> float:
    total = 0.0
    for first in range(0, left.size, _STRETCH):
        part = splat(left, 0)
        for at in range(first, min(first + _STRETCH, left.size), lanes(left)):
            part = part + load(left, at) * load(right, at)
        total += lane_sum(part)
    return total


@inlined
def _times(matrix: Any, block: Array, out: Array, adds: bool) -> None:
    product_rows(matrix[0], matrix[1], matrix[2], block, out, adds, 0, len(matrix[0]) - 1)


@inlined
def _sums(matrix: Any, vector: Array, out: Array) -> None:
    offsets, columns, values = matrix
    for row in range(np.uint64(len(out))):
        entry, end = offsets[row], offsets[row + np.uint64(1)]
        total = 0.0
        while entry < end:
            total += values[entry] * vector[columns[entry]]
            entry += np.uint64(1)
        out[row] = total


@inlined
def _make_tangent(data: Any, block: Array, vector: Array, kept_dual: Array) -> None:
    vectors, spread, inverse, overlaps = data.face
    if len(inverse[0]) > 1:
        _times(vectors, vector, overlaps[0], False)
        _times(inverse, overlaps[0], overlaps[1], False)  # which is negated
        _times(spread, overlaps[1], vector, True)
    project(data.kept, block, vector, kept_dual, data.sums)


@inlined
def _evaluate(
    data: Any, block: Array, images: Array, values: Array, is_known: bool, gradient: Array, kept_dual: Array
) -> Any:
    """As `Descent.at`. Returns the value, the size of its terms, and the multipliers' squared change."""
    entries, readings, slack, dual = len(data.slack) - len(images), data.readings, data.slack, data.moved
    _times(data.terms, block, images, False)
    if len(values) and not is_known:
        sampled_rows(data.read[0], data.read[1], block, block, readings[:1], 0, len(block))
        for term in range(len(images)):
            readings[0, readings.shape[1] - len(images) + term] = row_product(images, term, images, term)
        _sums(data.forward, readings[0], values)
    priced = penalty = change = 0.0
    for own in range(np.uint64(len(values))):
        dual[own] = min(data.dual[own] + data.penalties[own] * (data.b[own] - values[own]), data.ceiling[own])
        priced += dual[own] * values[own]
        penalty += dual[own] * dual[own] / data.penalties[own]
        change += (dual[own] - data.dual[own]) ** 2 / data.penalties[own]
    if len(values):
        _sums(data.adjoint, dual, slack)
        for slot in range(np.uint64(len(slack))):
            slack[slot] = data.cost[slot] - slack[slot]
    product_rows(data.whole[0], data.whole[1], slack, block, gradient, False, 0, len(block))
    if len(images):
        for term in range(len(images)):
            for column in range(block.shape[1]):
                data.images[2, term, column] = slack[entries + term] * images[term, column]
        _times(data.spread, data.images[2], gradient, True)
    product = _dot(block, gradient)
    _make_tangent(data, block, gradient, kept_dual)
    return product + priced + penalty / 2, abs(product) + abs(priced) + penalty / 2, change


@inlined
def _curvature(data: Any, block: Array, images: Array, step: Array, kept_dual: Array) -> float:
    """Of the cost and the kept constraints along `step`. It leaves the others' coefficients in `data.along`."""
    readings, moved = data.readings, data.images[2]
    sampled_rows(data.read[0], data.read[1], block, step, readings[: 2 if len(data.b) else 1], 0, len(block))
    _times(data.terms, step, moved, False)
    for term in range(len(images)):
        at = readings.shape[1] - len(images) + term
        readings[0, at], readings[1, at] = (
            row_product(moved, term, moved, term),
            2 * row_product(moved, term, images, term),
        )
    _sums(data.forward, readings[0], data.along[0])
    _sums(data.forward, readings[1], data.along[1])
    total = 0.0
    for at in range(np.uint64(len(data.prices))):
        total += data.prices[at] * readings[0, at]
    for entry in range(len(data.kept_readings)):
        total -= kept_dual[data.kept[2][entry]] * data.kept_prices[entry] * readings[0, data.kept_readings[entry]]
    return total


@inlined
def _length(data: Any, values: Array, slope: float, curvature: float, longest: float, turns: int) -> float:
    """As `Descent._length`, against the direction."""
    length, squares, linears = 0.0, data.along[0], data.along[1]
    for _ in range(turns):
        first, second, third, fourth = slope, curvature, 0.0, 0.0
        for own in range(np.uint64(len(values))):
            penalty, square, linear, ceiling = data.penalties[own], squares[own], -linears[own], data.ceiling[own]
            unclamped = data.dual[own] + penalty * (data.b[own] - values[own])
            is_active = unclamped - penalty * length * (linear + length * square) < ceiling
            first += (min(unclamped, ceiling) - unclamped * is_active) * linear
            second += (penalty * linear * linear / 2 - unclamped * square) * is_active
            third += penalty * square * linear * is_active
            fourth += penalty * square * square / 2 * is_active
        found = _first_minimum((first, second, third, fourth), longest)
        length = found if found else length / 2
    return length


@lean
def descend(
    data: Any,
    blocks: Array,
    memory: Array,
    sizes: Array,
    stop: Any,
    has_inequalities: bool,
    noise: float,
    weight: float,
) -> Any:
    """Returns the steps taken, and which of blocks[:2] holds the factor, which began in the first.

    Further blocks are two gradients, the direction, and two pairs' directions and changes. `memory` holds the pairs'
    reciprocal overlaps, which are 0 for none, the newer pair's place, the preconditioner's scale, and their steps.
    """
    least, most, balance, limit = stop
    here, count, direction, inverse, is_free = 0, 0, blocks[4], data.inverse, not len(data.kept[0])
    value, size, change = _evaluate(
        data, blocks[0], data.images[0], data.values[0], False, blocks[2], data.kept_duals[0]
    )
    while count < most:
        there, new, old = 1 - here, int(memory[2]), 1 - int(memory[2])
        block, gradient, values = blocks[here], blocks[2 + here], data.values[here]
        share = _dot(blocks[5 + new], gradient) * memory[new]
        other = _combine(direction, gradient, -share, blocks[7 + new], inverse, False, blocks[5 + old]) * memory[old]
        overlap = _combine(direction, direction, -other, blocks[7 + old], inverse, True, blocks[7 + old])
        overlap = _combine(
            direction,
            direction,
            other * memory[4 + old] / memory[3] - overlap * memory[old],
            blocks[5 + old],
            inverse,
            False,
            blocks[7 + new],
        )
        slope = -2 * _combine(
            direction,
            direction,
            share * memory[4 + new] / memory[3] - overlap * memory[new],
            blocks[5 + new],
            inverse,
            False,
            gradient,
        )
        _make_tangent(data, block, direction, data.kept_duals[there])
        curvature, reach = (
            _curvature(data, block, data.images[here], direction, data.kept_duals[here]),
            _dot(direction, direction),
        )
        length, has_moved = 0.0, False
        if reach > 0:
            longest = LONGEST * np.sqrt(max(_dot(block, block), SHORTEST) / reach)
            length = _length(data, values, slope, curvature, longest, 1 + has_inequalities)
        for _ in range(MOST_RETREATS if length > 0 else 0):
            _combine(blocks[there], block, -length, direction, inverse, False, block)
            retract(data.kept, blocks[there], data.sums)
            for own in range(np.uint64(len(values) * is_free)):
                data.values[there, own] = values[own] + length * (length * data.along[0, own] - data.along[1, own])
            found = _evaluate(
                data,
                blocks[there],
                data.images[there],
                data.values[there],
                is_free,
                blocks[2 + there],
                data.kept_duals[there],
            )
            if found[0] <= value + noise * (size + weight) or (
                is_free and not has_inequalities and abs(found[0]) < np.inf
            ):
                (value, size, change), has_moved = found, True
                break
            length *= RETREAT
        had_pairs = memory[0] != 0 or memory[1] != 0
        if not has_moved:
            memory[0] = memory[1] = 0
            if had_pairs:
                continue
            break
        overlap = _combine(blocks[7 + old], blocks[2 + there], -1.0, gradient, inverse, False, direction)
        _combine(blocks[5 + old], direction, 0.0, direction, inverse, False, direction)
        memory[old], memory[4 + old] = 1 / overlap if overlap < 0 else 0, -length
        if overlap < 0:
            memory[2], memory[3] = old, np.sqrt(memory[3] * length) if had_pairs else length
        here, count = there, count + 1
        if size > limit:
            break
        if len(values) and count >= least:
            squared = 0.0
            for row in range(len(block)):
                squared += row_product(blocks[2 + here], row, blocks[2 + here], row) / sizes[row]
            if squared <= balance * change:
                break
    return count, here
