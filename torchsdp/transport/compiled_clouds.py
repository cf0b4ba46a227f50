"""The compiled passes over two point clouds, which compute each distance in registers, in float32 or float64.

x is (members, m, d). y is held in panels, (members, n / lanes, d, lanes), so that one load gives a coordinate of
several points. Both are padded. Rows go in groups of four, which share those loads. Groups count on through the
members.
"""

from typing import Any, NamedTuple

import numpy as np

from ..kernels.jit import always_inlined, compiled, inlined
from ..kernels.simd import (
    absolute,
    exp_above,
    lane_max,
    lane_sum,
    lanes,
    load,
    load_splat,
    root,
    splat,
    store,
    where_greater,
)
from .compiled import ROWS_PER_FLUSH, row_weight

Array = np.ndarray

# This many rows share each load of y. The passes spell out one running sum for each.
GROUP = 4
DISTANCES = ("sqeuclidean", "euclidean", "cityblock")
_EUCLIDEAN = DISTANCES.index("euclidean")
_CITYBLOCK = DISTANCES.index("cityblock")


class Points(NamedTuple):
    x: Array
    panels: Array
    distance: int  # This is a place in DISTANCES.


@always_inlined
def _costs(x: Array, panel: Array, distance: int, row: int) -> Any:
    """From the four points from `row` on to those of a panel. Differences lose no digits, as products would."""
    size = x.shape[1]
    first = splat(x, 0)
    second = splat(x, 0)
    third = splat(x, 0)
    fourth = splat(x, 0)
    for axis in range(size):
        y = load(panel, axis * lanes(x))
        to_first = y - load_splat(x, row * size + axis)
        to_second = y - load_splat(x, (row + 1) * size + axis)
        to_third = y - load_splat(x, (row + 2) * size + axis)
        to_fourth = y - load_splat(x, (row + 3) * size + axis)
        if distance == _CITYBLOCK:
            first = first + absolute(to_first)
            second = second + absolute(to_second)
            third = third + absolute(to_third)
            fourth = fourth + absolute(to_fourth)
        else:
            first = first + to_first * to_first
            second = second + to_second * to_second
            third = third + to_third * to_third
            fourth = fourth + to_fourth * to_fourth
    if distance == _EUCLIDEAN:
        return root(first), root(second), root(third), root(fourth)
    return first, second, third, fourth


@inlined
def _exponents(points: Points, member: int, row: int, beta: float, g: Array, out: Array) -> None:
    """out[k, j] = g_j − β c_ij for the group's rows i = row + k."""
    x = points.x[member]
    panels = points.panels[member]
    size = len(g)
    scale = splat(x, -beta)
    for panel in range(len(panels)):
        at = panel * lanes(x)
        first, second, third, fourth = _costs(x, panels[panel], points.distance, row)
        shift = load(g, at)
        store(out, at, shift + scale * first)
        store(out, size + at, shift + scale * second)
        store(out, 2 * size + at, shift + scale * third)
        store(out, 3 * size + at, shift + scale * fourth)


@inlined
def _place(points: Points, group: int) -> tuple[int, int]:
    """The group's member and first row."""
    return divmod(GROUP * group, points.x.shape[1])


@compiled
def fill_tile(points: Points, beta: float, g: Array, top: int, out: Array, first: int, last: int) -> None:
    """The exponents of the only member. `out` begins at the group `top`, from which the groups are counted."""
    for group in range(first, last):
        _exponents(points, 0, GROUP * (top + group), beta, g[0], out[GROUP * group :])


@compiled
def absorb(
    points: Points, beta: float, anchors: Array, lowest: float, kernel: Array, peaks: Array, first: int, last: int
) -> None:
    """The rows' peaks and, unless `kernel` is empty, the kernel exp(anchor − β c − peaks)."""
    size = anchors.shape[1]
    m = kernel.shape[1]
    exponents = np.empty((GROUP, size), anchors.dtype)
    for group in range(first, last):
        member, top = _place(points, group)
        _exponents(points, member, top, beta, anchors[member], exponents)
        for row in range(top, top + GROUP):
            own = exponents[row - top]
            largest = load(own, 0)
            for at in range(0, size, lanes(own)):
                largest = where_greater(load(own, at), largest, load(own, at), largest)
            peak = lane_max(largest)
            peaks[member, row] = peak
            if row < m:
                out = kernel[member, row]
                for at in range(0, size, lanes(own)):
                    store(out, at, exp_above(load(own, at) - splat(own, peak), splat(own, lowest)))


@compiled
def sweep(
    points: Points,
    beta: float,
    anchors: Array,
    lowest: float,
    peaks: Array,
    scaling: Array,
    weights: Array,
    power: float,
    sums: Array,
    first: int,
    last: int,
) -> Array:
    """sums = K v, and Kᵀ(weights · sums^power) over these groups, for the kernel that `absorb` would store."""
    size = anchors.shape[1]
    entries = np.empty((GROUP, size), anchors.dtype)
    shares = np.empty(GROUP, anchors.dtype)
    recent = np.zeros(size, anchors.dtype)
    columns = np.zeros(anchors.shape)
    for group in range(first, last):
        member, top = _place(points, group)
        _exponents(points, member, top, beta, anchors[member], entries)
        factors = scaling[member]
        for row in range(top, top + GROUP):
            own = entries[row - top]
            peak = splat(own, peaks[member, row])
            total = splat(own, 0)
            for at in range(0, size, lanes(own)):
                entry = exp_above(load(own, at) - peak, splat(own, lowest))
                store(own, at, entry)
                total = total + entry * load(factors, at)
            sums[member, row] = lane_sum(total)
            shares[row - top] = row_weight(weights[member, row], sums[member, row], power)
        for at in range(0, size, lanes(recent)):
            added = load(recent, at)
            for offset in range(GROUP):
                added = added + load_splat(shares, offset) * load(entries, offset * size + at)
            store(recent, at, added)
        ends_member = top + GROUP == points.x.shape[1]
        if ends_member or group + 1 == last or (top + GROUP) % ROWS_PER_FLUSH == 0:
            for column in range(size):
                columns[member, column] += recent[column]
                recent[column] = 0
    return columns


@always_inlined
def _slope(like: Array, distance: int, difference: Any) -> Any:
    """∂c_ij/∂y_j along one axis, up to the factor that `_pull` holds."""
    if distance != _CITYBLOCK:
        return difference
    zero = splat(like, 0)
    return where_greater(difference, zero, splat(like, 1), where_greater(zero, difference, splat(like, -1), zero))


@always_inlined
def _pull(like: Array, distance: int, mass: Any, cost: Any) -> Any:
    """π_ij times the factor of ∂c_ij/∂y_j that all axes share: 2, 1/c_ij or 1."""
    if distance == _EUCLIDEAN:
        # Where two points meet, 0 is a subgradient.
        return where_greater(cost, splat(like, 0), mass / cost, splat(like, 0))
    return mass if distance == _CITYBLOCK else mass + mass


@inlined
def _pulls_of_row(
    costs: Array, distance: int, beta: float, g: Array, lowest: float, log_sum: float, mass: float
) -> float:
    """Replace a row's costs by the pulls of its pairs, and return the row's share of the plan's cost."""
    spent = splat(g, 0)
    for at in range(0, len(g), lanes(g)):
        cost = load(costs, at)
        share = exp_above(load(g, at) - splat(g, beta) * cost - splat(g, log_sum), splat(g, lowest))
        spent = spent + share * cost
        store(costs, at, _pull(g, distance, splat(g, mass) * share, cost))
    return mass * lane_sum(spent)


@inlined
def _add_moves(
    points: Points, member: int, top: int, pulls: Array, with_y: bool, x_slopes: Array, y_slopes: Array
) -> None:
    """What the `pulls` of a group's pairs add to both gradients."""
    x = points.x[member]
    panels = points.panels[member]
    distance = points.distance
    size = x.shape[1]
    width = lanes(x)
    length = pulls.shape[1]
    for axis in range(size):
        first = splat(x, 0)
        second = splat(x, 0)
        third = splat(x, 0)
        fourth = splat(x, 0)
        coordinates = x[top, axis], x[top + 1, axis], x[top + 2, axis], x[top + 3, axis]
        for at in range(0, length, width):
            place = at * size + axis * width
            y = load(panels, place)
            of_first = load(pulls, at) * _slope(x, distance, y - splat(x, coordinates[0]))
            of_second = load(pulls, length + at) * _slope(x, distance, y - splat(x, coordinates[1]))
            of_third = load(pulls, 2 * length + at) * _slope(x, distance, y - splat(x, coordinates[2]))
            of_fourth = load(pulls, 3 * length + at) * _slope(x, distance, y - splat(x, coordinates[3]))
            first = first - of_first
            second = second - of_second
            third = third - of_third
            fourth = fourth - of_fourth
            if with_y:
                store(y_slopes, place, load(y_slopes, place) + of_first + of_second + of_third + of_fourth)
        x_slopes[top, axis] = lane_sum(first)
        x_slopes[top + 1, axis] = lane_sum(second)
        x_slopes[top + 2, axis] = lane_sum(third)
        x_slopes[top + 3, axis] = lane_sum(fourth)


@compiled
def slopes(
    points: Points,
    beta: float,
    g: Array,
    lowest: float,
    log_sums: Array,
    masses: Array,
    with_y: bool,
    row_costs: Array,
    x_slopes: Array,
    first: int,
    last: int,
) -> Array:
    """The cost of the plan masses_i · exp(g_j − β c_ij − log_sums_i), and its gradient while the plan is held.

    Each row's cost goes to `row_costs`, and the gradient in x to `x_slopes`. That in y is returned, in panels.
    """
    distance = points.distance
    y_slopes = np.zeros_like(points.panels)
    pulls = np.empty((GROUP, g.shape[1]), g.dtype)
    zeros = np.zeros(g.shape[1], g.dtype)
    for group in range(first, last):
        member, top = _place(points, group)
        # These exponents are the costs themselves.
        _exponents(points, member, top, -1.0, zeros, pulls)
        for row in range(top, top + GROUP):
            plan = beta, g[member], lowest, log_sums[member, row], masses[member, row]
            row_costs[member, row] = _pulls_of_row(pulls[row - top], distance, *plan)
        _add_moves(points, member, top, pulls, with_y, x_slopes[member], y_slopes[member])
    return y_slopes
