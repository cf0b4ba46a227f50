"""Marginals held by penalties, against POT and against CVXPY's exponential cones."""

import math

import cvxpy as cp
import numpy as np
import ot
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from scipy.special import kl_div

import torchsdp as ts

PENALTIES = [0.5, 30.0, (0.2, 3.0), (math.inf, 0.7), (0.7, math.inf)]


def instance(m, n, seed=0):
    random = np.random.default_rng(seed)
    return random.random((m, n)), random.random(m), 3 * random.random(n)


def sides(rho):
    return rho if isinstance(rho, tuple) else (rho, rho)


def objective(plan, cost, mu, nu, rho):
    marginals = zip(sides(rho), (plan.sum(1), plan.sum(0)), (mu, nu), strict=True)
    penalty = sum(weight * kl_div(sums, wanted).sum() for weight, sums, wanted in marginals if weight < math.inf)
    return (plan[plan > 0] * cost[plan > 0]).sum() + penalty


def unregularized(cost, mu, nu, rho):
    plan = cp.Variable(cost.shape, nonneg=True)
    total = cp.sum(cp.multiply(np.nan_to_num(cost, posinf=0), plan))
    constraints = [cp.multiply(np.isinf(cost), plan) == 0]
    for weight, sums, wanted in zip(sides(rho), (cp.sum(plan, axis=1), cp.sum(plan, axis=0)), (mu, nu), strict=True):
        if weight == math.inf:
            constraints.append(sums == wanted)
        else:
            total += weight * cp.sum(cp.kl_div(sums, wanted))
    return cp.Problem(cp.Minimize(total), constraints).solve(cp.CLARABEL)


def pot_plan(cost, mu, nu, beta, rho):
    return ot.sinkhorn_unbalanced(mu, nu, cost, 1 / beta, rho, stopThr=1e-15, numItermax=10**5)


@pytest.mark.parametrize("rho", PENALTIES)
@pytest.mark.parametrize("method", ["auto", "sinkhorn"])
@pytest.mark.parametrize("form", [np.asarray, lambda cost: torch.tensor(cost).to_sparse()])
def test_plans_match_pot(rho, method, form):
    cost, mu, nu = instance(9, 14)
    result = ts.solve_transport(form(cost), mu, nu, beta=10, unbalanced=rho, tol=1e-12, method=method)
    expected = pot_plan(cost, mu, nu, 10, rho)
    np.testing.assert_allclose(result.plan.to_dense(), expected, atol=1e-9)
    assert result.cost == pytest.approx((expected * cost).sum())
    assert result.cost + result.penalty == pytest.approx(objective(expected, cost, mu, nu, rho))


@pytest.mark.parametrize("rho", [0.3, (math.inf, 2.0), (2.0, math.inf)])
@pytest.mark.parametrize("on_device", [False, True])
def test_clouds_and_large_kernels_match_pot(rho, on_device, request, threads):
    threads(3)
    if on_device:
        request.getfixturevalue("device_forms")
    x, y = np.random.default_rng(0).random((401, 2)), np.random.default_rng(1).random((353, 2)) + 0.3
    cost, (_, mu, nu) = cdist(x, y, "sqeuclidean"), instance(401, 353)
    expected = pot_plan(cost, mu, nu, 30, rho)
    for form in (cost, ts.PointClouds(x, y)):
        result = ts.solve_transport(form, mu, nu, beta=30, unbalanced=rho, tol=1e-11)
        np.testing.assert_allclose(result.plan.to_dense(), expected, atol=1e-9)


@given(
    st.integers(1, 12),
    st.integers(1, 12),
    st.integers(0, 999),
    st.sampled_from(PENALTIES),
    st.sampled_from([{}, {"accuracy": 1e-3}, {"beta": 3}]),
)
def test_the_bracket_holds_and_the_potentials_prove_it(m, n, seed, rho, goal):
    cost, mu, nu = instance(m, n, seed)
    result = ts.solve_transport(cost, mu, nu, unbalanced=rho, **goal)
    optimum, upper = unregularized(cost, mu, nu, rho), result.cost + result.penalty
    assert result.converged and result.lower_bound - 1e-6 * upper <= optimum <= upper * (1 + 1e-6)
    assert upper == pytest.approx(objective(result.plan.numpy(), cost, mu, nu, rho))
    assert "beta" in goal or upper - result.lower_bound <= goal.get("accuracy", 1e-3 * upper)
    phi, psi = (each.numpy() for each in result.potentials)
    gains = [
        masses @ (own if weight == math.inf else -weight * np.expm1(-own / weight))
        for weight, masses, own in zip(sides(rho), (mu, nu), (phi, psi), strict=True)
    ]
    assert (phi[:, None] + psi <= cost + 1e-12).all() and sum(gains) == pytest.approx(result.lower_bound)


@pytest.mark.parametrize("rho", [1e6, 1e12, math.inf])
def test_a_large_penalty_gives_the_balanced_plan(rho):
    cost, mu, nu = instance(10, 12)
    mu, nu = mu / mu.sum(), nu / nu.sum()
    soft, hard = (ts.solve_transport(cost, mu, nu, beta=20, tol=1e-13, unbalanced=each) for each in (rho, None))
    torch.testing.assert_close(soft.plan, hard.plan, atol=1e-6, rtol=0)
    assert soft.lower_bound == pytest.approx(hard.lower_bound, abs=1e-5) and soft.penalty < 1e-5


def test_far_points_keep_their_mass_and_pay_for_it():
    cost, mu, nu = instance(6, 7)
    result = ts.solve_transport(cost + 1e4, mu, nu, beta=10, unbalanced=1.0)
    assert result.converged and not result.plan.any()
    assert (result.penalty, result.lower_bound) == pytest.approx((mu.sum() + nu.sum(),) * 2)
    cost[0] = cost[:, 0] = 1e4
    plan = ts.solve_transport(cost, mu, nu, beta=10, unbalanced=1.0, tol=1e-12).plan
    np.testing.assert_allclose(plan[1:, 1:], pot_plan(cost[1:, 1:], mu[1:], nu[1:], 10, 1.0), atol=1e-9)


def test_points_without_an_allowed_pair_or_without_mass():
    cost, mu, nu = instance(6, 7)
    cost[0] = cost[:, 2] = math.inf
    result = ts.solve_transport(cost, mu, nu, unbalanced=0.5)
    assert result.lower_bound <= unregularized(cost, mu, nu, 0.5) <= result.cost + result.penalty
    for rho in [(math.inf, 0.5), (0.5, math.inf)]:
        with pytest.warns(ts.ConvergenceWarning, match="infeasible"):
            ts.solve_transport(cost, mu, nu, unbalanced=rho)
    mu[0] = nu[2] = 0
    dense = ts.solve_transport(np.nan_to_num(cost, posinf=0), mu, nu, unbalanced=0.5)
    assert dense.cost + dense.penalty == pytest.approx(
        ts.solve_transport(cost, mu, nu, unbalanced=0.5).lower_bound, 3e-3
    )


@pytest.mark.parametrize("goal", [{"beta": 10, "tol": 1e-12}, {}])
def test_a_batch_equals_its_members_and_is_stored_whole(goal, tmp_path):
    costs, mu = torch.rand(3, 4, 5).double(), torch.rand(3, 4).double()
    ts.save_result(ts.solve_transport(costs, mu, unbalanced=0.4, **goal), tmp_path / "result")
    result = ts.load_result(tmp_path / "result")
    for member in range(3):
        alone = ts.solve_transport(costs[member], mu[member], torch.ones(5).double() / 5, unbalanced=0.4, **goal)
        torch.testing.assert_close(result.plan[member], alone.plan)
        assert result.penalty[member] == pytest.approx(alone.penalty)


@pytest.mark.parametrize("rho", PENALTIES)
def test_with_no_time_the_bracket_holds(rho):
    x, y = np.random.default_rng(0).random((2, 9, 2))
    _, mu, nu = instance(9, 9)
    cost = cdist(x, y, "sqeuclidean")
    with pytest.warns(ts.ConvergenceWarning):
        result = ts.solve_transport(ts.PointClouds(x, y), mu, nu, unbalanced=rho, accuracy=1e-9, time_limit=0)
    assert result.lower_bound <= unregularized(cost, mu, nu, rho) <= result.cost + result.penalty
    assert result.cost + result.penalty == pytest.approx(objective(result.plan.to_dense().numpy(), cost, mu, nu, rho))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"unbalanced": 0}, "unbalanced must be a positive"),
        ({"unbalanced": (1, math.nan)}, "unbalanced must be a positive"),
        ({"unbalanced": (1, 2, 3)}, "a pair"),
        ({"unbalanced": 1, "method": "paper"}, "paper's step"),
        ({"unbalanced": 1, "A_eq": [[1.0]], "b_eq": [1.0]}, "extra constraints"),
    ],
)
def test_bad_input_is_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        ts.solve_transport([[1.0]], **options)


def test_a_tiny_beta_and_penalty_leave_a_finite_bound():
    cost, mu, nu = instance(20, 20)
    result = ts.solve_transport(cost, mu**20, nu**20, beta=0.01, unbalanced=0.01)
    assert result.converged and 0 <= result.lower_bound <= result.cost + result.penalty
