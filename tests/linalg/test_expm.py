import math

import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsdp as ts
from tests.helpers import random_adjacency
from torchsdp.linalg.expm import MatrixExponential
from torchsdp.linalg.lanczos import Lanczos
from torchsdp.linalg.operators import as_operator


@given(
    st.integers(1, 60),
    st.sampled_from([-30.0, -2.0, -1e-9, 0.0, 0.5, 8.0]),
    st.sampled_from([(torch.float32, 1e-4), (torch.float64, 1e-11)]),
    st.integers(0, 99),
)
def test_matches_the_dense_exponential(n, t, precision, seed):
    (dtype, tol), H = precision, random_adjacency(n, 0.15, signed=True, seed=seed) + torch.rand(n).diag()
    Z, exponential = torch.randn(n, 5).double(), torch.matrix_exp(t * H)
    result = ts.expm_action(H.to(dtype).to_sparse(), Z.to(dtype), t=t)
    assert result.dtype == dtype
    assert (result - exponential @ Z).norm() <= tol * torch.linalg.matrix_norm(exponential, 2) * Z.norm()


def test_every_form_of_the_matrix_gives_one_answer():
    H, z = random_adjacency(15), torch.randn(15).double()
    for form in (
        H,
        H.to_sparse(),
        H.to_sparse_csr(),
        H.numpy(),
        scipy.sparse.csc_array(H.numpy()),
        ts.MatrixFree(H.matmul, 15),
    ):
        torch.testing.assert_close(ts.expm_action(form, z, t=-1.5), torch.matrix_exp(-1.5 * H) @ z)


def test_the_degree_follows_the_tolerance():
    H, Z = random_adjacency(50, 0.1), torch.randn(50, 4).double()
    exact, degrees = torch.matrix_exp(-5 * H), []
    for tol in (1e-2, 1e-6, 1e-10):
        assert (ts.expm_action(H.to_sparse(), Z, t=-5, tol=tol) - exact @ Z).norm() <= 2 * tol * exact.norm() * Z.norm()
        degrees.append(MatrixExponential(as_operator(H), -5, tol).series.degree)
    assert degrees[0] < degrees[1] < degrees[2]


@pytest.mark.parametrize(("dtype", "tol"), [(torch.float32, 2e-2), (torch.float64, 1e-8)])
def test_a_large_beta_does_not_overflow(dtype, tol):
    H, Z = random_adjacency(80, 0.1).to(dtype), torch.randn(80, 3, dtype=dtype)
    values, vectors = torch.linalg.eigh(H.double())
    action = ts.scaled_expm_action(H.to_sparse(), Z, t=-2000.0)
    expected = vectors @ ((-2000 * values - action.log_scale).exp()[:, None] * (vectors.T @ Z.double()))
    assert (action.values - expected).norm() < tol * expected.norm()
    with pytest.raises(ValueError, match="scaled_expm_action"):
        ts.expm_action(H, Z, t=-2000.0)


def test_a_hub_does_not_cost_accuracy():
    H = torch.zeros(401, 401).double()
    H[0, 1:] = H[1:, 0] = 1  # Gershgorin says ±400 and the spectrum is ±20
    Z = torch.randn(401, 2).double()
    torch.testing.assert_close(
        ts.expm_action(H.to_sparse(), Z, t=-1.0) / math.exp(20), torch.matrix_exp(-H) @ Z / math.exp(20)
    )


@pytest.mark.parametrize("ends", [(-1.0, 0.2), (0.5, 3.0)])
def test_an_interval_that_is_too_small_is_noticed_and_widened(ends):
    H, Z = torch.linspace(-1, 3, 40).double().diag(), torch.randn(40, 2).double()
    exponential = MatrixExponential(as_operator(H.to_sparse()), -10.0, 1e-8)
    exponential._fit(*ends, margin=0.01)
    values, log_scale = exponential.apply(Z)
    torch.testing.assert_close(
        values * math.exp(log_scale - 10), torch.matrix_exp(-10 * H) @ Z / math.exp(10), atol=1e-6, rtol=0
    )


@pytest.mark.parametrize("layout", [torch.Tensor.to_sparse, torch.clone])
def test_gradients_reach_the_matrix_and_the_block(layout):
    H, Z = ((random_adjacency(5, 1.0) + torch.eye(5)).requires_grad_(), torch.randn(5, 2).double().requires_grad_())
    assert torch.autograd.gradcheck(lambda H, Z: ts.expm_action(layout(H + H.T), Z, t=-0.7), (H, Z))


@pytest.mark.parametrize(
    ("H", "Z", "cause"),
    [
        (torch.ones(2, 3), torch.ones(2), "square"),
        (torch.ones(3, 3).triu(), torch.ones(3), "symmetric"),
        (torch.ones(3, 3).triu().to_sparse(), torch.ones(3), "symmetric"),
        (torch.eye(3), torch.ones(4), "3 rows"),
        (torch.eye(2) * math.nan, torch.ones(2), "NaN"),
        (torch.eye(2), torch.tensor([1, math.inf]), "infinity"),
    ],
)
def test_bad_input_is_named(H, Z, cause):
    with pytest.raises(ValueError, match=cause):
        ts.expm_action(H, Z)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("size", [1, 3, 200])
def test_lanczos_in_stages_finds_both_ends_on_either_path(size, dtype):
    matrix = (random_adjacency(size, 0.05, signed=True) + torch.randn(size).diag()).to(dtype)
    ends, early = torch.linalg.eigvalsh(matrix)[[0, -1]].tolist(), []
    for form in (matrix.to_sparse(), matrix):
        lanczos = Lanczos(as_operator(form))
        lanczos.advance(2)
        early.append(lanczos.advance(3))
        assert lanczos.advance(80) == pytest.approx(ends, abs=1e-4)
    assert early[0] == pytest.approx(early[1], abs=1e-4)
