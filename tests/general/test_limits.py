"""`SDP(lower=, upper=)`."""

import math

import cvxpy as cp
import networkx
import numpy as np
import pytest
import torch

import torchsdp as ts
from tests.helpers import cvxpy_optimum


def instance(seed, size=7):
    """The limits are of every kind, and hold a known point."""
    random = np.random.default_rng(seed)
    factor = random.normal(size=(size, size))
    inside = factor @ factor.T / size
    C, A = (each + each.T for each in random.normal(size=(2, size, size)))
    below, above = (
        np.triu(each) + np.triu(each, 1).T
        for each in random.choice([0, 0.2, np.inf], (2, size, size), p=[0.2, 0.5, 0.3])
    )
    return (
        C,
        np.stack([np.eye(size), A]),
        np.array([inside.trace(), (A * inside).sum()]),
        inside - below,
        inside + above,
    )


def optimum(C, A, b, lower, upper, maximize=False):
    X = cp.Variable(C.shape, PSD=True)
    constraints = [cp.sum(cp.multiply(each, X)) == value for each, value in zip(A, b, strict=True)]
    constraints += [lower.clip(min=-1e3) <= X, upper.clip(max=1e3) >= X]
    return cvxpy_optimum((cp.Maximize if maximize else cp.Minimize)(cp.sum(cp.multiply(C, X))), constraints)


@pytest.mark.parametrize("method", [None, "splitting", "interior"])
@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_the_optimum_is_cvxpys_and_the_multipliers_prove_the_bound(seed, maximize, method):
    C, A, b, lower, upper = instance(seed)
    result = ts.solve(ts.SDP(C, A, b, lower=lower, upper=upper, maximize=maximize), method=method, tol=1e-5)
    expected = optimum(C, A, b, lower, upper, maximize)
    sign = -1 if maximize else 1
    X = result.solution.to_dense().numpy()
    assert result.converged and result.objective == pytest.approx(expected, rel=3e-5)
    assert 0 <= sign * (expected - result.bound) + 1e-7 <= 3e-5 * abs(expected)
    assert (lower - X).max() < 1e-4 and (X - upper).max() < 1e-4 and np.linalg.eigvalsh(X)[0] > -1e-12

    y = result.dual.numpy()
    Z = result.limit_dual.numpy()
    limits = np.where(sign * Z > 0, lower, np.where(sign * Z < 0, upper, 0))
    extreme = sign * np.linalg.eigvalsh(sign * (C - np.tensordot(y, A, 1) - Z))[0]
    assert b @ y + (Z * limits).sum() + b[0] * extreme == pytest.approx(result.bound, rel=1e-5)


def test_schrijvers_theta_is_below_lovaszs():
    """For the words of six bits at distances 1 to 3, Schrijver (1979) gives 4 and 16/3."""
    words = networkx.power(networkx.convert_node_labels_to_integers(networkx.hypercube_graph(6)), 3)
    ends = torch.tensor(list(words.edges)).T
    numbers = torch.arange(ends.shape[1])[None]
    index = torch.cat([torch.cat([numbers, ends]), torch.cat([numbers, ends.flip(0)])], dim=1)
    A = torch.sparse_coo_tensor(index, torch.ones(index.shape[1]), (ends.shape[1], 64, 64), check_invariants=True)
    arguments = torch.ones(64, 64), A, torch.zeros(len(A))
    plain, limited = (ts.solve(ts.SDP(*arguments, trace=1, maximize=True, lower=lower)) for lower in (None, 0))
    assert plain.bound == pytest.approx(16 / 3, rel=2e-4) and limited.bound == pytest.approx(4, rel=2e-4)
    assert limited.bound >= 4 and limited.method == "splitting" and limited.limit_dual.dtype == torch.float32
    assert plain.limit_dual is None


@pytest.mark.parametrize("method", ["splitting", "interior"])
def test_limits_that_no_matrix_meets(method):
    problem = ts.SDP(torch.eye(4).double(), [], [], trace=4, upper=torch.eye(4).double() * 9 - 1)
    with pytest.warns(ts.ConvergenceWarning, match="infeasible"):
        result = ts.solve(problem, method=method)
    Z = result.limit_dual
    assert result.status == "infeasible" and Z.max() <= 0
    assert (Z * (torch.eye(4) * 9 - 1)).sum() > 4 * torch.linalg.eigvalsh(Z)[-1]


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_other_units_and_idle_limits_change_nothing(unit):
    C, A, b, lower, upper = instance(0)
    problem = ts.SDP(C / unit, A, unit * b, lower=unit * lower.clip(min=-1e15), upper=unit * upper.clip(max=1e15))
    assert ts.solve(problem, method="splitting").objective == pytest.approx(optimum(C, A, b, lower, upper), rel=3e-4)


def test_a_result_is_saved_whole_and_starts_the_next_solve(tmp_path):
    C, A, b, lower, upper = instance(1, size=30)
    problem = ts.SDP(C, A, b, lower=lower, upper=upper)
    cold = ts.solve(problem, method="splitting")
    ts.save_result(cold, tmp_path / "result")
    loaded = ts.load_result(tmp_path / "result")
    assert torch.equal(loaded.limit_dual, cold.limit_dual) and len(loaded.dual) == 2
    warm = ts.solve(problem, method="splitting", init=loaded)
    assert warm.converged and warm.steps < 0.7 * cold.steps


def test_a_written_file_holds_the_limits(tmp_path):
    C, A, b, lower, upper = instance(2, size=4)
    ts.write_sdpa(ts.SDP(C, A, b, lower=lower, upper=upper, maximize=True), tmp_path / "limits.dat-s")
    result = ts.solve(ts.read_sdpa(tmp_path / "limits.dat-s"), tol=1e-6)
    assert result.objective == pytest.approx(optimum(C, A, b, lower, upper, maximize=True), rel=1e-5)


@pytest.mark.parametrize(
    "limits, message",
    [
        ({"lower": 1, "upper": 0}, r"lower exceeds upper at entry \(0, 0\)"),
        ({"lower": math.nan}, "NaN"),
        ({"upper": -math.inf}, "only inf stands for no limit"),
        ({"lower": torch.zeros(3)}, r"shape \(3, 3\)"),
        ({"lower": "none"}, "lower must be"),
    ],
)
def test_bad_limits_are_refused(limits, message):
    with pytest.raises(ValueError, match=message):
        ts.SDP(torch.eye(3), [], [], trace=1, **limits)


def test_what_cannot_take_limits_says_so():
    problem = ts.SDP(1 - torch.eye(3), [], [], trace=1, lower=0)
    for method in ("low_rank", "entropic"):
        with pytest.raises(ValueError, match="takes no limits on entries; 'splitting' does"):
            ts.solve(problem, method=method)
    with pytest.raises(ValueError, match="no limits on entries"):
        ts.Trainer(beta=1).fit(problem)
    with pytest.raises(ValueError, match="real problem"):
        ts.SDP(torch.eye(2) + 0j, [], [], trace=1, lower=0)
