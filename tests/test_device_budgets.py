"""On a GPU, time goes to launches and to waits for the host. Both are counted here, on the paths that a GPU takes."""

import collections
import math
import warnings

import networkx
import pytest
import torch
from torch.profiler import ProfilerActivity, profile

import torchsdp as ts
from tests.helpers import random_adjacency

WAITS = {"_local_scalar_dense", "nonzero", "equal", "_unique2", "unique_consecutive", "bincount", "repeat_interleave"}
VIEWS = {"view", "_unsafe_view", "slice", "select", "expand", "unsqueeze", "squeeze", "transpose", "t", "permute", "mT"}
VIEWS |= {"detach", "numpy_T", "flatten", "split", "split_with_sizes", "unbind", "empty", "new_empty", "empty_like"}
Counts = collections.namedtuple("Counts", "operations waits largest_copy")


@pytest.fixture
def count(device_forms, monkeypatch):
    """The profiler sees inside registered operators too, which a dispatch mode would count as one call."""
    copies = []
    for name in ("tolist", "numpy"):

        def copy(tensor, read=getattr(torch.Tensor, name)):  # noqa: B008
            copies.append(tensor.numel())
            return read(tensor)

        monkeypatch.setattr(torch.Tensor, name, copy)

    def counts(function, *arguments):
        copies.clear()
        with profile(activities=[ProfilerActivity.CPU]) as profiler, warnings.catch_warnings(action="ignore"):
            function(*arguments)
        events = profiler.profiler.kineto_results.events()
        operations, waits, end = 0, len(copies), 0
        for start, length, name in sorted((each.start_ns(), -each.duration_ns(), each.name()) for each in events):
            if name.startswith("aten::"):
                waits += name[6:] in WAITS
                if start >= end:  # not part of another
                    operations, end = operations + (name[6:] not in VIEWS), start - length
        return Counts(operations, waits, max(copies, default=0))

    return counts


def coloured(colours, size=200):
    """A random graph that needs just so many colours."""
    parts = torch.arange(size) % colours
    return ts.as_graph(random_adjacency(size, 1.0, signed=True) * (parts[:, None] != parts))


def union(sizes):
    graph = networkx.disjoint_union_all(networkx.wheel_graph(size) for size in sizes)
    return torch.tensor(list(graph.edges)).T, torch.arange(len(sizes)).repeat_interleave(torch.tensor(sizes))


def there_and_back(layer, leaf, *arguments, **options):
    output = layer(leaf := leaf.clone().requires_grad_(), *arguments, **options)
    output[1].square().sum().backward()


def matches_of(graph):
    return graph.adjacency.to_dense().abs() * (1 - torch.block_diag(*torch.ones(50, 4, 4)))


def rotations(graph):
    index = graph.adjacency.indices()[:, ::20]
    return ts.synchronize_rotations(index, torch.eye(2).expand(index.shape[1], 2, 2), tol=0.1)


def dense(graph):
    return graph.adjacency.to_dense()


def solve_by(method):
    return lambda graph: ts.solve(ts.min_bisection(graph), method=method, max_steps=5)


BY_COLOURS = {
    "solve_maxcut": lambda graph: ts.solve_maxcut(graph, tol=1e-3, search_sweeps=400),
    "solve_qubo": lambda graph: ts.solve_qubo(graph.adjacency, tol=1e-3, search_sweeps=400),
    "solve_max_k_cut": lambda graph: ts.solve_max_k_cut(graph, tol=0.1, search_sweeps=0),
    "solve_bisection": lambda graph: ts.solve_bisection(graph, tol=0.1, search_sweeps=0),
    **{method: solve_by(method) for method in ("interior", "low_rank", "entropic")},
    "Trainer": lambda graph: ts.Trainer(beta=0.2, max_steps=10, estimator=ts.Sampled(32)).fit(ts.MaxCut(graph)),
    "solve_transport": lambda graph: ts.solve_transport(dense(graph), beta=5),
    "synchronize": lambda graph: ts.synchronize(matches_of(graph), [4] * 50, time_limit=0),
    "synchronize_rotations": rotations,
    "MaxCutLayer": lambda graph: there_and_back(ts.nn.MaxCutLayer(0.2), dense(graph)),
    "TransportLayer": lambda graph: there_and_back(ts.nn.TransportLayer(3), dense(graph)),
    "SyncLayer": lambda graph: there_and_back(ts.nn.SyncLayer(0.05), matches_of(graph), [4] * 50),
    "SDPLayer": lambda graph: there_and_back(ts.nn.SDPLayer([torch.eye(200)], 0.2), dense(graph), torch.ones(1)),
}
BY_SIZES = {
    "solve_maxcut": lambda edges, batch: ts.solve_maxcut(edges, tol=1e-3, search_sweeps=400),
    "MaxCutLayer": lambda edges, batch: there_and_back(
        lambda weights: ts.nn.MaxCutLayer(2)(edges, weights, batch=batch), torch.ones(edges.shape[1])
    ),
}
ANY = math.inf  # these have a stage on the host, which docs/devices.md lists
BUDGETS = {
    "solve_maxcut": Counts(7000, 150, 64),
    "solve_qubo": Counts(7000, 160, 64),
    "solve_max_k_cut": Counts(17000, 1800, ANY),
    "solve_bisection": Counts(8000, 450, ANY),
    "interior": Counts(6500, 300, ANY),
    "low_rank": Counts(8000, 1200, ANY),
    "entropic": Counts(3400, 270, ANY),
    "Trainer": Counts(3200, 90, 64),
    "solve_transport": Counts(400, 50, 64),
    "synchronize": Counts(500, 90, ANY),
    "synchronize_rotations": Counts(30000, 1700, ANY),
    "MaxCutLayer": Counts(1300, 80, 64),
    "TransportLayer": Counts(800, 90, 64),
    "SyncLayer": Counts(2200, 220, 64),
    "SDPLayer": Counts(2000, 270, ANY),
}


def assert_within(name, *found):
    for counts in found:
        assert all(0 < used <= allowed for used, allowed in zip(counts[:2], BUDGETS[name][:2], strict=True)), counts
        assert counts.largest_copy <= BUDGETS[name].largest_copy


@pytest.mark.parametrize("name", BY_COLOURS)
def test_one_budget_holds_for_few_colours_and_for_many(count, name):
    assert_within(name, *(count(BY_COLOURS[name], coloured(colours)) for colours in (4, 200)))


@pytest.mark.parametrize("name", BY_SIZES)
def test_one_budget_holds_for_few_sizes_and_for_many(count, name):
    assert_within(name, *(count(BY_SIZES[name], *union(sizes)) for sizes in ([10, 41] * 16, list(range(10, 42)))))


def test_checkpoints_copy_the_problem_to_the_host_once(monkeypatch, tmp_path):
    problem, calls = ts.MaxCut(coloured(4, 20)), []
    monkeypatch.setattr(problem, "identity", lambda given=problem.identity: calls.append(1) or given())
    ts.Trainer(beta=1, max_steps=6, callbacks=[ts.Checkpoint(tmp_path / "run", every=1)]).fit(problem)
    assert len(calls) == 1
