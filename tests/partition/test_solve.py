import itertools

import cvxpy
import networkx
import pytest
import torch

import torchsdp as ts
from tests.helpers import cvxpy_optimum, random_adjacency

SOLVERS = [ts.solve_max_k_cut, ts.solve_bisection]


def cuts(adjacency, labels):
    return ((labels[..., :, None] != labels[..., None, :]) * adjacency).sum((-1, -2)) / 2


def every_labelling(n, k):
    return torch.tensor(list(itertools.product(range(k), repeat=n)))


@pytest.mark.parametrize(("k", "signed", "seed"), list(itertools.product([2, 3, 4], [False, True], range(2))))
def test_k_cuts_against_brute_force_and_cvxpy(k, signed, seed):
    A = random_adjacency(8, 0.8, signed=signed, seed=seed)
    result, X = ts.solve_max_k_cut(A, k=k, tol=1e-5), cvxpy.Variable((8, 8), PSD=True)
    limits = [cvxpy.diag(X) == 1, X[(A > 0).numpy()] >= -1 / (k - 1)]
    relaxed = cvxpy_optimum(cvxpy.Maximize((k - 1) / (2 * k) * cvxpy.sum(cvxpy.multiply(A.numpy(), 1 - X))), limits)
    assert (
        result.cut
        == pytest.approx(float(cuts(A, result.labels)))
        == pytest.approx(float(cuts(A, every_labelling(8, k)).max()))
    )
    assert result.cut <= result.relaxation_value <= result.upper_bound >= relaxed * (1 - 1e-7)
    assert (
        result.upper_bound == pytest.approx(relaxed, rel=2e-5) and 0 <= result.labels.min() <= result.labels.max() < k
    )


@pytest.mark.parametrize(("n", "signed", "seed"), list(itertools.product([2, 3, 11, 12], [False, True], range(2))))
def test_bisections_against_brute_force_and_the_ready_made_relaxation(n, signed, seed):
    A, sides = random_adjacency(n, 0.7 if n > 3 else 1, signed=signed, seed=seed), every_labelling(n, 2)
    result, best = ts.solve_bisection(A), float(cuts(A, sides[sides.sum(1) == n // 2]).min())
    assert result.cut == pytest.approx(float(cuts(A, result.partition))) == pytest.approx(best)
    assert abs(2 * int(result.partition.sum()) - n) <= 1 and result.factor.shape[0] == n
    relaxed = ts.solve(ts.min_bisection(A), tol=1e-6).objective
    assert result.lower_bound <= result.relaxation_value <= result.cut
    assert result.lower_bound == pytest.approx(relaxed, rel=2e-3, abs=1e-4)


@pytest.mark.parametrize(
    ("graph", "cut"),
    [
        (networkx.grid_2d_graph(20, 60), 20),
        (networkx.path_graph(1501), 1),
        (networkx.star_graph(999), 500),
        (networkx.barbell_graph(60, 0), 1),
        (networkx.disjoint_union_all([networkx.cycle_graph(n) for n in (300, 200, 100)]), 0),
    ],
)
def test_the_plain_bisections_of_thin_graphs_hubs_and_cliques_are_found(graph, cut):
    result = ts.solve_bisection(graph)
    assert result.converged and result.cut == cut >= result.lower_bound >= 0
    assert int(result.partition.sum()) in (len(graph) // 2, (len(graph) + 1) // 2)


def test_no_node_gains_by_changing_its_part_under_mixed_scales():
    A = random_adjacency(400, 0.03, signed=True) * 10 ** (4 * random_adjacency(400, 1, seed=1))
    result = ts.solve_max_k_cut(A, k=5)
    inside = A @ torch.nn.functional.one_hot(result.labels, 5).double()
    assert result.converged and (inside.gather(1, result.labels[:, None])[:, 0] <= inside.amin(1) + 1e-8).all()
    assert ts.solve_max_k_cut(A, k=5, search_sweeps=0).cut < result.cut <= result.upper_bound


@pytest.mark.parametrize(("name", "best"), [("G1", 15165), ("G55", 12437), ("G70", 9999)])
def test_three_cuts_of_gset_are_within_a_hundredth_of_the_records(name, best, shared):
    result = ts.solve_max_k_cut(ts.read_graph(shared / f"gset/{name}.txt"))
    assert result.converged and 0.99 * best <= result.cut <= result.upper_bound >= best


@pytest.mark.parametrize("solve", SOLVERS)
def test_a_seed_repeats_on_any_threads_and_results_keep_the_dtype_and_can_be_saved(solve, threads, tmp_path):
    graph, state, results = ts.erdos_renyi(300, 0.03).adjacency.float(), torch.get_rng_state(), []
    for count in (1, 2):
        torch.set_num_threads(count)
        results.append(solve(graph, seed=4))
    ts.save_result(results[0], tmp_path / "result")
    loaded = ts.load_result(tmp_path / "result")
    assert type(loaded) is type(results[0]) and loaded.cut == results[1].cut and list(loaded.nodes) == list(range(300))
    assert loaded.factor.dtype == torch.float32 and torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("solve", SOLVERS)
@pytest.mark.parametrize("nodes", [1, 2, 5])
def test_a_graph_with_no_edge_has_no_cut(solve, nodes):
    result = solve(networkx.empty_graph(nodes))
    assert (result.cut, result.relaxation_value, result.gap, result.converged) == (0, 0, 0, True)


def test_more_parts_than_nodes_and_no_positive_weight():
    assert ts.solve_max_k_cut(networkx.complete_graph(4), k=10**9).cut == 6
    result = ts.solve_max_k_cut(-random_adjacency(6))
    assert result.cut == result.upper_bound == 0 and len(result.labels.unique()) == 1


def test_a_run_cut_short_is_still_a_partition_with_a_true_bound():
    graph = ts.erdos_renyi(1000, 0.02)
    with pytest.warns(ts.ConvergenceWarning, match="time_limit"):
        parts, halves = (solve(graph, time_limit=0) for solve in SOLVERS)
    assert parts.upper_bound >= ts.solve_max_k_cut(graph).relaxation_value and not parts.converged
    assert 0 <= halves.lower_bound <= ts.solve_bisection(graph).relaxation_value and halves.partition.sum() == 500


@pytest.mark.parametrize("option", [{"k": 1}, {"k": 2.5}, {"tol": 0}, {"seed": -1}, {"search_sweeps": -1}])
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        ts.solve_max_k_cut(networkx.path_graph(3), **option)
