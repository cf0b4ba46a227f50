"""What every method owes the loop. A new entry of `METHODS` is tested here by adding its problem to PROBLEMS."""

import dataclasses
import os
import signal
import warnings

import networkx
import pytest
import torch

import torchsdp as ts
from tests.helpers import maxcut_relaxation, random_adjacency
from torchsdp.certify.candidate import Candidate
from torchsdp.certify.judge import ProgramJudge
from torchsdp.certify.residuals import goal_for
from torchsdp.methods.choose import METHODS, choose
from torchsdp.methods.options import MethodOptions
from torchsdp.program.reductions import reduce
from torchsdp.runtime.budget import Budget

GRAPH = random_adjacency(40, 0.3, signed=True)
DIAGONAL = ts.SDP(GRAPH, torch.eye(40).diag_embed(), torch.ones(40))
LOWEST = float(GRAPH.sum()) - 4 * maxcut_relaxation(GRAPH)
# The method, its options, a problem and its optimum.
PROBLEMS = {
    "maxcut": ("maxcut", {}, DIAGONAL, LOWEST),
    "interior": ("interior", {}, DIAGONAL, LOWEST),
    "low_rank": ("low_rank", {}, DIAGONAL, LOWEST),
    "splitting": ("splitting", {}, DIAGONAL, LOWEST),
    "exact": ("entropic", {}, DIAGONAL, LOWEST),
    "sampled": ("entropic", {"estimator": ts.Sampled(40), "tol": 1e-2}, DIAGONAL, LOWEST),
}
every_method = pytest.mark.parametrize("name", PROBLEMS)


def solved(name, **more):
    method, options, problem, _ = PROBLEMS[name]
    return ts.solve(problem, method=method, **options | more)


def assert_honest(name, result):
    """Whatever the status, the bound holds and the numbers belong to the arrays."""
    *_, problem, optimum = PROBLEMS[name]
    X, C = result.solution.to_dense(), problem.cost.to_dense()
    assert result.method == name and result.converged == (result.status == "converged")
    assert result.bound <= optimum + 1e-7 * abs(optimum)
    assert result.objective == pytest.approx(float((C * X).sum())) and torch.linalg.eigvalsh(X)[0] > -1e-12
    assert result.feasibility == pytest.approx(float((X.diagonal() - 1).norm()) / len(X) ** 0.5, abs=1e-12)
    assert result.bound <= result.dual.sum() + len(X) * torch.linalg.eigvalsh(C - result.dual.diag())[0] + 1e-9
    assert result.gap >= abs(result.objective - result.bound) / max(abs(result.objective), abs(result.bound))


def test_every_method_is_under_contract():
    assert {method for method, *_ in PROBLEMS.values()} == set(METHODS)


@every_method
def test_it_converges_and_a_seed_repeats_it(name):
    state, (first, second) = torch.get_rng_state(), (solved(name, seed=5) for _ in range(2))
    tol = PROBLEMS[name][1].get("tol", 1e-4)
    assert_honest(name, first)
    assert first.converged and max(first.gap, first.feasibility) <= tol
    assert first.objective == pytest.approx(PROBLEMS[name][-1], rel=tol)
    assert torch.equal(first.dual, second.dual) and torch.equal(torch.get_rng_state(), state)


@every_method
@pytest.mark.parametrize("steps", [1, 2, 7])
def test_it_obeys_max_steps(name, steps):
    with pytest.warns(ts.ConvergenceWarning, match="max_steps"):
        result = solved(name, max_steps=steps, tol=1e-8)
    assert (result.status, result.steps) == ("max_steps", steps)
    assert_honest(name, result)


@every_method
@pytest.mark.parametrize("option", [{"max_steps": 0}, {"max_steps": 1.5}, {"max_steps": None}, {"time_limit": -1}])
def test_its_limits_are_checked(name, option):
    with pytest.raises(ValueError, match=next(iter(option))):
        solved(name, **option)


@every_method
def test_it_obeys_the_time_limit(name):
    with pytest.warns(ts.ConvergenceWarning, match="time_limit"):
        result = solved(name, time_limit=0)
    assert result.status == "time_limit" and result.steps <= 1
    assert_honest(name, result)


@every_method
def test_ctrl_c_keeps_the_best_point(name, monkeypatch):
    def expired(budget, share=1.0, real=Budget.expired):
        if budget.steps and not sent:
            sent.append(os.kill(os.getpid(), signal.SIGINT))
        return real(budget, share)

    sent, previous = [], signal.signal(signal.SIGINT, signal.default_int_handler)
    monkeypatch.setattr(Budget, "expired", expired)
    with pytest.warns(ts.ConvergenceWarning, match="interrupted"):
        result = solved(name, tol=1e-12)
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler
    assert result.status == "interrupted" and result.steps < 100
    assert_honest(name, result)


@every_method
def test_a_goal_out_of_reach_ends_with_a_true_status(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ts.ConvergenceWarning)
        result = solved(name, tol=1e-17, max_steps=300)
    assert result.status in ("stalled", "max_steps") and max(result.gap, result.feasibility) < 1e-2
    assert_honest(name, result)


@every_method
def test_its_settings_are_frozen_and_its_candidates_stay_as_they_were_given(name):
    method, options, problem, _ = PROBLEMS[name]
    reduced, budget = reduce(problem.program), Budget(max_steps=1000)
    chosen, judge = (
        choose(reduced.program, method, MethodOptions(estimator=options.get("estimator")))[0],
        ProgramJudge(reduced, goal_for(problem.program, 1e-3), 0),
    )
    with pytest.raises(dataclasses.FrozenInstanceError):
        setattr(chosen, dataclasses.fields(chosen)[0].name, None)
    state = chosen.init(reduced.program, judge.goal, budget)
    first = chosen.advance(state, None, budget)
    X, dual, steps = first.point.matrix.to_dense().clone(), first.dual.clone(), budget.steps
    assert dataclasses.is_dataclass(state) and isinstance(first, Candidate) and steps > 0
    assert isinstance(chosen.advance(state, judge.assess(first, budget), budget), Candidate) and budget.steps > steps
    assert torch.equal(first.point.matrix.to_dense(), X) and torch.equal(first.dual, dual)


def test_a_method_that_cannot_serve_says_why():
    theta = ts.lovasz_theta(networkx.cycle_graph(5))
    assert (ts.solve(theta).method, ts.solve(DIAGONAL).method) == ("interior", "maxcut")
    for problem, options, cause in (
        (theta, {"method": "maxcut"}, "fix a positive diagonal"),
        (DIAGONAL, {"method": "maxcut", "estimator": ts.Exact()}, "no estimator"),
        (theta, {"method": "simplex"}, "'maxcut', 'interior', 'low_rank', 'entropic'"),
        (theta, {"method": "interior", "estimator": ts.Exact()}, "no estimator"),
    ):
        with pytest.raises(ValueError, match=cause):
            ts.solve(problem, **options)
