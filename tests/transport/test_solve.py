import math

import numpy as np
import ot
import pytest
import scipy.optimize
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsdp as ts


def instance(m, n, seed=0):
    random = np.random.default_rng(seed)
    return random.random((m, n)), random.dirichlet(np.ones(m)), random.dirichlet(np.ones(n))


def highs(cost, mu, nu, A_eq=(), b_eq=(), A_ub=None, b_ub=None):
    m, n = cost.shape
    rows = np.vstack([np.kron(np.eye(m), np.ones(n)), np.kron(np.ones(m), np.eye(n)), np.reshape(A_eq, (-1, m * n))])
    bounds = [(0, None if allowed else 0) for allowed in np.isfinite(cost).ravel()]
    upper = None if A_ub is None else np.reshape(A_ub, (-1, m * n))
    return scipy.optimize.linprog(
        np.nan_to_num(cost, posinf=0).ravel(), upper, b_ub, rows, np.concatenate([mu, nu, b_eq]), bounds
    ).fun


def assert_marginals(plan, mu, nu, atol=1e-13):
    plan = plan.to_dense().numpy()
    assert plan.min() >= 0
    np.testing.assert_allclose(
        np.concatenate([plan.sum(-1), plan.sum(-2)], -1), np.concatenate([mu, nu], -1), atol=atol, rtol=0
    )


@pytest.mark.parametrize("method", ["auto", "sinkhorn", "paper"])
def test_plans_match_pot(method):
    cost, mu, nu = instance(9, 21)
    result = ts.solve_transport(cost, mu, nu, beta=5, tol=1e-9, method=method, max_steps=10**5)
    assert result.converged and result.marginal_error <= 1e-9
    np.testing.assert_allclose(result.plan, ot.sinkhorn(mu, nu, cost, 0.2, stopThr=1e-14), atol=1e-8)


def test_the_threaded_and_the_device_passes_match_pot(threads, request):
    threads(3)
    cost, mu, nu = instance(701, 503)
    expected = ot.sinkhorn(mu, nu, cost, 1 / 200, stopThr=1e-14)
    compiled = ts.solve_transport(cost, mu, nu, beta=200, tol=1e-11)
    request.getfixturevalue("device_forms")
    portable = ts.solve_transport(cost, mu, nu, beta=200, tol=1e-11)
    for result in (compiled, portable):
        np.testing.assert_allclose(result.plan, expected, atol=1e-10)
    assert compiled.lower_bound == pytest.approx(portable.lower_bound)


@given(
    st.integers(1, 25),
    st.integers(1, 25),
    st.integers(0, 999),
    st.sampled_from([1e-2, 1e-5]),
    st.booleans(),
    st.sampled_from([1e-6, 1, 1e6]),
)
def test_the_accuracy_is_proved(m, n, seed, accuracy, has_zeros, scale):
    cost, mu, nu = instance(m, n, seed)
    if has_zeros:
        mu[1::2], nu[1::3] = 0, 0
    mu, nu = mu / mu.sum(), nu / nu.sum()
    result, optimum = (
        ts.solve_transport((cost - 0.3) * scale, mu, nu, accuracy=accuracy * scale),
        ot.emd2(mu, nu, cost) - 0.3,
    )
    assert result.converged and result.cost - result.lower_bound <= accuracy * scale
    assert result.lower_bound / scale - 1e-12 <= optimum <= result.cost / scale + 1e-12
    assert_marginals(result.plan, mu, nu)
    phi, psi = (potential.numpy() / scale for potential in result.potentials)
    assert (phi[:, None] + psi <= cost - 0.3 + 1e-12).all()
    assert phi @ mu + psi @ nu == pytest.approx(result.lower_bound / scale, abs=1e-10)


def test_a_huge_beta():
    assert ts.solve_transport([[1, 2], [2, 1]], beta=1e4).cost == pytest.approx(1)
    cost, mu, nu = instance(40, 30)
    assert ts.solve_transport(cost, mu, nu, beta=1e6).cost == pytest.approx(ot.emd2(mu, nu, cost), abs=1e-5)


def test_a_huge_offset_in_the_cost_leaves_the_marginals_exact():
    cost, mu, nu = instance(30, 40)
    result = ts.solve_transport(cost + 1e8, mu, nu, beta=100)
    assert_marginals(result.plan, mu, nu)
    assert result.lower_bound <= 1e8 + ot.emd2(mu, nu, cost) <= result.cost <= result.lower_bound + 0.05
    far = ts.PointClouds(torch.rand(30, 2).double(), torch.rand(40, 2).double() + 1e4)
    assert_marginals(ts.solve_transport(far, mu, nu, beta=10, tol=1e-4).plan, mu, nu, 1e-11)


def test_point_masses_in_float32():
    result = ts.solve_transport(torch.rand(4, 4), torch.tensor([0.0, 1, 0, 0]), torch.tensor([1.0, 0, 0, 0]), beta=10)
    assert result.plan.dtype == torch.float32 and result.plan.nonzero().tolist() == [[1, 0]] and result.plan[1, 0] == 1


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_marginals_that_span_hundreds_of_decades(dtype):
    cost, (mu, nu) = torch.rand(625, 625, dtype=dtype), (1000 * torch.rand(2, 625, dtype=dtype)).softmax(1)
    result = ts.solve_transport(cost, mu, nu, beta=100)
    assert result.converged
    assert_marginals(result.plan, mu, nu, 1e-6)


def test_masses():
    cost, mu, nu = instance(3, 4)
    assert ts.solve_transport(cost, mu, nu * (1 + 1e-7), beta=5).converged
    five, one = (ts.solve_transport(cost, mass * mu, mass * nu, beta=5) for mass in (5, 1))
    assert (five.plan.sum(), five.cost, five.lower_bound) == pytest.approx((5, 5 * one.cost, 5 * one.lower_bound))
    with pytest.raises(ValueError, match=r"mass 1 .* mass 2"):
        ts.solve_transport(cost, mu, 2 * nu, beta=5)


@pytest.mark.parametrize("kind", ["dense", "forbidden", "sparse"])
def test_a_batch_broadcasts_and_equals_its_members(kind):
    cost, mu, nu = torch.rand(3, 4, 5).double(), torch.ones(4) / 4, (torch.rand(3, 5).double() / 3).softmax(1)
    if kind == "forbidden":
        cost[1, 0, 0] = math.inf
    result = ts.solve_transport(cost.to_sparse() if kind == "sparse" else cost, mu, nu, beta=20, tol=1e-10)
    assert result.plan.is_sparse == (kind == "sparse")
    for member in range(3):
        alone = ts.solve_transport(cost[member], mu, nu[member], beta=20, tol=1e-10)
        torch.testing.assert_close(result.plan.to_dense()[member], alone.plan)
        assert (result.cost[member], result.lower_bound[member]) == pytest.approx((alone.cost, alone.lower_bound))


def test_three_steps_at_a_large_beta_say_so_and_still_bracket():
    cost, mu, nu = instance(30, 30)
    with pytest.warns(ts.ConvergenceWarning, match="max_steps"):
        result = ts.solve_transport(cost, mu, nu, beta=1e4, max_steps=3)
    assert not result.converged and result.lower_bound <= ot.emd2(mu, nu, cost) <= result.cost
    assert_marginals(result.plan, mu, nu)


@pytest.mark.parametrize("seed", range(4))
def test_absent_pairs_are_forbidden(seed):
    cost, mu, nu = instance(20, 25, seed)
    allowed = (np.random.default_rng(seed).random(cost.shape) < 0.1) | (ot.emd(mu, nu, 1 - cost) > 0)
    optimum = highs(np.where(allowed, cost, np.inf), mu, nu)
    for form in (scipy.sparse.csr_array(cost * allowed), np.where(allowed, cost, np.inf)):
        result = ts.solve_transport(form, mu, nu, accuracy=1e-3)
        assert result.converged and not result.plan.to_dense().numpy()[~allowed].any()
        assert result.cost - 1e-3 <= result.lower_bound <= optimum + 1e-9 <= result.cost + 2e-9
        assert_marginals(result.plan, mu, nu, 1e-10)


def test_a_support_that_forces_zeros_or_cannot_carry_the_mass():
    triangular = torch.ones(4, 4).triu().double().to_sparse()
    torch.testing.assert_close(
        ts.solve_transport(triangular, beta=1).plan.to_dense(), torch.eye(4).double() / 4, atol=1e-9, rtol=0
    )
    with pytest.warns(ts.ConvergenceWarning, match="infeasible"):
        assert ts.solve_transport(torch.eye(2).to_sparse(), [0.5, 0.5], [0.4, 0.6], beta=1).status == "infeasible"


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean", "cityblock"])
def test_point_clouds_match_their_dense_cost(metric):
    x, y = torch.rand(700, 3).double() + 1e4, torch.rand(500, 3).double() + 1e4
    cost = scipy.spatial.distance.cdist(x, y, metric)
    tiled, dense = (
        ts.solve_transport(form, beta=20, tol=1e-10) for form in (ts.PointClouds(x, y, metric=metric), cost)
    )
    torch.testing.assert_close(tiled.plan.to_dense(), dense.plan, atol=1e-10, rtol=0)
    torch.testing.assert_close(tiled.plan.apply(y), dense.plan @ y)
    torch.testing.assert_close(tiled.plan.apply(x, transpose=True), dense.plan.T @ x)
    assert (tiled.cost, tiled.lower_bound) == pytest.approx((dense.cost, dense.lower_bound))


@pytest.mark.parametrize("seed", range(6))
def test_extra_constraints_match_highs(seed):
    cost, mu, nu = instance(8, 11, seed)
    A = np.random.default_rng(seed).standard_normal((5, 8, 11)) * np.array([1, 100, 1, 0.01, 1])[:, None, None]
    b = (A * np.outer(mu, nu)).sum((1, 2)) + np.array([0, 0, 0, 0, 10])
    extra = {"A_eq": A[:2], "b_eq": b[:2], "A_ub": A[2:], "b_ub": b[2:]}
    optimum = highs(cost, mu, nu, **extra)
    if seed % 2:
        cost, extra["A_eq"] = torch.from_numpy(cost).to_sparse(), scipy.sparse.csr_array(A[:2].reshape(2, -1))
    result = ts.solve_transport(cost, mu, nu, accuracy=1e-4, tol=1e-8, **extra)
    assert result.converged and result.lower_bound <= optimum + 1e-9 and result.cost == pytest.approx(optimum, abs=1e-4)
    excess = (A * result.plan.to_dense().numpy()).sum((1, 2)) - b
    np.testing.assert_allclose(result.residuals, [*excess[:2], *excess[2:].clip(0)], atol=1e-10)
    assert result.residuals.abs().max() < 1e-5 and result.multipliers[-1] == 0


def test_extra_constraints_under_inference_mode():
    with torch.inference_mode():
        cost = torch.rand(4, 5).double()
        assert ts.solve_transport(cost, beta=5, A_eq=cost.square(), b_eq=cost.square().mean()).converged


def test_the_papers_rule_handles_extra_constraints():
    cost, mu, nu = instance(4, 5)
    options = {"beta": 3, "tol": 1e-6, "A_ub": -cost, "b_ub": -(cost * np.outer(mu, nu)).sum()}
    paper, auto = (
        ts.solve_transport(cost, mu, nu, method=method, max_steps=10**5, **options) for method in ("paper", "auto")
    )
    assert auto.multipliers < 0
    torch.testing.assert_close(paper.plan, auto.plan, atol=1e-4, rtol=0)


@pytest.mark.parametrize("shortfall", [0.5, 1e-3])
@pytest.mark.parametrize("goal", [{"beta": 10}, {"accuracy": 1e-3}])
def test_infeasible_constraints_say_so(shortfall, goal):
    (cost, mu, nu), other = instance(6, 7), instance(6, 7, 1)[0]
    with pytest.warns(ts.ConvergenceWarning, match="infeasible"):
        result = ts.solve_transport(cost, mu, nu, A_ub=other, b_ub=ot.emd2(mu, nu, other) - shortfall, **goal)
    assert result.status == "infeasible" and result.residuals[0] >= shortfall - 1e-9


@pytest.mark.parametrize(
    ("arguments", "options", "cause"),
    [
        (([1.0, 2.0],), {}, "shape"),
        (([[math.nan]],), {}, "NaN"),
        (([[1.0, 2.0]], None, [1.0]), {}, "2 entries"),
        (([[1.0, 2.0]], None, [2.0, -1.0]), {}, "non-negative"),
        (([[1.0]], [0.0]), {}, "no mass"),
        ((torch.ones(2, 1, 1), torch.ones(3, 1)), {}, "broadcast"),
        (([[1.0]],), {"beta": 1, "accuracy": 1}, "not both"),
        (([[1.0]],), {"method": "simplex"}, "method"),
        (([[1.0]],), {"A_eq": [[1.0]]}, "together"),
    ],
)
def test_bad_input_is_named(arguments, options, cause):
    with pytest.raises(ValueError, match=cause):
        ts.solve_transport(*arguments, **options)


def test_many_extra_equalities_reach_a_tight_accuracy():
    random = np.random.default_rng(0)
    cost, mu, nu = instance(25, 25)
    A = random.standard_normal((80, 625)) * (random.random((80, 625)) < 0.02)
    b = A @ (0.9 * ot.emd(mu, nu, random.random((25, 25))) + 0.1 * np.outer(mu, nu)).ravel()
    marginals = np.vstack([np.kron(np.eye(25), np.ones(25)), np.kron(np.ones(25), np.eye(25))])
    optimum = scipy.optimize.linprog(cost.ravel(), A_eq=np.vstack([marginals, A]), b_eq=np.r_[mu, nu, b]).fun
    result = ts.solve_transport(cost, mu, nu, accuracy=1e-4, A_eq=A, b_eq=b, max_steps=800)
    assert result.lower_bound <= optimum and result.cost == pytest.approx(optimum, abs=1e-4)
