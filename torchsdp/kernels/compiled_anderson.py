"""Anderson's small least-squares problem, compiled: at this size BLAS calls are mostly overhead."""

import numpy as np

from .jit import compiled

Array = np.ndarray


@compiled
def mix(
    residual_changes: Array,
    image_changes: Array,
    gram: Array,
    residual: Array,
    last_residual: Array,
    image: Array,
    last_image: Array,
    count: int,
    ridge: float,
) -> Array:
    """As `optim.anderson._mix`, for one problem."""
    slot = count % len(gram)
    depth = min(count + 1, len(gram))
    size = len(image)
    for at in range(size):
        residual_changes[slot, at] = residual[at] - last_residual[at]
        image_changes[slot, at] = image[at] - last_image[at]
    # These are the normal equations and their right side.
    system = np.empty((depth, depth + 1))
    for row in range(depth):
        overlap = right = residual.dtype.type(0)
        for at in range(size):
            overlap += residual_changes[row, at] * residual_changes[slot, at]
            right += residual_changes[row, at] * residual[at]
        gram[row, slot] = gram[slot, row] = overlap
        system[row, depth] = right
    for row in range(depth):
        for column in range(row, depth):
            system[row, column] = gram[row, column]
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
