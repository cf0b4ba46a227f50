"""Projections onto many small cones in one call, where calls of torch or LAPACK cost more than the arithmetic."""

import math

import numpy as np

from ....kernels import compiled_dense as dense
from ....kernels.jit import inlined, lean
from .exponential import MAX_RATIO, ROOT_ADVANTAGE
from .roots import MAX_STEPS, SHORT_STEP

Array = np.ndarray


@lean
def project_semidefinite(points: Array, out: Array, order: int, squares: Array, vectors: Array) -> None:
    """Each row of `points` is a packed matrix. `squares` and `vectors` are padded space for three of each."""
    matrix = squares[0]
    basis = squares[1]
    scaled = squares[2]
    values = vectors[0]
    for cone in range(len(points)):
        dense.clear(matrix)
        # The eigensolver's thresholds are absolute, so the matrix is brought to a size of 1.
        size = 1e-300
        for place in range(points.shape[1]):
            size = max(size, abs(points[cone, place]))
        place = 0
        for row in range(order):
            for column in range(row, order):
                entry = points[cone, place] / size * (1.0 if row == column else math.sqrt(0.5))
                matrix[row, column] = matrix[column, row] = entry
                place += 1
        dense.eigh(matrix, order, values, basis, vectors[1], vectors[2])

        positive = np.int64(0)
        while positive < order and values[positive] > 0:
            for column in range(len(matrix)):
                scaled[positive, column] = values[positive] * basis[positive, column]
            positive += 1
        dense.clear(matrix)
        dense.add_product(matrix, scaled, basis, np.int64(0), positive, np.bool_(True))
        place = 0
        for row in range(order):
            for column in range(row, order):
                out[cone, place] = matrix[column, row] * size * (1.0 if row == column else math.sqrt(2.0))
                place += 1


@inlined
def _exponential_ratio(x: float, y: float, z: float, start: float) -> float:
    """As `ExponentialProjector._on_boundary` finds it."""
    low = min(max(1 - y / x if x > 0 else -MAX_RATIO, -MAX_RATIO), MAX_RATIO)
    high = min(max(x / y if y > 0 else MAX_RATIO, -MAX_RATIO), MAX_RATIO)
    above = max(z, 0.0)
    below = max(-z, 0.0)
    ratio = start if low < start < high else (low + high) / 2
    for _ in range(MAX_STEPS):
        growth = math.exp(ratio)
        a = (ratio - 1) * x + y
        d = x - ratio * y
        denominator = ratio * (ratio - 1) + 1
        positive = a * growth + below * denominator
        negative = d / growth + above * denominator
        value = np.log(max(positive, 0.0) / max(negative, 0.0))
        slope = ((a + x) * growth + below * (2 * ratio - 1)) / positive
        slope += ((d + y) / growth - above * (2 * ratio - 1)) / negative
        if value > 0:
            high = ratio
        else:
            low = ratio
        earlier = ratio
        ratio -= value / slope
        if not low <= ratio <= high:
            ratio = (low + high) / 2
        if not abs(ratio - earlier) > SHORT_STEP:
            break
    return ratio


@lean
def project_exponential(points: Array, out: Array, ratios: Array) -> None:
    """`ratios` holds each cone's last ρ, and gets the new one."""
    for cone in range(len(points)):
        x = points[cone, 0]
        y = points[cone, 1]
        z = points[cone, 2]
        best = min(x, 0.0), 0.0, max(z, 0.0)
        distance = math.hypot(math.hypot(x - best[0], y), z - best[2])
        lowest_z = y * math.exp(x / y) if y > 0 else math.inf
        if max(lowest_z - z, 0.0) < distance:
            best = x, y, max(z, lowest_z)
            distance = max(lowest_z - z, 0.0)
        if not (lowest_z <= z or (x <= 0 and y <= 0) or (x > 0 and x * math.exp(y / x - 1) <= -z)):
            ratio = ratios[cone] = _exponential_ratio(x, y, z, ratios[cone])
            growth = math.exp(ratio)
            length = max(ratio * x + y + growth * z, 0.0) / (ratio * ratio + 1 + growth * growth)
            on_ray = length * ratio, length, length * growth
            if ROOT_ADVANTAGE * math.hypot(math.hypot(x - on_ray[0], y - on_ray[1]), z - on_ray[2]) < distance:
                best = on_ray
        out[cone, 0], out[cone, 1], out[cone, 2] = best
