import cvxpy
import networkx
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch_geometric.data import Batch, Data

import torchsdp as ts
from tests.helpers import all_signs, best_cut, cut_of, cvxpy_optimum, expected_rows, maxcut_relaxation, random_adjacency
from torchsdp.kernels import phases
from torchsdp.linalg.proofs.settings import SETTINGS as PROOF_SETTINGS
from torchsdp.methods.mixing import method, rank

GSET = ["G1", "G11", "G14", "G22", "G32", "G48", "G55", "G60", "G67", "G70", "G81"]


def assert_proved(A, result):
    """The result's factor and dual prove its numbers."""
    V, y = result.factor.double(), result.dual.double()
    V, scale = V / V.norm(dim=1, keepdim=True), float(A.abs().sum()) + 1e-300
    assert result.cut == pytest.approx(cut_of(A, result.partition), abs=1e-12 * scale)
    assert result.relaxation_value == pytest.approx(float((A * (1 - V @ V.T)).sum() / 4), abs=1e-9 * scale)
    assert result.upper_bound == pytest.approx(float(A.sum() - y.sum()) / 4, abs=1e-9 * scale)
    assert torch.linalg.eigvalsh(A - y.diag())[0] >= -1e-13 * scale


@given(st.integers(1, 12), st.sampled_from([0.15, 0.5, 1.0]), st.booleans(), st.integers(0, 999))
def test_small_graphs_are_cut_optimally_with_a_proof(n, density, signed, seed):
    A = random_adjacency(n, density, signed=signed, seed=seed)
    result = ts.solve_maxcut(A, seed=seed)
    assert result.converged and result.gap <= 1e-4 and result.failure_probability == 0
    assert result.cut == pytest.approx(best_cut(A)) and result.cut <= result.upper_bound
    assert_proved(A, result)


def test_the_bracket_holds_cvxpys_optimum():
    A = random_adjacency(30, 0.3, signed=True)
    result, optimum = ts.solve_maxcut(A, tol=1e-6), maxcut_relaxation(A)
    assert result.relaxation_value - 1e-6 <= optimum <= result.upper_bound + 1e-6 and result.gap <= 1e-6
    assert set(result.seconds) == {"ascent", "refine", "bound", "search"}


@pytest.mark.parametrize("A", [torch.zeros(5, 5), torch.zeros(1, 1), torch.zeros(0, 0), torch.eye(6) - 1])
def test_nothing_to_gain_gives_zero(A):
    result = ts.solve_maxcut(A)
    assert (result.cut, result.upper_bound, result.gap, result.converged, len(result.partition)) == (
        0,
        0,
        0,
        True,
        len(A),
    )


@pytest.mark.parametrize("scale", [1e-200, 1e-6, 1e6, 1e200])
def test_results_scale_with_the_weights(scale):
    A = random_adjacency(150, 0.04, signed=True)
    scaled, plain = ts.solve_maxcut(A * scale), ts.solve_maxcut(A)
    assert scaled.converged
    assert scaled.upper_bound / scale == pytest.approx(plain.upper_bound, rel=1e-4)
    assert scaled.cut / scale == pytest.approx(plain.cut, rel=2e-3)


@pytest.mark.parametrize(
    "A",
    [
        torch.from_numpy(networkx.to_numpy_array(networkx.barabasi_albert_graph(500, 2, seed=0))),
        torch.from_numpy(networkx.to_numpy_array(networkx.wheel_graph(400))),
        random_adjacency(200, 1.0, signed=True),
        torch.block_diag(*(random_adjacency(15, seed=seed) * 10.0 ** (seed % 7 - 3) for seed in range(30))),
        random_adjacency(300, 0.02) ** 12,
    ],
    ids=["hubs", "wheel", "dense", "components", "heavy tails"],
)
def test_awkward_graphs_need_no_tuning(A):
    result = ts.solve_maxcut(A)
    assert result.converged
    assert_proved(A, result)
    signs = 2.0 * result.partition - 1
    assert (signs * (A @ signs.double()) <= 1e-9 * A.abs().sum(1)).all()


def test_the_rank_grows_when_it_must(monkeypatch):
    monkeypatch.setattr(method, "first_rank", lambda *_: 16)
    result = ts.solve_maxcut(ts.erdos_renyi(5000, 0.002), search_sweeps=0)
    assert result.converged and result.rank > 16 and result.failure_probability == 1e-9


def test_only_a_large_expander_starts_with_many_columns():
    graphs = ts.erdos_renyi(100_000, 3e-5), ts.as_graph(torch.arange(100_000).unfold(0, 2, 1).T)
    assert [rank.first_rank(ts.MaxCut(graph).pattern, 1e-4) for graph in graphs] == [48, 32]


def collaborations(authors, papers, seed):
    """Cliques of very different sizes, which share their busiest members."""
    random, graph = np.random.default_rng(seed), networkx.empty_graph(authors)
    chances = np.arange(1, authors + 1) ** -0.6
    for size in np.minimum(random.zipf(2.3, papers) + 1, 40):
        graph.update(networkx.complete_graph(random.choice(authors, size, False, chances / chances.sum()).tolist()))
    return graph


@pytest.mark.parametrize("route", ["sparse", "dense", "krylov", "device"])
def test_cliques_are_repaired_without_a_higher_rank_and_each_proof_holds(route, tune, request):
    if route == "device":
        request.getfixturevalue("device_forms")
    if route != "sparse":
        tune(PROOF_SETTINGS, max_sparse_density=0)
    if route in ("krylov", "device"):
        tune(PROOF_SETTINGS, small_cubes=0, max_dense_entries=0)
    graph = collaborations(1500, 800, seed=0)
    result = ts.solve_maxcut(graph, search_sweeps=0)
    assert result.converged and result.rank == 32 and result.sweeps < 1000
    assert result.failure_probability == (1e-9 if route in ("krylov", "device") else 0)
    assert_proved(torch.from_numpy(networkx.to_numpy_array(graph)), result)


@pytest.mark.parametrize("route", ["sparse", "krylov"])
def test_one_bad_spot_does_not_set_the_bound_of_a_run_cut_short(route, tune):
    if route == "krylov":
        tune(PROOF_SETTINGS, max_sparse_density=0)
        tune(PROOF_SETTINGS, small_cubes=0, max_dense_entries=0)
    A = torch.from_numpy(networkx.to_numpy_array(collaborations(1500, 800, seed=1)))
    units = torch.sparse_coo_tensor(torch.arange(1500).expand(3, -1), torch.ones(1500), check_invariants=True)
    with pytest.warns(ts.ConvergenceWarning, match="max_steps"):
        result = ts.solve(ts.SDP(A, units, torch.ones(1500)), max_steps=64, tol=1e-5)
    own, degrees = (A * result.solution.to_dense()).sum(1), A.sum(1).clamp(min=1e-30)
    uniform = -float(torch.linalg.eigvalsh((A - own.diag()) / degrees.outer(degrees).sqrt())[0] * degrees.sum())
    assert 0 < result.objective - result.bound < 0.7 * uniform
    assert torch.linalg.eigvalsh(A - result.dual.diag())[0] >= -1e-12


@pytest.mark.parametrize(
    "graph",
    [
        networkx.path_graph(30_001),
        networkx.ladder_graph(4000),
        networkx.disjoint_union_all([networkx.wheel_graph(9)] * 3000),
    ],
    ids=["path", "ladder", "many wheels"],
)
def test_long_thin_graphs_and_many_components(graph):
    result = ts.solve_maxcut(graph, search_sweeps=0)
    optimum = 3000 * maxcut_relaxation(networkx.to_numpy_array(networkx.wheel_graph(9)))
    optimum = graph.number_of_edges() if networkx.is_bipartite(graph) else optimum
    assert result.converged and result.failure_probability == 0
    assert result.relaxation_value - 1e-3 <= optimum <= result.upper_bound + 1e-3


def test_threads_give_the_same_sweeps(threads, monkeypatch):
    monkeypatch.setattr(phases, "_SMALLEST_SHARED", 0)
    monkeypatch.setattr(phases, "_SMALLEST_CHUNK", 50)
    graph, factors = ts.erdos_renyi(600, 0.02), []
    for count in (1, 2, 5):
        threads(count)
        factors.append(ts.solve_maxcut(graph, search_sweeps=0, ascent_steps=0).factor)
    assert factors[0].equal(factors[1]) and factors[0].equal(factors[2])


@pytest.mark.parametrize("heavy", [-1e3, -1e6, -1e8, 1e6])
@pytest.mark.parametrize(("n", "seed"), [(6, 0), (6, 1), (6, 2), (12, 3), (60, 4), (300, 5)])
def test_weights_of_very_different_sizes_are_certified(n, seed, heavy):
    A, merged = random_adjacency(n, max(0.6 * 6 / n, 0.03), seed=seed), torch.eye(n).double()[2:]
    A[0, 2] = A[2, 0] = A[1, 3] = A[3, 1] = heavy
    result = ts.solve_maxcut(A)
    assert result.converged and (n > 12 or result.cut == pytest.approx(best_cut(A), abs=1e-6))
    assert_proved(A, result)
    if heavy <= -1e6 and n <= 60:  # then the two pairs move as one
        merged[0, 0] = merged[1, 1] = 1
        assert result.upper_bound == pytest.approx(maxcut_relaxation(merged @ A.clamp(min=0) @ merged.T), rel=2e-4)


@pytest.mark.parametrize("heavy", [1e4, 1e6, 1e9])
@pytest.mark.parametrize("n", [200, 30_000])
def test_many_huge_ties_in_a_graph_of_any_size(n, heavy):
    light, random = ts.erdos_renyi(n, 5 / n).adjacency.indices(), np.random.default_rng(0)
    ties = torch.from_numpy(np.sort(random.integers(n, size=(2, n // 20)), axis=0))
    edges = torch.cat([light[:, light[0] < light[1]], ties], dim=1)
    weights = torch.from_numpy(random.random(edges.shape[1]))
    weights[-n // 20 :] = -heavy * (1 + weights[-n // 20 :])
    graph = ts.as_graph(edges, weights, num_nodes=n)
    result = ts.solve_maxcut(graph, search_sweeps=200, tol=1e-4 if heavy > 1e4 else 1e-2)
    assert result.converged and result.sweeps < 1000 and result.cut > 0.9 * result.upper_bound
    assert result.partition[ties[0]].equal(result.partition[ties[1]])
    if n < 1000:
        assert_proved(graph.adjacency.to_dense(), result)


@pytest.mark.parametrize("seed", range(8))
def test_weights_of_every_size_and_both_signs(seed):
    A = random_adjacency(30, 0.2, seed=seed) * 10 ** (7 * random_adjacency(30, 1.0, seed=seed + 9))
    A = torch.where((10 if seed % 2 else 1e3) < A, -A, A)
    result = ts.solve_maxcut(A)
    assert result.converged
    assert_proved(A, result)


@pytest.mark.parametrize(("n", "mean"), [(200, -1.0), (200, -3.0), (3000, -1.5), (3000, -3.0)])
def test_mostly_negative_weights_with_an_optimum_near_zero(n, mean):
    edges = ts.erdos_renyi(n, 6 / n).adjacency.indices()
    edges = edges[:, edges[0] < edges[1]]
    result = ts.solve_maxcut(edges, torch.randn(edges.shape[1]).double() + mean, num_nodes=n)
    assert result.converged and 0 <= result.cut <= result.upper_bound


@pytest.mark.parametrize("seed", range(20))
def test_knapsacks_with_penalty_terms_reach_their_optimum(seed):
    random = np.random.default_rng(seed)
    values, sizes = random.integers(1, 100, (2, 5 + seed % 3 * 3))
    row, capacity = np.concatenate([sizes, 2 ** np.arange(6)]), sizes.sum() // 2
    Q = 100.0 * (np.outer(row, row) - 2 * capacity * np.diag(row)) - np.diag(np.pad(values, (0, 6)))
    states = (all_signs(len(Q)).numpy() + 1) / 2
    assert ts.solve_qubo(Q).energy == ((states @ Q) * states).sum(1).min()


def test_the_largest_enumeration_finds_a_planted_cut_among_isolated_nodes():
    signs, A = torch.randn(25).sign().double(), torch.zeros(40, 40).double()
    A[7:32, 7:32] = -random_adjacency(25, 1.0) * signs.outer(signs)
    assert ts.solve_maxcut(A, search_sweeps=1).cut == pytest.approx(float(A.clamp(min=0).sum()) / 2)


@pytest.mark.parametrize("name", ["astro-ph.graph", "PGPgiantcompo.graph", "4elt.graph"])
def test_real_networks(shared, name):
    *_, low, high = expected_rows(shared / "networks")[name]
    result = ts.solve_maxcut(ts.read_graph(shared / "networks" / name), search_sweeps=0)
    assert result.converged and result.rank == 32 and result.sweeps < 1000
    assert result.relaxation_value <= float(high) and result.upper_bound >= float(low)


@pytest.mark.parametrize("limit", [0, 0.02])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_run_cut_short_keeps_a_valid_bound(limit, dtype):
    graph = ts.erdos_renyi(6000, 0.001, dtype=dtype)
    with pytest.warns(ts.ConvergenceWarning, match="time_limit"):
        short = ts.solve_maxcut(graph, tol=1e-9, time_limit=limit)
    assert not short.converged and short.factor.dtype == dtype
    assert (
        short.upper_bound
        >= ts.solve_maxcut(graph, search_sweeps=0).relaxation_value
        >= short.cut
        == ts.MaxCut(graph).cut_value(short.partition)
    )


def test_an_impossible_tolerance_ends_with_a_status():
    with pytest.warns(ts.ConvergenceWarning):
        result = ts.solve_maxcut(random_adjacency(30), tol=1e-17)
    assert result.status in ("stalled", "max_steps") and result.gap < 1e-9


def test_the_search_improves_on_hyperplanes_and_a_seed_repeats_it(threads):
    threads(2)
    graph, state = ts.erdos_renyi(1000, 0.006), torch.get_rng_state()
    first, second, plain = (ts.solve_maxcut(graph), ts.solve_maxcut(graph), ts.solve_maxcut(graph, search_sweeps=0))
    assert torch.equal(first.partition, second.partition) and torch.equal(torch.get_rng_state(), state)
    assert first.cut > 1.01 * plain.cut


def test_batches_and_lists_give_one_result_per_graph():
    matrices = [random_adjacency(n, seed=n) for n in (5, 1, 9)]
    graphs = [Data(edge_index=A.nonzero().T, edge_weight=A[A != 0], num_nodes=len(A)) for A in matrices]
    for several in (Batch.from_data_list(graphs), graphs, matrices):
        assert [result.cut for result in ts.solve_maxcut(several)] == pytest.approx([best_cut(A) for A in matrices])
    late = Batch.from_data_list([Data(edge_index=torch.tensor([[0], [1]]), num_nodes=2)] * 2)
    late.edge_weight = torch.tensor([3.0, 4.0])
    assert [result.cut for result in ts.solve_maxcut(late)] == [3, 4]
    shuffled = Data(
        edge_index=torch.tensor([[0, 1], [3, 2]]),
        edge_weight=torch.tensor([1.0, 2.0]),
        batch=torch.tensor([0, 1, 1, 0]),
        num_nodes=4,
    )
    assert [result.cut for result in ts.solve_maxcut(shuffled)] == [1, 2]


def test_the_device_form_of_refinement_certifies_too(device_forms):
    A = random_adjacency(200, 0.03, signed=True)
    result = ts.solve_maxcut(A)
    assert result.converged
    assert_proved(A, result)


@pytest.mark.parametrize(
    ("name", "tol"), [(name, 1e-4) for name in GSET] + [(name, 1e-6) for name in ("G1", "G14", "G22", "G55", "G70")]
)
def test_gset(shared, name, tol):
    graph, (*_, low, high, best) = (ts.read_graph(shared / f"gset/{name}.txt"), expected_rows(shared / "gset")[name])
    result = ts.solve_maxcut(graph, tol=tol)
    assert result.converged and result.gap <= tol
    assert result.relaxation_value <= float(high) and result.upper_bound >= float(low)
    assert result.cut >= float(best) * (0.985 if (graph.adjacency.values() < 0).any() else 0.993)


@pytest.mark.parametrize(("name", "optimum"), [("g05_60.0", 536), ("pm1s_80.0", 79), ("w01_100.0", 651)])
def test_biq_mac_optima(shared, name, optimum):
    assert [ts.solve_maxcut(ts.read_graph(shared / "graphs" / name), seed=seed).cut for seed in range(3)] == [
        optimum
    ] * 3


@given(st.integers(1, 9), st.booleans(), st.booleans())
def test_ising_and_qubo_match_brute_force(n, has_field, is_sparse):
    M, field = torch.randn(n, n).double(), torch.randn(n).double() * has_field
    for solver, states in ((ts.solve_ising, all_signs(n)), (ts.solve_qubo, (all_signs(n) + 1) / 2)):
        result = solver(M.to_sparse() if is_sparse else M.numpy(), field if has_field else None)
        lowest = float((((states @ M) * states).sum(1) + states @ field).min())
        assert (
            result.energy
            == pytest.approx(lowest)
            == float(result.solution @ M @ result.solution + field @ result.solution)
        )
        assert result.lower_bound <= lowest


@pytest.mark.parametrize("seed", range(3))
def test_the_ising_and_qubo_bounds_are_the_relaxations_optimum(seed):
    generator = torch.Generator().manual_seed(seed)
    *M, field = torch.randn(41, 40, generator=generator).double()
    M, Y = torch.stack(M), cvxpy.Variable((41, 41), PSD=True)
    value = cvxpy.Minimize(cvxpy.trace(M.numpy() @ Y[1:, 1:]) + field.numpy() @ Y[0, 1:])
    for solver, rows in (
        (ts.solve_ising, [cvxpy.diag(Y) == 1]),
        (ts.solve_qubo, [cvxpy.diag(Y) == Y[0], Y[0, 0] == 1]),
    ):
        optimum, bound = cvxpy_optimum(value, rows), solver(M, field, tol=1e-6).lower_bound
        assert optimum - 1e-5 * abs(optimum) <= bound <= optimum + 1e-7 * abs(optimum)
