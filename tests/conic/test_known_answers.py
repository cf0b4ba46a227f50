"""Models of known answer, in any units and under limits that never bind, get that answer."""

import warnings

import cvxpy as cp
import known_models
import numpy as np
import pytest
import scipy.linalg
import statuses
import torch

import torchsdp as ts

pytestmark = pytest.mark.filterwarnings("error:Solution may be inaccurate")


@pytest.mark.parametrize("seed", range(6 * len(known_models.FAMILIES)))
def test_no_method_gives_a_wrong_status_value_or_multiplier(seed):
    model, solver = known_models.model(seed), ts.CvxpySolver()
    for method in model.methods:
        end, errors = statuses.run(model, method, solver)
        may_stop_short = method in statuses.MOST_STEPS
        assert end == "right" or (may_stop_short and end not in ("wrong", "crashed")), (
            model.family,
            method,
            end,
            errors,
        )


@pytest.mark.parametrize("family", ["linear", "mixed", "simplex", "linear_infeasible"])
def test_the_check_itself_notices_a_wrong_point_multiplier_or_status(family):
    model = known_models.model(list(known_models.FAMILIES).index(family))
    model.problem.solve(solver=ts.CvxpySolver())
    assert max(known_models.errors_of(model)) < 1e-3
    for dual in (
        variable for rule in model.writer.rules for copy, _ in rule.copies for variable in copy.dual_variables
    ):
        dual.save_value(None if dual.value is None else -dual.value)
    if model.problem.constraints[0].dual_value is not None:
        assert known_models.errors_of(model).multipliers > 0.1
    if model.problem.status == "optimal":
        for variable in model.problem.variables():
            variable.value = 2 * variable.value
        assert known_models.errors_of(model).violation > 0.01
    model.known.value = -np.inf
    assert known_models.errors_of(model).value == np.inf


def minimum(objective, *constraints, **options):
    return cp.Problem(cp.Minimize(objective), list(constraints)).solve(solver=ts.CvxpySolver(**options))


both_kinds = pytest.mark.parametrize("method", [None, "interior"])


@both_kinds
@pytest.mark.parametrize("huge", [1e7, 1e12, 1e20])
def test_one_huge_number_excuses_no_other_row(huge, method):
    x, z = cp.Variable(3), cp.Variable(3, nonneg=True)
    limits = x >= np.array([-huge, 0, 0]), x <= np.array([0.5, huge, huge])
    assert minimum(np.array([1, 2, 3]) @ x, cp.sum(x) == 1, *limits, method=method) == pytest.approx(1.5, rel=1e-6)
    assert minimum(-x[0] + x[1], x[0] <= huge, x[1] >= 1, x[0] >= x[1], method=method) == pytest.approx(1 - huge)
    assert minimum(0, x[0] - x[1] == 1, x[0] - x[1] == 2, x >= 0, x <= huge, method=method) == np.inf
    if method is None:
        assert minimum(z[0] + 2 * z[1], z[0] + z[1] == 3, z[0] == 1, cp.sum(z) == huge) == pytest.approx(5)
        assert minimum(-z[0] - 2 * z[1], z[0] + z[1] <= 3, z[1] <= 1, z[0] + z[2] == huge) == pytest.approx(-4)
        assert minimum(x[0], x[0] >= 1, x[0] <= 0, x[1] == huge, x[1] + x[0] >= x[2]) == np.inf


@pytest.mark.parametrize("huge", [1e9, 1e20])
def test_idle_limits_in_every_cone(huge):
    X, C = cp.Variable((4, 4), PSD=True), np.random.default_rng(0).standard_normal((4, 4))
    idle = X << huge * np.eye(4), cp.SOC(huge, X[0]), cp.sum_squares(X) <= huge, cp.exp(X[0, 0]) <= huge
    assert minimum(cp.trace(C @ X), cp.trace(X) == 1, *idle) == pytest.approx(np.linalg.eigvalsh(C + C.T)[0] / 2)


@both_kinds
@pytest.mark.parametrize("size", [1e-6, 1e3, 1e6])
def test_squares_in_any_units(size, method):
    random = np.random.default_rng(0)
    A, b, c, x = random.normal(size=(60, 8)), size * random.normal(size=60), random.normal(size=8), cp.Variable(8)
    for found, expected in (
        (minimum(cp.sum_squares(A @ x - b), x >= -1e9, method=method), np.linalg.lstsq(A, b)[1][0]),
        (minimum(cp.square(x[0]), x >= size, method=method), size**2),
        (minimum(cp.square(x[0]) / size - x[0], method=method), -size / 4),
        (minimum(c @ x, cp.sum_squares(x) <= size**2, method=method), -size * np.linalg.norm(c)),
        (minimum(cp.maximum(cp.square(x[0] - size), cp.square(x[0] + size)), method=method), size**2),
        (minimum(cp.quad_form(x, A.T @ A), c @ x == size, method=method), size**2 / (c @ np.linalg.solve(A.T @ A, c))),
    ):
        assert found == pytest.approx(expected, rel=1e-5, abs=0)


@pytest.mark.parametrize("size", [1e-9, 1, 1e6, 1e12])
def test_logarithms_and_means_in_any_units(size):
    x = cp.Variable(3)
    assert minimum(-cp.sum(cp.log(x)), cp.sum(x) <= 3 * size) == pytest.approx(-3 * np.log(size), abs=1e-5)
    assert minimum(-cp.sum(cp.entr(x)), cp.sum(x) == 3 * size) / size == pytest.approx(3 * np.log(size), abs=1e-5)
    assert minimum(-cp.geo_mean(x), np.array([1, 2, 4]) @ x <= 3 * size) / size == pytest.approx(-0.5, rel=1e-5)


def test_a_value_follows_the_units_of_its_data():
    random = np.random.default_rng(0)
    A, b, x = random.normal(size=(30, 10)), random.normal(size=30), cp.Variable(10)
    for objective in (
        lambda size: cp.pnorm(A @ x - size * b, 1.6) + cp.sum(cp.power(x, 4)) / size**3,
        lambda size: cp.sum(cp.huber(A @ x - size * b, size)) / size,
    ):
        plain = cp.Problem(cp.Minimize(objective(1))).solve(solver="CLARABEL")
        assert minimum(objective(1e4)) == pytest.approx(1e4 * plain, rel=1e-5)


@pytest.mark.parametrize("small", [1e-7, 1e-12])
def test_a_tiny_cost_counts_if_its_variable_can_go_far(small):
    x = cp.Variable(2)
    assert minimum(small * x[0] + x[1], x[1] >= 1, x[0] <= x[1], x[0] >= -100 / small) == pytest.approx(-99)
    assert minimum(small * x[0] + x[1], x[1] >= 1, x[0] <= x[1]) == -np.inf


@both_kinds
def test_rows_that_are_nearly_parallel_give_no_false_certificate(method):
    x, y, e = cp.Variable(), cp.Variable(), 2.0**-20
    assert minimum(y, x == y, x - (1 - e) * y == 1, method=method) == pytest.approx(1 / e, rel=1e-5)
    assert minimum(-y, x >= y, x - (1 - e) * y <= 1, method=method) == pytest.approx(-1 / e, rel=1e-5)


def test_a_huge_solution_is_not_taken_for_infeasibility():
    """Clarabel alone calls both infeasible."""
    A, P, x = 5 * np.eye(10, k=1) - np.eye(10), cp.Variable((10, 10), symmetric=True), cp.Variable(41)
    expected = np.trace(scipy.linalg.solve_continuous_lyapunov(A.T, -np.eye(10)))
    has_mkl = torch.backends.mkl.is_available()  # P spans 11 digits, and OpenBLAS ends at `optimal_inaccurate`.
    with warnings.catch_warnings(action=None if has_mkl else "ignore"):
        found = minimum(cp.trace(P), A.T @ P + P @ A << -np.eye(10), P >> 0)
    assert found == pytest.approx(expected, rel=1e-5 if has_mkl else 1e-4)
    assert minimum(x[-1], x[0] == 1, x[1:] >= 2 * x[:-1]) == pytest.approx(2.0**40, rel=1e-5)


@pytest.mark.parametrize(
    "attributes",
    [{"symmetric": True, "bounds": [-1, 1]}, {"nonneg": True, "bounds": [0.2, 1]}, {"PSD": True, "nonneg": True}],
)
def test_bounds_beside_another_attribute_hold(attributes):
    def problem():
        X = cp.Variable((3, 3), **attributes)
        return cp.Problem(cp.Minimize(cp.trace(np.array([[1, 2, -3], [2, -1, 1], [-3, 1, 0.5]]) @ X)), [cp.abs(X) <= 5])

    try:
        expected = problem().solve(solver="CLARABEL")
    except ValueError:
        pytest.skip("this CVXPY takes only one attribute")
    assert problem().solve(solver=ts.CvxpySolver()) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("method", ["interior", "low_rank", "entropic", "splitting"])
def test_a_diamond_norm_in_the_dual_form(method):
    """Between two unitary channels it is 2 sin θ, where 2θ is the angle between the eigenvalues of UᴴV."""
    plain, turned = np.eye(2).ravel(), np.diag([1, np.exp(1.2j)]).ravel()
    J, Z, t = (
        np.outer(plain, plain) - np.outer(turned, turned.conj()),
        cp.Variable((4, 4), hermitian=True),
        cp.Variable(),
    )
    constraints = Z >> 0, Z >> J, t * np.eye(2) >> cp.partial_trace(Z, (2, 2), 0)
    assert minimum(2 * t, *constraints, method=method) == pytest.approx(2 * np.sin(0.6), rel=3e-4)
    assert max(float(np.max(each.violation())) for each in constraints) < 3e-4
