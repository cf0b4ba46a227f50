"""With no time for its set-up or its proof, every solver still gives a true result. No test here reads a real clock."""

import math

import cvxpy as cp
import networkx
import pytest
import torch

import torchsdp as ts
from tests.helpers import cut_of, random_adjacency
from torchsdp.linalg.lanczos import Lanczos
from torchsdp.runtime import clock, deadline
from torchsdp.runtime.budget import Budget

GRAPH = random_adjacency(30, 0.3)


@pytest.fixture
def slow(monkeypatch):
    """Every primitive announces an hour."""
    for name in ("sorting", "multiplying"):
        monkeypatch.setattr(deadline, name, lambda *_: 3600.0)


def cut_short(call, *arguments, **options):
    with pytest.warns(ts.ConvergenceWarning, match="time"):
        result = call(*arguments, time_limit=600, **options)
    assert result.status == "time_limit" and not result.converged
    return result


def test_work_may_end_within_a_grace_of_the_limit_or_of_ctrl_c(monkeypatch):
    time = [100.0]
    monkeypatch.setattr(clock, "peek", lambda: time[0])
    short, long, endless = Budget(1), Budget(50), Budget()
    assert [short.has_time_for(each) for each in (1.19, 1.21)] == [long.has_time_for(each) for each in (54, 56)]
    assert short.has_time_for(1.19) and endless.has_time_for(1e9) and not deadline.is_overdue(1e9)
    time[0] += 20
    endless._interrupt()
    assert endless.has_time_for(1.9) and not endless.has_time_for(2.1)
    with deadline.enforced(short):
        assert deadline.is_overdue(0.1) and not deadline.is_overdue(0.001)
        with deadline.enforced(short, lambda: False):
            assert not deadline.is_overdue(0.1)


@pytest.mark.parametrize("problem", [ts.lovasz_theta(GRAPH), ts.LP([1.0, 2.0], [[1.0, 0.0]], [0.25])])
def test_solve_claims_nothing_without_a_step(problem, slow, tmp_path):
    ts.save_result(cut_short(ts.solve, problem), tmp_path / "result")
    result = ts.load_result(tmp_path / "result")
    assert result.bound == (math.inf if problem.program.maximize else -math.inf)
    assert (result.steps, result.feasibility) == (0, 1) and not result.solution.to_dense().any()
    assert ts.solve(problem).converged  # Nothing half done is left in the problem.


@pytest.mark.parametrize("method", ["interior", "low_rank", "entropic", "splitting"])
def test_a_point_that_took_steps_is_kept_when_its_proof_has_no_time(method, monkeypatch):
    def has_time_for(budget, seconds):
        return not (budget.steps > 1 and seconds > 1000)

    monkeypatch.setattr(deadline, "sorting", lambda *_: 3600.0)
    monkeypatch.setattr(Budget, "has_time_for", has_time_for)
    with pytest.warns(ts.ConvergenceWarning):
        result = ts.solve(ts.lovasz_theta(networkx.cycle_graph(5)), method=method, max_steps=100)
    assert result.bound == math.inf and result.steps > 1 and result.feasibility < 0.1 and result.objective > 1


def test_a_cvxpy_model_ends_at_the_users_limit(slow):
    X = cp.Variable((3, 3), PSD=True)
    problem = cp.Problem(cp.Minimize(X[0, 1]), [cp.trace(X) == 1])
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=ts.CvxpySolver(method="interior", time_limit=600))
    assert problem.status == "user_limit"


def test_partitions_are_searched_for_without_the_relaxation(slow):
    parts, halves = cut_short(ts.solve_max_k_cut, GRAPH), cut_short(ts.solve_bisection, GRAPH)
    total = float(GRAPH.sum() / 2)
    assert parts.cut == pytest.approx(float((GRAPH * (parts.labels[:, None] != parts.labels)).sum() / 2))
    assert 0.8 * total < parts.cut <= parts.upper_bound == pytest.approx(total)
    assert halves.partition.sum() == 15 and halves.lower_bound == 0
    assert halves.cut == pytest.approx(cut_of(GRAPH, halves.partition))
    assert halves.cut == pytest.approx(ts.solve_bisection(GRAPH).cut)


@pytest.mark.parametrize("noise", [1e-4, 0.01])
def test_rotations_follow_a_spanning_forest(noise, slow):
    """Two components, a lone node, and edges that repeat or are reversed."""
    skew = torch.randn(41, 3, 3, dtype=torch.float64)
    truth, edges = torch.matrix_exp(skew - skew.mT), torch.randint(20, (2, 120))
    edges[:, 60:] += 20
    relative = truth[edges[0]].mT @ truth[edges[1]] + noise * torch.randn(120, 3, 3)
    result = cut_short(ts.synchronize_rotations, edges, relative, num_nodes=41)
    torch.testing.assert_close(result.rotations.mT @ result.rotations, torch.eye(3).double().expand(41, 3, 3))
    assert result.lower_bound <= result.cost < 120 * 100 * noise**2


@pytest.mark.parametrize("corruption", [0, 0.5])
@pytest.mark.parametrize("probes", [None, 64])
@pytest.mark.parametrize("relaxation", ["strong", "weak"])
def test_synchronize_chains_its_labels(corruption, probes, relaxation, slow):
    matches, sizes, truth = ts.sync_instance(12, 6, corruption=corruption)
    result = cut_short(ts.synchronize, matches, sizes, relaxation=relaxation, probes=probes, max_steps=1)
    assert all(len(set(result.image_labels(image).tolist())) == 6 for image in range(12))
    if not corruption:
        assert torch.equal(result.labels[:, None] == result.labels, truth[:, None] == truth)


def test_the_trainer_gives_its_start_and_can_go_on_from_there(slow):
    problem, options = ts.MaxCut(GRAPH), {"beta": 2, "max_steps": 5, "estimator": ts.Sampled(8)}
    with pytest.warns(ts.ConvergenceWarning, match="after 0 steps"):
        fit = ts.Trainer(**options, time_limit=600).fit(problem)
    assert (fit.status, fit.feasibility) == ("time_limit", math.inf)
    assert float(fit.gibbs.diagonal().sum()) == pytest.approx(1)
    resumed = ts.Trainer(**options).fit(problem, resume=fit.state)
    assert torch.equal(resumed.dual, ts.Trainer(**options).fit(problem).dual)


def test_a_qubo_with_no_time_still_gets_a_point_that_no_flip_improves():
    Q = random_adjacency(200, 0.05)
    with pytest.warns(ts.ConvergenceWarning):
        result = ts.solve_qubo(Q, -torch.ones(200, dtype=torch.float64), time_limit=0)
    x = result.solution
    assert result.energy < 0 and ((1 - 2 * x) * (2 * Q @ x - 1) >= -1e-12).all()


def test_a_long_lanczos_run_is_given_up_on_the_way(monkeypatch):
    products = []
    operator = ts.MatrixFree(lambda block: products.append(1) or GRAPH @ block, 30)
    monkeypatch.setattr(clock, "peek", lambda: float(len(products)))  # Each product takes a second.
    with deadline.enforced(Budget(10)), pytest.raises(deadline.Overdue):
        Lanczos(operator).advance(25)
    assert 5 < len(products) <= 11
