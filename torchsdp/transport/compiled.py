"""The compiled passes over a stored cost or kernel. Each takes a run of rows, so that threads can share a pass.

A kernel is (members, m, stride), in float32 or float64. Its rows may be padded with zeros. A sweep reads whole vectors
anyway, and multiplies what lies past a row's end by zero, so the last row is followed by a vector of zeros.
"""

from typing import Any

import numpy as np

from ..kernels.jit import compiled, inlined
from ..kernels.native import array_at, claim, native_task
from ..kernels.simd import exp_above, lane_max, lane_sum, lanes, load, splat, store, where_greater

Array = np.ndarray

# Column sums pass into float64 after this many rows, so that their error in float32 does not grow with m.
ROWS_PER_FLUSH = 128


@inlined
def _largest_difference(shift: Array, scale: float, row: Array) -> float:
    """max_j shift_j − scale · row_j."""
    width = lanes(row)
    largest = splat(row, -np.inf)
    whole = len(row) - len(row) % width
    for at in range(0, whole, width):
        difference = load(shift, at) - splat(row, scale) * load(row, at)
        largest = where_greater(difference, largest, difference, largest)
    result = lane_max(largest)
    for at in range(whole, len(row)):
        result = max(result, shift[at] - scale * row[at])
    return result


@compiled
def row_minima(costs: Array, psi: Array, out: Array, first: int, last: int) -> None:
    for row in range(first, last):
        out[row] = -_largest_difference(psi, 1.0, costs[row])


@compiled
def column_minima(costs: Array, phi: Array, first: int, last: int) -> Array:
    minima = np.full(costs.shape[1], np.inf)
    for row in range(first, last):
        shift = phi[row]
        for column in range(len(minima)):
            difference = costs[row, column] - shift
            minima[column] = difference if difference < minima[column] else minima[column]
    return minima


@compiled
def absorb(
    costs: Array,
    owners: Array,
    beta: float,
    anchors: Array,
    lowest: float,
    kernel: Array,
    peaks: Array,
    first: int,
    last: int,
) -> None:
    """kernel = exp(anchor − β c − peaks), zero below e^lowest. Rows count on through the members.

    Members may share a cost, so `owners` names each one's.
    """
    _, m, stride = kernel.shape
    n = costs.shape[2]
    width = lanes(kernel)
    exponents = np.full(n + width, -np.inf, kernel.dtype)
    tail = np.empty(width, kernel.dtype)
    whole = stride - stride % width
    for place in range(first, last):
        member, row = divmod(place, m)
        anchor = anchors[member]
        own_costs = costs[owners[member], row]
        peak = _largest_difference(anchor, beta, own_costs)
        peaks[member, row] = peak
        for column in range(n):
            exponents[column] = anchor[column] - beta * own_costs[column] - peak
        out = kernel[member, row]
        for at in range(0, whole, width):
            store(out, at, exp_above(load(exponents, at), splat(out, lowest)))
        if whole < stride:
            store(tail, 0, exp_above(load(exponents, whole), splat(out, lowest)))
            for column in range(whole, stride):
                out[column] = tail[column - whole]


@inlined
def row_weight(weight: float, total: float, power: float) -> float:
    """weight · total^power. The powers ±1 are the usual ones, and a general power is slow."""
    if power == -1:
        return weight / total
    return weight * (total if power == 1 else total**power)


@inlined
def _sweep_rows(
    kernel: Array, scaling: Array, weights: Array, power: float, sums: Array, columns: Array, first: int, last: int
) -> None:
    """sums = K v, and Kᵀ(weights · sums^power) over these rows, reading each row of K from memory once.

    Rows go in pairs, which share each load of v and of the column sums. A pair is added to the columns
    while the next is summed, so that arithmetic on cached rows hides the wait for new ones.
    """
    size = len(scaling)
    stride = kernel.shape[1]
    pairs = (last - first + 1) // 2
    held_upper = first
    held_lower = first
    upper_shares = splat(kernel, 0)
    lower_shares = splat(kernel, 0)
    for turn in range(pairs + 1):
        # The last turn only adds what is held.
        upper = first + 2 * min(turn, pairs - 1)
        lower = min(upper + 1, last - 1)
        one = splat(kernel, 0)
        other = splat(kernel, 0)
        for at in range(0, size, lanes(kernel)):
            factors = load(scaling, at)
            one = one + factors * load(kernel, upper * stride + at)
            other = other + factors * load(kernel, lower * stride + at)
            added = load(columns, at) + upper_shares * load(kernel, held_upper * stride + at)
            store(columns, at, added + lower_shares * load(kernel, held_lower * stride + at))
        sums[upper] = lane_sum(one)
        sums[lower] = lane_sum(other)
        upper_shares = splat(kernel, row_weight(weights[upper], sums[upper], power))
        lower_shares = splat(kernel, row_weight(weights[lower], sums[lower], power) if lower > upper else 0.0)
        held_upper = upper
        held_lower = lower


@compiled
def _sweep_shares(table: Any, dtype: Any) -> None:
    """The table holds a counter, sizes, the power's bits, and the addresses of the arrays.

    The members are split into `groups`, or each member's rows into `parts`.
    """
    groups = table[1]
    parts = table[2]
    members = table[3]
    m = table[4]
    n = table[5]
    stride = table[6]
    padded = table[7]
    power = np.int64(table[8]).view(np.float64)
    kernel = array_at(table[9], (members, m, stride), dtype)
    scratch = array_at(table[10], (groups * parts, 2, padded), dtype)
    scaling = array_at(table[11], (members, n), np.float64)
    weights = array_at(table[12], (members, m), np.float64)
    sums = array_at(table[13], (members, m), np.float64)
    columns = array_at(table[14], (parts, members, n), np.float64)
    for _ in range(groups * parts):
        share = claim(table)
        if share >= groups * parts:
            break
        group, part = divmod(share, parts)
        own_scaling = scratch[share, 0]
        own_columns = scratch[share, 1]
        last = m * (part + 1) // parts
        for member in range(members * group // groups, members * (group + 1) // groups):
            totals = columns[part, member]
            for column in range(n):
                own_scaling[column] = scaling[member, column]
                totals[column] = 0
            for first in range(m * part // parts, last, ROWS_PER_FLUSH):
                stop = min(first + ROWS_PER_FLUSH, last)
                _sweep_rows(kernel[member], own_scaling, weights[member], power, sums[member], own_columns, first, stop)
                for column in range(n):
                    totals[column] += own_columns[column]
                    own_columns[column] = 0


@native_task
def sweep_single(table: Any) -> None:
    _sweep_shares(table, np.float32)


@native_task
def sweep_double(table: Any) -> None:
    _sweep_shares(table, np.float64)


@compiled
def form_plan(
    kernel: Array,
    costs: Array,
    factors: tuple[Array, Array],
    spread: tuple[Array, Array],
    row_sums: Array,
    first: int,
    last: int,
) -> tuple[Array, float]:
    """K becomes diag(u) K diag(v) + left rightᵀ, for `factors` (u, v). Returns these rows' column sums and cost."""
    row_factors, column_factors = factors
    left, right = spread
    column_sums = np.zeros(len(right))
    total = 0.0
    for row in range(first, last):
        row_factor = row_factors[row]
        row_spread = left[row]
        row_sum = 0.0
        row_cost = 0.0
        for column in range(len(right)):
            entry = kernel[row, column] * column_factors[column] * row_factor + row_spread * right[column]
            kernel[row, column] = entry
            column_sums[column] += entry
            row_sum += entry
            row_cost += entry * costs[row, column]
        row_sums[row] = row_sum
        total += row_cost
    return column_sums, total
