"""A whole round of descent in one compiled call on one core, where calls from Python would cost more than the work.

It takes the same steps as `descent` and `lagrangian`, which explain them. `fused` lays out the arguments: `program` is
its `ProgramArrays`, `lagrangian` its `LagrangianArrays` and `work` its `Workspace`. `here` and `there` are 0 and 1 in
some order, and pick a position's arrays.
"""

from typing import Any

import numpy as np

from ...kernels.compiled_factor import product_rows, sampled_rows
from ...kernels.jit import inlined, lean
from ...kernels.simd import lane_sum, lanes, load, splat, store
from ...optim import quartic
from .compiled_kept import project, retract, row_product
from .settings import SETTINGS

Array = np.ndarray

# After this many numbers a sum moves into float64, which bounds float32's rounding error.
_STRETCH = 2048
# Numba reads plain numbers only.
_MAX_STEP_LENGTH = SETTINGS.max_step_length
_MIN_SQUARED_LENGTH = SETTINGS.min_squared_length
_BACKTRACKING = SETTINGS.backtracking
_MAX_BACKTRACKS = SETTINGS.max_backtracks

_first_minimum = inlined(quartic.first_minimum)


@inlined
def _add_scale_dot(out: Array, base: Array, share: float, other: Array, scales: Any, probe: Array) -> float:
    """Set out = base + share·other, times `scales` unless that is None. Returns out's product with `probe`."""
    total = 0.0
    shares = splat(out, share)
    for first in range(0, out.size, _STRETCH):
        part = splat(out, 0)
        for at in range(first, min(first + _STRETCH, out.size), lanes(out)):
            value = load(base, at) + shares * load(other, at)
            if scales is not None:
                value = value * load(scales, at)
            store(out, at, value)
            part = part + value * load(probe, at)
        total += lane_sum(part)
    return total


@inlined
def _add_dot(out: Array, base: Array, share: float, other: Array, probe: Array) -> float:
    return _add_scale_dot(out, base, share, other, None, probe)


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
def _times_block(matrix: Any, block: Array, out: Array, adds: bool) -> None:
    offsets, columns, values = matrix
    product_rows(offsets, columns, values, block, out, adds, 0, len(offsets) - 1)


@inlined
def _times_vector(matrix: Any, vector: Array, out: Array) -> None:
    offsets, columns, values = matrix
    for row in range(np.uint64(len(out))):
        entry = offsets[row]
        end = offsets[row + np.uint64(1)]
        total = 0.0
        while entry < end:
            total += values[entry] * vector[columns[entry]]
            entry += np.uint64(1)
        out[row] = total


@inlined
def _make_tangent(program: Any, work: Any, block: Array, vector: Array, kept_dual: Array) -> None:
    overlaps = work.face_overlaps
    if overlaps.shape[1]:
        _times_block(program.face, vector, overlaps[0], False)
        _times_block(program.face_negated_inverse, overlaps[0], overlaps[1], False)
        _times_block(program.face_transposed, overlaps[1], vector, True)
    project(program.kept, block, vector, kept_dual, work.kept_sums)


@inlined
def _evaluate(program: Any, lagrangian: Any, work: Any, here: int, are_values_known: bool) -> Any:
    """As `AugmentedLagrangian.at`. Returns the value, the size of its terms, and the multipliers' squared change."""
    block = work.factors[here]
    images = work.images[here]
    values = work.values[here]
    gradient = work.gradients[here]
    slack = work.slack
    dual = work.updated_dual

    _times_block(program.terms, block, images, False)
    if len(values) and not are_values_known:
        offsets, columns = program.read_pattern
        sampled_rows(offsets, columns, block, block, work.readings[:1], 0, len(block))
        first_term = work.readings.shape[1] - len(images)
        for term in range(len(images)):
            work.readings[0, first_term + term] = row_product(images, term, images, term)
        _times_vector(program.forward, work.readings[0], values)

    constraint_part = penalty = squared_change = 0.0
    for own in range(np.uint64(len(values))):
        sigma = lagrangian.penalties[own]
        dual[own] = min(lagrangian.dual[own] + sigma * (program.b[own] - values[own]), program.ceiling[own])
        constraint_part += dual[own] * values[own]
        penalty += dual[own] * dual[own] / sigma
        squared_change += (dual[own] - lagrangian.dual[own]) ** 2 / sigma
    if len(values):
        _times_vector(program.adjoint, dual, slack)
        for slot in range(np.uint64(len(slack))):
            slack[slot] = lagrangian.cost[slot] - slack[slot]

    offsets, columns = program.pattern
    product_rows(offsets, columns, slack, block, gradient, False, 0, len(block))
    if len(images):
        first_term = len(slack) - len(images)
        for term in range(len(images)):
            for column in range(block.shape[1]):
                work.images[2, term, column] = slack[first_term + term] * images[term, column]
        _times_block(program.terms_transposed, work.images[2], gradient, True)
    slack_part = _dot(block, gradient)
    _make_tangent(program, work, block, gradient, work.kept_duals[here])
    value = slack_part + constraint_part + penalty / 2
    magnitude = abs(slack_part) + abs(constraint_part) + penalty / 2
    return value, magnitude, squared_change


@inlined
def _ascent_direction(work: Any, gradient: Array) -> float:
    """The two-loop recursion, in which each pass takes the product that the next needs. Returns the slope downhill."""
    new = work.newer_pair[0]
    old = 1 - new
    direction = work.direction
    steps = work.pair_directions
    changes = work.pair_changes
    reciprocals = work.reciprocal_overlaps

    new_share = _dot(steps[new], gradient) * reciprocals[new]
    old_share = _add_dot(direction, gradient, -new_share, changes[new], steps[old]) * reciprocals[old]
    overlap = _add_scale_dot(direction, direction, -old_share, changes[old], work.preconditioner, changes[old])
    share = old_share * work.pair_multiples[old] / work.scale[0] - overlap * reciprocals[old]
    overlap = _add_dot(direction, direction, share, steps[old], changes[new])
    share = new_share * work.pair_multiples[new] / work.scale[0] - overlap * reciprocals[new]
    return -2 * _add_dot(direction, direction, share, steps[new], gradient)


@inlined
def _curvature(program: Any, lagrangian: Any, work: Any, here: int) -> float:
    """Of the cost and the kept constraints along the direction. It leaves the others' coefficients in `work.along`."""
    block = work.factors[here]
    images = work.images[here]
    readings = work.readings
    direction_images = work.images[2]

    offsets, columns = program.read_pattern
    sampled_rows(offsets, columns, block, work.direction, readings[: 2 if len(program.b) else 1], 0, len(block))
    _times_block(program.terms, work.direction, direction_images, False)
    first_term = readings.shape[1] - len(images)
    for term in range(len(images)):
        readings[0, first_term + term] = row_product(direction_images, term, direction_images, term)
        readings[1, first_term + term] = 2 * row_product(direction_images, term, images, term)
    _times_vector(program.forward, readings[0], work.along[0])
    _times_vector(program.forward, readings[1], work.along[1])

    total = 0.0
    for at in range(np.uint64(len(lagrangian.reading_costs))):
        total += lagrangian.reading_costs[at] * readings[0, at]
    owners = program.kept[2]
    for entry in range(len(owners)):
        multiplier = work.kept_duals[here, owners[entry]]
        total -= multiplier * program.kept_coefficients[entry] * readings[0, program.kept_readings[entry]]
    return total


@inlined
def _best_length(program: Any, lagrangian: Any, work: Any, here: int, slope: float, passes: int) -> float:
    """Against the direction. Each pass takes the inequalities that are active at the last one's length."""
    squared_direction = _dot(work.direction, work.direction)
    if not squared_direction > 0:
        return 0.0
    squared_factor = max(_dot(work.factors[here], work.factors[here]), _MIN_SQUARED_LENGTH)
    longest = _MAX_STEP_LENGTH * np.sqrt(squared_factor / squared_direction)
    curvature = _curvature(program, lagrangian, work, here)
    values = work.values[here]
    squares = work.along[0]
    linears = work.along[1]

    length = 0.0
    for _ in range(passes):
        first = slope
        second = curvature
        third = fourth = 0.0
        for own in range(np.uint64(len(values))):
            sigma = lagrangian.penalties[own]
            square = squares[own]
            linear = -linears[own]
            ceiling = program.ceiling[own]
            unclamped = lagrangian.dual[own] + sigma * (program.b[own] - values[own])
            is_active = unclamped - sigma * length * (linear + length * square) < ceiling
            first += (min(unclamped, ceiling) - unclamped * is_active) * linear
            second += (sigma * linear * linear / 2 - unclamped * square) * is_active
            third += sigma * square * linear * is_active
            fourth += sigma * square * square / 2 * is_active
        found = _first_minimum((first, second, third, fourth), longest)
        length = found if found else length / 2
    return length


@inlined
def _move(program: Any, work: Any, here: int, length: float, are_values_exact: bool) -> None:
    """Fill the other position's factor, and its A(X) if the quadratic gives that exactly."""
    there = 1 - here
    _add_dot(work.factors[there], work.factors[here], -length, work.direction, work.factors[here])
    retract(program.kept, work.factors[there], work.kept_sums)
    if are_values_exact:
        for own in range(np.uint64(len(program.b))):
            change = length * (length * work.along[0, own] - work.along[1, own])
            work.values[there, own] = work.values[here, own] + change


@inlined
def _remember(work: Any, here: int, length: float, had_pairs: bool) -> None:
    """The step from `here` replaces the older pair. It counts only if the curvature along it is positive."""
    old = 1 - work.newer_pair[0]
    direction = work.direction
    overlap = _add_dot(work.pair_changes[old], work.gradients[1 - here], -1.0, work.gradients[here], direction)
    _add_dot(work.pair_directions[old], direction, 0.0, direction, direction)
    work.pair_multiples[old] = -length
    work.reciprocal_overlaps[old] = 1 / overlap if overlap < 0 else 0
    if overlap < 0:
        work.newer_pair[0] = old
        work.scale[0] = np.sqrt(work.scale[0] * length) if had_pairs else length


@inlined
def _squared_gradient(gradient: Array, sizes: Array) -> float:
    total = 0.0
    for row in range(len(gradient)):
        total += row_product(gradient, row, gradient, row) / sizes[row]
    return total


@lean
def descend(
    program: Any, lagrangian: Any, work: Any, limits: Any, has_inequalities: bool, noise: float, weight: float
) -> Any:
    """Returns the steps taken, and which of `work.factors` holds the factor, which began in the first."""
    keeps_nothing = not len(program.kept_readings)
    is_quartic_exact = keeps_nothing and not has_inequalities
    here = steps = 0
    value, magnitude, squared_change = _evaluate(program, lagrangian, work, here, False)
    while steps < limits.max_steps:
        there = 1 - here
        slope = _ascent_direction(work, work.gradients[here])
        _make_tangent(program, work, work.factors[here], work.direction, work.kept_duals[there])
        length = _best_length(program, lagrangian, work, here, slope, 1 + has_inequalities)

        has_moved = False
        for _ in range(_MAX_BACKTRACKS if length > 0 else 0):
            _move(program, work, here, length, keeps_nothing)
            found = _evaluate(program, lagrangian, work, there, keeps_nothing)
            has_moved = found[0] <= value + noise * (magnitude + weight) or (
                is_quartic_exact and abs(found[0]) < np.inf
            )
            if has_moved:
                value, magnitude, squared_change = found
                break
            length *= _BACKTRACKING

        had_pairs = work.reciprocal_overlaps[0] != 0 or work.reciprocal_overlaps[1] != 0
        if not has_moved:
            work.reciprocal_overlaps[0] = work.reciprocal_overlaps[1] = 0
            if had_pairs:
                continue
            break
        _remember(work, here, length, had_pairs)
        here = there
        steps += 1

        if magnitude > limits.max_magnitude:
            break
        may_end = len(program.b) > 0 and steps >= limits.min_steps
        if (
            may_end
            and _squared_gradient(work.gradients[here], lagrangian.sizes) <= limits.squared_balance * squared_change
        ):
            break
    return steps, here
