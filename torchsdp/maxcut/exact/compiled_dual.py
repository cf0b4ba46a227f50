"""The smoothed dual of a node's relaxation, and L-BFGS on it with nonnegative multipliers.

The dual is to minimize sides·u + λ_max(M), where M = C + Σ u_t T_t. The paper smooths λ_max to log Tr exp(βM) / β. Here
exp(βM) is taken as A^(2^k), with A = I + M/c and β = 2^k/c, so that k squarings give it. For p = 2^k + 1,

    f(u) = sides·u + c (‖A‖_p² − 1)/2

bounds the dual from above, and its gradient needs just that power of A. It is convex as long as A's negative
eigenvalues are too small to count, so c must exceed half the width of M's spectrum.

The first `size` multipliers belong to the diagonal and are free. A constraint's matrix T_t is a run of `places` in the
lower triangle, with `coefficients` that each count for an entry and its mirror image.
"""

from typing import NamedTuple

import numpy as np

from ...kernels.jit import compiled, inlined, lean
from .compiled_power import apply, largest_eigenvalue, raise_to_power

Array = np.ndarray
# A step must gain this share of what its slope promises, as in Armijo's rule.
_SUFFICIENT_DECREASE = 1e-4
# A line search gives up after this many trials.
_MOST_TRIALS = 6
# Rounding may take this share off the state's mean eigenvalue.
_MEAN_ERROR = 1e-5


class Constraints(NamedTuple):
    starts: Array
    places: Array
    coefficients: Array
    sides: Array


class Matrices(NamedTuple):
    """`cost` is C. After an evaluation, `base` is A, and `state` is a multiple of its power."""

    cost: Array
    base: Array
    spare: Array
    state: Array


class Plan(NamedTuple):
    squarings: int  # This is k.
    width: float  # This is c.
    first_scale: float  # The first step is the gradient times this.
    noise: float  # This is the rounding error of f.
    goal: float  # The steps end once f is below it.
    evaluations: int
    memory: int


class History(NamedTuple):
    """L-BFGS's last steps and changes of gradient, as rows of a ring, and how many were ever stored."""

    steps: Array
    changes: Array
    stored: Array


@inlined
def _build(size: int, rows: Constraints, matrices: Matrices, point: Array, width: float) -> None:
    """A = I + M/c."""
    base = matrices.base
    flat = base.reshape(-1)
    for row in range(size):
        for column in range(np.uint64(row + 1)):
            base[row, column] = 0
    for constraint in range(len(point)):
        multiplier = point[constraint]
        if multiplier != 0:
            for entry in range(rows.starts[constraint], rows.starts[constraint + 1]):
                flat[rows.places[entry]] += multiplier * rows.coefficients[entry]
    half = base.dtype.type(0.5 / width)
    for row in range(np.uint64(size)):
        for column in range(row):
            base[row, column] = half * (base[row, column] + matrices.cost[row, column] + matrices.cost[row, column])
        base[row, row] = 1 + base[row, row] / width
    for column in range(np.uint64(size)):
        for row in range(column + np.uint64(1), np.uint64(size)):
            base[column, row] = base[row, column]


@inlined
def _evaluate(
    size: int, rows: Constraints, matrices: Matrices, width: float, squarings: int, point: Array, gradient: Array
) -> float:
    """f, or infinity where the width is too small."""
    _build(size, rows, matrices, point, width)
    trace, log_trace = raise_to_power(matrices.base, size, squarings, matrices.spare, matrices.state)
    base = matrices.base.reshape(-1)
    state = matrices.state.reshape(-1)
    overlap = 0.0
    for at in range(size * matrices.base.shape[1]):
        overlap += base[at] * state[at]
    mean = overlap / trace
    norm = np.exp((log_trace + np.log(mean)) / (2**squarings + 1))
    # Between power means of positive numbers this holds, so it fails where negative eigenvalues have begun to count.
    if not mean > (1 - _MEAN_ERROR) * np.exp((log_trace - np.log(size)) / 2**squarings):
        return np.inf

    scale = state.dtype.type(norm * norm / overlap)
    value = width * (norm * norm - 1) / 2
    for constraint in range(len(point)):
        total = state.dtype.type(0)
        for entry in range(rows.starts[constraint], rows.starts[constraint + 1]):
            total += rows.coefficients[entry] * state[rows.places[entry]]
        gradient[constraint] = rows.sides[constraint] + scale * total
    for constraint in range(len(point)):
        value += np.float64(rows.sides[constraint]) * point[constraint]
    return value


@inlined
def _direction(history: History, free: Array, gradient: Array, first_scale: float, weights: Array, out: Array) -> None:
    """The two-loop recursion on the free multipliers. A pair that shows no positive curvature on them is left out."""
    real = out.dtype.type
    memory = len(history.steps)
    count = history.stored[0]
    for at in range(len(out)):
        out[at] = -free[at] * gradient[at]
    scale = 0.0
    for age in range(min(count, memory)):
        slot = (count - 1 - age) % memory
        step = history.steps[slot]
        change = history.changes[slot]
        curvature = along = squares = real(0)
        for at in range(len(out)):
            curvature += free[at] * change[at] * step[at]
            squares += free[at] * change[at] * change[at]
            along += step[at] * out[at]
        weights[0, age] = 1 / curvature if curvature > 1e-3 * first_scale * squares else 0
        weights[1, age] = weights[0, age] * along
        if scale == 0 and weights[0, age]:
            scale = curvature / squares
        weight = real(weights[1, age])
        for at in range(len(out)):
            out[at] -= weight * free[at] * change[at]
    factor = real(scale if scale else first_scale)
    for at in range(len(out)):
        out[at] *= factor
    for age in range(min(count, memory) - 1, -1, -1):
        slot = (count - 1 - age) % memory
        step = history.steps[slot]
        change = history.changes[slot]
        along = real(0)
        for at in range(len(out)):
            along += change[at] * out[at]
        weight = real(weights[1, age] - weights[0, age] * along)
        for at in range(len(out)):
            out[at] += weight * free[at] * step[at]


@compiled
def minimize(
    size: int,
    rows: Constraints,
    matrices: Matrices,
    plan: Plan,
    point: Array,
    gradient: Array,
) -> tuple[float, int]:
    """Improve `point` in place, and return f and the number of evaluations. The rest is left at that point."""
    squarings, width, first_scale, noise, goal, evaluations, memory = plan
    steps = np.empty((memory, len(point)), point.dtype)
    history = History(steps, np.empty_like(steps), np.zeros(1, np.int64))
    free = np.empty_like(point)
    direction = np.empty_like(point)
    trial = np.empty_like(point)
    trial_gradient = np.empty_like(point)
    weights = np.empty((2, len(history.steps)))
    value = _evaluate(size, rows, matrices, width, squarings, point, gradient)
    spent = 1
    while spent < evaluations and goal < value < np.inf:
        for at in range(len(point)):
            free[at] = (at < size) | (point[at] > 0) | (gradient[at] < 0)
        _direction(history, free, gradient, first_scale, weights, direction)

        length = 1.0
        is_accepted = False
        for _ in range(_MOST_TRIALS):
            step = point.dtype.type(length)
            zero = point.dtype.type(0)
            slope = zero
            for at in range(len(point)):
                moved = point[at] + step * direction[at]
                trial[at] = moved if at < size or moved > zero else zero
                slope += gradient[at] * (trial[at] - point[at])
            trial_value = _evaluate(size, rows, matrices, width, squarings, trial, trial_gradient)
            spent += 1
            is_accepted = trial_value <= value + _SUFFICIENT_DECREASE * min(slope, 0) + noise
            if is_accepted:
                break
            # This is the lowest point of the parabola through what is known.
            length *= min(0.5, max(0.1, -slope / (2 * (trial_value - value - slope))))
        if not is_accepted:
            return _evaluate(size, rows, matrices, width, squarings, point, gradient), spent + 1

        slot = history.stored[0] % len(history.steps)
        history.stored[0] += 1
        for at in range(len(point)):
            history.steps[slot, at] = trial[at] - point[at]
            history.changes[slot, at] = trial_gradient[at] - gradient[at]
        for at in range(len(point)):
            point[at] = trial[at]
            gradient[at] = trial_gradient[at]
        value = trial_value
    return value, spent


@lean
def spectral_radius(size: int, rows: Constraints, matrices: Matrices, point: Array, vectors: Array) -> float:
    """About the largest |λ| of M, which is the width of its spectrum, since the top is near 0."""
    _build(size, rows, matrices, point, 1.0)
    return largest_eigenvalue(matrices.base, size, 1.0, 16, vectors[0], vectors[1])


@lean
def top_of_spectrum(size: int, matrices: Matrices, vectors: Array) -> tuple[float, float]:
    """After an evaluation: about A's largest eigenvalue, and the mean one in the state.

    The state's eigenvalues lie much further apart than A's, so the power method runs on the state.
    """
    largest_eigenvalue(matrices.state, size, 0.0, 12, vectors[0], vectors[1])
    apply(matrices.base, size, vectors[0], vectors[1])
    overlap = squares = 0.0
    for row in range(size):
        overlap += np.float64(vectors[0, row]) * vectors[1, row]
        squares += np.float64(vectors[0, row]) ** 2
    weighted = trace = 0.0
    for row in range(size):
        trace += matrices.state[row, row]
        for column in range(np.uint64(size)):
            weighted += np.float64(matrices.base[row, column]) * matrices.state[row, column]
    return overlap / squares, weighted / trace
