import networkx
import pytest
import torch

from torchsdp.kernels import LowRank, Pattern
from torchsdp.linalg import sparse_cholesky
from torchsdp.linalg.blocks import Blocks
from torchsdp.linalg.operators import SparseOperator
from torchsdp.linalg.proofs.definite import DefinitenessProver
from torchsdp.linalg.proofs.krylov import KrylovProofs
from torchsdp.linalg.proofs.settings import SETTINGS
from torchsdp.linalg.sparse_cholesky import SparseCholesky

GRAPHS = {
    "grid": networkx.grid_2d_graph(15, 20),
    "hubs": networkx.barabasi_albert_graph(300, 2, seed=0),
    "forest": networkx.disjoint_union(networkx.path_graph(200), networkx.star_graph(99)),
}


def matrix_on(name):
    """Signed, with rows of sizes over four decades."""
    adjacency = torch.from_numpy(networkx.to_numpy_array(GRAPHS[name]))
    noise, scales = torch.randn_like(adjacency), 10 ** (2 * torch.rand(300).double())
    return adjacency * (noise + noise.T) * scales * scales[:, None] + scales.square().diag()


@pytest.mark.parametrize("route", ["sparse", "cliques", "krylov", "dense"])
@pytest.mark.parametrize("weight", [0, -0.5, 2, 1e5])
@pytest.mark.parametrize("name", GRAPHS)
def test_each_route_proves_a_true_level_and_never_a_false_one(name, weight, route, monkeypatch, tune):
    if route in ("krylov", "dense"):
        tune(SETTINGS, max_sparse_density=0)
    if route == "krylov":
        tune(SETTINGS, small_cubes=0, max_dense_entries=0)
    monkeypatch.setattr(sparse_cholesky, "_MOST_BIT_ROWS", 0 if route == "cliques" else 6000)
    dense, vector = matrix_on(name), torch.randn(1, 300).double()
    sizes = dense.abs().sum(1)
    whole = (dense + weight * vector.T @ vector) / sizes.sqrt() / sizes.sqrt()[:, None]
    terms = LowRank(Pattern.of(vector.to_sparse()), vector[0], vector.new_tensor([weight])) if weight else None
    prover = DefinitenessProver(Blocks.single(300, dense.device), KrylovProofs(0))
    for margin, error, is_true in ((1e-3, 0, True), (-1e-9, 0, False), (1e-3, 0.1, False)):
        sparse = (dense + ((margin - torch.linalg.eigvalsh(whole)[0]) * sizes + 7).diag()).to_sparse()
        operator = SparseOperator(pattern := Pattern.of(sparse), sparse.values(), None, terms)
        errors = SparseOperator(pattern, error * sparse.values().abs())
        chance = prover.prove(operator, errors, 7.0, 1e-3, lambda: False)
        assert chance == ((1e-9 if route == "krylov" else 0.0) if is_true else None)


@pytest.mark.parametrize("most_bit_rows", [0, 6000])
@pytest.mark.parametrize("name", GRAPHS)
def test_a_sparse_factor_solves_as_a_dense_one(name, most_bit_rows, monkeypatch):
    monkeypatch.setattr(sparse_cholesky, "_MOST_BIT_ROWS", most_bit_rows)
    dense, block = matrix_on(name), torch.randn(300, 8).double()
    dense += dense.abs().sum(1).diag()
    plan = SparseCholesky(Pattern.of(sparse := dense.to_sparse()))
    torch.testing.assert_close(
        plan.solve(plan.factor(sparse.values(), dense.diagonal().clone()), block), torch.linalg.solve(dense, block)
    )
    assert plan.entries < 300**2 / 8 and plan.factor(sparse.values(), -dense.diagonal()) is None


@pytest.mark.parametrize("extra", [0, 3, 4000, 30_000])
def test_a_union_of_patterns_places_every_entry(extra):
    first = (torch.rand(200, 200) < 0.3).nonzero().T[:, 5:-5]
    parts = [first, first[:, ::7], torch.randint(200, (2, extra)), torch.tensor([[0, 199], [0, 199]])[:, :extra]]
    pattern, slots = Pattern.union(parts, 200)
    assert torch.equal(pattern.index, torch.cat(parts, dim=1).unique(dim=1))
    assert all(torch.equal(pattern.index[:, own], part) for own, part in zip(slots, parts, strict=True))
