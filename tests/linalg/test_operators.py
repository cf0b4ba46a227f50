import pytest
import torch

from tests.helpers import random_adjacency
from torchsdp.kernels import LowRank, Pattern
from torchsdp.linalg.blocks import Blocks
from torchsdp.linalg.krylov import conjugate_gradients, gmres
from torchsdp.linalg.lanczos import Lanczos
from torchsdp.linalg.operators import DenseOperator, MatrixFree, SparseOperator, as_operator

A = random_adjacency(12, signed=True)
U, WEIGHTS = random_adjacency(12, 0.4, seed=1)[:3].to_sparse(), torch.tensor([1.0, -2.0, 0.5]).double()
SPARSE = A.to_sparse()
OPERATORS = {
    "dense": (DenseOperator(A), A),
    "sparse": (as_operator(SPARSE), A),
    "low rank": (
        SparseOperator(Pattern.of(SPARSE), SPARSE.values(), A[0], LowRank(Pattern.of(U), U.values(), WEIGHTS)),
        A + A[0].diag() + (U.to_dense().T * WEIGHTS) @ U.to_dense(),
    ),
    "sum": (as_operator(SPARSE) + MatrixFree(A.matmul, 12, norm_bound=float(A.norm())), 2 * A),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_the_operator_contract(name):
    (operator, dense), block = OPERATORS[name], torch.randn(12, 3).double()
    torch.testing.assert_close(operator.to_dense(), dense)
    torch.testing.assert_close(operator.matmul(block), dense @ block)
    torch.testing.assert_close(operator.matvec(block[:, 0].contiguous()), dense @ block[:, 0])
    spectrum, (low, high) = torch.linalg.eigvalsh(dense), operator.enclosure()
    assert low <= spectrum[0] and spectrum[-1] <= high
    assert Lanczos(operator).advance(30) == pytest.approx(spectrum[[0, -1]].tolist())


def test_blocks_agree_with_the_dense_matrix():
    labels = torch.tensor([4, 0, 4, 2, 0, 7, 4, 2, 9, 9, 9, 9])
    blocks, dense, block = (
        Blocks(labels),
        A * (labels[:, None] == labels) + torch.eye(12),
        torch.randn(12, 2).double(),
    )
    flat = as_operator(dense.to_sparse()).to_blocks(blocks)
    torch.testing.assert_close(blocks.to_dense(flat), dense)
    torch.testing.assert_close(blocks.matmul(flat, block), dense @ block)
    torch.testing.assert_close(blocks.to_dense(blocks.map_spectrum(flat, torch.exp)), torch.matrix_exp(dense))


def test_the_linear_solvers_match_a_direct_solve():
    root, right = torch.randn(90, 90).double() / 10, torch.randn(90).double()
    for solver, matrix in (
        (conjugate_gradients, root @ root.T + 0.1 * torch.eye(90)),
        (gmres, root + 1.2 * torch.eye(90)),
    ):
        solution, residual = solver(matrix.matmul, right, tol=1e-12, max_steps=500)
        assert residual <= 1e-12
        torch.testing.assert_close(solution, torch.linalg.solve(matrix, right))
        assert solver(matrix.matmul, right, tol=1e-12, max_steps=2).residual > 1e-3
