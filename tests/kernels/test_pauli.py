import chains
import numpy as np
import pytest
import scipy.linalg
import torch

from torchsdp.entropy.observables import read_terms, stacked
from torchsdp.linalg.expm import MatrixExponential
from torchsdp.linalg.hermitian import complex_vectors


def random_strings(qubits, count):
    random = np.random.default_rng(qubits)
    return ["".join(random.choice(list("IXYZ"), qubits, p=[0.4, 0.2, 0.2, 0.2])) for _ in range(count)]


@pytest.mark.parametrize("backend", ["compiled", "threaded", "portable"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("qubits, count, width", [(1, 5, 3), (4, 1, 1), (5, 200, 16), (9, 40, 37)])
def test_products_forms_and_exponentials_match_kronecker_products(
    qubits, count, width, dtype, backend, request, threads
):
    threads(3 if backend == "threaded" else 1)
    if backend == "portable":
        request.getfixturevalue("device_forms")
    strings = random_strings(qubits, count)
    matrices = [chains.matrix(each) for each in strings]
    coefficients = torch.randn(count, dtype=dtype) / count**0.5
    hamiltonian = sum(float(each) * matrix for each, matrix in zip(coefficients, matrices, strict=True)).toarray()
    block = torch.randn(2 * 2**qubits, width, dtype=dtype)
    vectors = complex_vectors(block.double()).numpy()
    observables = stacked(read_terms(strings), None)
    operator = observables.operator(coefficients)
    tol = 300 * torch.finfo(dtype).eps

    np.testing.assert_allclose(complex_vectors(operator.matmul(block)), hamiltonian @ vectors, atol=tol)
    forms = [(vectors.conj() * (each @ vectors)).sum(0).real for each in matrices]
    np.testing.assert_allclose(observables.forms(block), forms, atol=tol * len(vectors))
    values, log_scale = MatrixExponential(operator, -0.5).apply(block)
    expected = scipy.linalg.expm(-hamiltonian / 2) @ vectors / np.exp(log_scale)
    np.testing.assert_allclose(complex_vectors(values), expected, atol=max(tol, 1e-11))


@pytest.mark.parametrize("qubits", [2, 4])
def test_the_product_and_the_forms_have_second_derivatives(qubits):
    observables = stacked(read_terms(random_strings(qubits, 5)), None)
    inputs = torch.randn(5).double().requires_grad_(), torch.randn(2 * 2**qubits, 2).double().requires_grad_()

    def function(coefficients, block):
        return observables.summed_forms(observables.operator(coefficients).matmul(block))

    assert torch.autograd.gradcheck(function, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(function, inputs, fast_mode=True)
