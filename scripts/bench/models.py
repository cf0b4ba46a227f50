"""CVXPY models of many kinds, each built from a seed."""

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
