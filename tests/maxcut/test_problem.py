import shutil

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsdp as ts
from tests.helpers import best_cut, cut_of, maxcut_relaxation, random_adjacency
from torchsdp.kernels import cpu


@given(
    st.integers(1, 11),
    st.booleans(),
    st.integers(0, 999),
    st.sampled_from([0, 3, 60]),
    st.sampled_from([torch.float32, torch.float64]),
)
def test_the_bound_is_never_below_brute_force(n, signed, seed, steps, dtype):
    A = random_adjacency(n, 0.4, signed=signed, seed=seed).to(dtype)
    problem, optimum = ts.MaxCut(A), best_cut(A.double())
    fit = ts.Trainer(beta=20, max_steps=steps, estimator=ts.Sampled(16)).fit(problem)
    partition, cut = fit.rounded.best_cut()
    assert cut == pytest.approx(cut_of(A, partition)) == problem.cut_value(partition)
    assert cut <= optimum + 1e-12
    for dual in (fit.dual, 5 * torch.randn(n)):
        assert problem.upper_bound(dual).value >= max(optimum, fit.rounded.relaxation_value) - 1e-12


@pytest.mark.parametrize("estimator", [ts.Exact(), ts.Sampled(10)])
@pytest.mark.parametrize("spread", [1, 4])
@pytest.mark.parametrize("steps", [0, 40])
def test_rounding_is_feasible_and_obeys_the_papers_lemma(estimator, spread, steps):
    A, b = random_adjacency(20, 0.3, signed=True), torch.linspace(1, spread, 20).double()
    fit = ts.Trainer(beta=5, max_steps=steps, estimator=estimator).fit(ts.MaxCut(A, b=b))
    X, rounded = fit.gibbs.to_dense(), fit.rounded.to_dense()
    torch.testing.assert_close(rounded.diagonal(), b / b.sum(), atol=1e-15, rtol=0)
    assert torch.linalg.eigvalsh(rounded)[0] >= -1e-15
    assert fit.rounded.objective == pytest.approx(float((A * rounded).sum()))
    for test in (A, -A, (X - rounded).sign(), (X - rounded).sign() * (A != 0), (X - rounded).diagonal().sign().diag()):
        assert (test * (X - rounded)).sum() <= 3 * spread * fit.feasibility * test.abs().sum(1).max()


def test_value_and_bound_close_in_on_the_relaxation():
    A = random_adjacency(15, signed=True)
    problem, optimum = ts.MaxCut(A), maxcut_relaxation(A)
    fit = ts.Trainer(beta=2000, rule=ts.Newton(), schedule=ts.Annealing(start=1, tol=0.05), tol=1e-8).fit(problem)
    assert (
        optimum - 0.01
        < fit.rounded.relaxation_value
        <= optimum + 1e-6
        <= problem.upper_bound(fit.dual).value + 2e-6
        < optimum + 0.01
    )


def test_cora_mutag_and_g14_run_on_the_tuned_kernel(shared, tmp_path, monkeypatch):
    from torch_geometric.datasets import Planetoid, TUDataset

    root = shutil.copytree(shared / "pyg", tmp_path / "pyg", copy_function=shutil.copyfile)
    for folder in (root, *root.glob("*")):
        folder.chmod(0o755)
    calls, kernel, mutag = [], cpu.apply_series, TUDataset(root, "MUTAG")
    monkeypatch.setattr(cpu, "apply_series", lambda *arguments: calls.append(1) or kernel(*arguments))
    graphs = [Planetoid(root, "Cora"), ts.read_graph(shared / "gset/G14.txt"), *mutag]
    for graph in graphs:
        problem = ts.MaxCut(graph)
        fit = ts.Trainer(
            beta=10,
            max_steps=15,
            rule=ts.Scaling(),
            schedule=ts.Annealing(start=0.5, steps=2),
            estimator=ts.Sampled(128),
        ).fit(problem)
        assert 0.8 < fit.rounded.best_cut().cut / problem.upper_bound(fit.dual).value <= 1
    assert len(graphs) == 190 and len(calls) >= 16 * 190
    results = ts.solve_maxcut(mutag)
    assert all(
        result.converged and len(result.partition) == data.num_nodes
        for result, data in zip(results, mutag, strict=True)
    )
