"""Seeded programs, spoiled in ways that keep their optimum, against Clarabel on the clean float64 original."""

import itertools
from typing import NamedTuple

import cvxpy
import numpy as np
import pytest
import scipy.linalg
import torch

import torchsdp as ts
from tests.helpers import cvxpy_optimum


class Clean(NamedTuple):
    C: np.ndarray
    rows: list  # (A, sense, b)
    X: np.ndarray  # feasible
    options: dict


def clean_program(random, traces):
    sizes = random.integers(1, 5, random.integers(1, 4)) + 2 * (random.random() < 0.7)
    inside = scipy.linalg.block_diag(*(np.ones((size, size)) for size in sizes))
    n = len(inside)

    def symmetric(density=1.0):
        upper = np.triu(random.standard_normal((n, n)) * (random.random((n, n)) < density))
        return (upper + upper.T) * inside

    def definite():
        root = random.standard_normal((n, n))
        return (root @ root.T / n + 0.1 * np.eye(n)) * inside

    X, count = definite() * 10 ** random.uniform(-2, 2), random.integers(1, max(2, int(inside.sum()) // 4))
    matrices = [symmetric(random.choice([0.4, 1.0])) for _ in range(count + 2)]
    senses = ["=="] * count + list(random.choice(["<=", ">="], 2))
    room = {"==": 0, "<=": 0.1 * X.trace(), ">=": -0.1 * X.trace()}
    rows = [(A, sense, (A * X).sum() + room[sense]) for A, sense in zip(matrices, senses, strict=True)]
    if traces in ("given", "implied"):
        share = np.diag(random.random(n))
        rows += [(A, "==", (A * X).sum()) for A in (share, np.eye(n) - share)] * (traces == "implied")
        return Clean(symmetric(), rows, X, {"trace": float(X.trace())} if traces == "given" else {})
    C = definite() + sum(random.standard_normal() * A for A in matrices[:count])  # strictly feasible in the dual
    return Clean(
        C, rows, X, {"trace_bound": float(X.trace()) * 10.0 ** random.integers(3, 11)} if traces == "bounded" else {}
    )


def clarabel(clean):
    unit = clean.X.trace()  # its tolerances are absolute
    X = cvxpy.Variable(clean.C.shape, PSD=True)
    values = [(cvxpy.trace(A @ X) - b / unit, sense) for A, sense, b in clean.rows]
    rows = [value == 0 if sense == "==" else value <= 0 if sense == "<=" else value >= 0 for value, sense in values]
    fixed = [cvxpy.trace(X) == 1] * ("trace" in clean.options)
    return unit * cvxpy_optimum(cvxpy.Minimize(cvxpy.trace(clean.C @ X)), rows + fixed)


def redundant(rows, clean, random):
    equalities = [row for row in rows if row[1] == "=="]
    for sense in ("==", "==", "<=", ">="):
        shares = random.standard_normal(len(equalities)) * (random.random(len(equalities)) < 0.7)
        A, b = (sum(share * row[part] for share, row in zip(shares, equalities, strict=True)) for part in (0, 2))
        rows = [*rows, (A, sense, b)]
    identity = [(np.eye(len(clean.C)), random.choice(["==", "<="]), clean.X.trace())] * ("trace" in clean.options)
    return [*rows, rows[0], *identity]


def paired(rows, clean, random):
    def pair(A, b):
        multiple = random.choice([1, -1, random.uniform(0.1, 10)])
        return [(A, "<=", b), (multiple * A, ">=" if multiple > 0 else "<=", multiple * b)]

    return [
        row
        for A, sense, b in rows
        for row in (pair(A, b) if sense == "==" and random.random() < 0.6 else [(A, sense, b)])
    ]


def badly_scaled(rows, clean, random):
    factors = 10 ** random.uniform(-6, 6, len(rows))
    return [(factor * A, sense, factor * b) for factor, (A, sense, b) in zip(factors, rows, strict=True)]


SPOILERS = {
    "redundant": [redundant],
    "paired": [paired],
    "scaled": [badly_scaled],
    "all": [redundant, paired, badly_scaled],
}


def check(seed, traces, spoilers, dtype, method):
    random = np.random.default_rng([seed, len(traces), len(spoilers)])
    clean = clean_program(random, traces)
    rows, optimum, sign = clean.rows, clarabel(clean), random.choice([1, -1])
    for spoil in SPOILERS[spoilers]:
        rows = spoil(rows, clean, random)
    A, senses, b = zip(*(rows[at] for at in random.permutation(len(rows))), strict=True)
    C, A, b = (torch.tensor(np.array(part), dtype=dtype) for part in (sign * clean.C, A, b))
    result = ts.solve(ts.SDP(C, A, b, sense=senses, maximize=sign < 0, **clean.options), method=method)

    size = np.linalg.norm(clean.C, 2) * clean.X.trace()
    rounding = (1e-5 if dtype == torch.float32 else 1e-7) * size
    objective, bound, X = sign * result.objective, sign * result.bound, result.solution.to_dense().double().numpy()
    assert result.converged and bound <= optimum + rounding
    assert (objective, bound) == pytest.approx((optimum, optimum), abs=2e-4 * abs(optimum) + rounding)
    assert abs(objective - bound) <= result.gap * max(abs(objective), abs(bound), 1e-2 * size)
    assert (clean.C * X).sum() == pytest.approx(objective, abs=rounding) and np.linalg.eigvalsh(X)[
        0
    ] >= -1e-6 * X.trace()
    for matrix, sense, right in clean.rows:
        excess = {"==": abs, "<=": float, ">=": np.negative}[sense]((matrix * X).sum() - right)
        assert excess <= 1e-3 * np.linalg.norm(matrix) * clean.X.trace() + 1e-300


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["float32", "float64"])
@pytest.mark.parametrize("spoilers", SPOILERS)
@pytest.mark.parametrize("traces", ["given", "implied", "bounded", "unknown"])
@pytest.mark.parametrize("method", ["interior", "low_rank", "entropic", "splitting"])
def test_spoiled_programs_keep_their_optimum(method, traces, spoilers, dtype):
    for seed in range(4):
        check(seed, traces, spoilers, dtype, method)


@pytest.mark.parametrize("trace_bound", [None, 1e4, 1e10])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["float32", "float64"])
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("method", ["interior", "low_rank", "entropic", "splitting"])
def test_a_matrix_inequality_with_paired_equalities(method, seed, dtype, trace_bound):
    """min c·x with Σ x_i F_i ⪰ F₀ and G x = h, each equality twice over as inequalities, as SDPA files hold it."""
    random = np.random.default_rng(seed)
    n, m, k = random.integers(3, 7), random.integers(4, 7), random.integers(1, 4)
    F, x = random.standard_normal((m, n, n)), random.standard_normal(m)
    F, G = F + F.mT, random.standard_normal((k, m)) * (random.random((k, m)) < 0.8)
    G = np.vstack([G, G[:1] + G[-1:]]) if seed % 2 else G
    F0, h, c = np.tensordot(x, F, 1) - np.eye(n), G @ x, F.trace(axis1=1, axis2=2) + random.standard_normal(len(G)) @ G
    variable = cvxpy.Variable(m)
    inequality = sum(variable[i] * F[i] for i in range(m)) - F0 >> 0
    optimum = cvxpy_optimum(cvxpy.Minimize(c @ variable), [inequality, G @ variable == h])

    def with_pairs(matrix, column):
        return torch.tensor(scipy.linalg.block_diag(matrix, np.diag(column), -np.diag(column)), dtype=dtype)

    A = [with_pairs(matrix, column) for matrix, column in zip(F, G.T, strict=True)]
    problem = ts.SDP(with_pairs(F0, h), A, torch.tensor(c, dtype=dtype), maximize=True, trace_bound=trace_bound)
    result = ts.solve(problem, method=method)
    assert result.converged and result.bound >= optimum - 1e-5 * abs(optimum)
    assert (result.objective, result.bound) == pytest.approx((optimum, optimum), rel=2e-4)
    assert G @ result.dual.double().numpy() == pytest.approx(h, abs=1e-4)


def test_multipliers_that_run_off_at_a_saddle_send_the_low_rank_method_past_it():
    """The three equations are nearly dependent, and a factor of rank one almost meets them."""
    C = np.array([[1.8015, -0.9667], [-0.9667, -1.626]])
    A = np.array([[[-4.3207, -0.2349], [-0.2349, 3.5962]], np.diag([0.2641, 0.3546]), np.diag([0.7359, 0.6454])])
    X = np.array([[17.7345, 23.5133], [23.5133, 43.8742]])
    for order in itertools.permutations(range(3)):
        problem = ts.SDP(C, A[[*order]], (A[[*order]] * X).sum((1, 2)))
        for seed in range(4):
            result = ts.solve(problem, method="low_rank", seed=seed)
            assert result.converged and result.bound <= (C * X).sum() + 1e-6
