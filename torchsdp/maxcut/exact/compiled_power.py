"""High powers of a small symmetric matrix by repeated squaring, which stand in for its exponential.

At 100 rows, ten squarings in float32 take a fifth of the time of one eigendecomposition. A matrix is stored with rows
of whole vectors, and is zero beyond its `size` rows and columns.
"""

import numpy as np

from ...kernels.jit import always_inlined, inlined
from ...kernels.simd import lanes, load, load_splat, splat, store

Array = np.ndarray
# A tile of the product has this many rows of one vector each. So many independent sums keep the multipliers busy.
TILE_ROWS = 8


@always_inlined
def _square_tile(matrix: Array, size: int, row: int, column: int, scale: float, result: Array) -> None:
    stride = matrix.shape[1]
    sum0 = sum1 = sum2 = sum3 = sum4 = sum5 = sum6 = sum7 = splat(matrix, 0)
    for inner in range(size):
        right = load(matrix, inner * stride + column)
        # By symmetry, a column's entries can be read along a row.
        left = inner * stride + row
        sum0 = sum0 + load_splat(matrix, left) * right
        sum1 = sum1 + load_splat(matrix, left + 1) * right
        sum2 = sum2 + load_splat(matrix, left + 2) * right
        sum3 = sum3 + load_splat(matrix, left + 3) * right
        sum4 = sum4 + load_splat(matrix, left + 4) * right
        sum5 = sum5 + load_splat(matrix, left + 5) * right
        sum6 = sum6 + load_splat(matrix, left + 6) * right
        sum7 = sum7 + load_splat(matrix, left + 7) * right
    factor = splat(matrix, scale)
    at = row * stride + column
    store(result, at, factor * sum0)
    store(result, at + stride, factor * sum1)
    store(result, at + 2 * stride, factor * sum2)
    store(result, at + 3 * stride, factor * sum3)
    store(result, at + 4 * stride, factor * sum4)
    store(result, at + 5 * stride, factor * sum5)
    store(result, at + 6 * stride, factor * sum6)
    store(result, at + 7 * stride, factor * sum7)


@inlined
def square(matrix: Array, size: int, scale: float, result: Array) -> float:
    """Write scale × matrix² to `result`, and return its trace. Tiles above the diagonal are copied from those below."""
    width = lanes(matrix)
    for column in range(0, size, width):
        for row in range(column, size, TILE_ROWS):
            _square_tile(matrix, size, row, column, scale, result)
    for column in range(np.uint64(size)):
        for row in range(np.uint64((np.int64(column) // width + 1) * width), np.uint64(size)):
            result[column, row] = result[row, column]
    trace = 0.0
    for row in range(size):
        trace += result[row, row]
    return trace


@inlined
def raise_to_power(matrix: Array, size: int, squarings: int, spare: Array, result: Array) -> tuple[float, float]:
    """Write a multiple of matrix^(2^squarings) to `result`. Returns its trace, and the logarithm of the true trace."""
    target, other = (result, spare) if squarings % 2 else (spare, result)
    trace = square(matrix, size, 1.0, target)
    log_scale = 0.0
    for _ in range(squarings - 1):
        target, other = other, target
        # The scale is rounded first, so that the logarithm accounts for what was really applied.
        target[0, 0] = 1 / (trace * trace)
        scale = np.float64(target[0, 0])
        log_scale = 2 * log_scale - np.log(scale)
        trace = square(other, size, scale, target)
    return trace, log_scale + np.log(trace)


@inlined
def apply(matrix: Array, size: int, vector: Array, result: Array) -> None:
    for column in range(0, size, lanes(matrix)):
        total = splat(matrix, 0)
        for row in range(size):
            total = total + load_splat(vector, row) * load(matrix, row * matrix.shape[1] + column)
        store(result, column, total)


@inlined
def largest_eigenvalue(matrix: Array, size: int, shift: float, steps: int, vector: Array, product: Array) -> float:
    """The power method's estimate, from below, of the largest |λ − shift|. It goes on from `vector`."""
    length = 0.0
    for _ in range(steps):
        apply(matrix, size, vector, product)
        squares = 0.0
        for row in range(size):
            product[row] -= shift * vector[row]
            squares += np.float64(product[row]) ** 2
        length = np.sqrt(squares)
        if not length > 0:
            return 0.0
        for row in range(size):
            vector[row] = product[row] / length
    return length
