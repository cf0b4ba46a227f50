"""The work on vectors in a step of `scaling.py`. Each array has a row for each member of a batch."""

import numpy as np

from ..kernels.compiled_anderson import mix
from ..kernels.jit import compiled

Array = np.ndarray


@compiled
def measure(
    mu: Array,
    nu: Array,
    psi: Array,
    beta: float,
    peaks: Array,
    scaling: Array,
    sums: Array,
    columns: Array,
    objectives: Array,
) -> float:
    """Turn a sweep's `sums` and `columns` into the log sums and the plan's column sums. Returns the worst ℓ1 error."""
    worst = 0.0
    for member in range(len(psi)):
        objective = 0.0
        for row in range(mu.shape[1]):
            sums[member, row] = np.log(sums[member, row]) + peaks[member, row]
            objective += mu[member, row] * sums[member, row] / beta
        error = 0.0
        for column in range(nu.shape[1]):
            columns[member, column] *= scaling[member, column]
            error += abs(columns[member, column] - nu[member, column])
            objective -= nu[member, column] * psi[member, column]
        objectives[member] = objective
        worst = max(worst, error if np.isfinite(error + objective) else np.inf)
    return worst


@compiled
def fit_columns(nu: Array, columns: Array, smallest_mass: float, beta: float) -> Array:
    """Sinkhorn's step in ψ."""
    return np.log(np.maximum(nu, smallest_mass) / np.maximum(columns, smallest_mass)) / beta


@compiled
def extrapolate(
    psi: Array,
    steps: Array,
    weights: Array,
    objectives: Array,
    ceilings: Array,
    rounding: tuple[float, float],
    last: Array,
    changes: Array,
    grams: Array,
    count: int,
    ridge: float,
) -> None:
    """Move ψ as `core.rules.anderson` does, after `count` earlier steps.

    `last` holds the last residual and image, and `changes` their recent changes. Where the objective has passed its
    ceiling, the last plain step is taken instead. The next ceiling allows for a relative and an absolute `rounding`.
    """
    relative, absolute = rounding
    for member in range(len(psi)):
        residual = steps[member] * weights[member]
        image = psi[member] + steps[member]
        last_residual = last[member, 0]
        last_image = last[member, 1]
        moved = image
        is_worse = objectives[member] > ceilings[member]
        ceilings[member] = objectives[member] + relative * abs(objectives[member]) + absolute
        if is_worse:
            # The plain step is always accepted.
            ceilings[member] = np.inf
            changes[member] = 0.0
            grams[member] = 0.0
            residual = last_residual
            image = last_image
            moved = image
        elif count:
            history = changes[member, 0], changes[member, 1], grams[member]
            moved = mix(*history, residual, last_residual, image, last_image, count - 1, ridge)
        for at in range(len(image)):
            psi[member, at] = moved[at]
            last_residual[at] = residual[at]
            last_image[at] = image[at]


@compiled
def rescale(psi: Array, anchor: Array, beta: float, scaling: Array) -> float:
    """scaling = exp(β(ψ − anchor)). Returns the largest exponent in size."""
    largest = 0.0
    for member in range(len(psi)):
        for at in range(psi.shape[1]):
            drift = beta * (psi[member, at] - anchor[member, at])
            scaling[member, at] = np.exp(drift)
            largest = max(largest, abs(drift))
    return largest
