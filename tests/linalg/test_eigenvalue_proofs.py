import dataclasses
import fractions

import networkx
import numpy as np
import pytest
import torch

from tests.helpers import random_adjacency
from torchsdp.kernels import Pattern, phases
from torchsdp.linalg.blocks import Blocks
from torchsdp.linalg.operators import as_operator
from torchsdp.linalg.proofs.dense import factored_bound, is_definite
from torchsdp.linalg.proofs.eigenvalue import EigenvalueProver
from torchsdp.linalg.proofs.krylov import KrylovProof
from torchsdp.linalg.proofs.settings import SETTINGS
from torchsdp.linalg.sparse_cholesky import SparseCholesky

H = random_adjacency(300, 0.02, signed=True)
LOWEST, OPERATOR = float(torch.linalg.eigvalsh(H)[0]), as_operator(H.to_sparse())


@pytest.fixture(params=[0.0, 1e-9])
def probability(request, tune):
    tune(SETTINGS, diagonalized_cubes=0)
    if request.param:
        tune(SETTINGS, small_cubes=0, max_dense_entries=0)
    return request.param


@pytest.mark.parametrize("slack", [1e-2, 1e-6])
def test_the_bound_is_valid_and_tight(probability, slack):
    bound = EigenvalueProver(Blocks.single(300, H.device)).bound(OPERATOR, slack)
    assert LOWEST - 2 * slack <= bound.value <= LOWEST
    assert bound.failure_probability == probability


@pytest.mark.parametrize("steps", [1, 5, 40, 50_000])
@pytest.mark.parametrize("slack", [1e-12, 1e-6, 10])
def test_no_slack_and_no_cap_on_the_steps_makes_it_invalid(probability, slack, steps):
    assert EigenvalueProver(Blocks.single(300, H.device)).bound(OPERATOR, slack, steps).value <= LOWEST


@pytest.mark.parametrize("takes_device_forms", [False, True])
def test_a_krylov_proof_fails_as_rarely_as_it_says(takes_device_forms, request):
    """One eigenvalue hides below a cluster that one step all but resolves, so the χ² quantile is all the margin."""
    if takes_device_forms:
        request.getfixturevalue("device_forms")
    operator = as_operator(torch.tensor([-1.0] + [1.0] * 4000).double().diag().to_sparse())
    generator, failures = np.random.default_rng(0), 0
    for _ in range(300):
        proof = KrylovProof(operator, 1.0, generator, 0.2)
        proof.advance(1)
        failures += proof.best() > -1
    assert 0.12 < failures / 300 < 0.28


def test_threads_and_devices_take_the_same_krylov_steps(threads, monkeypatch, request):
    def proved():
        proof = KrylovProof(OPERATOR, 10.0, np.random.default_rng(0), 1e-9)
        for _ in range(3):
            proof.advance(10)
        return proof.estimate(), proof.best()

    monkeypatch.setattr(phases, "_SMALLEST_SHARED", 0)
    monkeypatch.setattr(phases, "_SMALLEST_CHUNK", 1)
    threads(3)
    shared = proved()
    request.getfixturevalue("device_forms")
    assert shared == pytest.approx(proved(), rel=1e-5) and shared[1] < LOWEST < shared[0]


GRAPHS = {
    "random": networkx.gnp_random_graph(300, 0.02, seed=0),
    "grid": networkx.grid_2d_graph(17, 19, periodic=True),
    "cliques": networkx.relaxed_caveman_graph(30, 9, 0.05, seed=0),
    "tree and loners": networkx.disjoint_union(networkx.random_labeled_tree(200, seed=0), networkx.empty_graph(5)),
    "complete": networkx.complete_graph(70),
    "star": networkx.star_graph(200),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_the_sparse_factorization_turns_exactly_at_the_lowest_eigenvalue(name):
    mask = torch.from_numpy(networkx.to_numpy_array(GRAPHS[name]))
    weights, diagonal = mask * random_adjacency(len(mask), 1.0, signed=True), torch.randn(len(mask)).double()
    lowest, operator = float(torch.linalg.eigvalsh(weights + diagonal.diag())[0]), as_operator(weights.to_sparse())
    matrix, plan = dataclasses.replace(operator.matrix, diagonal=diagonal), SparseCholesky(operator.matrix.pattern)
    assert plan.bound(matrix, lowest + 1e-9).lowest is None
    assert lowest - 1e-8 < plan.bound(matrix, lowest - 1e-9).lowest < lowest - 1e-9
    assert (plan._core_size == len(mask)) == (name == "complete")
    mended = plan.bound(matrix, lowest + 0.05, floor=0.05)
    if mended.lowest is not None:
        assert torch.linalg.eigvalsh(weights + (diagonal + mended.raised).diag())[0] >= mended.lowest > lowest
    assert mended.lowest is not None or plan._core_size > 7


def test_near_zero_the_rounding_allowance_follows_the_factors_row_sums():
    shifted = H + (1 - LOWEST) * torch.eye(300)
    plan = SparseCholesky(OPERATOR.matrix.pattern)
    allowance = -plan.bound(dataclasses.replace(OPERATOR.matrix, diagonal=shifted.diag()), 0.0).lowest
    sizes = torch.linalg.cholesky(shifted[plan._order][:, plan._order]).abs()
    expected = (plan._symbolic.longest_sum + 4) * 2**-52 * float((sizes @ sizes.T).sum(1).max())
    assert (
        allowance == pytest.approx(expected, rel=1e-9, abs=0)
        and plan._symbolic.longest_sum >= (sizes > 0).sum(1).max() - 1
    )


def test_one_huge_eigenvalue_costs_the_bound_little():
    """The entries are integers, so the lowest eigenvalue is exactly −3."""
    matrix = 1e6 * torch.ones(100, 100).double() - 3 * torch.eye(100)
    bound = EigenvalueProver(Blocks.single(100, H.device)).bound(as_operator(matrix), 1e-9)
    assert -3 - 4e-6 <= bound.value <= -3


def exact_pivots(matrix):
    """Of Gaussian elimination in rational arithmetic, which are all positive just if the matrix is definite."""
    rows = [[fractions.Fraction(entry) for entry in row] for row in matrix.tolist()]
    while rows:
        yield (pivot := rows[0][0])
        rows = [[entry - row[0] * top / pivot for entry, top in zip(row, rows[0], strict=True)][1:] for row in rows[1:]]


@pytest.mark.parametrize("seed", range(8))
def test_definiteness_is_never_proved_falsely_and_survives_any_scaling_of_rows(seed):
    generator, blocks = torch.Generator().manual_seed(seed), Blocks.single(12, torch.device("cpu"))
    root, units = (
        torch.randn(12, 11, generator=generator).double(),
        10 ** (10 * torch.randn(12, generator=generator).double()),
    )
    for shift in (-1e-13, -1e-15, 0, 1e-15, 1e-14, 1e-12):
        matrix = (root @ root.T + shift * torch.eye(12)) * units.outer(units)
        matrix = matrix.triu() + matrix.triu(1).T
        is_proved = is_definite(matrix.flatten(), torch.zeros(144).double(), blocks)
        assert (is_proved or shift < 1e-12) and (not is_proved or all(pivot > 0 for pivot in exact_pivots(matrix)))
    assert not is_definite(matrix.flatten(), 1e-12 * matrix.abs().flatten(), blocks)


@pytest.mark.parametrize("seed", range(4))
def test_a_measured_residual_proves_more_and_is_true(seed):
    root, blocks = (
        torch.randn(30, 29, generator=torch.Generator().manual_seed(seed)).double(),
        Blocks.single(30, torch.device("cpu")),
    )
    matrix = (root @ root.T + 1e6).triu()
    matrix = matrix + matrix.triu(1).T
    level = float(torch.linalg.eigvalsh(matrix)[0]) - 1e-8
    usual, measured = (factored_bound(matrix.flatten(), blocks, level, slack) for slack in (1.0, 0.0))
    assert 0 < level - measured < (level - usual) / 20
    shifted = np.array([[fractions.Fraction(entry) for entry in row] for row in matrix.tolist()])
    assert all(pivot > 0 for pivot in exact_pivots(shifted - np.eye(30, dtype=object) * fractions.Fraction(measured)))


def test_a_factor_that_is_not_finite_proves_nothing(monkeypatch):
    """OpenBLAS reports success on this matrix, whose least eigenvalue is −1e150."""

    def trusting(matrices, real=torch.linalg.cholesky_ex, **options):
        found = real(matrices, **options)
        found.L.diagonal(dim1=-2, dim2=-1)[..., -1] = torch.nan
        found.info.zero_()
        return found

    monkeypatch.setattr(torch.linalg, "cholesky_ex", trusting)
    matrix = torch.tensor([[1e-320, 0, 1e150], [0, 1, 0], [1e150, 0, 1]], dtype=torch.float64)
    assert factored_bound(matrix.flatten(), Blocks(torch.zeros(3, dtype=torch.long)), 0.0) is None
    rows, columns = (1 - torch.eye(3)).nonzero().T
    sparse = SparseCholesky(Pattern(rows, columns, (3, 3)))
    assert sparse._core_size and sparse.factor(matrix[rows, columns], matrix.diagonal().clone()) is None
