"""`path` in compiled code, one graph at a time on each thread. The Hessian is formed and factored."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...kernels.compiled_dense import LANES, add_product, cholesky, cholesky_solve, clear, eigh
from ...kernels.jit import inlined, lean
from ...kernels.simd import aligned, load, splat, store
from ...kernels.threads import run_parallel, split
from ...linalg.dense_exponential import LOWEST_EXPONENT
from .layout import Group
from .path import (
    CUT,
    EPSILON,
    FIRST_NORM,
    GROWTH,
    LEAST_GROWTH,
    LEAST_SLOPE,
    NEAR_DECREMENT,
    NEAR_LOGARITHM,
    RIDGE,
    ROUNDING,
    SHORTEST_STEP,
    SUFFICIENT_RISE,
    WIDEST_MISS,
)

Array = np.ndarray
_LOWEST = LOWEST_EXPONENT[torch.float64]
# Nearer exponents than this would lose digits in the difference of their weights.
_CLOSE_EXPONENTS = 0.01
# The work space holds this many matrices, and this many vectors.
_SQUARES = 7
_ROWS = 10


class _Work(NamedTuple):
    """The point that was evaluated last, and room for what follows from it."""

    basis: Array  # These are the eigenvectors, as rows.
    columns: Array  # These are the same, as columns.
    slopes: Array
    hessian: Array
    left: Array
    right: Array
    direction: Array
    dual: Array
    exponents: Array
    weights: Array
    diagonal: Array
    logarithms: Array
    corrector: Array
    predictor: Array
    plain: Array
    coupling: Array
    product: Array


@inlined
def _work(room: Array, width: int) -> _Work:
    squares = room[: _SQUARES * width * width].reshape((_SQUARES, width, width))
    rows = room[squares.size : squares.size + _ROWS * width].reshape((_ROWS, width))
    a = squares
    b = rows
    return _Work(a[0], a[1], a[2], a[3], a[4], a[5], a[6], b[0], b[1], b[2], b[3], b[4], b[5], b[6], b[7], b[8], b[9])


@inlined
def _evaluate(matrix: Array, n: int, share: float, work: _Work) -> tuple[float, float, float]:
    """At `work.dual`, which is shifted to Tr X = n. Returns the least and largest log x, and ‖log x‖²."""
    for at in range(0, matrix.size, LANES):
        store(work.left, at, splat(matrix, -share) * load(matrix, at))
    for i in range(n):
        work.left[i, i] = work.dual[i]
    eigh(work.left, n, work.exponents, work.basis, work.coupling, work.product)
    top = work.exponents[0]
    total = 0.0
    for a in range(n):
        work.weights[a] = math.exp(max(work.exponents[a] - top, _LOWEST))
        total += work.weights[a] / n
    shift = top + math.log(total)
    for a in range(n):
        work.weights[a] /= total
        work.exponents[a] -= shift
        work.dual[a] -= shift
    _diagonal(work.basis, work.weights, n, work.diagonal)
    low = math.inf
    high = -math.inf
    squares = 0.0
    for i in range(n):
        logarithm = work.logarithms[i] = math.log(work.diagonal[i])
        low = min(low, logarithm)
        high = max(high, logarithm)
        squares = squares + logarithm**2
    return low, high, squares


@inlined
def _diagonal(basis: Array, values: Array, n: int, out: Array) -> None:
    for at in range(0, len(basis), LANES):
        total = splat(basis, 0)
        for a in range(n):
            vector = load(basis, a * len(basis) + at)
            total = total + splat(basis, values[a]) * vector * vector
        store(out, at, total)


@inlined
def _factor_hessian(n: int, work: _Work) -> None:
    """Σ_ab D_ab (u_a ∘ u_b)(u_a ∘ u_b)ᵀ, for the exponential's divided differences D, which go to `work.slopes`."""
    width = len(work.basis)
    basis = work.basis
    weights = work.weights
    negligible = EPSILON
    clear(work.hessian)
    for i in range(n):
        work.hessian[i, i] = RIDGE * work.diagonal[i]
        negligible = min(negligible, EPSILON * work.diagonal[i])
    for a in range(n):
        for b in range(a, n):
            gap = max(work.exponents[a] - work.exponents[b], 1e-30)
            difference = weights[a] - weights[b] if gap > _CLOSE_EXPONENTS else -weights[a] * math.expm1(-gap)
            work.slopes[a, b] = work.slopes[b, a] = difference / gap
        if weights[a] < negligible:
            continue
        for b in range(a, n):
            slope = splat(basis, work.slopes[a, b] * (2 if b > a else 1))
            for at in range(0, width, LANES):
                pair = load(basis, a * width + at) * load(basis, b * width + at)
                store(work.left, b * width + at, slope * pair)
                store(work.right, b * width + at, pair)
        add_product(work.hessian, work.left, work.right, a, n, np.bool_(True))
    cholesky(work.hessian, n)


@inlined
def _product(out: Array, left: Array, right: Array, n: int) -> None:
    clear(out)
    # A literal would compile it anew.
    add_product(out, left, right, np.int64(0), n, np.bool_(False))


@inlined
def _write_solution(n: int, work: _Work, out: Array) -> None:
    for a in range(n):
        for at in range(a * len(out), (a + 1) * len(out), LANES):
            store(work.left, at, splat(out, work.weights[a]) * load(work.basis, at))
    _product(out, work.left, work.basis, n)


@inlined
def _find_directions(n: int, work: _Work) -> float:
    """The corrector and the predictor. Returns the slope of Σy along the corrector."""
    _factor_hessian(n, work)
    for i in range(n):
        work.corrector[i] = -work.diagonal[i] * work.logarithms[i]
        work.plain[i] = 1 - work.diagonal[i]
        work.product[i] = -work.exponents[i] * work.weights[i]
    _diagonal(work.basis, work.product, n, work.predictor)
    for vector in (work.corrector, work.plain, work.predictor):
        cholesky_solve(work.hessian, n, vector)
    slope = 0.0
    plain_slope = 0.0
    for i in range(n):
        slope += work.corrector[i] * (1 - work.diagonal[i])
        plain_slope += work.plain[i] * (1 - work.diagonal[i])
    if slope >= LEAST_SLOPE * plain_slope:
        return slope
    for i in range(n):
        work.corrector[i] = work.plain[i]
    return plain_slope


@inlined
def _cold_start(matrix: Array, n: int, dual: Array) -> float:
    largest = FIRST_NORM
    for i in range(n):
        square = 0.0
        for j in range(n):
            square += matrix[i, j] ** 2
        dual[i] = math.sqrt(square)
        largest = max(largest, dual[i])
    for i in range(n):
        dual[i] = -math.log(math.cosh(FIRST_NORM / largest * dual[i]))
    return FIRST_NORM / largest


@inlined
def _follow(
    matrix: Array, n: int, dual: Array, is_warm: bool, tol: float, max_steps: int, work: _Work
) -> tuple[float, int]:
    """Leaves the last good point in `work`, and its y in `dual`. Returns its error and the steps taken."""
    share = 1.0 if is_warm else _cold_start(matrix, n, dual)
    for i in range(n):
        work.dual[i] = dual[i]
    low, high, squares = _evaluate(matrix, n, share, work)
    if is_warm and not high - low < WIDEST_MISS:
        share = _cold_start(matrix, n, work.dual)
        low, high, squares = _evaluate(matrix, n, share, work)
    steps = 0
    is_new = True
    while is_new:
        for i in range(n):
            dual[i] = work.dual[i]
        error = max(math.expm1(high), -math.expm1(low), 1 - share)
        if (error <= tol and share == 1) or steps == max_steps:
            break
        slope = _find_directions(n, work)
        last_squares = squares
        noise = ROUNDING * n * (1 + work.exponents[0] - work.exponents[n - 1])
        is_near = slope < NEAR_DECREMENT * n and max(high, -low) < NEAR_LOGARITHM
        growth = min(GROWTH, 1 / share) if is_near else 1.0
        length = 1.0
        is_new = False
        while not is_new and length >= SHORTEST_STEP and steps < max_steps:
            trial_share = growth * share if growth * share < 1 - RIDGE else 1.0
            rise = 0.0
            steps = steps + 1
            for i in range(n):
                work.dual[i] = growth * (dual[i] + length * work.corrector[i]) + (growth - 1) * work.predictor[i]
            low, high, squares = _evaluate(matrix, n, trial_share, work)
            for i in range(n):
                rise += work.dual[i] - dual[i]
            if growth > 1:
                is_new = high - low < WIDEST_MISS and math.isfinite(squares)
                growth = math.sqrt(growth) if growth > LEAST_GROWTH else 1.0
            else:
                is_new = squares < last_squares if abs(rise) < noise else rise > SUFFICIENT_RISE * length * slope
                length /= CUT
            share = trial_share if is_new else share
    if not is_new:
        for i in range(n):
            work.dual[i] = dual[i]
        _evaluate(matrix, n, share, work)
    for i in range(n):
        dual[i] /= share
    return error, steps


@inlined
def _derivative(direction: Array, n: int, work: _Work, out: Array) -> None:
    _product(work.left, direction, work.columns, n)
    _product(work.right, work.columns, work.left, n)
    for a in range(n):
        for b in range(n):
            work.right[a, b] *= work.slopes[a, b]
    _product(work.left, work.right, work.basis, n)
    _product(out, work.basis, work.left, n)


@inlined
def _differentiate(matrix: Array, n: int, dual: Array, cotangent: Array, work: _Work) -> None:
    """Replaces the cotangent of X by that of M."""
    clear(work.columns)
    clear(work.direction)
    for i in range(n):
        work.dual[i] = dual[i]
    _evaluate(matrix, n, 1.0, work)
    _factor_hessian(n, work)
    for i in range(n):
        for j in range(n):
            work.columns[i, j] = work.basis[j, i]
            work.direction[i, j] = -cotangent[i, j]
    _derivative(work.direction, n, work, cotangent)
    for i in range(n):
        work.plain[i] = cotangent[i, i]
    cholesky_solve(work.hessian, n, work.plain)
    for i in range(n):
        work.direction[i, i] -= work.plain[i]
    _derivative(work.direction, n, work, cotangent)


@lean
def _run(
    graphs: Array,
    room: Array,
    matrices: Array,
    duals: Array,
    solutions: Array,
    cotangents: Array,
    is_warm: bool,
    tol: float,
    max_steps: int,
    outcomes: Array,
) -> None:
    """Solve, or differentiate if there are `cotangents`. One entry point compiles what they share only once."""
    for row in range(len(graphs)):
        graph = graphs[row, 0]
        n = graphs[row, 1]
        width = graphs[row, 2]
        at = graphs[row, 3]
        slot = graphs[row, 4]
        work = _work(room, width)
        dual = duals[slot : slot + width]
        end = at + width * width
        matrix = matrices[at:end].reshape((width, width))
        if len(cotangents):
            _differentiate(matrix, n, dual, cotangents[at:end].reshape((width, width)), work)
        else:
            outcomes[0, graph], outcomes[1, graph] = _follow(matrix, n, dual, is_warm, tol, max_steps, work)
        _write_solution(n, work, solutions[at:end].reshape((width, width)))


def _on_threads(group: Group, *arguments: Any) -> None:
    """Graphs are dealt out from the largest down, which evens out the threads' work."""
    sizes = group.sizes
    widths = group.widths
    starts = np.cumsum(widths**2) - widths**2, np.cumsum(widths) - widths
    graphs = np.stack([np.arange(len(sizes)), sizes, widths, *starts], axis=1)[np.argsort(-sizes)]
    shares = split(len(sizes), float(np.sum(sizes**3)))
    widest = int(widths.max())

    def take(share: range) -> None:
        room = aligned((_SQUARES * widest + _ROWS) * widest, np.float64)
        _run(graphs[shares.index(share) :: len(shares)].copy(), room, *arguments)

    run_parallel(take, shares)


def solve(
    group: Group, matrices: Tensor, start: Tensor | None, tol: float, max_steps: int
) -> tuple[Tensor, Tensor, Tensor, int]:
    """As `padded.solve`, on flat storage."""
    duals = matrices.new_zeros(int(group.widths.sum())) if start is None else start.clone()
    solutions = torch.empty_like(matrices)
    outcomes = np.empty((2, len(group.sizes)))
    arrays = matrices.numpy(), duals.numpy(), solutions.numpy(), np.empty(0)
    _on_threads(group, *arrays, start is not None, tol, max_steps, outcomes)
    return solutions, duals, torch.from_numpy(outcomes[0]), int(outcomes[1].max())


def pull_back(group: Group, matrices: Tensor, dual: Tensor, cotangent: Tensor) -> tuple[Tensor, Tensor]:
    """As `padded.pull_back`, on flat storage."""
    solutions = torch.empty_like(matrices)
    gradient = cotangent.clone()
    arrays = matrices.numpy(), dual.numpy(), solutions.numpy(), gradient.numpy()
    _on_threads(group, *arrays, False, 0.0, 0, np.empty((2, 0)))
    return solutions, gradient
