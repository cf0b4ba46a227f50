"""SDPLIB against its published optima. scripts/bench/sdp.py runs the problems that are too slow for here."""

import decimal
import warnings

import pytest
import torch

import torchsdp as ts
from tests.helpers import expected_rows

REGULAR = "mcp100 mcp124-1 mcp250-1 mcp500-1 maxG11 maxG32 maxG51 theta1 theta2 theta3 gpp100 gpp124-2"
WITHOUT_TRACE = "control1 control2 control4 control6 arch0 arch8 ss30 truss1 truss2 truss5 truss7 truss8"


def solved(shared, name, **options):
    with warnings.catch_warnings(action="ignore", category=ts.ConvergenceWarning):
        return ts.solve(ts.read_sdpa(shared / f"sdplib/{name}.dat-s"), **options)


def published(shared, name):
    """The optimum, and one unit of its last digit."""
    text = expected_rows(shared / "sdplib")[name][0]
    return float(text), 10.0 ** decimal.Decimal(text).as_tuple().exponent * ("." in text)


@pytest.mark.parametrize("name", f"{REGULAR} {WITHOUT_TRACE} gpp250-1 qpG11".split())
def test_six_digits_with_no_trace_given(shared, name):
    (optimum, unit), result = published(shared, name), solved(shared, name, tol=1e-6)
    assert result.converged and result.bound >= optimum - unit
    numbers = result.objective, result.bound, result.dual_objective
    assert numbers == pytest.approx((optimum,) * 3, rel=2e-6, abs=unit)


@pytest.mark.parametrize("name", ["hinf1", "hinf4", "hinf9", "hinf14", "qap5", "qap7", "qap10"])
def test_problems_without_an_interior_come_near_with_a_true_status(shared, name):
    (optimum, unit), result = published(shared, name), solved(shared, name, tol=1e-6)
    assert result.status in ("converged", "stalled") and result.bound >= optimum - unit
    assert result.converged == (max(result.gap, result.feasibility) <= 1e-6)
    assert (result.objective, result.bound) == pytest.approx((optimum, optimum), rel=1e-3)


@pytest.mark.parametrize("name", ["theta1", "theta2", "gpp100", "qap5", "control1", "truss1"])
def test_the_entropic_method(shared, name):
    (optimum, unit), result = published(shared, name), solved(shared, name, method="entropic")
    assert result.converged and result.bound >= optimum - unit
    assert (result.objective, result.bound) == pytest.approx((optimum, optimum), rel=1e-4)


def dense_data(shared, name):
    program = ts.read_sdpa(shared / f"sdplib/{name}.dat-s").program
    constraints, cost = program.constraints, program.cost
    A = torch.zeros(len(program.b), program.size, program.size).double()
    return (
        A[0].index_put(tuple(cost.index), cost.values),
        A.index_put(tuple(constraints.index), constraints.values),
        program.b,
    )


def test_infd1_has_a_farkas_certificate(shared):
    (_, A, b), result = dense_data(shared, "infd1"), solved(shared, "infd1", tol=1e-6)
    assert result.status == "infeasible" and b @ result.certificate > 0
    assert torch.linalg.eigvalsh(torch.tensordot(result.certificate, A, 1))[-1] <= 0


def test_infp1_has_a_feasible_point_and_an_improving_ray(shared):
    (C, A, b), result = dense_data(shared, "infp1"), solved(shared, "infp1", tol=1e-6)
    ray, X = result.certificate, result.solution.to_dense()
    assert result.status == "unbounded" and result.bound == torch.inf and (C * ray).sum() > 1e-3
    assert (A * ray).sum((1, 2)).abs().max() < 1e-10 * A.norm() and torch.linalg.eigvalsh(ray)[0] > -1e-14
    torch.testing.assert_close((A * X).sum((1, 2)), b)


@pytest.mark.parametrize("method", ["interior", "entropic"])
@pytest.mark.parametrize("tol", [1e-2, 1e-4])
@pytest.mark.parametrize("trace_bound", [100, 1e10])
@pytest.mark.parametrize(
    ("name", "status"),
    [("control1", "converged"), ("truss1", "converged"), ("infd1", "infeasible"), ("infp1", "trace_bound")],
)
def test_under_a_trace_bound(shared, name, status, trace_bound, tol, method):
    result = solved(shared, name, trace_bound=trace_bound, tol=tol, method=method)
    assert result.status == status
    if result.converged:
        optimum, unit = published(shared, name)
        assert result.bound >= optimum - unit and result.objective == pytest.approx(optimum, rel=tol)
