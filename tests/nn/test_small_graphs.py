"""The two twins of the exact Max-Cut layer, against LAPACK, each other and the optimality conditions."""

import networkx
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchsdp as ts
from tests.helpers import random_adjacency
from torchsdp.kernels import compiled_dense
from torchsdp.kernels.jit import numba

SHAPES = {
    "star": networkx.star_graph(40),
    "path": networkx.path_graph(70),
    "clique": networkx.complete_graph(17),
    "lollipop": networkx.lollipop_graph(9, 14),
    "scattered": networkx.gnm_random_graph(30, 18, seed=1),
    "random": networkx.gnm_random_graph(33, 120, seed=1),
    "alone": networkx.empty_graph(1),
}


@pytest.fixture(params=["compiled", "padded"])
def twin(request):
    if request.param == "padded":
        request.getfixturevalue("device_forms")


@numba.njit
def eigh(matrix, n, values, basis, coupling, work):
    compiled_dense.eigh(matrix, n, values, basis, coupling, work)


@given(st.integers(1, 40), st.sampled_from([0.0, 0.1, 1.0]), st.sampled_from([1e-160, 1.0, 1e90]), st.booleans())
def test_the_compiled_eigensolver(n, density, scale, is_graded):
    A = random_adjacency(n, density, signed=True, seed=n).numpy() + np.diag(np.arange(n) % 3)
    grades = 10.0 ** -np.arange(n) if is_graded else np.ones(n)
    A, width = scale * A * np.outer(grades, grades), -(-n // 8) * 8
    basis, (values, *work) = np.empty((width, width)), np.empty((3, width))
    eigh(np.pad(A, (0, width - n)), n, values, basis, *work)
    values, basis, error = values[:n], basis[:n, :n], 1e-13 * max(scale, 1e-80)
    np.testing.assert_allclose(values[::-1], np.linalg.eigvalsh(A), atol=error, rtol=0)
    np.testing.assert_allclose(basis.T * values @ basis, A, atol=error, rtol=0)
    np.testing.assert_allclose(basis @ basis.T, np.eye(n), atol=1e-13)


def weighted(graph, decades):
    upper = torch.from_numpy(networkx.to_numpy_array(graph)).triu()
    if decades:
        upper = upper * torch.randn_like(upper).sign() * 10 ** (-decades * torch.rand_like(upper))
    return upper + upper.T


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize("decades", [0, 5])
@pytest.mark.parametrize("beta", [0.01, 4, 3000])
def test_the_solution_is_the_exponential_of_its_own_multipliers(twin, name, decades, beta):
    A = weighted(SHAPES[name], decades)
    layer = ts.nn.MaxCutLayer(beta, tol=1e-9, warm_start=True)
    value, X, _ = layer(A)
    dual = layer._last_duals["start"]
    assert_close(X, torch.matrix_exp(beta * (dual.diag() - A)), atol=1e-7, rtol=0)
    spectrum = torch.linalg.eigvalsh(X).clamp(min=0)
    primal = (A * (1 - X)).sum() / 4 - torch.xlogy(spectrum, spectrum).sum() / (4 * beta)
    assert value.item() == pytest.approx(primal.item(), abs=1e-6)


def mixed_batch(sizes):
    blocks = [random_adjacency(size, min(4 / size, 0.8), signed=True, seed=size) for size in sizes]
    A, order = torch.block_diag(*blocks), torch.randperm(sum(sizes))
    A, batch = A[order][:, order], torch.repeat_interleave(torch.tensor(sizes))[order]
    edges = A.triu().nonzero().T
    return edges, A[*edges], batch


def step(layer, edges, weights, batch):
    weights = weights.clone().requires_grad_()
    value, correlation, _ = layer(edges, weights, batch=batch)
    return value, correlation, *torch.autograd.grad(value.square().sum() + correlation.pow(3).sum(), weights)


@pytest.mark.parametrize("beta", [1, 40])
def test_the_twins_agree_on_graphs_of_mixed_sizes_in_any_order(beta, request, threads):
    inputs, layer = mixed_batch([1, 2, 9, 8, 33, 70, 130, 170, 180]), ts.nn.MaxCutLayer(beta)
    threads(1)
    expected = step(layer, *inputs)
    threads(2)
    assert_close(step(layer, *inputs), expected, atol=1e-9, rtol=1e-9)
    request.getfixturevalue("device_forms")
    assert_close(step(layer, *inputs), expected, atol=1e-8, rtol=1e-8)


def test_stopping_short_warns_and_huge_weights_are_refused(twin):
    A = weighted(SHAPES["random"], 0)
    with pytest.warns(ts.ConvergenceWarning, match="max_steps"):
        assert ts.nn.MaxCutLayer(100, max_steps=2)(A).correlation.isfinite().all()
    with pytest.warns(ts.ConvergenceWarning, match="stalled"):
        ts.nn.MaxCutLayer(4, tol=1e-30)(A)
    with pytest.raises(ValueError, match="rescale"):
        ts.nn.MaxCutLayer(4)(1e200 * A)


def test_an_edge_index_that_knows_its_size_keeps_its_last_nodes():
    from torch_geometric import EdgeIndex

    layer, edges = ts.nn.MaxCutLayer(2), [[0, 1, 2], [1, 2, 0]]
    assert_close(layer(EdgeIndex(edges, sparse_size=(5, 5))), layer(torch.tensor(edges), num_nodes=5))
    with pytest.raises(ValueError, match="two sets of nodes"):
        layer(EdgeIndex(edges, sparse_size=(3, 4)))
