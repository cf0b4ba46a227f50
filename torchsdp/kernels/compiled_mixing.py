"""Anderson's small least-squares problem, compiled: at this size BLAS calls are mostly overhead."""

import numpy as np

from .jit import compiled

Array = np.ndarray


@compiled
def extrapolate(residual_changes: Array, image_changes: Array, residual: Array, image: Array, ridge: float) -> Array:
    """image − γ · image_changes, for the γ that minimizes ‖residual − γ · residual_changes‖."""
    depth, size = residual_changes.shape
    system = np.zeros((depth, depth + 1))  # the normal equations, upper triangle and right-hand side
    for row in range(depth):
        for column in range(row, depth + 1):
            other, total = residual_changes[column] if column < depth else residual, residual.dtype.type(0)
            for at in range(size):
                total += residual_changes[row, at] * other[at]
            system[row, column] = total
        system[row, row] = system[row, row] * (1 + ridge) + 1e-300
    for pivot in range(depth):
        for row in range(pivot + 1, depth):
            share = system[pivot, row] / system[pivot, pivot]
            for column in range(row, depth + 1):
                system[row, column] -= share * system[pivot, column]
    result = image.copy()
    for row in range(depth - 1, -1, -1):
        weight = system[row, depth] / system[row, row]
        if np.isfinite(weight):
            for above in range(row):
                system[above, depth] -= weight * system[above, row]
            for at in range(size):
                result[at] -= weight * image_changes[row, at]
    return result
