"""Linear algebra on one small float64 matrix, for compiled code that runs many of them on its own threads.

At these sizes LAPACK spends most of its time outside the arithmetic. Matrices have n rows in use, and are square
arrays padded with zeros to whole vectors.
"""

import math
import sys

import numpy as np

from .jit import inlined
from .simd import lane_sum, load, load_splat, splat, store

Array = np.ndarray
# A vector holds this many float64 numbers.
LANES = 8
_EPSILON = sys.float_info.epsilon
# The reflection of a column with a smaller squared length would overflow.
_NEGLIGIBLE_SQUARE = 1e-250
# One eigenvalue gets at most this many QL sweeps. Two or three are usual.
_MOST_SWEEPS = 50


@inlined
def clear(array: Array) -> None:
    for at in range(0, array.size, LANES):
        store(array, at, splat(array, 0))


@inlined
def add_product(out: Array, left: Array, right: Array, first: int, last: int, lower_only: bool) -> None:
    """out += left[first:last]ᵀ right[first:last], in tiles of 8 × 8."""
    width = len(out)
    for row in range(0, width, LANES):
        for column in range(0, row + 1 if lower_only else width, LANES):
            at = row * width + column
            a = load(out, at)
            b = load(out, at + width)
            c = load(out, at + 2 * width)
            d = load(out, at + 3 * width)
            below = at + 4 * width
            e = load(out, below)
            f = load(out, below + width)
            g = load(out, below + 2 * width)
            h = load(out, below + 3 * width)
            for k in range(first, last):
                vector = load(right, k * width + column)
                factors = k * width + row
                a = a + load_splat(left, factors) * vector
                b = b + load_splat(left, factors + 1) * vector
                c = c + load_splat(left, factors + 2) * vector
                d = d + load_splat(left, factors + 3) * vector
                e = e + load_splat(left, factors + 4) * vector
                f = f + load_splat(left, factors + 5) * vector
                g = g + load_splat(left, factors + 6) * vector
                h = h + load_splat(left, factors + 7) * vector
            for offset, total in enumerate((a, b, c, d, e, f, g, h)):
                store(out, at + offset * width, total)


@inlined
def _tridiagonalize(matrix: Array, n: int, diagonal: Array, coupling: Array, product: Array) -> None:
    """By Householder's reflections I − v vᵀ. Row k of `matrix` is left holding the k-th v."""
    width = len(matrix)
    for k in range(n):
        v = matrix[k]
        square = 0.0
        diagonal[k] = v[k]
        coupling[k] = v[k + 1] if k + 1 < n else 0.0
        for j in range(k + 2, n):
            square += v[j] * v[j]
        scale = 0.0
        if square > _NEGLIGIBLE_SQUARE:
            length = math.copysign(math.sqrt(square + v[k + 1] ** 2), v[k + 1])
            v[k + 1] += length
            coupling[k] = -length
            scale = 1 / math.sqrt(length * v[k + 1])
        for j in range(width):
            v[j] = v[j] * scale if j > k else 0.0
        if scale == 0:
            continue
        first = (k + 1) // LANES * LANES
        overlap = splat(v, 0)
        for at in range(first, width, LANES):
            total = splat(v, 0)
            for j in range(k + 1, n):
                total = total + load_splat(v, j) * load(matrix, j * width + at)
            store(product, at, total)
            overlap = overlap + total * load(v, at)
        half = splat(v, lane_sum(overlap) / 2)
        for at in range(first, width, LANES):
            store(product, at, load(product, at) - half * load(v, at))
        for j in range(k + 1, n):
            one = load_splat(v, j)
            other = load_splat(product, j)
            for at in range(first, width, LANES):
                change = one * load(product, at) + other * load(v, at)
                store(matrix, j * width + at, load(matrix, j * width + at) - change)


@inlined
def _multiply_reflections(reflections: Array, n: int, basis: Array) -> None:
    width = len(basis)
    clear(basis)
    for k in range(n - 1, -1, -1):
        basis[k, k] = 1.0
        first = (k + 1) // LANES * LANES
        for j in range(k + 1, n):
            total = splat(basis, 0)
            for at in range(first, width, LANES):
                total = total + load(basis, j * width + at) * load(reflections, k * width + at)
            overlap = splat(basis, lane_sum(total))
            for at in range(first, width, LANES):
                store(basis, j * width + at, load(basis, j * width + at) - overlap * load(reflections, k * width + at))


@inlined
def _sweep(values: Array, coupling: Array, basis: Array, top: int, end: int) -> None:
    """One implicit QL step with Wilkinson's shift on rows top to end. The rotations are applied to `basis`."""
    width = len(basis)
    ratio = (values[top + 1] - values[top]) / (2 * coupling[top])
    chased = values[end] - values[top] + coupling[top] / (ratio + math.copysign(math.sqrt(ratio * ratio + 1), ratio))
    sine = 1.0
    cosine = 1.0
    moved = 0.0
    for i in range(end - 1, top - 1, -1):
        bulge = sine * coupling[i]
        kept = cosine * coupling[i]
        length = coupling[i + 1] = math.sqrt(bulge * bulge + chased * chased)
        sine, cosine = (bulge / length, chased / length) if length > 0 else (0.0, 1.0)
        lower = values[i + 1] - moved
        mixed = (values[i] - lower) * sine + 2 * cosine * kept
        moved = sine * mixed
        values[i + 1] = lower + moved
        chased = cosine * mixed - kept
        sines = splat(basis, sine)
        cosines = splat(basis, cosine)
        for at in range(i * width, (i + 1) * width, LANES):
            one = load(basis, at)
            other = load(basis, at + width)
            store(basis, at, cosines * one - sines * other)
            store(basis, at + width, sines * one + cosines * other)
    values[top] -= moved
    coupling[top] = chased
    coupling[end] = 0.0


@inlined
def eigh(matrix: Array, n: int, values: Array, basis: Array, coupling: Array, work: Array) -> None:
    """Eigenvalues in descending order, and eigenvectors as the rows of `basis`. It overwrites `matrix`."""
    _tridiagonalize(matrix, n, values, coupling, work)
    _multiply_reflections(matrix, n, basis)
    small = 1e-100
    for i in range(n):
        small = max(small, _EPSILON / 2 * (abs(values[i]) + abs(coupling[i])))
    for top in range(n):
        for _ in range(_MOST_SWEEPS):
            end = top
            while end < n - 1 and abs(coupling[end]) > small:
                end += 1
            if end == top:
                break
            _sweep(values, coupling, basis, top, end)
    width = len(basis)
    for i in range(n):
        best = i
        for j in range(i + 1, n):
            best = j if values[j] > values[best] else best
        values[i], values[best] = values[best], values[i]
        for at in range(0, width, LANES):
            row = load(basis, i * width + at)
            store(basis, i * width + at, load(basis, best * width + at))
            store(basis, best * width + at, row)


@inlined
def dot(left: Array, right: Array, count: int) -> float:
    total = 0.0
    for k in range(np.uint64(count)):
        total += left[k] * right[k]
    return total


@inlined
def add_multiple(out: Array, factor: float, row: Array) -> None:
    for k in range(len(out)):
        out[k] += factor * row[k]


@inlined
def cholesky(matrix: Array, n: int) -> None:
    """In the lower triangle, with the diagonal inverted. A pivot that rounding has used up freezes its unknown."""
    for i in range(n):
        for j in range(i, n):
            entry = matrix[j, i] - dot(matrix[j], matrix[i], i)
            matrix[j, i] = entry * matrix[i, i] if j > i else 1 / math.sqrt(entry) if entry > 0 else 0.0


@inlined
def cholesky_solve(factor: Array, n: int, vector: Array) -> None:
    for i in range(n):
        vector[i] = (vector[i] - dot(factor[i], vector, i)) * factor[i, i]
    for i in range(n - 1, -1, -1):
        value = vector[i] = vector[i] * factor[i, i]
        for k in range(np.uint64(i)):
            vector[k] -= value * factor[i, k]
