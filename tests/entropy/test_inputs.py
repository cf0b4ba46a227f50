"""The forms of observables, bad input, and the problem under the Trainer."""

import chains
import numpy as np
import pytest
import scipy.linalg
import torch
from scipy import sparse

import torchsdp as ts

STRINGS = ["XZI", "IYY", "ZIY", "IIX"]
TRUTH = np.array([0.4, -0.7, 0.2, 0.5])
MATRICES = [chains.matrix(each).toarray() for each in STRINGS]
WEIGHTS = scipy.linalg.expm(-np.tensordot(TRUTH, MATRICES, 1))
VALUES = np.array([(each @ WEIGHTS).trace().real for each in MATRICES]) / WEIGHTS.trace().real


class SparsePauliOp:
    """The part of Qiskit's that is used."""

    def __init__(self, labels, coeffs=None):
        self.labels = labels
        self.coeffs = np.ones(len(labels), complex) if coeffs is None else np.array(coeffs, complex)

    def to_list(self):
        return list(zip(self.labels, self.coeffs, strict=True))


class PauliList:
    def to_labels(self):
        return STRINGS


class Qobj:
    def __init__(self, matrix):
        self._matrix = matrix

    def full(self):
        return self._matrix.astype(complex)


FORMS = {
    "lower case": [each.lower() for each in STRINGS],
    "dictionaries": [{each: 0.25, f"-{each}": -0.75} for each in STRINGS],
    "array": np.stack(MATRICES),
    "tensor": torch.tensor(np.stack(MATRICES), dtype=torch.complex64),
    "lists": [each.tolist() for each in MATRICES],
    "scipy": [sparse.csr_array(each) for each in MATRICES],
    "sparse tensors": [torch.tensor(each).to_sparse() for each in MATRICES],
    "qiskit": [SparsePauliOp([each]) for each in STRINGS],
    "qiskit's terms": SparsePauliOp(STRINGS),
    "qiskit's list": PauliList(),
    "qutip": [Qobj(each) for each in MATRICES],
    "mixed": [STRINGS[0], MATRICES[1].real, sparse.coo_array(MATRICES[2]), SparsePauliOp(STRINGS[3:])],
    "string array": np.array(STRINGS),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_state_on_both_paths(form):
    result = ts.max_entropy(FORMS[form], VALUES)
    np.testing.assert_allclose(result.coefficients, TRUTH, atol=1e-6)
    np.testing.assert_allclose(result.expectation(list(FORMS["mixed"])), VALUES, atol=1e-7)
    options = {"estimator": ts.Sampled(64), "tol": 1.0}
    ours, plain = (ts.max_entropy(each, VALUES, **options) for each in (FORMS[form], STRINGS))
    torch.testing.assert_close(ours.expectations, plain.expectations, atol=0.02, rtol=0)
    ours, plain = (ts.thermal_state(each, TRUTH, **options) for each in (FORMS[form], STRINGS))
    torch.testing.assert_close(ours.standard_errors, plain.standard_errors, atol=1e-5, rtol=0)


def test_one_observable_needs_no_list():
    hamiltonian = SparsePauliOp(STRINGS, TRUTH)
    for single in (hamiltonian, dict(zip(STRINGS, TRUTH, strict=True)), np.tensordot(TRUTH, MATRICES, 1)):
        assert ts.max_entropy(single, float(TRUTH @ VALUES)).coefficients == pytest.approx(1.0, abs=1e-6)
        assert ts.thermal_state(single, [1]).expectation(hamiltonian) == pytest.approx(TRUTH @ VALUES)


def test_the_values_dtype_is_kept_and_the_global_generator_is_not_touched():
    before = torch.get_rng_state()
    result = ts.max_entropy(STRINGS, torch.tensor(VALUES, dtype=torch.float32, requires_grad=True))
    assert (result.coefficients.dtype, result.state.dtype) == (torch.float32, torch.complex64)
    assert ts.max_entropy(STRINGS, VALUES + 0j).coefficients.dtype == torch.float64
    assert ts.max_entropy(["X", "Z"], torch.tensor([0.6, 0.8])).converged  # Rounded, these are outside the sphere.
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize(
    "observables, values, options, message",
    [
        (["XA"], [0], {}, "one of I, X, Y and Z"),
        (["X", "XX"], [0, 0], {}, "observable 1 has 4 rows where the first has 2"),
        (["X", np.eye(3)], [0, 0], {}, "observable 1 has 3 rows"),
        (["iX"], [0], {}, "Hermitian"),
        ([{"X": 1j}], [0], {}, "Hermitian"),
        ([[[0, 1], [0, 0]]], [0], {}, "Hermitian"),
        ([np.array([[0, 1j], [1j, 0]])], [0], {}, "Hermitian"),
        ([np.ones((2, 3))], [0], {}, "square"),
        ([np.full((2, 2), np.nan)], [0], {}, "finite"),
        ([], [], {}, "at least one"),
        ({"X": 0.1, "Z": 0.2}, [0, 0], {}, "must be a list"),
        (["X"], [0, 0], {}, "one number for each of the 1 observables, not 2"),
        (["X"], [np.nan], {}, "finite"),
        (["X"], [0.5j], {}, "must be real"),
        (["X"], [0], {"errors": -1}, "negative"),
        (["X"], [0], {"errors": [1, 2]}, "one for each"),
        (["X"], [0], {"prior": np.eye(3)}, "prior has 3 rows"),
        (["X"], [0], {"prior": np.diag([1.0, -0.5])}, "prior must be a state"),
        (["X"], [0], {"estimator": ts.Sampled(1)}, "at least 2"),
        (["X" * 50], [0], {}, "needs about .* GB"),
        (["X" * 20], [0], {"estimator": ts.Exact()}, "needs about .* GB"),
    ],
)
def test_bad_input_is_refused_with_its_cause(observables, values, options, message):
    with pytest.raises(ValueError, match=message):
        ts.max_entropy(observables, values, **options)


@pytest.mark.parametrize("rule", [ts.PaperStep(), ts.LBFGS(), ts.Newton()], ids=type)
@pytest.mark.parametrize("errors", [None, 0.01])
def test_the_trainers_own_rules_reach_the_same_state(rule, errors):
    problem = ts.MaxEntropy(STRINGS, VALUES, errors=errors)
    fit = ts.Trainer(beta=2, rule=rule, tol=1e-6, max_steps=2000).fit(problem)
    expected = ts.max_entropy(STRINGS, VALUES, errors=errors)
    torch.testing.assert_close(2 * problem.coefficients(fit.dual), expected.coefficients, atol=1e-4, rtol=0)
    torch.testing.assert_close(fit.gibbs.to_dense(), expected.state.to_dense(), atol=1e-5, rtol=0)


@pytest.mark.parametrize("form", ["lower case", "scipy", "array"])
def test_the_free_energy_and_its_gradient(form):
    problem = ts.MaxEntropy(FORMS[form], VALUES)
    dual = torch.tensor(-TRUTH / 2, requires_grad=True)
    energy = ts.free_energy(problem, dual, beta=2)
    assert energy.item() == pytest.approx(np.log(WEIGHTS.trace().real) / 2) == ts.free_energy(problem, -TRUTH / 2, 2)
    np.testing.assert_allclose(torch.autograd.grad(energy, dual)[0], VALUES, atol=1e-12)
    sampled = ts.free_energy(problem, dual, beta=2, estimator=ts.Sampled(4000))
    assert sampled.item() == pytest.approx(energy.item(), abs=0.01)
    np.testing.assert_allclose(torch.autograd.grad(sampled, dual)[0], VALUES, atol=0.03)
    assert ts.check_gradient(problem, dual, beta=2).ok
    assert ts.check_gradient(problem, dual, beta=2, probes=torch.eye(16)).distance < 1e-10
