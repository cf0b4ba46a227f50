"""Seeded CVXPY models for cvxpylayers, each with a batch of parameters. Between them they have every cone."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer


class Model(NamedTuple):
    problem: cp.Problem
    parameters: list[cp.Parameter]
    variables: list[cp.Variable]
    values: list[np.ndarray]

    def layer(self, solver: Any) -> CvxpyLayer:
        return CvxpyLayer(self.problem, self.parameters, self.variables, solver=solver)

    def leaves(self) -> list[torch.Tensor]:
        return [torch.tensor(each, requires_grad=True) for each in self.values]


def there_and_back(layer: Callable[..., Any], model: Model, **solver_args: Any) -> tuple[torch.Tensor, torch.Tensor]:
    """The outputs, and the gradient of a fixed random function of them, each with a row for every item."""
    leaves = model.leaves()
    outputs = torch.cat([each.reshape(len(each), -1) for each in layer(*leaves, solver_args=solver_args)], dim=1)
    weights = torch.randn(outputs.shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    gradients = torch.autograd.grad((weights * outputs).sum(), leaves)
    return outputs.detach(), torch.cat([each.reshape(len(each), -1) for each in gradients], dim=1)


def _symmetric(random: np.random.Generator, count: int, size: int) -> np.ndarray:
    matrices = random.normal(size=(count, size, size))
    return (matrices + matrices.swapaxes(1, 2)) / 2


def quadratic(size: int, count: int, seed: int = 0) -> Model:
    """A dense QP in which the cost, the inequalities and their sides are all parameters."""
    random = np.random.default_rng(seed)
    x = cp.Variable(size)
    root, q, G, h = cp.Parameter((size, size)), cp.Parameter(size), cp.Parameter((size, size)), cp.Parameter(size)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(root @ x) / 2 + q @ x), [G @ x <= h, cp.sum(x) == 0])
    roots = np.eye(size) + random.normal(size=(count, size, size)) / (3 * size**0.5)
    values = (
        roots,
        random.normal(size=(count, size)),
        random.normal(size=(count, size, size)),
        random.random((count, size)),
    )
    return Model(problem, [root, q, G, h], [x], list(values))


def linear(size: int, count: int, seed: int = 0) -> Model:
    """An LP that also gives its multipliers."""
    random = np.random.default_rng(seed)
    x, c, A, b = cp.Variable(size), cp.Parameter(size), cp.Parameter((size // 2, size)), cp.Parameter(size // 2)
    rows = A @ x == b
    matrices = random.normal(size=(count, size // 2, size))
    values = random.random((count, size)), matrices, (matrices @ random.random((count, size, 1)))[..., 0]
    return Model(cp.Problem(cp.Minimize(c @ x), [rows, x >= 0]), [c, A, b], [x, rows.dual_variables[0]], list(values))


def second_order(size: int, count: int, seed: int = 0) -> Model:
    """Least norm with a group penalty, in cones of three lengths."""
    random = np.random.default_rng(seed)
    x, A, b = cp.Variable(size), cp.Parameter((2 * size, size)), cp.Parameter(2 * size)
    objective = cp.norm(x[:2]) / 4 + cp.norm(A @ x - b) + cp.norm(x[2:4]) / 4
    values = random.normal(size=(count, 2 * size, size)), 3 * random.normal(size=(count, 2 * size))
    return Model(cp.Problem(cp.Minimize(objective), [cp.norm(x) <= 1]), [A, b], [x], list(values))


def exponential(size: int, count: int, seed: int = 0) -> Model:
    """Logistic regression with an ℓ1 term."""
    random = np.random.default_rng(seed)
    x, A, weight = cp.Variable(size), cp.Parameter((4 * size, size)), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.logistic(A @ x)) + weight * cp.norm1(x)))
    return Model(problem, [A, weight], [x], [random.normal(size=(count, 4 * size, size)), 0.3 + random.random(count)])


def power(size: int, count: int, seed: int = 0) -> Model:
    """The nearest point of some power cones, under a budget."""
    random = np.random.default_rng(seed)
    x, target, budget = cp.Variable((3, size)), cp.Parameter((3, size)), cp.Parameter()
    constraints = [cp.PowCone3D(x[0], x[1], x[2], np.linspace(0.2, 0.7, size)), cp.sum(x[:2]) <= budget]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), constraints)
    return Model(
        problem, [target, budget], [x], [random.normal(0.3, 1, (count, 3, size)), size / 2 + random.random(count)]
    )


def max_cut(size: int, count: int, seed: int = 0) -> Model:
    X, C = cp.Variable((size, size), symmetric=True), cp.Parameter((size, size))
    problem = cp.Problem(cp.Minimize(cp.sum(cp.multiply(C, X))), [X >> 0, cp.diag(X) == 1])
    return Model(problem, [C], [X], [_symmetric(np.random.default_rng(seed), count, size)])


def correlation(size: int, count: int, seed: int = 0) -> Model:
    """The nearest correlation matrix."""
    X, C = cp.Variable((size, size), symmetric=True), cp.Parameter((size, size))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - C)), [X >> 0, cp.diag(X) == 1])
    return Model(problem, [C], [X], [_symmetric(np.random.default_rng(seed), count, size) / 2])


def k_means(size: int, count: int, seed: int = 0) -> Model:
    """Peng and Wei's relaxation for three clusters that overlap."""
    random = np.random.default_rng(seed)
    X, D = cp.Variable((size, size), symmetric=True), cp.Parameter((size, size))
    constraints = [X >> 0, X >= 0, cp.sum(X, axis=1) == 1, cp.trace(X) == 3]
    points = random.normal(size=(count, size, 3)) + 2 * np.eye(3)[np.arange(size) % 3]
    distances = np.square(points[:, :, None] - points[:, None]).sum(3)
    return Model(cp.Problem(cp.Minimize(cp.sum(cp.multiply(D, X))), constraints), [D], [X], [distances])


def matrix_inequality(size: int, count: int, seed: int = 0) -> Model:
    """The least largest eigenvalue of a pencil, whose matrices are parameters too."""
    random = np.random.default_rng(seed)
    x, level = cp.Variable(3), cp.Variable()
    matrices = [cp.Parameter((size, size)) for _ in range(4)]
    pencil = matrices[3] + sum(x[k] * matrices[k] for k in range(3))
    problem = cp.Problem(cp.Minimize(level + cp.sum_squares(x)), [level * np.eye(size) - pencil >> 0])
    return Model(problem, matrices, [x, level], [_symmetric(random, count, size) for _ in matrices])


EVERY_CONE = quadratic, linear, second_order, exponential, power, max_cut, correlation, k_means, matrix_inequality
