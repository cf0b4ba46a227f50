import math

import instances
import networkx
import numpy as np
import pytest
import torch

import torchsdp as ts
from tests.helpers import expected_rows, random_adjacency
from torchsdp.certify.residuals import goal_for
from torchsdp.methods import choose
from torchsdp.methods.low_rank import start
from torchsdp.methods.low_rank.lagrangian import RoundLimits
from torchsdp.methods.low_rank.settings import SETTINGS
from torchsdp.program.reductions import reduce
from torchsdp.runtime.budget import Budget

GRAPH = random_adjacency(60, 0.15)


def cycles(*sizes):
    return networkx.disjoint_union_all(map(networkx.cycle_graph, sizes))


def mixed(seed, n=24):
    """Blocks of several sizes, rank-one terms in the constraints, all senses, and rows over eight decades."""
    generator = torch.Generator().manual_seed(seed)
    labels = torch.tensor([0] * (n - 9) + [1] * 4 + [2] * 2 + [3, 4, 5])

    def random(density):
        matrix = torch.randn(n, n, generator=generator).double() * (torch.rand(n, n, generator=generator) < density)
        return (matrix + matrix.T + torch.randn(n, generator=generator).diag()) * (labels[:, None] == labels)

    vector, X = torch.randn(n, generator=generator).double() * (labels == 0), torch.eye(n).double()
    A = [random(0.1) * 10.0 ** (each - 4) for each in range(9)] + [torch.eye(n).double()]
    b = [float((each * X).sum()) for each in A] + [float(vector @ vector)]
    return ts.SDP(random(0.3), [*A, ts.RankOne(vector)], b, sense=["==", "<=", ">="] * 3 + ["<=", ">="])


def faces():
    """Two constraints uᵀXu = 0, one of them an inequality, beside a fixed diagonal."""
    n, side = 150, torch.arange(150) < 80
    units = list(torch.eye(n).double().diag_embed().to_sparse())
    terms = [ts.RankOne(side.double()), ts.RankOne((~side).double() * 3)]
    return ts.SDP(-random_adjacency(n, 0.05), units + terms, [1] * n + [0, 0], sense=["=="] * (n + 1) + ["<="])


SMALL = {
    "theta": lambda: ts.lovasz_theta(GRAPH),
    "arrow": lambda: instances.arrow_theta(ts.as_graph(GRAPH)),
    "bisection": lambda: ts.min_bisection(random_adjacency(100, 0.06)),
    "odd bisection": lambda: ts.min_bisection(random_adjacency(91, 0.06)),
    "rotations": lambda: instances.rotations(40),
    "completion": lambda: instances.completion(40, seen=10),
    "faces": faces,
    "mixed 0": lambda: mixed(0),
    "mixed 1": lambda: mixed(1),
    "linear": lambda: ts.LP(GRAPH[0] - GRAPH[1], GRAPH[2:12], GRAPH[2:12].mean(1), sense="<="),
}


def assert_certified(result, problem, optimum, tol=1e-4):
    sign = problem.program.sign
    assert result.method == "low_rank" and result.converged and max(result.gap, result.feasibility) <= tol
    assert sign * result.bound <= sign * optimum + 1e-6 * abs(optimum)
    assert (result.objective, result.bound) == pytest.approx((optimum, optimum), rel=2 * tol)


@pytest.mark.parametrize("path", ["compiled", "threads", "device"])
@pytest.mark.parametrize("name", SMALL)
def test_it_agrees_with_the_interior_method(name, path, request, tune):
    optimum = ts.solve(problem := SMALL[name](), method="interior", tol=1e-6).objective
    if path == "device":
        request.getfixturevalue("device_forms")
    tune(SETTINGS, max_fused_work=math.inf if path == "compiled" else 0)
    assert_certified(ts.solve(problem, method="low_rank"), problem, optimum)


@pytest.mark.parametrize("name", ["theta", "arrow", "bisection", "mixed 0", "linear"])
def test_the_compiled_round_takes_the_steps_of_its_twin(name, tune):
    program, blocks = reduce(SMALL[name]().program.minimized()).program, []
    tune(SETTINGS, min_float32_entries=math.inf)
    for limit in (math.inf, 0):
        tune(SETTINGS, max_fused_work=limit)
        state = start.first_state(program, goal_for(program, 1e-4), 0, None)
        limits = RoundLimits(6, 6, 0.0, math.inf)
        here, count = state.descent.run(state.here, limits, state.scales.sizes, Budget().expired)
        assert count == 6 and here.value < state.here.value
        blocks.append(here.block)
    torch.testing.assert_close(*blocks, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(("length", "distances", "theta"), [(7, (5, 6), 128 / 3), (8, (3, 4), 25.6), (9, (8,), 224)])
def test_the_hamming_graphs_have_their_published_theta(length, distances, theta):
    problem = ts.lovasz_theta(instances.hamming(length, distances))
    assert_certified(ts.solve(problem, method="low_rank"), problem, theta)


@pytest.mark.parametrize(("name", "tol"), [("qpG51", 1e-4), ("gpp500-1", 1e-4), ("thetaG51", 1e-3), ("qpG11", 1e-4)])
def test_it_is_chosen_for_the_large_sparse_problems_of_sdplib(name, tol, shared):
    optimum = float(expected_rows(shared / "sdplib")[name][0])
    problem = ts.read_sdpa(shared / f"sdplib/{name}.dat-s")
    result = ts.solve(problem, tol=tol)
    assert result.method == "low_rank" and result.converged
    assert result.objective == pytest.approx(optimum, rel=1.3 * tol) and result.bound >= optimum - 3e-5 * abs(optimum)


def test_the_rank_grows_past_its_start_and_the_bound_needs_no_dense_matrix():
    """θ adds over components, and an odd cycle has n cos(π/n)/(1 + cos(π/n))."""
    graph = cycles(5, 7, 2801)
    theta = sum(n * math.cos(math.pi / n) / (1 + math.cos(math.pi / n)) for n in (5, 7, 2801))
    result = ts.solve(problem := ts.lovasz_theta(graph), tol=1e-3)
    assert_certified(result, problem, theta, 1e-3)
    dense = ts.solve(ts.lovasz_theta(random_adjacency(200, 0.3)), method="low_rank", tol=1e-3)
    assert dense.converged and torch.linalg.matrix_rank(dense.solution.factor, rtol=1e-2) > 16


def test_completion_recovers_the_matrix_and_is_bounded_with_no_trace_even_when_cut_short():
    problem, (left, right) = instances.completion(1500), np.random.default_rng(0).standard_normal((2, 1500, 3))
    nuclear = np.linalg.svd(np.linalg.qr(left)[1] @ np.linalg.qr(right)[1].T)[1].sum()
    assert_certified(result := ts.solve(problem), problem, nuclear)
    factor = result.solution.factor.numpy()
    assert np.linalg.norm(factor[:1500] @ factor[1500:].T - left @ right.T) < 2e-3 * np.linalg.norm(left @ right.T)
    with pytest.warns(ts.ConvergenceWarning):
        assert 0.5 * nuclear < ts.solve(problem, max_steps=3).bound <= nuclear


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_units_and_float32_data_change_nothing(scale):
    problem = ts.min_bisection((random_adjacency(100, 0.06) * scale).float())
    result, optimum = ts.solve(problem, method="low_rank"), ts.solve(SMALL["bisection"](), tol=1e-6).objective
    assert_certified(result, problem, scale * optimum)
    assert result.solution.factor.dtype == torch.float32


def test_many_digits_are_reached_in_float64():
    problem = instances.rotations(300)
    result = ts.solve(problem, method="low_rank", tol=1e-9)
    assert result.converged and 0 <= result.objective - result.bound <= 1e-9 * result.objective


def test_infeasible_and_unbounded_problems_do_not_converge():
    units = list(torch.eye(30).diag_embed())
    with pytest.warns(ts.ConvergenceWarning, match="infeasible"):
        result = ts.solve(ts.SDP(GRAPH[:30, :30], [*units, 1 - torch.eye(30)], [1] * 30 + [-40]), method="low_rank")
    y = result.certificate
    highest = torch.linalg.eigvalsh(y[:30].diag() + y[30] * (1 - torch.eye(30)))[-1]
    assert y[:30].sum() - 40 * y[30] > 30 * highest
    with pytest.warns(ts.ConvergenceWarning, match="unbounded"):
        result = ts.solve(ts.SDP(-torch.eye(30), units[:5], [1] * 5), method="low_rank")
    assert result.bound == -math.inf


def test_a_problem_with_no_cost_or_no_strictly_feasible_dual_converges():
    feasible = ts.solve(ts.SDP(torch.zeros(9, 9), [torch.ones(9, 9), torch.eye(9)], [5, 2]), method="low_rank")
    assert feasible.converged and float(feasible.solution.to_dense().sum()) == pytest.approx(5, rel=1e-3)
    laplacian = torch.tensor(networkx.laplacian_matrix(networkx.path_graph(6)).toarray()).double()
    ends = ts.RankOne([1.0, 0, 0, 0, 0, -1])  # adding a constant to every entry of X changes nothing
    result = ts.solve(ts.SDP(laplacian, [ends], [1]), method="low_rank")
    assert result.converged and result.dual_objective == pytest.approx(1 / 5, rel=3e-4) and result.bound <= 1 / 5


def test_a_gradient_of_exactly_zero_ends_the_search_for_a_bound():
    laplacian = torch.tensor(networkx.laplacian_matrix(networkx.path_graph(9)).toarray()).double()
    problem = ts.SDP(laplacian, [ts.RankOne([1.0, *[0] * 7, -1])], [1])
    for seed in range(8):
        result = ts.solve(problem, method="low_rank", seed=seed, max_steps=150)
        assert result.converged and result.steps < 100 and result.dual_objective == pytest.approx(1 / 8, rel=3e-4)


def test_the_surer_method_takes_over_after_a_share_of_its_time(monkeypatch):
    monkeypatch.setattr(choose.costs, "low_rank_steps", lambda *_, **__: 0)
    problem = SMALL["theta"]()
    first, second = choose.choose(reduce(problem.program.minimized()).program, None, choose.MethodOptions())
    assert (first.name, second.name) == ("low_rank", "interior") and first.max_steps < 100
    result, alone = ts.solve(problem), ts.solve(problem, method="interior")
    assert result.method == "interior" and result.converged and result.steps > alone.steps


def test_it_declines_a_matrix_free_cost():
    with pytest.raises(ValueError, match="matrix-free"):
        ts.solve(ts.SDP(ts.MatrixFree(lambda block: block, 3), [torch.eye(3)], [1]), method="low_rank")
