"""Whatever goes wrong between the model and a method, the user gets no false claim, and is told why."""

import ast
import dataclasses
import os
import signal
import types
import warnings
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import models
import numpy as np
import pytest
import scipy.sparse

import torchsdp as ts
from tests.helpers import ROOT, random_adjacency
from torchsdp.conic import plan
from torchsdp.conic.lowering import DualForm, PrimalForm
from torchsdp.conic.methods import clarabel_cost
from torchsdp.conic.methods.clarabel import Clarabel
from torchsdp.conic.reductions.base import Form
from torchsdp.runtime.budget import Budget

C = np.array([[1.0, 2, 0], [2, -1, 1], [0, 1, 3]])
LEAST = np.linalg.eigvalsh(C)[0]


def least_eigenvalue():
    X = cp.Variable((3, 3), PSD=True)
    return cp.Problem(cp.Minimize(cp.trace(C @ X)), [cp.trace(X) == 1, X[0, 0] <= 5])


def assert_refused(problem, **options):
    with pytest.warns(ts.ConvergenceWarning, match="found (at best|neither)"), pytest.raises(cp.SolverError):
        problem.solve(solver=ts.CvxpySolver(**options))


def spoil(monkeypatch, owner, name, change):
    real = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments: change(real(*arguments)))


SLIPS = {
    "x": lambda point: dataclasses.replace(point, x=1.05 * point.x),
    "one entry": lambda point: dataclasses.replace(point, x=point.x + 0.05 * (np.arange(len(point.x)) == 1)),
    "y": lambda point: dataclasses.replace(point, y=-point.y),
    "order": lambda point: dataclasses.replace(point, y=np.roll(point.y, 1)),
    "nan": lambda point: dataclasses.replace(point, y=point.y * np.nan),
}


@pytest.mark.parametrize("slip", SLIPS)
def test_a_slip_in_both_inverses_of_lowering_is_refused_and_clarabel_takes_over(slip, monkeypatch):
    for form in (PrimalForm, DualForm):
        spoil(monkeypatch, form, "restore", SLIPS[slip])
    assert_refused(least_eigenvalue(), method="interior")
    monkeypatch.setattr(plan, "_fixes_only_a_diagonal", lambda _: True)  # This puts our methods first.
    problem = least_eigenvalue()
    assert problem.solve(solver=ts.CvxpySolver()) == pytest.approx(LEAST)
    assert (problem.status, problem.solver_stats.extra_stats.method) == ("optimal", "clarabel")


def test_a_slip_in_one_inverse_moves_on_to_the_other_form(monkeypatch, capfd):
    spoil(monkeypatch, PrimalForm, "restore", SLIPS["one entry"])
    problem = least_eigenvalue()
    problem.solve(solver=ts.CvxpySolver(method="interior"), verbose=True)
    said = capfd.readouterr().err
    assert problem.value == pytest.approx(LEAST) and said.index("primal form") < said.index("dual form")


@pytest.mark.parametrize("slip", SLIPS)
def test_a_slip_that_every_route_shares_is_refused(slip, monkeypatch):
    spoil(monkeypatch, Form, "restore", lambda each: SLIPS[slip](each) if hasattr(each, "dual_x") else each)
    assert_refused(least_eigenvalue())


def other_vertex(solution):
    """Feasible, but not optimal."""
    return {"x": np.eye(len(solution.x))[0]}


LIES = {
    "not optimal": ("Solved", other_vertex),
    "not feasible": ("Solved", lambda solution: {"x": 1.1 * np.array(solution.x)}),
    "no multipliers": ("Solved", lambda solution: {"z": np.zeros(len(solution.z))}),
    "infeasible": ("PrimalInfeasible", lambda solution: {"z": -np.array(solution.z)}),
    "unbounded": ("DualInfeasible", lambda solution: {}),
}


@pytest.mark.parametrize("lie", LIES)
def test_a_false_claim_of_clarabel_does_not_reach_the_user(lie, monkeypatch):
    def lying(solution):
        fields = {"x": solution.x, "z": solution.z, "iterations": 1, "status": LIES[lie][0]}
        return types.SimpleNamespace(**fields | LIES[lie][1](solution))

    spoil(monkeypatch, Clarabel, "_solve", lying)
    assert_refused(least_eigenvalue(), method="clarabel")
    problem = least_eigenvalue()
    assert problem.solve(solver=ts.CvxpySolver()) == pytest.approx(LEAST)
    assert (problem.status, problem.solver_stats.extra_stats.method) == ("optimal", "interior")


def test_a_panic_in_clarabel_moves_on(monkeypatch):
    def panic(*_):
        raise type("PanicException", (BaseException,), {})

    monkeypatch.setattr("clarabel.DefaultSolver", panic)
    assert least_eigenvalue().solve(solver=ts.CvxpySolver()) == pytest.approx(LEAST)


def test_a_model_that_is_unbounded_or_feasible_only_in_the_limit_is_not_optimal():
    x, X = cp.Variable(), cp.Variable((2, 2), PSD=True)
    assert_refused(cp.Problem(cp.Maximize(cp.log(x))))
    problem = cp.Problem(cp.Minimize(0), [X[0, 0] == 0, X[0, 1] == 1])
    with pytest.warns(UserWarning, match="inaccurate") as caught:
        problem.solve(solver=ts.CvxpySolver())
    assert problem.status == "optimal_inaccurate" and "only in the limit" in str(caught[0].message)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("method", ["clarabel", "interior", "low_rank", "splitting"])
def test_a_run_that_is_cut_short_says_if_no_point_was_near_feasible(method):
    problem = models.theta(random_adjacency(20, 0.2).numpy(), "PSD")
    problem = cp.Problem(problem.objective, [*problem.constraints, problem.variables()[0] >= 0])
    with pytest.warns(UserWarning, match="inaccurate") as caught:
        problem.solve(solver=ts.CvxpySolver(method=method), max_iters=1)
    violation = max(float(np.max(each.violation())) for each in problem.constraints)
    assert problem.status == "user_limit" and problem.solver_stats.num_iters == 1
    assert violation > 1e-3 and "before any point was near feasible" in str(caught[0].message)


def test_clarabel_keeps_the_time_limit_and_answers_ctrl_c(monkeypatch):
    problem = models.lasso(np.random.default_rng(0), 10)
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=ts.CvxpySolver(time_limit=0))
    assert (problem.solver_stats.extra_stats.status, problem.solver_stats.num_iters) == ("time_limit", 0)

    def expired(budget, share=1.0, real=Budget.expired):
        calls.append(None)
        if len(calls) == 3:
            os.kill(os.getpid(), signal.SIGINT)
        return real(budget, share)

    calls, previous = [], signal.signal(signal.SIGINT, signal.default_int_handler)
    monkeypatch.setattr(Budget, "expired", expired)
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=ts.CvxpySolver())
    signal.signal(signal.SIGINT, previous)
    assert problem.solver_stats.extra_stats.status == "interrupted" and problem.solver_stats.num_iters <= 3


def test_clarabel_is_not_started_on_what_its_memory_cannot_hold(monkeypatch):
    for module in (plan, clarabel_cost):
        monkeypatch.setattr(module, "total_memory", lambda: 2e7)
    X, x = cp.Variable((40, 40), PSD=True), cp.Variable(3000)
    dense = cp.Problem(cp.Maximize(cp.sum(X)), [cp.trace(X) == 1])
    with pytest.raises(cp.SolverError, match=r"needs about .* block of 40 rows"):
        dense.solve(solver=ts.CvxpySolver(method="clarabel"))
    assert dense.solve(solver=ts.CvxpySolver()) == pytest.approx(40)
    determinant = cp.Problem(cp.Maximize(cp.log_det(X)), [cp.trace(X) == 1])
    assert determinant.solve(solver=ts.CvxpySolver()) == pytest.approx(-40 * np.log(40), rel=1e-4)
    assert determinant.solver_stats.extra_stats.method == "splitting"
    with pytest.raises(cp.SolverError, match="takes no exponential"):
        determinant.solve(solver=ts.CvxpySolver(method="interior"))

    # A chain's factor stays sparse, and an expander's does not.
    chain = cp.Problem(cp.Minimize(cp.sum(x)), [x[1:] + x[:-1] >= 1, x >= 0])
    assert chain.solve(solver=ts.CvxpySolver(method="clarabel")) == pytest.approx(1500)
    A = scipy.sparse.random_array((3000, 3000), density=0.004, rng=0)
    with pytest.raises(cp.SolverError, match="fills in"):
        cp.Problem(cp.Minimize(cp.sum(x)), [A @ x >= 0]).solve(solver=ts.CvxpySolver(method="clarabel"))


def test_each_model_goes_to_the_method_that_suits_it():
    random, y = np.random.default_rng(0), cp.Variable(120)
    path = np.eye(120, k=1) + np.eye(120, k=-1)
    for problem, method in (
        (models.portfolio(random, 30), "clarabel"),
        (models.nuclear_norm(random, 4), "clarabel"),
        (models.nuclear_norm(random, 30), "interior"),
        (cp.Problem(cp.Minimize(cp.sum(y)), [cp.diag(y) >> path, y[0] >= 2]), "clarabel"),  # Its cliques are small.
        (models.max_cut(path[:10, :10], "PSD"), "maxcut"),
    ):
        problem.solve(solver=ts.CvxpySolver())
        result = problem.solver_stats.extra_stats
        assert (problem.status, result.method, result.converged) == ("optimal", method, True)
        assert -np.inf < result.bound or method == "clarabel"
    with pytest.raises(cp.SolverError, match="takes no exponential"):
        cp.Problem(cp.Minimize(cp.exp(y[0]) - y[0])).solve(solver=ts.CvxpySolver(method="interior"))
    x, chain = cp.Variable(10_000), scipy.sparse.diags_array([1.0, 3, 1], offsets=[-1, 0, 1], shape=(10_000, 10_000))
    with pytest.raises(cp.SolverError, match="couples over"):
        cp.Problem(cp.Minimize(cp.quad_form(x, cp.psd_wrap(chain)))).solve(solver=ts.CvxpySolver(method="interior"))


def test_geometric_and_quasiconvex_models_and_parameters_pass_through():
    x, y, weight = cp.Variable(pos=True), cp.Variable(pos=True), cp.Parameter(nonneg=True)
    assert cp.Problem(cp.Maximize(x * y), [x + y <= 4]).solve(solver=ts.CvxpySolver(), gp=True) == pytest.approx(4)
    ratio = cp.Problem(cp.Minimize((x + 2) / y), [y <= 2 * x, x <= 1])
    with warnings.catch_warnings(action="ignore"):  # The bisection ends on models that are infeasible by 1e-7.
        assert ratio.solve(solver=ts.CvxpySolver(), qcp=True) == pytest.approx(1.5, rel=1e-4)
    problem, solver = cp.Problem(cp.Minimize(weight * cp.square(x) - x)), ts.CvxpySolver(tol=1e-3)
    for weight.value in (1.0, 1e-5, 1e5):
        assert problem.solve(solver=solver, eps=1e-7) == pytest.approx(-0.25 / weight.value, rel=1e-6)


@pytest.mark.parametrize("scale", [1, 1e7])
@pytest.mark.parametrize("method", ["clarabel", "interior"])
def test_the_result_is_in_the_models_units_and_can_be_saved(method, scale, tmp_path):
    problem = least_eigenvalue()
    problem = cp.Problem(cp.Minimize(scale * problem.objective.expr), problem.constraints)
    problem.solve(solver=ts.CvxpySolver(), method=method)
    ts.save_result(problem.solver_stats.extra_stats, tmp_path / "result")
    result = ts.load_result(tmp_path / "result")
    assert (result.objective, result.dual_objective) == pytest.approx((scale * LEAST,) * 2)
    assert result.bound <= scale * LEAST and result.method == method


def test_solves_in_threads_leave_the_warning_filters_alone():
    def solve(method):
        return least_eigenvalue().solve(solver=ts.CvxpySolver(method=method))

    methods = ["clarabel", "interior"]
    assert list(map(solve, methods)) == pytest.approx([LEAST] * 2)  # Some imports add filters of their own.
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(solve, methods * 8)) == pytest.approx([LEAST] * 16)
    assert warnings.filters == before


def test_only_the_loop_grants_convergence():
    """Elsewhere `Status.CONVERGED` is only compared with. A judge may say what meeting its goal would mean.

    The Trainer is the loop of the regularized problem, which has no bound to judge.
    """
    allowed = {"certify/loop.py", "certify/verdict.py", "certify/judge.py", "transport/judge.py", "core/trainer.py"}
    granting = set()
    for path in (ROOT / "torchsdp").rglob("*.py"):
        tree = ast.parse(path.read_text("utf-8"))
        readers = [node for node in ast.walk(tree) if isinstance(node, ast.Compare | ast.MatchValue)]
        readers += [key for node in ast.walk(tree) if isinstance(node, ast.Dict) for key in node.keys if key]
        read = {id(inner) for node in readers for inner in ast.walk(node)}
        if any(getattr(node, "attr", "") == "CONVERGED" and id(node) not in read for node in ast.walk(tree)):
            granting.add(path.relative_to(ROOT / "torchsdp").as_posix())
    assert granting == allowed
