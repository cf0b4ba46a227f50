"""Problems that are nearly singular, nearly infeasible or of extreme size get the right answer or a warning."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import networkx
import numpy as np
import pytest
import torch

import torchsdp as ts
from torchsdp.runtime.status import filtered

METHODS = ["interior", "low_rank", "entropic", "splitting"]


def solved(problem, **options):
    """The result, and what was said about it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = ts.solve(problem, **options)
    return result, " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("power", [14, 20])
def test_rows_that_are_nearly_parallel_give_no_false_certificate(power, dtype, method):
    rows = torch.tensor([[1, -1], [1, -1 + 2.0**-power]], dtype=dtype)
    b = rows @ rows.new_tensor([1025, 1024])
    result, said = solved(ts.SDP(rows.new_tensor([0, 1]).diag(), rows.diag_embed(), b), method=method, max_steps=300)
    assert result.status != "infeasible" and result.bound <= 1024.001
    assert said or result.objective == pytest.approx(1024, rel=1e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("power", [14, 20])
@pytest.mark.parametrize("has_own_entry", [False, True])
def test_nearly_dependent_rows_give_the_optimum_or_a_warning(has_own_entry, power, dtype, method):
    e = 2.0**-power
    rows, b, cost = [[1, 1], [1, 1 + e]], [1, 1 + e / 2], [0, -1]
    if has_own_entry:
        rows, b, cost = [[1, 1, 0], [1, 1, e], [0, 0, 1]], [1, 1 + e / 2, 1], [0, 0, -1]
    rows, b, cost = (torch.tensor(each, dtype=dtype) for each in (rows, b, cost))
    sense = ["==", "==", "<="][: len(b)]
    result, said = solved(ts.SDP(cost.diag(), rows.diag_embed(), b, sense=sense), method=method, max_steps=300)
    is_right = result.objective == pytest.approx(-0.5, abs=2e-2)
    assert is_right or "nearly dependent" in said or (not result.converged and said)
    assert result.bound <= -0.5 + 1e-9 and (is_right or method != "interior" or dtype == torch.float32)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("angle", [0, 0.7])
def test_a_problem_that_is_feasible_only_in_the_limit_is_not_solved_silently(angle, method):
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    A = turn @ np.array([[[1, 0], [0, 0]], [[0, 0.5], [0.5, 0]]]) @ turn.T
    result, said = solved(ts.SDP(np.zeros((2, 2)), A, [0, 1]), method=method, max_steps=300)
    assert "only in the limit" in said if result.converged else said


@pytest.mark.parametrize("method", METHODS)
def test_a_well_posed_problem_with_redundant_rows_gets_no_warning(method):
    A = [torch.eye(3)[k].diag() for k in range(3)] + [torch.eye(3)]
    result, said = solved(ts.SDP(1 - torch.eye(3), A, [1, 2, 3, 6]), method=method)
    assert result.converged and not said


@pytest.mark.parametrize("power", [-300, -170, -130, -60, 60, 130, 160, 300])
def test_extreme_magnitudes_are_solved_or_refused(power):
    scale, swap = 10.0**power, 1 - np.eye(2)
    calls = [
        (lambda: -ts.solve(ts.SDP(scale * swap, [np.eye(2)], [1])).bound, 1),
        (lambda: -ts.solve(ts.SDP(swap, [np.eye(2)], [scale])).bound, 1),
        (lambda: -ts.solve(ts.SDP(swap, [np.eye(2) / scale], [1])).bound, 1),
        (lambda: 5 * scale - ts.solve_bisection(scale * (1 - np.eye(4))).lower_bound, 1),
        (lambda: ts.solve_max_k_cut(scale * (1 - np.eye(6))).upper_bound, 12),
        (lambda: ts.solve_maxcut(scale * (1 - np.eye(4))).upper_bound, 4),
    ]
    for number, (call, optimum) in enumerate(calls):
        try:
            bound = call() / scale
        except ValueError as error:
            assert abs(power) > 140 and "rescale" in str(error), number
        else:
            assert optimum * (1 - 1e-12) <= bound <= optimum * 1.01, number


def test_filters_set_in_several_threads_leave_nothing_behind():
    def work(_):
        with filtered("ignore", "a notice"):
            warnings.warn("a notice", stacklevel=1)
            return ts.solve(ts.lovasz_theta(networkx.cycle_graph(5))).converged

    work(0)  # Some imports add filters of their own.
    with warnings.catch_warnings(record=True) as caught:
        before = list(warnings.filters)
        with ThreadPoolExecutor(4) as pool:
            assert all(pool.map(work, range(12)))
        assert warnings.filters == before and not caught
