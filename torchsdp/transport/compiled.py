"""The compiled passes over a dense cost. Each takes a run of rows, so that threads can share a pass."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..kernels.jit import compiled
from ..kernels.native import claim, doubles, native_task
from ..kernels.simd import aligned, lane_sum, lanes, load, splat, store, where_greater
from ..kernels.threads import run_native, split

Array = np.ndarray

# These coefficients of exp's Taylor series are exact to rounding on [−ln 2 / 2, ln 2 / 2].
_TAYLOR = tuple(1 / np.cumprod(np.arange(1.0, 13))[::-1])
_LN_2 = 0.6931471805599453
_LOG2_E = 1.4426950408889634


def new_kernel(m: int, n: int) -> Tensor:
    """From NumPy, which asks for huge pages where torch does not."""
    return torch.from_numpy(aligned(m * n, np.float64)).view(m, n)


@compiled
def _smallest_difference(row: Array, scale: float, shift: Array) -> float:
    """min_j scale · row_j − shift_j."""
    width = lanes(row)
    least = splat(row, np.inf)
    whole = len(row) - len(row) % width
    found = np.empty(lanes(row))
    for at in range(0, whole, width):
        difference = splat(row, scale) * load(row, at) - load(shift, at)
        least = where_greater(least, difference, difference, least)
    store(found, 0, least)
    result = found.min()
    for at in range(whole, len(row)):
        result = min(result, scale * row[at] - shift[at])
    return result


@compiled
def row_minima(costs: Array, psi: Array, out: Array, first: int, last: int) -> None:
    for row in range(first, last):
        out[row] = _smallest_difference(costs[row], 1.0, psi)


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
    costs: Array, beta: float, anchor: Array, lowest: float, kernel: Array, peaks: Array, first: int, last: int
) -> None:
    """kernel = exp(anchor − β c − peaks), zero below e^lowest. libm's exp would keep the loop scalar."""
    for row in range(first, last):
        peaks[row] = peak = -_smallest_difference(costs[row], beta, anchor)
        for column in range(len(anchor)):
            exponent = anchor[column] - beta * costs[row, column] - peak
            exponent = exponent if exponent > lowest else lowest
            # The result is 2^power · exp(rest).
            power = np.floor(exponent * _LOG2_E + 0.5)
            rest = exponent - power * _LN_2
            series = 0.0
            for coefficient in _TAYLOR:
                series = (series + coefficient) * rest
            # Writing the power into a float64's exponent bits gives 2^power.
            scale = np.int64((np.int64(power) + 1023) << 52).view(np.float64)
            kernel[row, column] = (series + 1) * scale if exponent > lowest else 0.0


@compiled
def _balance_rows(
    kernel: Array, scaling: Array, mass: Array, sums: Array, columns: Array, first: int, last: int
) -> None:
    """sums = K v, and Kᵀ(mass / sums) over these rows, reading each row of K from memory once.

    Rows go in pairs, which share each load of v and of the column sums. A pair is added to the columns
    while the next is summed, so that arithmetic on cached rows hides the wait for new ones.
    """
    size = len(scaling)
    width = lanes(kernel)
    whole = size - size % width
    columns[:] = 0
    pairs = (last - first + 1) // 2
    held_upper = first
    held_lower = first
    upper_share = 0.0
    lower_share = 0.0
    for turn in range(pairs + 1):
        # The last turn only adds what is held.
        upper = first + 2 * min(turn, pairs - 1)
        lower = min(upper + 1, last - 1)
        one = splat(kernel, 0)
        other = splat(kernel, 0)
        upper_shares = splat(kernel, upper_share)
        lower_shares = splat(kernel, lower_share)
        for at in range(0, whole, width):
            weights = load(scaling, at)
            one = one + weights * load(kernel, upper * size + at)
            other = other + weights * load(kernel, lower * size + at)
            added = load(columns, at) + upper_shares * load(kernel, held_upper * size + at)
            store(columns, at, added + lower_shares * load(kernel, held_lower * size + at))
        upper_sum = lane_sum(one)
        lower_sum = lane_sum(other)
        for at in range(whole, size):
            upper_sum += scaling[at] * kernel[upper, at]
            lower_sum += scaling[at] * kernel[lower, at]
            columns[at] += upper_share * kernel[held_upper, at] + lower_share * kernel[held_lower, at]
        sums[upper] = upper_sum
        sums[lower] = lower_sum
        upper_share = mass[upper] / upper_sum
        lower_share = mass[lower] / lower_sum if lower > upper else 0.0
        held_upper = upper
        held_lower = lower


@native_task
def _balance_share(table: Any) -> None:
    """The table holds a counter, the number of shares, m, n, and the addresses of the arrays."""
    shares = table[1]
    m = table[2]
    n = table[3]
    kernel = doubles(table[4], (m, n))
    peaks = doubles(table[5], m)
    scaling = doubles(table[6], n)
    mass = doubles(table[7], m)
    sums = doubles(table[8], m)
    columns = doubles(table[9], (shares, n))
    for _ in range(shares):
        share = claim(table)
        if share >= shares:
            break
        first = m * share // shares
        last = m * (share + 1) // shares
        _balance_rows(kernel, scaling, mass, sums, columns[share], first, last)
        for row in range(first, last):
            sums[row] = peaks[row] + np.log(sums[row])
        for column in range(n):
            columns[share, column] *= scaling[column]


def balance(kernel: Tensor, peaks: Tensor, scaling: Tensor, mass: Tensor) -> tuple[Tensor, Tensor]:
    """peaks + log(K v), and v ∘ Kᵀ(mass / K v). All four are contiguous float64 tensors."""
    m, n = kernel.shape
    shares = len(split(m, m * n / 8))
    log_sums = torch.empty_like(peaks)
    columns = scaling.new_empty(shares, n)
    addresses = [tensor.data_ptr() for tensor in (kernel, peaks, scaling, mass, log_sums, columns)]
    run_native(_balance_share(), [shares, m, n, *addresses], shares)
    return log_sums, columns.sum(0)
