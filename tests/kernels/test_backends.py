import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

from tests.helpers import random_adjacency, run_python
from torchsdp.kernels import LowRank, Pattern, Series, SparseMatrix, cpu, portable
from torchsdp.kernels import threads as pool
from torchsdp.kernels.products import pair_products, sparse_product

SERIES = Series((0.5, -0.3, 0.0, 0.2, 0.1), 0.3, 9.0)


def sparse(dense):
    matrix = dense.to_sparse().coalesce()
    return Pattern.of(matrix), matrix.values()


def dense_series(dense, series, probes):
    values, vectors = torch.linalg.eigh(dense.double())
    image = np.polynomial.chebyshev.chebval(((values - series.centre) / series.radius).numpy(), series.coefficients)
    return vectors @ (torch.from_numpy(image)[:, None] * (vectors.T @ probes.double()))


@given(
    st.integers(1, 40),
    st.integers(1, 37),
    st.sampled_from([0, 0.1, 0.6]),
    st.integers(0, 3),
    st.sampled_from([torch.float32, torch.float64]),
    st.integers(2, 5),
)
def test_both_backends_match_a_dense_polynomial(n, columns, density, rank, dtype, terms):
    dense, diagonal, probes = (
        random_adjacency(n, density, signed=True).to(dtype),
        torch.randn(n, dtype=dtype),
        torch.randn(n, columns, dtype=dtype),
    )
    vectors, weights = (torch.rand(rank, n, dtype=dtype) - 0.7).relu(), torch.randn(rank, dtype=dtype)
    matrix = SparseMatrix(*sparse(dense), diagonal, LowRank(*sparse(vectors), weights) if rank else None)
    series = Series(SERIES.coefficients[:terms], 0.3, 9.0)
    expected = dense_series(dense + diagonal.diag() + (vectors.T * weights) @ vectors, series, probes)
    for backend in (cpu, portable):
        actual = backend.apply_series(matrix, series, probes)
        assert actual.dtype == dtype
        assert (actual - expected).abs().max() < 200 * torch.finfo(dtype).eps


@pytest.mark.parametrize("backend", [cpu, portable])
@pytest.mark.parametrize("terms", [2, 3, 5])
def test_the_adjoint_matches_autograd_through_a_dense_recurrence(backend, terms):
    dense, series = random_adjacency(20, 0.3), Series(SERIES.coefficients[:terms], 0.3, 9.0)
    diagonal, probes, cotangent = (torch.randn(20).double(), torch.randn(20, 37).double(), torch.randn(20, 37).double())
    whole = (dense + diagonal.diag()).requires_grad_()
    scaled = (whole - series.centre * torch.eye(20).double()) / series.radius
    chain = [probes, scaled @ probes]
    while len(chain) < terms:
        chain.append(2 * scaled @ chain[-1] - chain[-2])
    (sum(c * term for c, term in zip(series.coefficients, chain, strict=True)) * cotangent).sum().backward()
    by_row, by_entry = backend.series_gradient(SparseMatrix(*sparse(dense), diagonal), series, probes, cotangent, True)
    torch.testing.assert_close(by_row, whole.grad.diagonal())
    torch.testing.assert_close(by_entry, whole.grad[dense != 0])


@pytest.mark.parametrize("has_openmp", [True, False])
def test_the_thread_count_is_honoured_and_changes_no_bit(threads, monkeypatch, has_openmp):
    if not has_openmp:
        monkeypatch.setattr(pool, "_openmp_entry", lambda: None)
    index = torch.randint(10_000, (2, 15_000))
    pattern, _ = Pattern.merge(*torch.cat([index, index.flip(0)], dim=1), (10_000, 10_000))
    matrix, probes = (SparseMatrix(pattern, torch.ones(len(pattern)), torch.randn(10_000)), torch.randn(10_000, 70))
    results = []
    for count in (1, 3):
        threads(count)
        assert len(pool.split(5, 1e9)) == count
        results.append(cpu.apply_series(matrix, SERIES, probes))
    assert torch.equal(*results)
    torch.testing.assert_close(results[0], portable.apply_series(matrix, SERIES, probes))


def test_an_error_on_a_worker_thread_reaches_the_caller(threads):
    threads(2)
    with pytest.raises(ZeroDivisionError):
        pool.run_parallel(lambda share: 1 / share.start, [range(1), range(1, 2)])


def test_the_portable_recurrence_never_reads_a_value_on_the_host():
    class Recorder(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            calls.append(str(function))
            return function(*args, **kwargs or {})

    calls, matrix = [], SparseMatrix(*sparse(random_adjacency(9)), torch.randn(9).double())
    assert matrix.pattern.compressed  # built once, before any step
    with Recorder():
        portable.apply_series(matrix, SERIES, torch.randn(9, 4).double())
    assert sum("addmm" in call for call in calls) == SERIES.degree
    assert not [call for call in calls if "_local_scalar" in call or "nonzero" in call]


def test_sparse_products_have_first_and_second_derivatives():
    pattern, values = sparse(random_adjacency(6)[:4])
    block = torch.randn(6, 3).double().requires_grad_()
    rows, columns = torch.tensor([[0, 5, 5, 2], [1, 3, 3, 2]])
    for function, inputs in (
        (lambda v, b: sparse_product(pattern, v, b), (values.requires_grad_(), block)),
        (lambda b: pair_products(b, b, rows, columns), (block,)),
    ):
        assert torch.autograd.gradcheck(function, inputs)
        assert torch.autograd.gradgradcheck(function, inputs)


def test_the_kernel_is_compiled_once_and_then_loaded():
    code = (
        "import torch, torchsdp as ts; from torchsdp.kernels import cpu;"
        "ts.expm_action(torch.eye(3).to_sparse(), torch.ones(3)); print(sum(cpu._clenshaw.stats.cache_misses.values()))"
    )
    run_python("-c", code)
    assert run_python("-c", code).stdout.strip() == "0"


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("odd_one", [1.0, 0.0, 0.999])
def test_probes_held_as_bits_change_no_bit(monkeypatch, dtype, odd_one):
    matrix = SparseMatrix(*sparse(random_adjacency(50, 0.1).to(dtype)), torch.randn(50, dtype=dtype))
    probes = torch.randn(50, 37, dtype=dtype).sign()
    probes[49, 20] = odd_one
    expected = cpu.apply_series(matrix, SERIES, 2 * probes) / 2
    assert torch.equal(cpu.apply_series(matrix, SERIES, probes), expected)
    monkeypatch.setattr(cpu, "_SHARED_PANEL_ROWS", 0)
    assert torch.equal(cpu.apply_series(matrix, SERIES, probes), expected)
