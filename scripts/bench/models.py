"""CVXPY models of many kinds, each built from a seed."""

import itertools
from collections.abc import Callable

import cvxpy as cp
import numpy as np

Random = np.random.Generator


def _symmetric(random: Random, n: int) -> np.ndarray:
    matrix = random.standard_normal((n, n))
    return (matrix + matrix.T) / 2


def state(random: Random, n: int) -> np.ndarray:
    """A density matrix."""
    root = random.standard_normal((n, n)) + 1j * random.standard_normal((n, n))
    return root @ root.conj().T / np.linalg.norm(root) ** 2


def lyapunov(random: Random, n: int) -> cp.Problem:
    """One P for three stable systems."""
    P = cp.Variable((n, n), symmetric=True)
    systems = [random.standard_normal((n, n)) / n**0.5 - 2.2 * np.eye(n) for _ in range(3)]
    return cp.Problem(cp.Minimize(cp.trace(P)), [P >> 0, *(A.T @ P + P @ A << -np.eye(n) for A in systems)])


def nearest_correlation(random: Random, n: int) -> cp.Problem:
    X = cp.Variable((n, n), PSD=True)
    return cp.Problem(cp.Minimize(cp.norm(X - _symmetric(random, n), "fro")), [cp.diag(X) == 1])


def sum_of_squares(random: Random, n: int) -> cp.Problem:
    """The least value of a polynomial in one variable, through its Gram matrix."""
    coefficients, n = np.append(random.standard_normal(2 * (n // 3)), 1.0), n // 3 + 1
    Q, level = cp.Variable((n, n), PSD=True), cp.Variable()
    sums = [cp.sum(cp.multiply(np.add.outer(range(n), range(n)) == power, Q)) for power in range(2 * n - 1)]
    return cp.Problem(cp.Maximize(level), [sums[0] + level == coefficients[0], cp.hstack(sums[1:]) == coefficients[1:]])


def nuclear_norm(random: Random, n: int) -> cp.Problem:
    truth, (rows, columns) = (
        random.standard_normal((n, 2)) @ random.standard_normal((2, n)),
        np.nonzero(random.random((n, n)) < 0.4),
    )
    M = cp.Variable((n, n))
    return cp.Problem(cp.Minimize(cp.normNuc(M)), [M[rows, columns] == truth[rows, columns]])


def largest_eigenvalue(random: Random, n: int) -> cp.Problem:
    x = cp.Variable(5)
    return cp.Problem(
        cp.Minimize(cp.lambda_max(_symmetric(random, 2 * n) + sum(x[i] * _symmetric(random, 2 * n) for i in range(5)))),
        [cp.sum(x) == 1],
    )


def sparse_components(random: Random, n: int) -> cp.Problem:
    X = cp.Variable((n, n), symmetric=True)
    gain = cp.trace(np.cov(random.standard_normal((n, 2 * n))) @ X) - 0.1 * cp.sum(cp.abs(X))
    return cp.Problem(cp.Maximize(gain), [X >> 0, cp.trace(X) == 1])


def doubly_nonnegative(random: Random, n: int) -> cp.Problem:
    X = cp.Variable((n, n))
    return cp.Problem(cp.Minimize(cp.trace(_symmetric(random, n) @ X)), [X >> 0, X == X.T, X >= 0, cp.sum(X) == 1])


def lasso(random: Random, n: int) -> cp.Problem:
    x = cp.Variable(2 * n)
    return cp.Problem(
        cp.Minimize(
            cp.sum_squares(random.standard_normal((3 * n, 2 * n)) @ x - random.standard_normal(3 * n)) + 3 * cp.norm1(x)
        )
    )


def portfolio(random: Random, n: int) -> cp.Problem:
    x, risks = cp.Variable(3 * n, nonneg=True), random.standard_normal((n, 3 * n))
    return cp.Problem(cp.Maximize(random.random(3 * n) @ x), [cp.sum(x) == 1, cp.norm(risks @ x) <= 1, x <= 0.2])


def discrimination(random: Random, n: int) -> cp.Problem:
    """Of three quantum states."""
    effects = [cp.Variable((n // 2, n // 2), hermitian=True) for _ in range(3)]
    success = sum(cp.real(cp.trace(state(random, n // 2) @ effect)) for effect in effects) / 3
    return cp.Problem(cp.Maximize(success), [*(effect >> 0 for effect in effects), sum(effects) == np.eye(n // 2)])


SMALL: list[Callable[[Random, int], cp.Problem]] = [
    lyapunov,
    nearest_correlation,
    sum_of_squares,
    nuclear_norm,
    largest_eigenvalue,
    sparse_components,
    doubly_nonnegative,
    lasso,
    portfolio,
    discrimination,
]


def markowitz(random: Random, n: int) -> cp.Problem:
    """A factor model with a limit on risk."""
    weights, factors = cp.Variable(n, nonneg=True), 0.05 * random.normal(size=(20, n)) + 0.02
    risks = cp.hstack([factors @ weights, cp.multiply(random.uniform(0.1, 0.3, n), weights)])
    gain = random.normal(0.05, 0.03, n) @ weights
    return cp.Problem(cp.Maximize(gain), [cp.sum(weights) == 1, cp.norm(risks) <= 0.13])


def logistic(random: Random, n: int) -> cp.Problem:
    points, w = random.normal(size=(n, 20)), cp.Variable(20)
    labels = np.sign(points @ random.normal(size=20) + 2 * random.normal(size=n))
    return cp.Problem(cp.Minimize(cp.sum(cp.logistic(-cp.multiply(labels, points @ w))) + cp.norm1(w)))


def denoising(random: Random, n: int) -> cp.Problem:
    """By total variation, with grey levels up to 255."""
    image = 255 * (np.add.outer(range(n), range(n)) > n) + 25 * random.normal(size=(n, n))
    clean = cp.Variable((n, n))
    return cp.Problem(cp.Minimize(cp.sum_squares(clean - image) + 255 * cp.tv(clean)))


def control(random: Random, n: int) -> cp.Problem:
    """Of one state, over a long horizon."""
    x, u = cp.Variable(n + 1), cp.Variable(n)
    dynamics = x[1:] == 0.99 * x[:-1] + u + 0.1 * random.normal(size=n)
    return cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.norm1(u)), [x[0] == 5, dynamics, cp.abs(u) <= 1])


def assignment(random: Random, n: int) -> cp.Problem:
    plan = cp.Variable((n, n), nonneg=True)
    cost = cp.sum(cp.multiply(random.random((n, n)), plan))
    return cp.Problem(cp.Minimize(cost), [cp.sum(plan, 0) == 1, cp.sum(plan, 1) == 1])


def small_blocks(random: Random, n: int) -> cp.Problem:
    """A chain of 3 × 3 matrices."""
    blocks = [cp.Variable((3, 3), PSD=True) for _ in range(n)]
    ties = [first[0, 1] == second[1, 2] for first, second in itertools.pairwise(blocks)]
    cost = sum(cp.trace(_symmetric(random, 3) @ block) for block in blocks)
    return cp.Problem(cp.Minimize(cost), [*ties, *(cp.trace(block) == 1 for block in blocks)])


WITHOUT_LARGE_BLOCKS = [
    (markowitz, 2000),
    (markowitz, 100),
    (lasso, 100),
    (logistic, 500),
    (denoising, 40),
    (control, 1000),
    (assignment, 100),
    (small_blocks, 100),
    (sum_of_squares, 20),
]


def semidefinite(n: int, style: str) -> tuple[cp.Variable, list[cp.Constraint]]:
    """In the style "PSD", "symmetric" or "plain"."""
    X = cp.Variable((n, n), **({} if style == "plain" else {style: True}))
    return X, [] if style == "PSD" else [X >> 0]


def max_cut(adjacency: np.ndarray, style: str) -> cp.Problem:
    (X, cones), laplacian = semidefinite(len(adjacency), style), np.diag(adjacency.sum(1)) - adjacency
    return cp.Problem(cp.Maximize(cp.sum(cp.multiply(laplacian, X)) / 4), [*cones, cp.diag(X) == 1])


def theta(adjacency: np.ndarray, style: str) -> cp.Problem:
    (X, cones), (rows, columns) = semidefinite(len(adjacency), style), np.nonzero(np.triu(adjacency))
    edges = X[rows, columns] + X[columns, rows] if style == "plain" else X[rows, columns]
    return cp.Problem(cp.Maximize(cp.sum(X)), [*cones, cp.trace(X) == 1, edges == 0])
