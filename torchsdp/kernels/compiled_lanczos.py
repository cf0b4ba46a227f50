"""Lanczos steps on one thread, compiled: torch is slow on small matrices and on short rows."""

import numpy as np

from .jit import lean

Array = np.ndarray


@lean
def advance(
    matrix: tuple[Array, ...], vector: Array, previous: Array, product: Array, coupling: float, result: Array
) -> None:
    """Fill the two rows of `result` with the new diagonal and couplings. `matrix` is (rows, columns, values, diagonal).

    The two vectors are updated in place. Going entry by entry avoids a mispredicted branch on each short row.
    """
    rows, columns, values, diagonal = matrix
    for step in range(result.shape[1]):
        for row in range(len(vector)):
            product[row] = diagonal[row] * vector[row] - coupling * previous[row]
        for entry in range(len(values)):
            product[np.uint64(columns[entry])] += values[entry] * vector[np.uint64(rows[entry])]
        overlap = square = 0.0
        for row in range(len(vector)):
            overlap += np.float64(product[row]) * vector[row]
        for row in range(len(vector)):
            product[row] -= overlap * vector[row]
            square += np.float64(product[row]) ** 2
        coupling = np.sqrt(square)
        scale = 1 / coupling
        for row in range(len(vector)):
            previous[row] = vector[row]
            vector[row] = product[row] * scale
        result[0, step] = overlap
        result[1, step] = coupling
