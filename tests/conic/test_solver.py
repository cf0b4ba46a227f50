import cvxpy as cp
import models
import numpy as np
import pytest
import scipy.linalg

import torchsdp as ts
from tests.helpers import random_adjacency, run_python
from torchsdp.conic import plan

pytestmark = pytest.mark.filterwarnings("error:Solution may be inaccurate")


@pytest.fixture(params=["primal", "dual", "clarabel"])
def method(request, monkeypatch):
    """The interior method on each form, and Clarabel."""
    monkeypatch.setattr(plan, "prefers_dual", lambda *_: request.param == "dual")
    return "clarabel" if request.param == "clarabel" else "interior"


def duals(problem):
    return np.concatenate([np.ravel(part) for each in problem.constraints for part in [each.dual_value]] or [[]])


@pytest.mark.parametrize("build", models.SMALL)
def test_small_models_agree_with_clarabel_in_either_form(build, method):
    ours, theirs = (build(np.random.default_rng(1), 9) for _ in range(2))
    assert ours.solve(solver=ts.CvxpySolver(method=method)) == pytest.approx(theirs.solve(solver="CLARABEL"), rel=1e-6)
    assert ours.status == "optimal" and ours.solution.opt_val == pytest.approx(ours.value, rel=1e-6)
    assert all(np.max(each.violation()) < 1e-6 for each in ours.constraints)
    if build in (models.nearest_correlation, models.portfolio, models.discrimination):
        np.testing.assert_allclose(duals(ours), duals(theirs), atol=2e-3)  # these are unique


def random_model(seed):
    """Bounded or not and feasible or not, by chance, with every kind of cone and variable."""
    random = np.random.default_rng(seed)
    X, cones = models.semidefinite(3, ["PSD", "symmetric", "plain"][seed % 3])
    x, y = cp.Variable(3), cp.Variable(2, nonneg=True)

    def scalar():
        shares = random.integers(-2, 3, 14) * (random.random(14) < 0.4)
        return cp.sum(cp.multiply(shares[:9].reshape(3, 3), X)) + shares[9:12] @ x + shares[12:] @ y + random.normal()

    options = [
        scalar() == 0,
        scalar() == 0,
        scalar() <= 0,
        cp.norm(x) <= scalar(),
        cp.trace(X) <= 3,
        y <= 2,
        cp.abs(x) <= 4,
    ]
    options += [cp.bmat([[scalar(), x[0]], [x[0], scalar()]]) >> 0, cp.norm(X, "fro") <= 5]
    return cp.Problem(cp.Minimize(scalar()), cones + [each for each in options if random.random() < 0.75])


@pytest.mark.parametrize("seed", range(30))
def test_random_models_end_as_with_clarabel(seed, method):
    ours, theirs = random_model(seed), random_model(seed)
    is_feasible = (
        cp.Problem(cp.Minimize(0), theirs.constraints).solve(solver="CLARABEL") == 0
    )  # else it may say unbounded
    value = theirs.solve(solver="CLARABEL") if is_feasible else np.inf
    assert ours.solve(solver=ts.CvxpySolver(method=method)) == pytest.approx(value, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("style", ["PSD", "symmetric", "plain"])
def test_a_semidefinite_variable_reaches_the_fast_methods(style):
    graph = random_adjacency(150, 0.15)
    cut, theta = (build(graph.numpy(), style) for build in (models.max_cut, models.theta))
    assert cut.solve(solver=ts.CvxpySolver(tol=1e-4)) == pytest.approx(ts.solve_maxcut(graph).upper_bound, rel=2e-4)
    assert theta.solve(solver=ts.CvxpySolver(), tol=1e-4) == pytest.approx(
        ts.solve(ts.lovasz_theta(graph)).bound, rel=2e-4
    )
    assert [each.solver_stats.extra_stats.method for each in (cut, theta)] == ["maxcut", "low_rank"]
    X = cut.variables()[0].value
    assert np.linalg.eigvalsh(X + X.T)[0] > -1e-9 and np.allclose(X.diagonal(), 1)
    assert cut.constraints[-1].dual_value.sum() == pytest.approx(cut.value, rel=1e-4)


def test_a_matrix_inequality_and_a_hermitian_variable_give_few_constraints():
    problem = models.largest_eigenvalue(np.random.default_rng(0), 20)
    problem.solve(solver=ts.CvxpySolver(method="interior"))
    assert len(problem.solver_stats.extra_stats.dual) == 6
    X = cp.Variable((20, 20), hermitian=True)
    problem = cp.Problem(
        cp.Maximize(cp.real(cp.trace((rho := models.state(np.random.default_rng(0), 20)) @ X))),
        [X >> 0, cp.trace(X) == 1],
    )
    assert problem.solve(solver=ts.CvxpySolver(method="interior")) == pytest.approx(
        np.linalg.eigvalsh(rho)[-1], rel=1e-7
    )
    assert len(problem.solver_stats.extra_stats.dual) == 1


def test_the_complex_closed_forms(method):
    rho, sigma = (models.state(np.random.default_rng(seed), 4) for seed in range(2))
    effect, Z, X = (
        cp.Variable((4, 4), hermitian=True),
        cp.Variable((4, 4), complex=True),
        cp.Variable((7, 7), hermitian=True),
    )
    turns = np.roll(np.eye(7), 1, 1) * np.exp(2j / 7)
    for objective, constraints, value in (
        (
            (1 + cp.trace((rho - sigma) @ effect)) / 2,
            [effect >> 0, effect << np.eye(4)],
            0.5 + np.linalg.norm(rho - sigma, "nuc") / 4,
        ),
        (
            cp.trace(Z),
            [cp.bmat([[rho, Z], [Z.H, sigma]]) >> 0],
            np.linalg.norm(scipy.linalg.sqrtm(rho) @ scipy.linalg.sqrtm(sigma), "nuc"),
        ),
        (cp.trace(turns @ X), [X >> 0, cp.diag(X) == 1], 7 * np.cos(2 / 7)),
    ):
        assert cp.Problem(cp.Maximize(cp.real(objective)), constraints).solve(
            solver=ts.CvxpySolver(method=method)
        ) == pytest.approx(value, rel=1e-6)


def test_certificates_and_models_that_are_both_infeasible_and_unbounded(method):
    X, x = cp.Variable((2, 2), symmetric=True), cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [X >> 0, cp.diag(X) == 1, X[0, 1] >= 2])
    assert (
        problem.solve(solver=ts.CvxpySolver(method=method)) == np.inf
        and problem.status == "infeasible"
        and X.value is None
    )
    if tuple(map(int, cp.__version__.split(".")[:2])) >= (1, 9):  # earlier ones drop every solver's certificate
        S, diagonal, corner = (each.dual_value for each in problem.constraints)
        np.testing.assert_allclose(S, np.diag(diagonal) - corner * (1 - np.eye(2)) / 2, atol=1e-8)
        assert np.linalg.eigvalsh(S)[0] > -1e-8 and diagonal.sum() < 2 * corner
    assert cp.Problem(cp.Minimize(x), [X >> 0]).solve(solver=ts.CvxpySolver(method=method)) == -np.inf


def test_models_with_no_cone_no_cost_or_an_infinite_limit(method):
    x, P = cp.Variable(2), cp.Variable((2, 2), symmetric=True)
    assert cp.Problem(cp.Minimize(x[0] + 3), [x == [1, 2]]).solve(
        solver=ts.CvxpySolver(method=method)
    ) == pytest.approx(4)
    assert cp.Problem(cp.Maximize(x[0] - x[1]), [x <= np.array([1, np.inf]), x >= 0]).solve(
        solver=ts.CvxpySolver(method=method)
    ) == pytest.approx(1)
    cp.Problem(cp.Minimize(cp.norm(x - 1) + 1e12)).solve(solver=ts.CvxpySolver(method=method))
    np.testing.assert_allclose(x.value, 1, atol=1e-6)
    A = np.array([[-1.0, 9], [0, -1]])
    cp.Problem(cp.Minimize(0), [P >> np.eye(2), A.T @ P + P @ A << -np.eye(2)]).solve(
        solver=ts.CvxpySolver(method=method)
    )
    assert np.linalg.eigvalsh(A.T @ P.value + P.value @ A)[-1] < -1 + 1e-6


def test_bounds_on_a_variable_hold_in_every_solve():
    x, weights = cp.Variable(3, bounds=[np.array([-1, 0, -np.inf]), 2]), cp.Parameter(3)
    problem, solver = cp.Problem(cp.Minimize(weights @ x), [cp.sum(x) >= -5]), ts.CvxpySolver()
    for weights.value, point in (([1, -1, -1], [-1, 2, 2]), ([2, 3, 1], [-1, 0, -4])):
        problem.solve(solver=solver)
        np.testing.assert_allclose(x.value, point, atol=1e-6)
    assert problem.constraints[0].dual_value == pytest.approx(1, abs=1e-6)


def test_options_statistics_and_warm_starts(capfd):
    graph, weight = random_adjacency(100, 0.1).numpy(), cp.Parameter(value=1.0)
    base, solver = models.theta(graph, "PSD"), ts.CvxpySolver(tol=1e-4, device="cpu")
    problem = cp.Problem(cp.Maximize(base.objective.expr + weight * base.variables()[0][0, 0]), base.constraints)
    problem.solve(solver=solver, method="low_rank", verbose=True)
    cold = problem.solver_stats
    assert (cold.solver_name, cold.extra_stats.method, cold.num_iters) == (
        "TORCHSDP",
        "low_rank",
        cold.extra_stats.steps,
    )
    assert cold.solve_time >= cold.extra_stats.seconds > 0 and "primal form" in capfd.readouterr().err
    weight.value = 1.01
    problem.solve(solver=solver, method="low_rank", warm_start=True)
    assert problem.solver_stats.num_iters < cold.num_iters
    problem.solve(solver=solver, method="low_rank", warm_start=False)
    assert problem.solver_stats.num_iters > 0.8 * cold.num_iters
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=ts.CvxpySolver(method="interior"), time_limit=0)
    assert problem.status == "user_limit" and problem.solver_stats.extra_stats.method == "interior"
    with pytest.raises(ValueError, match="no option 'alpha'; it takes tol"):
        problem.solve(solver=solver, alpha=1.5)
    with pytest.raises(cp.SolverError, match="fix a positive diagonal"):
        problem.solve(solver=solver, method="maxcut")
    with pytest.raises(ValueError, match="goes with solver"):
        problem.solve(solver="SCS", method="interior")


def test_the_package_works_without_cvxpy():
    code = "import sys; sys.modules['cvxpy'] = None\nfrom torchsdp import *\nprint('loaded'); CvxpySolver()"
    run = run_python("-c", code, check=False)
    assert run.stdout.strip() == "loaded" and 'pip install "torchsdp[cvxpy]"' in run.stderr
