"""The splitting method's linear systems, and its runs on CVXPY models."""

import cvxpy as cp
import field_models
import numpy as np
import pytest
import torch
from scipy import sparse

import torchsdp as ts
from torchsdp.methods.splitting.cones import NonnegativeProjector, ZeroProjector
from torchsdp.methods.splitting.linear_system import Inversion, LinearSystem
from torchsdp.methods.splitting.problem import SplitProblem
from torchsdp.methods.splitting.settings import SETTINGS

pytestmark = pytest.mark.filterwarnings("error:Solution may be inaccurate")
SIZE = 1500


def scattered(rows, length, random):
    index = np.repeat(np.arange(rows), length), random.integers(SIZE, size=rows * length)
    return sparse.csr_array((random.normal(size=rows * length), index), shape=(rows, SIZE))


def chain(_):
    return sparse.eye_array(SIZE - 1, SIZE) - 2 * sparse.eye_array(SIZE - 1, SIZE, k=1)


STRUCTURES = {
    "diagonal": (lambda random: scattered(5, 300, random), Inversion.BLOCKS),
    "pairs": (lambda random: sparse.vstack([chain(random).tocsr()[::2], scattered(5, 300, random)]), Inversion.BLOCKS),
    "chain": (lambda random: sparse.vstack([chain(random), scattered(3, 500, random)]), Inversion.SPARSE),
    "expander": (lambda random: scattered(3000, 12, random), Inversion.DENSE),
    "too large": (lambda random: scattered(3000, 12, random), Inversion.ITERATIVE),
}


@pytest.mark.parametrize("name", STRUCTURES)
def test_each_structure_gets_its_own_solver_which_is_right_for_any_penalties(name, tune):
    random = np.random.default_rng(0)
    build, inversion = STRUCTURES[name]
    if inversion is Inversion.ITERATIVE:
        tune(SETTINGS, max_dense_order=100, cg_tol=1e-9)
    A = sparse.vstack([build(random), sparse.eye_array(SIZE)], format="csr")
    P = sparse.diags_array(random.random(SIZE), format="csr")
    rows = A.shape[0]
    cones = ZeroProjector(0), NonnegativeProjector(rows)
    problem = SplitProblem(P=P, c=np.zeros(SIZE), A=A, b=np.zeros(rows), cones=cones, device=torch.device("cpu"))
    system = LinearSystem(problem)
    assert system.inversion is inversion
    for _ in range(2):
        penalties = 10 ** random.uniform(-1, 1, rows)
        x = random.normal(size=SIZE)
        matrix = P + A.T @ sparse.diags_array(penalties) @ A
        solve = system.factor(penalties)
        # The solver has a ridge, whose error the next step's correction takes out.
        found = solve(torch.from_numpy(matrix @ x)).numpy()
        found += solve(torch.from_numpy(matrix @ (x - found))).numpy()
        np.testing.assert_allclose(found, x, atol=1e-6)


SMALL = {
    "kmeans": 20,
    "theta_plus": 15,
    "communities": 40,
    "nearest_correlation": 12,
    "robust_pca": 8,
    "graphical_lasso": 6,
    "diamond_norm": 2,
    "tomography": 4,
    "max_entropy": 4,
    "sos_quartic": 3,
    "npa": 2,
    "lyapunov": 6,
    "e_optimal": 5,
    "markowitz": 40,
}


def violation(problem):
    return max((float(np.max(each.violation())) for each in problem.constraints), default=0.0)


@pytest.mark.parametrize("form", ["compiled", "portable"])
@pytest.mark.parametrize("name", SMALL)
def test_models_of_every_field_agree_with_clarabel(name, form, request):
    if form == "portable":
        request.getfixturevalue("device_forms")
    problem = getattr(field_models, name)(SMALL[name])
    expected = problem.solve(solver="CLARABEL", tol_gap_rel=1e-7, tol_gap_abs=1e-8, tol_feas=1e-7)
    assert problem.solve(solver=ts.CvxpySolver(method="splitting", tol=1e-5)) == pytest.approx(expected, rel=5e-5)
    assert problem.status == "optimal" and violation(problem) < 1e-4


@pytest.mark.parametrize("name", ["kmeans", "theta_plus", "nearest_correlation", "graphical_lasso", "diamond_norm"])
def test_high_rank_models_go_to_splitting_and_reach_their_known_values(name):
    if name == "nearest_correlation" and cp.__version__ == "1.6.0":
        pytest.skip("this CVXPY overflows an index on the model, whatever the solver")
    build = getattr(field_models, name)
    size, optimum = field_models.KNOWN[build]
    problem = build(size)
    assert problem.solve(solver=ts.CvxpySolver(tol=1e-4)) == pytest.approx(optimum, rel=2e-4)
    assert problem.solver_stats.extra_stats.method == "splitting" and violation(problem) < 1e-3


def test_a_model_on_which_splitting_crawls_goes_on_to_the_interior_method(capfd):
    problem = field_models.lyapunov_unstable(30)
    problem.solve(solver=ts.CvxpySolver(tol=1e-4), verbose=True)
    assert problem.status == "infeasible" and problem.solver_stats.extra_stats.method == "interior"
    assert "splitting ended stalled" in capfd.readouterr().err


def test_certificates():
    X = cp.Variable((8, 8), PSD=True)
    solver = ts.CvxpySolver(method="splitting")
    assert cp.Problem(cp.Minimize(cp.trace(X)), [cp.diag(X) == 1, X <= 1, X[0, 1] <= -1.5]).solve(solver) == np.inf
    x = cp.Variable(3)
    assert cp.Problem(cp.Minimize(cp.sum(x)), [cp.exp(x) <= 1, cp.sum(x) >= 1]).solve(solver) == np.inf


@pytest.mark.parametrize("size", range(4, 11))
def test_an_unbounded_model_whose_points_run_off_before_one_is_feasible(size):
    X = cp.Variable((size, size), PSD=True)
    problem = cp.Problem(cp.Maximize(X[0, 1]), [X >= 0, X[2, 2] == 1])
    assert problem.solve(ts.CvxpySolver(method="splitting", max_steps=1000)) == np.inf


def test_a_warm_start_saves_steps():
    base = field_models.communities(60)
    weight = cp.Parameter(value=0.0)
    problem = cp.Problem(cp.Maximize(base.objective.expr + weight * base.variables()[0][0, 1]), base.constraints)
    solver = ts.CvxpySolver(method="splitting")
    problem.solve(solver)
    weight.value = 1e-5
    warm_value = problem.solve(solver, warm_start=True)
    warm_steps = problem.solver_stats.num_iters
    assert problem.solve(solver, warm_start=False) == pytest.approx(warm_value, rel=2e-4)
    assert warm_steps < 0.7 * problem.solver_stats.num_iters
