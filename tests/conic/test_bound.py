"""The bound that is proved on a model as it was given."""

import cvxpy as cp
import field_models
import numpy as np
import pytest

import torchsdp as ts
from torchsdp.conic.bound import proved_bound
from torchsdp.conic.model import ModelPoint
from torchsdp.conic.ranges import implied_ranges
from torchsdp.conic.solve import ModelOptions, solve_model
from torchsdp.cvxpy import model_of


def sparse_components(size):
    S = np.cov(np.random.default_rng(0).normal(size=(size, 2 * size)))
    X = cp.Variable((size, size), PSD=True)
    return cp.Problem(cp.Maximize(cp.trace(S @ X) - 0.1 * cp.sum(cp.abs(X))), [cp.trace(X) == 1])


def in_a_ball(size):
    C = np.random.default_rng(0).normal(size=(size, size))
    X = cp.Variable((size, size), symmetric=True)
    return cp.Problem(cp.Minimize(cp.trace(C @ X)), [X >> -np.eye(size), cp.norm(X, "fro") <= 3])


BOUNDED = [
    (field_models.kmeans, 12),
    (field_models.theta_plus, 10),
    (field_models.e_optimal, 5),
    (field_models.nearest_correlation, 8),
    (field_models.tomography, 3),
    (field_models.lyapunov, 5),
    (field_models.completion, 6),
    (sparse_components, 8),
    (in_a_ball, 5),
]


def solved(build, size):
    model = model_of(build(size).get_problem_data(ts.CvxpySolver())[0]).model
    verdict = solve_model(model, ModelOptions(method="clarabel", tol=1e-7)).verdict
    return model, verdict.answer.proposal, verdict.objective


@pytest.mark.parametrize("method", [None, "splitting"])
@pytest.mark.parametrize("build, size", BOUNDED)
def test_a_converged_run_has_a_close_bound(build, size, method):
    optimum = solved(build, size)[2]
    problem = build(size)
    problem.solve(solver=ts.CvxpySolver(method=method, tol=1e-5))
    result = problem.solver_stats.extra_stats
    assert -1e-7 <= (optimum - result.bound) / abs(optimum) <= 1e-3


@pytest.mark.parametrize("build, size", BOUNDED)
def test_the_bound_holds_for_any_multipliers_and_any_claimed_objective(build, size):
    model, point, optimum = solved(build, size)
    random = np.random.default_rng(0)
    for noise in np.repeat([1e-6, 1e-4, 1e-2, 1.0], 5):
        x, y = (each + noise * np.abs(each).max() * random.normal(size=len(each)) for each in (point.x, point.y))
        claimed = optimum + abs(optimum) * random.choice([1e-3, 1.0, 100.0])
        assert -np.inf < proved_bound(model, ModelPoint(x, y), claimed) <= optimum + 1e-7 * abs(optimum)
    # Larger multipliers raise −b·y, which a wrong proof would believe.
    assert proved_bound(model, ModelPoint(point.x, 1.01 * point.y), optimum + 1) <= optimum + 1e-7 * abs(optimum)


@pytest.mark.parametrize("build, size", BOUNDED)
def test_the_ranges_hold_the_solution(build, size):
    model, point, optimum = solved(build, size)
    low, high = implied_ranges(model, optimum + 1e-6)
    assert (low - 1e-6 <= point.x).all() and (point.x <= high + 1e-6).all()


def test_nothing_is_claimed_where_a_variable_can_run_off():
    X = cp.Variable((3, 3), PSD=True)
    problem = cp.Problem(cp.Minimize(X[0, 0]), [X[0, 1] == 1, X[1, 1] <= 4])
    assert problem.solve(solver=ts.CvxpySolver(method="splitting")) == pytest.approx(0.25, rel=1e-3)
    assert problem.solver_stats.extra_stats.bound == -np.inf
