import math
import warnings

import networkx
import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch_geometric import EdgeIndex
from torch_geometric.data import Data

import torchsdp as ts
from tests.helpers import random_adjacency
from torchsdp.graphs import edges as edges_module

A = random_adjacency(9, signed=True)
INDEX, WEIGHT = A.nonzero().T, A[A != 0]
FORMS = {
    "dense": A,
    "upper": A.triu(),
    "coo": A.to_sparse(),
    "csr": A.to_sparse_csr(),
    "numpy": A.numpy(),
    "lists": A.tolist(),
    "scipy": scipy.sparse.csr_matrix(A.numpy()),
    "scipy lil": scipy.sparse.lil_array(A.numpy()),
    "networkx": networkx.from_numpy_array(A.numpy()),
    "digraph": networkx.from_numpy_array(A.numpy(), create_using=networkx.DiGraph),
    "data": Data(edge_index=INDEX, edge_weight=WEIGHT, num_nodes=9),
    "edge_attr": Data(edge_index=INDEX, edge_attr=WEIGHT[:, None], num_nodes=9),
    "pair": (INDEX, WEIGHT),
    "graph": ts.as_graph(A),
    "hand-made graph": ts.Graph(A.triu().to_sparse(), range(9)),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_one_graph_gives_one_answer(form):
    cost = ts.MaxCut(FORMS[form]).cost
    assert cost.layout == torch.sparse_coo and torch.equal(cost.to_dense(), A)
    result, reference = ts.solve_maxcut(FORMS[form]), ts.solve_maxcut(A)
    assert (result.cut, result.upper_bound) == (reference.cut, reference.upper_bound)


@given(
    st.lists(st.tuples(st.integers(0, 4), st.integers(0, 4), st.integers(-2, 2)), max_size=20),
    st.sampled_from([0, 10**6]),
)
def test_the_edge_rule_matches_its_definition_on_both_routes(entries, threshold):
    sums, expected = {}, torch.zeros(5, 5)
    for i, j, weight in entries:
        sums[i, j] = sums.get((i, j), 0) + weight
    for i, j in sums:
        expected[i, j] = expected[j, i] = (i != j) * (sums[i, j] + sums.get((j, i), sums[i, j])) / 2
    table = torch.tensor(entries, dtype=torch.long).reshape(-1, 3)
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        patch.setattr(edges_module, "_MANY_EDGES", threshold)
        graph = ts.as_graph(table[:, :2].T, table[:, 2], num_nodes=5)
    assert torch.equal(graph.adjacency.to_dense(), expected)
    assert torch.equal(graph.adjacency.indices(), expected.nonzero().T)
    assert len(caught) == any(sums[i, j] != sums.get((j, i), sums[i, j]) for i, j in sums)


def test_a_triangle_one_way_both_ways_and_with_a_loop():
    triangle = torch.tensor([[0, 1, 2], [1, 2, 0]])
    looped = torch.cat([triangle, torch.tensor([[1], [1]])], dim=1), torch.tensor([1.0, 1, 1, 5])
    results = [ts.solve_maxcut(graph) for graph in (triangle, torch.cat([triangle, triangle.flip(0)], dim=1), looped)]
    assert {(result.cut, result.upper_bound) for result in results} == {(2, results[0].upper_bound)}
    assert results[0].upper_bound == pytest.approx(2.25, rel=1e-4)


def test_repeated_edges_add_up_and_both_get_a_gradient():
    index, weights = torch.tensor([[0, 0], [1, 1]]), torch.tensor([1.0, 2.0], requires_grad=True)
    assert (ts.solve_maxcut(index, weights).cut, ts.solve_maxcut(index).cut) == (3, 2)
    ts.free_energy(ts.MaxCut(index, weights), torch.zeros(2), 1).backward()
    assert weights.grad.tolist() == pytest.approx([math.tanh(3)] * 2)
    assert ts.solve_maxcut(networkx.MultiGraph([(0, 1), (1, 0), (0, 1)])).cut == 3


def test_isolated_nodes_and_names_stay():
    assert len(ts.solve_maxcut(torch.tensor([[0], [1]]), num_nodes=4).partition) == 4
    graph = networkx.Graph([("z", "a"), ("z", (1, 2))])
    graph.add_node("alone")
    result = ts.solve_maxcut(graph)
    side = dict(zip(result.nodes, result.partition.tolist(), strict=True))
    assert list(side) == list(graph) and side["a"] == side[1, 2] != side["z"]


def test_int32_indices_on_50000_nodes_act_as_int64():
    index = torch.randint(50_000, (2, 60_000))
    narrow, wide = (ts.as_graph(each, num_nodes=50_000).adjacency for each in (index.int(), index))
    assert torch.equal(narrow.indices(), wide.indices()) and torch.equal(narrow.values(), wide.values())


@pytest.mark.parametrize("seed", [np.int64(3), np.uint8(3), 2**64 + 3])
def test_any_integer_is_a_seed(seed):
    graph = ts.erdos_renyi(200, 0.02, seed=seed)
    fit = ts.Trainer(beta=5, max_steps=3, estimator=ts.Sampled(8), seed=seed).fit(ts.MaxCut(graph))
    assert fit.rounded.best_cut(seed=seed).cut <= ts.solve_maxcut(graph, seed=seed).cut


def test_dtypes_lose_nothing():
    assert ts.as_graph(A.half()).adjacency.dtype == ts.as_graph(A != 0).adjacency.dtype == torch.float32
    assert ts.solve_maxcut(np.array([[0], [1]], np.uint16), [2**40 + 1]).cut == 2**40 + 1


@pytest.mark.parametrize(
    ("arguments", "options", "cause"),
    [
        (([[0], [5]],), {"num_nodes": 3}, "5, out of range"),
        (([[0], [-1]],), {}, "-1, out of range"),
        (([[0], [1]], [1.0, 2.0]), {}, "each of 1 edges"),
        (([[0], [1]], [math.nan]), {}, "NaN"),
        (([[0], [1]], [math.inf]), {}, "infinity"),
        ((torch.full((3, 3), math.nan),), {}, "NaN"),
        ((torch.ones(3, 4),), {}, "square"),
        ((A, WEIGHT), {}, "its own weights"),
        (([[0, 3], [3, 0]],), {}, "could be"),
        (("graph.txt",), {}, "read_graph"),
        ((None,), {}, "numeric"),
        (([[0], [1]],), {"num_nodes": 10**12}, "GB"),
        ((A,), {"device": "cuda:99"}, "CUDA"),
        ((torch.sparse_coo_tensor([[0], [7]], [1.0], (3, 3), check_invariants=False),), {}, "out of range"),
    ],
)
def test_bad_graphs_are_named(arguments, options, cause):
    for function in (ts.MaxCut, ts.solve_maxcut):
        with pytest.raises(ValueError, match=cause):
            function(*arguments, **options)


@pytest.mark.parametrize("n", [1, 2, 6, 7])
def test_the_generator_reaches_every_pair_once(n):
    assert torch.equal(ts.erdos_renyi(n, 1.0).adjacency.to_dense(), 1 - torch.eye(n))


def test_the_generator_has_poisson_degrees_at_any_size():
    graph = ts.erdos_renyi(300_000, 1e-5)
    degrees = torch.bincount(graph.adjacency.indices()[0], minlength=300_000).double()
    assert (degrees.mean(), degrees.var()) == pytest.approx((3, 3), rel=0.02)


def test_rows_of_edges_are_never_silently_taken_for_a_matrix_or_an_edge_index():
    rows = [(0, 1, 7.0), (1, 2, 1.0), (2, 0, 2.0)]
    with pytest.raises(ValueError, match="three edges or a matrix"):
        ts.solve_maxcut(rows)
    with pytest.raises(ValueError, match="for rows of edges"):
        ts.as_graph([*rows, (2, 3, 1.0)])
    with pytest.warns(UserWarning, match="read as a matrix"):
        assert ts.as_graph(torch.tensor(rows)).total_weight == 6.5
    for short in ([(0, 1), (2, 3)], [(0, 1, 7), (1, 2, 1)]):
        with pytest.warns(UserWarning, match="read as an edge_index"):
            ts.as_graph(short)


@pytest.mark.filterwarnings("error:.*is read as")
def test_plain_small_matrices_and_indices_get_no_warning():
    for matrix in ([(0, 1, 2), (1, 0, 3), (2, 3, 0)], [[0, 1, 0], [0, 0, 1], [1, 0, 0]], torch.rand(3, 3)):
        assert ts.as_graph(matrix).num_edges == 3
    assert (
        ts.as_graph([[0, 1, 2], [1, 2, 0]]).num_edges == 3 and ts.as_graph([(0, 1), (2, 3)], num_nodes=4).num_edges == 2
    )


def test_an_edge_index_keeps_the_size_that_it_declares():
    index = EdgeIndex([[0, 1], [1, 0]], sparse_size=(5, 5))
    assert ts.as_graph(index).num_nodes == ts.as_graph((index, torch.ones(2))).num_nodes == 5
    assert ts.as_graph(index, [2.0, 2.0]).total_weight == 2 and ts.as_graph(EdgeIndex([[0, 1], [1, 0]])).num_edges == 1
    assert len(ts.solve_maxcut(index).partition) == 5
    with pytest.raises(ValueError, match=r"sparse_size \(2, 3\)"):
        ts.as_graph(EdgeIndex([[0, 1], [1, 2]], sparse_size=(2, 3)))
    with pytest.raises(ValueError, match="num_nodes is 3"):
        ts.as_graph(index, num_nodes=3)
