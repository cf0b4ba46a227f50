import networkx
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

import torchsdp as ts
from tests.helpers import dense_gibbs, random_adjacency
from torchsdp.linalg.probes import rademacher

A = random_adjacency(30, 0.2)
DUAL = torch.linspace(-0.5, 0.5, 30).double()
REPEATED = {
    "K4": (networkx.complete_graph(4), 1.0),
    "cycle": (networkx.cycle_graph(6), 1.0),
    "zero": (networkx.complete_graph(4), 0.0),
}


def test_exact_and_sampled_values_match_a_dense_computation():
    expected, problem = torch.matrix_exp(-2 * (A - DUAL.diag())).trace().log() / 2, ts.MaxCut(A)
    torch.testing.assert_close(ts.free_energy(problem, DUAL, 2), expected)
    torch.testing.assert_close(
        ts.free_energy(problem, DUAL, 2, estimator=ts.Sampled(torch.eye(30), tol=1e-12)), expected
    )
    assert ts.free_energy(problem, DUAL, 2, estimator=ts.Sampled(20_000)).item() == pytest.approx(
        expected.item(), abs=5e-3
    )


@pytest.mark.parametrize("estimator", [ts.Exact(), ts.Sampled(64)])
def test_a_huge_beta_gives_the_lowest_eigenvalue(estimator):
    value = ts.free_energy(ts.MaxCut(A.float()), DUAL, 1e4, estimator=estimator)
    assert value.dtype == torch.float32
    assert value.item() == pytest.approx(-torch.linalg.eigvalsh(A - DUAL.diag())[0].item(), abs=1e-3)


@pytest.mark.parametrize("name", REPEATED)
def test_derivatives_survive_repeated_eigenvalues(name):
    graph, weight = REPEATED[name]
    edges = torch.tensor(list(graph.edges)).T
    inputs = (
        torch.zeros(len(graph)).double().requires_grad_(),
        torch.full((edges.shape[1],), weight).double().requires_grad_(),
    )

    def energy(dual, weights, estimator=None):
        return ts.free_energy(ts.MaxCut(edges, weights), dual, 1.5, estimator=estimator)

    assert gradcheck(energy, inputs)
    assert gradgradcheck(energy, inputs)
    assert gradcheck(lambda *inputs: energy(*inputs, ts.Sampled(5, tol=1e-14)), inputs)


@pytest.mark.parametrize("layout", ["coo", "csr", "dense"])
def test_the_gradient_reaches_the_values_of_a_sparse_cost(layout):
    csr, values = A.to_sparse_csr(), A[A != 0].requires_grad_()
    cost = {
        "coo": lambda: torch.sparse_coo_tensor(A.nonzero().T, values, A.shape),
        "csr": lambda: torch.sparse_csr_tensor(csr.crow_indices(), csr.col_indices(), values, A.shape),
        "dense": lambda: torch.zeros_like(A).masked_scatter(A != 0, values),
    }[layout]()
    ts.free_energy(ts.MaxCut(cost), DUAL, 2).backward()
    torch.testing.assert_close(values.grad, -dense_gibbs(A - DUAL.diag(), 2)[A != 0])


def test_probes_are_independent_signs_and_any_slice_of_them_repeats():
    rows = torch.arange(4000)
    probes = rademacher(3, 7, rows, range(200), torch.float64)
    assert set(probes.unique().tolist()) == {-1, 1}
    assert (probes.T @ probes / 4000 - torch.eye(200)).abs().max() < 0.085
    assert (probes[:-1] * probes[1:]).mean().abs() < 0.005
    assert torch.equal(rademacher(3, 7, rows[5:9], range(61, 133), torch.float64), probes[5:9, 61:133])
    for seed, step in ((4, 7), (3, 8)):
        assert (probes * rademacher(seed, step, rows, range(200), torch.float64)).mean().abs() < 0.005


@pytest.mark.parametrize(
    "estimator", [ts.Exact(), ts.Sampled(torch.eye(30), tol=1e-12), ts.Sampled(torch.eye(30), tol=1e-12, memory=7000)]
)
def test_every_view_of_the_gibbs_state_is_the_dense_one(estimator):
    gibbs = ts.Trainer(beta=2, max_steps=0, estimator=estimator).fit(ts.MaxCut(A), init=DUAL).gibbs
    X, index, block = dense_gibbs(A - DUAL.diag(), 2), torch.randint(30, (2, 9)), torch.randn(30, 2).double()
    for actual, expected in (
        (gibbs.to_dense(), X),
        (gibbs.diagonal(), X.diagonal()),
        (gibbs.entries(index), X[tuple(index)]),
        (gibbs.apply(block), X @ block),
        (gibbs.factor @ gibbs.factor.T, X),
    ):
        torch.testing.assert_close(actual, expected)
    with pytest.raises(ValueError, match="out of range"):
        gibbs.entries([[0], [30]])


def test_an_exact_solve_that_cannot_fit_is_refused_with_its_size():
    with pytest.raises(ValueError, match=r"needs about [\d,.]+ GB.*Sampled"):
        ts.free_energy(ts.MaxCut(torch.tensor([[0], [1]]), num_nodes=10**6), torch.zeros(10**6), 1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_at_a_huge_beta_the_hessian_is_that_of_the_lowest_eigenvalue(dtype):
    """Nearly all weights underflow, yet second-order perturbation theory needs every gap."""
    values, vectors = torch.linalg.eigh(A - DUAL.diag())
    overlaps = vectors[:, 1:] * vectors[:, :1]
    expected = 2 * (overlaps / (values[1:] - values[0])) @ overlaps.T
    problem = ts.MaxCut(A.to(dtype))
    actual = torch.autograd.functional.hessian(lambda dual: ts.free_energy(problem, dual, 500), DUAL.to(dtype))
    torch.testing.assert_close(actual.double(), expected, rtol=1e-3, atol=1e-4)
