import copy
import math

import networkx
import pytest
import torch
from torch.autograd import gradcheck
from torch_geometric.data import Batch, Data
from torch_geometric.loader import DataLoader, DenseDataLoader
from torch_geometric.transforms import ToDense

import torchsdp as ts
from tests.helpers import maxcut_relaxation, random_adjacency, saved_bytes
from torchsdp.nn import implicit

PATHS = {"exact": ts.Exact(), "sampled": ts.Sampled(32)}
A = random_adjacency(12, signed=True)
EDGES, WEIGHTS = A.triu().nonzero().T, A[A.triu() != 0]


@pytest.fixture(params=PATHS)
def layer(request):
    return ts.nn.MaxCutLayer(beta=2.0, estimator=PATHS[request.param])


def data(A):
    return Data(edge_index=A.nonzero().T, edge_weight=A[A != 0], num_nodes=len(A))


def test_one_edge_has_a_closed_form():
    output = ts.nn.MaxCutLayer(beta=2.0)(torch.tensor([[0], [1]]), torch.tensor([0.7]).double())
    x = math.tanh(1.4)
    entropy = (1 + x) * math.log(1 + x) + (1 - x) * math.log(1 - x)
    assert (output.correlation.item(), output.value.item()) == pytest.approx((-x, 0.7 * (1 + x) / 2 - entropy / 8))


def test_the_value_nears_the_relaxation_from_below():
    value, optimum = ts.nn.MaxCutLayer(beta=100.0)(A).value.item(), maxcut_relaxation(A)
    assert optimum - 12 * math.log(12) / 400 <= value <= optimum


@pytest.mark.parametrize(
    ("graph", "weight"),
    [
        (networkx.bull_graph(), None),
        (networkx.complete_graph(4), 1.0),
        (networkx.cycle_graph(5), 1.0),
        (networkx.complete_graph(4), 0.0),
    ],
)
def test_gradcheck(layer, graph, weight):
    edges = torch.tensor(list(graph.edges)).T
    weights = torch.randn(edges.shape[1]) if weight is None else torch.full((edges.shape[1],), weight)
    assert gradcheck(lambda weights: layer(edges, weights)[:2], weights.double().requires_grad_())


def test_gradcheck_of_pairs_embeddings_and_dense_batches():
    pairs, sampled = (torch.tensor([[0, 3, 2], [2, 3, 1]]), ts.nn.MaxCutLayer(beta=1.0, estimator=ts.Sampled(6)))
    assert gradcheck(
        lambda w: sampled(torch.tensor([[0, 1, 2], [1, 2, 3]]), w, pairs=pairs),
        torch.randn(3).double().requires_grad_(),
    )
    halves = torch.stack([random_adjacency(4), torch.zeros(4, 4)]).requires_grad_()
    assert gradcheck(lambda M: ts.nn.MaxCutLayer(beta=1.0)(M + M.mT)[:2], halves)


def test_every_input_form_gives_one_answer(layer):
    dense = layer(A)
    assert dense.correlation.shape == A.shape
    torch.testing.assert_close(layer(EDGES, WEIGHTS).correlation, dense.correlation[tuple(EDGES)])
    torch.testing.assert_close(layer(A[None]).correlation[0], dense.correlation)
    for form in (A.to_sparse(), A.to_sparse_csr(), data(A)):
        torch.testing.assert_close(layer(form)[:2], (dense.value, dense.correlation[A != 0]))
    if dense.embedding is not None:
        torch.testing.assert_close(dense.embedding @ dense.embedding.T, dense.correlation)


@pytest.mark.parametrize("estimator", [*PATHS.values(), None])
def test_a_batch_equals_its_graphs_one_at_a_time(estimator):
    layer = ts.nn.MaxCutLayer(beta=2.0, estimator=estimator)
    graphs = [data(A), data(torch.zeros(1, 1).double()), data(5 * random_adjacency(7, seed=1))]
    graphs.insert(1, data(random_adjacency(12 if estimator else 520, 0.4 if estimator else 0.005, seed=2)))
    batch = next(iter(DataLoader(graphs, batch_size=4)))
    results = []
    for group in ([batch], graphs):
        weights = [graph.edge_weight.requires_grad_() for graph in group]
        value, correlation = (torch.cat(parts) for parts in zip(*(layer(graph)[:2] for graph in group), strict=True))
        gradients = torch.autograd.grad(value.square().sum() + correlation.pow(3).sum(), weights)
        results.append((value, correlation, torch.cat(gradients)))
    torch.testing.assert_close(*results, atol=1e-7, rtol=1e-7)


def test_batch_vectors_with_an_empty_graph_or_out_of_order(layer):
    value = layer(torch.tensor([[0], [1]]), batch=torch.tensor([0, 0, 1])).value
    assert value.shape == (2,) and value[1] == pytest.approx(0, abs=1e-4)
    weights = torch.tensor([1.0, 2.0]).double()
    shuffled = layer(torch.tensor([[0, 1], [3, 2]]), weights, batch=torch.tensor([0, 1, 1, 0]))
    torch.testing.assert_close(
        shuffled[:2], layer(torch.tensor([[0, 2], [1, 3]]), weights, batch=torch.tensor([0, 0, 1, 1]))[:2]
    )
    assert layer(Batch.from_data_list([data(A), data(A)]), pairs=torch.tensor([[0], [13]])).correlation == 0
    with pytest.raises(ValueError, match="different graphs"):
        layer(torch.tensor([[0], [1]]), batch=torch.tensor([0, 1]))


def test_repeated_edges_and_loops_get_their_gradients():
    weights = torch.tensor([1.0, 2.0, 5.0], requires_grad=True)
    output = ts.nn.MaxCutLayer(beta=4.0)(torch.tensor([[0, 0, 1], [1, 1, 1]]), weights)
    output.value.backward()
    assert output.correlation.tolist() == pytest.approx([-1, -1, 1]) and weights.grad.tolist() == pytest.approx(
        [1, 1, 0]
    )


@pytest.mark.parametrize("beta", [1.0, 10.0])
def test_128_probes_give_the_exact_gradients_direction(beta):
    edges = ts.erdos_renyi(200, 0.015).adjacency.indices()
    edges = edges[:, edges[0] < edges[1]]
    weights, direction = torch.ones(edges.shape[1], requires_grad=True), torch.randn(edges.shape[1])
    outputs = (
        ts.nn.MaxCutLayer(beta=beta, estimator=estimator)(edges, weights, num_nodes=200)
        for estimator in (ts.Exact(), ts.Sampled(128))
    )
    assert (
        torch.cosine_similarity(
            *(torch.autograd.grad(output.correlation @ direction, weights)[0] for output in outputs), dim=0
        )
        >= 0.97
    )


def test_backward_memory_does_not_depend_on_the_steps(layer):
    def saved(steps):
        stopped = ts.nn.MaxCutLayer(beta=2.0, estimator=layer.estimator, tol=0, max_steps=steps)
        output = stopped(EDGES, WEIGHTS.clone().requires_grad_()).correlation  # which keeps its nodes alive
        nodes, seen = [output.grad_fn], set()
        while nodes:
            if (node := nodes.pop()) is not None and node not in seen:
                seen.add(node)
                nodes += [following for following, _ in node.next_functions]
        return len(seen), sum(tensor.numel() for node in seen for tensor in getattr(node, "saved_tensors", ()))

    with pytest.warns(ts.ConvergenceWarning, match="MaxCutLayer stopped"):  # the long run may reach exactly zero
        assert saved(10) == saved(1000)


def test_a_ring_of_100000_nodes_needs_memory_linear_in_its_edges():
    nodes, weights = torch.arange(100_000), torch.ones(100_000, requires_grad=True)
    layer = ts.nn.MaxCutLayer(beta=0.5, estimator=ts.Sampled(16), tol=1e-3)
    size, output = saved_bytes(lambda: layer(torch.stack([nodes, nodes.roll(1)]), weights))
    output.correlation.sum().backward()
    assert size < 1000 * 100_000 and weights.grad.mean() < -0.1


def test_a_backward_solve_that_stops_short_warns(monkeypatch):
    layer = ts.nn.MaxCutLayer(beta=2.0, estimator=PATHS["sampled"])
    monkeypatch.setattr(implicit, "_MOST_PRODUCTS", 1)
    with pytest.warns(ts.ConvergenceWarning, match="backward"):
        layer(EDGES, WEIGHTS.clone().requires_grad_()).correlation[0].backward()


def test_it_behaves_as_a_module(layer):
    weights = WEIGHTS.float().requires_grad_()
    expected = layer(EDGES, weights).correlation
    (gradient,) = torch.autograd.grad(expected[0], weights)
    twin = copy.deepcopy(layer).to("cpu", torch.float32)
    twin.load_state_dict(layer.state_dict())
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            actual = twin(
                EDGES.clone(), weights * 1, batch=torch.zeros(12, dtype=torch.long), pairs=EDGES.clone()
            ).correlation
        assert torch.equal(actual, expected) and not actual.requires_grad
    with torch.autocast("cpu", torch.bfloat16):
        actual = layer(EDGES, weights).correlation
        torch.testing.assert_close((actual, *torch.autograd.grad(actual[0], weights)), (expected, gradient))
        assert layer(EDGES, weights.bfloat16()).value.dtype == torch.float32


def test_a_warm_start_saves_steps_and_changes_nothing(layer):
    warm = ts.nn.MaxCutLayer(beta=2.0, estimator=layer.estimator, warm_start=True)
    warm(EDGES, WEIGHTS)
    torch.testing.assert_close(warm(EDGES, WEIGHTS * 1.001)[:2], layer(EDGES, WEIGHTS * 1.001)[:2])
    warm.max_steps = layer.max_steps = 1
    warm(EDGES, WEIGHTS * 1.001)
    with pytest.warns(ts.ConvergenceWarning, match="max_steps"):
        layer(EDGES, WEIGHTS * 1.001)
    warm.max_steps = layer.max_steps = 1000
    torch.testing.assert_close(warm(EDGES, -30 * WEIGHTS)[:2], layer(EDGES, -30 * WEIGHTS)[:2])
    assert warm(A[:5, :5]).correlation.shape == (5, 5)


@pytest.mark.parametrize("attribute", [None, "weights", "features"])
def test_a_batch_from_the_dense_loader_gives_one_value_for_each_graph(attribute):
    graphs = [data(random_adjacency(size, seed=size).float()) for size in (6, 3, 5)]
    for graph in graphs:
        weights = graph.pop("edge_weight")[:, None]
        if attribute:
            graph.edge_attr = weights if attribute == "weights" else torch.cat([weights, 0 * weights], dim=1)
    dense, layer = [ToDense(6)(graph) for graph in graphs], ts.nn.MaxCutLayer(beta=2.0)
    batch = next(iter(DenseDataLoader(dense, batch_size=3)))
    expected = torch.cat([layer(graph).value for graph in graphs])
    torch.testing.assert_close((layer(batch).value, layer(dense[0]).value), (expected, expected[:1]))
    assert layer(batch).correlation.shape == (3, 6, 6)
    for result, graph in zip(ts.solve_maxcut(batch), graphs, strict=True):
        assert (result.cut, len(result.partition)) == (ts.solve_maxcut(graph).cut, graph.num_nodes)


@pytest.mark.parametrize("beta", [300, 2000])
def test_the_sampled_path_recovers_where_its_bolder_steps_or_a_warm_start_fail(beta):
    layer = ts.nn.MaxCutLayer(beta, estimator=ts.Sampled(32), warm_start=True, tol=1e-8)
    for weights in (A, -A):
        assert layer(weights).value.item() == pytest.approx(maxcut_relaxation(weights), abs=30 / beta)


def test_num_graphs_counts_empty_graphs_at_the_end():
    layer, edge, batch = ts.nn.MaxCutLayer(beta=2.0), torch.tensor([[0], [1]]), torch.tensor([0, 0, 1])
    assert layer(edge, batch=batch, num_graphs=4).value.tolist()[1:] == [0, 0, 0]
    with pytest.raises(ValueError, match="num_graphs is 1"):
        layer(edge, batch=batch, num_graphs=1)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_only_beta_times_the_weights_matters(layer, scale):
    scaled = ts.nn.MaxCutLayer(beta=2 / scale, estimator=layer.estimator)(EDGES, WEIGHTS * scale)
    torch.testing.assert_close((scaled.value / scale, scaled.correlation), layer(EDGES, WEIGHTS)[:2])


def test_float32_reaches_its_tolerance_beside_a_heavy_hub():
    index = torch.stack([torch.zeros(600, dtype=torch.long), torch.arange(1, 601)])
    weights, layer = torch.randn(600).exp(), ts.nn.MaxCutLayer(beta=4, estimator=ts.Sampled(16))
    narrow, wide = layer(index, weights), layer(index, weights.double())
    assert {each.dtype for each in narrow} == {torch.float32}
    torch.testing.assert_close(narrow.correlation, wide.correlation.float(), atol=1e-4, rtol=0)
