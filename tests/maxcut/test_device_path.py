"""The sweeps and the search that a GPU takes, against the CPU's."""

import networkx
import numpy as np
import pytest
import torch

import torchsdp as ts
from tests.helpers import ROOT, random_adjacency
from torchsdp.kernels import Pattern
from torchsdp.linalg.components import component_labels
from torchsdp.methods.mixing import dense, rank

SCALES = torch.randn(150, 150, generator=torch.Generator().manual_seed(0)).mul(3).exp()
GRAPHS = {
    "dense and signed": lambda: random_adjacency(120, 1.0, signed=True),
    "clique": lambda: networkx.complete_graph(41),
    "hubs": lambda: networkx.barabasi_albert_graph(400, 2, seed=0),
    "long and thin": lambda: networkx.cycle_graph(301),
    "bipartite": lambda: networkx.grid_2d_graph(9, 9),
    "mixed scales": lambda: random_adjacency(150, 0.05) * (SCALES + SCALES.T),
    "float32, with isolated nodes": lambda: random_adjacency(200, 0.01, signed=True).float(),
    "lesmis": lambda: ts.read_graph(ROOT / "data/lesmis.csv"),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_the_bound_and_the_cut_are_as_good(name, request, tune):
    graph = ts.as_graph(GRAPHS[name]())
    expected = ts.solve_maxcut(graph)
    request.getfixturevalue("device_forms")
    tune(dense.SETTINGS, max_nodes=0)  # so that no other method covers for the sweeps
    result, A = ts.solve_maxcut(graph), graph.adjacency.to_dense().double()
    assert result.converged and result.upper_bound == pytest.approx(expected.upper_bound, rel=2e-4)
    assert result.sweeps <= 3 * expected.sweeps and result.cut >= 0.99 * expected.cut
    signs = 2.0 * result.partition.double() - 1
    assert result.cut == pytest.approx(float(A.sum() - signs @ A @ signs) / 4)
    assert (signs * (A @ signs) <= 1e-9 * A.abs().sum(1)).all()  # no single flip gains


@pytest.mark.filterwarnings("ignore::torchsdp.ConvergenceWarning")
def test_the_search_ends_within_a_time_limit(device_forms):
    assert ts.solve_maxcut(networkx.cycle_graph(40), search_sweeps=10**10, time_limit=0.5).cut == 40


@pytest.mark.parametrize("seed", range(4))
def test_components_and_expanders_are_found_as_on_the_host(seed, request):
    graph = networkx.disjoint_union(networkx.gnm_random_graph(300, 150 * seed + 100, seed), networkx.path_graph(500))
    order = np.random.default_rng(seed).permutation(800)
    pattern = Pattern.of(ts.as_graph(networkx.to_scipy_sparse_array(graph, order)).adjacency)
    labels, size = component_labels(pattern), rank._expander_size(pattern)
    request.getfixturevalue("device_forms")
    found = component_labels(pattern)
    assert torch.equal(found[:, None] == found, labels[:, None] == labels) and found.max() == labels.max()
    assert seed < 2 or rank._expander_size(pattern) == size > 250


def test_a_graph_that_breaks_the_edge_rule_is_noticed_there_too(device_forms):
    for A in ([[0, 2.0], [0, 0]], [[5.0, 1], [1, 0]], [[0, 1.0], [1, 0]]):
        assert ts.as_graph(ts.Graph(torch.tensor(A).to_sparse(), range(2))).adjacency.values().tolist() == [A[0][1]] * 2
