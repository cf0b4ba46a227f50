"""The exact path, against dense computations, closed forms and CVXPY."""

import itertools
import math

import chains
import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
import torch

import torchsdp as ts
from torchsdp.entropy.settings import SETTINGS


def dense(strings):
    return np.stack([chains.matrix(each).toarray() for each in strings])


def gibbs(hamiltonian):
    weights = scipy.linalg.expm(-hamiltonian)
    return weights / weights.trace()


def expectations(stack, state):
    return np.einsum("kij,ji->k", stack, state).real


def entropy(state):
    values = np.linalg.eigvalsh(state).clip(min=1e-300)
    return float(-(values * np.log(values)).sum())


def random_state(size, rank, seed=0):
    factor = np.random.default_rng(seed).normal(size=(size, rank, 2)) @ [1, 1j]
    return factor @ factor.conj().T / np.linalg.norm(factor) ** 2


def all_strings(qubits):
    return list(map("".join, itertools.product("IXYZ", repeat=qubits)))[1:]


@pytest.mark.parametrize("qubits, size", [(1, 1.0), (3, 0.3), (5, 0.3), (4, 0.8)])
def test_a_hamiltonian_comes_back_from_its_expectations(qubits, size):
    strings, truth = chains.random_chain(qubits, size)
    stack = dense(strings)
    state = gibbs(np.tensordot(truth, stack, 1))
    thermal = ts.thermal_state(strings, truth / 2, beta=2)
    np.testing.assert_allclose(thermal.state.to_dense(), state, atol=1e-12)
    assert thermal.log_partition == pytest.approx(
        np.log(scipy.linalg.expm(-np.tensordot(truth, stack, 1)).trace().real)
    )

    result = ts.max_entropy(strings, expectations(stack, state), tol=1e-11)
    assert result.converged and result.is_determined and result.method == "exact" and result.steps <= 15
    np.testing.assert_allclose(result.coefficients, truth, atol=1e-6)
    np.testing.assert_allclose(result.state.to_dense(), state, atol=1e-9)
    assert result.entropy == pytest.approx(entropy(state)) == thermal.entropy
    assert result.relative_entropy == pytest.approx(qubits * math.log(2) - entropy(state))
    assert result.expectation("Y" * qubits) == pytest.approx(expectations(dense(["Y" * qubits]), state)[0], abs=1e-9)


def test_a_product_state_and_a_classical_chain():
    blochs = np.array([[0.1, -0.5, 0.3], [0.7, 0.0, 0.7], [0.0, 0.0, 0.0]])
    strings = [chains.placed(letter, site, 3) for site in range(3) for letter in "XYZ"]
    result = ts.max_entropy(strings, blochs.ravel())
    lengths = np.linalg.norm(blochs, axis=1, keepdims=True).clip(min=1e-99)
    np.testing.assert_allclose(result.coefficients, (-np.arctanh(lengths) * blochs / lengths).ravel(), atol=1e-5)

    bonds = np.linspace(-0.9, 0.8, 7)
    result = ts.max_entropy([chains.placed("ZZ", site, 8) for site in range(7)], bonds)
    np.testing.assert_allclose(result.coefficients, -np.arctanh(bonds), atol=1e-6)
    assert result.expectation("ZIIIIIIZ") == pytest.approx(bonds.prod(), abs=1e-8)
    assert result.state.dtype == torch.float64


def test_the_transverse_field_chain_by_free_fermions():
    truth = torch.linspace(-0.8, 0.9, 15).double()
    log_partition, values = chains.free_fermions(truth)
    result = ts.max_entropy(chains.ising_strings(8), values)
    torch.testing.assert_close(result.coefficients, truth, atol=1e-6, rtol=0)
    assert result.log_partition == pytest.approx(log_partition, abs=1e-6) and result.steps < 12


@pytest.mark.parametrize("rank", [1, 2])
@pytest.mark.parametrize("strings", [all_strings(1), all_strings(3), chains.local_strings(4)], ids=len)
def test_pure_and_singular_states_converge_in_their_residuals(strings, rank):
    stack = dense(strings)
    # The lowest states of a local Hamiltonian are on the boundary even of what local values can be.
    lowest = np.linalg.eigh(np.tensordot(np.random.default_rng(1).normal(size=len(stack)), stack, 1))[1][:, :rank]
    state = lowest @ lowest.conj().T / rank
    result = ts.max_entropy(strings, expectations(stack, state))
    assert result.converged and np.abs(expectations(stack, result.state.to_dense().numpy() - state)).max() <= 1e-8
    if rank == 1 or len(strings) == 63:
        assert result.entropy == pytest.approx(math.log(rank), abs=1e-4) and not result.is_determined


def test_a_boundary_point_that_no_hamiltonian_singles_out():
    """The values of a disc and a point have a corner where the straight edge meets the circle."""
    first, second = (scipy.linalg.block_diag(chains.LETTERS[letter], far) for letter, far in (("Z", 1), ("X", 2)))
    result = ts.max_entropy([first, second], [1.0, 0.0], tol=1e-5)
    assert result.converged and not result.is_determined and result.entropy < 1e-2


def test_repeated_and_dependent_observables():
    result = ts.max_entropy(["XI", "XI", "II", "ZZ", {"XI": 2, "ZZ": -1}], [0.3, 0.3, 1, 0.5, 0.1])
    plain = ts.max_entropy(["XI", "ZZ"], [0.3, 0.5])
    assert result.converged and not result.is_determined and plain.is_determined
    torch.testing.assert_close(result.state.to_dense(), plain.state.to_dense(), atol=1e-7, rtol=0)
    assert abs(result.coefficients[0] - result.coefficients[1]) < 1e-4


@pytest.mark.parametrize(
    "strings, values, errors",
    [
        (["X", "Z"], [0.8, 0.8], None),
        (["Z"], [1.001], None),
        (["X", "Z"], [0.6, 0.8 + 1e-6], None),
        (["XX", "YY", "ZZ"], [0.5, 0.5, 0.5], None),
        (["XI", "XI", "ZZ"], [0.3, 0.3001, 0.1], None),
        (["II", "XY"], [0.9, 0.1], None),
        (["X", "Z"], [0.8, 0.8], 0.05),
        (all_strings(3), expectations(dense(all_strings(3)), random_state(8, 1)) * 1.01, None),
    ],
)
def test_values_that_no_state_has_come_with_a_certificate(strings, values, errors):
    with pytest.warns(ts.ConvergenceWarning, match="infeasible.*errors=") as caught:
        result = ts.max_entropy(strings, values, errors=errors)
    y = result.certificate.numpy()
    assert (result.status, result.converged, result.failure_probability) == ("infeasible", False, 0)
    assert y @ values - np.abs(y).sum() * (errors or 0) > np.linalg.eigvalsh(np.tensordot(y, dense(strings), 1))[-1]
    assert errors is None or "over 1.85 times as wide" in str(caught[0].message)


@pytest.mark.parametrize("rank", [1, 4])
@pytest.mark.parametrize("seed", range(3))
def test_error_bars_give_the_largest_entropy_within_them(seed, rank):
    """The conditions of optimality are checked on the dense state."""
    random = np.random.default_rng(seed)
    strings = all_strings(2 + seed % 2)
    stack = dense(strings)
    errors = 0.03 * random.choice([0, 1, 2], len(stack), p=[0.1, 0.5, 0.4]) if rank > 1 else np.full(len(stack), 0.02)
    values = expectations(stack, random_state(len(stack[0]), rank, seed)) + errors * random.uniform(-1, 1, len(stack))
    result = ts.max_entropy(strings, values, errors=errors)
    theta = result.coefficients.numpy()
    residuals = expectations(stack, gibbs(np.tensordot(theta, stack, 1))) - values
    assert result.converged and (np.abs(residuals) <= errors + 2e-8).all()
    assert np.abs(residuals - errors * np.sign(theta))[theta != 0].max() < 2e-8


def noisy_pure_state(qubits):
    strings = all_strings(qubits)
    exact = expectations(dense(strings), random_state(2**qubits, 1))
    return (
        strings,
        2 * np.random.default_rng(0).binomial(1000, (1 + exact) / 2) / 1000 - 1,
        np.sqrt((1 - exact**2) / 1000),
    )


def test_bars_that_no_state_meets_one_by_one_are_met_in_the_mean_square(tmp_path):
    """At the optimum χ² is m, and each residual is in proportion to its coefficient times its bar's square."""
    strings, values, errors = noisy_pure_state(4)
    with pytest.warns(UserWarning, match="mean square; observable .* misses most"):
        result = ts.max_entropy(strings, values, errors=errors, callbacks=[ts.Checkpoint(tmp_path / "run")])
    theta = result.coefficients.numpy()
    state = gibbs(np.tensordot(theta, dense(strings), 1))
    in_bars = (expectations(dense(strings), state) - values) / errors
    assert result.converged and result.certificate is None and np.abs(in_bars).max() > 1
    np.testing.assert_allclose(in_bars, errors * theta / np.sqrt(np.square(errors * theta).mean()), atol=1e-5)
    assert (state @ random_state(16, 1)).trace().real > 0.9
    with pytest.warns(UserWarning, match="mean square"):
        resumed = ts.max_entropy(strings, values, errors=errors, resume=ts.load_checkpoint(tmp_path / "run"))
    assert torch.equal(resumed.coefficients, result.coefficients)


def test_error_bars_agree_with_cvxpy_on_a_classical_problem():
    random = np.random.default_rng(0)
    features = random.normal(size=(5, 12))
    values = features @ random.dirichlet(np.ones(12))
    p = cp.Variable(12)
    problem = cp.Problem(cp.Maximize(cp.sum(cp.entr(p))), [cp.sum(p) == 1, cp.abs(features @ p - values) <= 0.05])
    result = ts.max_entropy([np.diag(each) for each in features], values, errors=0.05)
    assert result.entropy == pytest.approx(problem.solve(solver="CLARABEL"), abs=1e-6)
    np.testing.assert_allclose(result.state.diagonal(), p.value, atol=1e-4)


def test_the_coefficients_errors_are_those_of_repeated_measurements():
    strings, truth = chains.random_chain(3, 0.3)
    exact = ts.thermal_state(strings, truth).expectations.numpy()
    noise = 1e-3 * np.random.default_rng(0).normal(size=(30, len(exact)))
    found = np.stack([ts.max_entropy(strings, exact + each).coefficients for each in noise])
    claimed = ts.max_entropy(strings, exact, errors=1e-3).coefficient_errors.numpy()
    assert 0.8 < np.sqrt(np.square((found - truth) / claimed).mean()) < 1.25


@pytest.mark.parametrize("form", ["matrix", "unnormalized", "result", "gibbs"])
def test_a_prior_gives_the_least_relative_entropy(form):
    strings, before = chains.random_chain(3, 0.4)
    thermal = ts.thermal_state(strings, before)
    sigma = thermal.state.to_dense().numpy()
    prior = {"matrix": sigma, "unnormalized": 7 * sigma, "result": thermal, "gibbs": thermal.state}[form]
    stack = dense(["XYZ", "ZII"])
    state = gibbs(np.tensordot([0.5, -0.2], stack, 1) - scipy.linalg.logm(sigma))
    result = ts.max_entropy(["XYZ", "ZII"], expectations(stack, state), prior=prior)
    np.testing.assert_allclose(result.coefficients, [0.5, -0.2], atol=1e-6)
    assert result.entropy == pytest.approx(entropy(state))
    assert result.relative_entropy == pytest.approx(-entropy(state) - (state @ scipy.linalg.logm(sigma)).trace().real)


def test_a_singular_prior_keeps_its_support():
    bell = np.array([[1, 0, 0, 1], [1, 0, 0, -1]]).T / 2**0.5
    prior = bell @ np.diag([0.9, 0.1]) @ bell.T
    result = ts.max_entropy(["XX"], [0.2], prior=prior)
    np.testing.assert_allclose(result.state.to_dense(), bell @ np.diag([0.6, 0.4]) @ bell.T, atol=1e-8)
    assert result.relative_entropy == pytest.approx(0.6 * math.log(0.6 / 0.9) + 0.4 * math.log(4))
    with pytest.warns(ts.ConvergenceWarning, match="within the prior's support"):
        assert ts.max_entropy(["ZZ"], [0.5], prior=prior).status == "infeasible"


@pytest.mark.parametrize("is_complex", [False, True])
def test_dense_observables_in_any_units(is_complex):
    random = np.random.default_rng(0)
    stack = random.normal(size=(9, 14, 14)) + (1j * random.normal(size=(9, 14, 14)) if is_complex else 0)
    stack = stack + stack.conj().swapaxes(1, 2)
    truth = 0.05 * random.normal(size=9)
    units = 10.0 ** np.linspace(-8, 8, 9)
    values = expectations(stack, gibbs(np.tensordot(truth, stack, 1)))
    result = ts.max_entropy(stack * units[:, None, None], values * units)
    np.testing.assert_allclose(result.coefficients * units, truth, atol=1e-6)
    assert result.is_determined and result.state.dtype.is_complex == is_complex


@pytest.mark.parametrize("setting", [{"max_formed": 10}, {"cheap_forming": 0.0, "product_overhead": 0.0}])
def test_many_observables_do_without_a_formed_matrix(setting, tune):
    tune(SETTINGS, **setting)
    strings = all_strings(3)
    state = random_state(8, 16)
    result = ts.max_entropy(strings, expectations(dense(strings), state))
    np.testing.assert_allclose(result.state.to_dense(), state, atol=1e-7)
    assert result.is_determined


def test_limits_checkpoints_and_saved_results(tmp_path):
    strings, truth = chains.random_chain(4, 0.5)
    values = ts.thermal_state(strings, truth).expectations
    whole = ts.max_entropy(strings, values, errors=1e-3)
    with pytest.warns(ts.ConvergenceWarning, match="max_steps"):
        part = ts.max_entropy(strings, values, errors=1e-3, max_steps=3, callbacks=[ts.Checkpoint(tmp_path / "run")])
    assert (part.status, part.steps, part.is_determined) == ("max_steps", 3, False)
    resumed = ts.max_entropy(strings, values, errors=1e-3, resume=ts.load_checkpoint(tmp_path / "run"))
    assert torch.equal(resumed.coefficients, whole.coefficients) and resumed.steps == whole.steps
    with pytest.raises(ValueError, match="another problem"):
        ts.max_entropy(strings, values, errors=2e-3, resume=ts.load_checkpoint(tmp_path / "run"))
    with pytest.warns(ts.ConvergenceWarning, match="time_limit"):
        assert ts.max_entropy(strings, values, time_limit=0).steps <= 1

    for result in (whole, ts.thermal_state(torch.eye(3)[None], [2.0]), ts.thermal_state([dense(["Y"])[0]], [1.0])):
        ts.save_result(result, tmp_path / "result")
        loaded = ts.load_result(tmp_path / "result")
        assert type(loaded) is type(result) and loaded.entropy == result.entropy
        torch.testing.assert_close(loaded.state.to_dense(), result.state.to_dense())
        assert loaded.expectation(loaded.hamiltonian) == pytest.approx(result.entropy - result.log_partition)
