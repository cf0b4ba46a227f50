"""The sampled path, against free fermions and the exact path."""

import chains
import numpy as np
import pytest
import torch

import torchsdp as ts
from tests.core.test_ranks import run_two_ranks
from torchsdp.entropy.settings import SETTINGS


def ising(qubits):
    return chains.ising_strings(qubits), 0.3 * torch.linspace(-1, 9, 2 * qubits - 1).double().sin()


@pytest.mark.parametrize("qubits, probes", [(16, 64), (20, 16)])
def test_a_long_chain_by_free_fermions(qubits, probes):
    strings, coefficients = ising(qubits)
    log_partition, expected = chains.free_fermions(coefficients)
    thermal = ts.thermal_state(strings, coefficients, estimator=ts.Sampled(probes))
    assert thermal.converged and thermal.method == "sampled" and 0 < thermal.standard_errors.max() < 1.5e-3
    assert ((thermal.expectations - expected).abs() <= 4.5 * thermal.standard_errors).all()
    assert abs(thermal.log_partition - log_partition) <= 4.5 * thermal.log_partition_error
    assert abs(thermal.entropy - log_partition - coefficients @ expected) <= 4.5 * thermal.entropy_error


def test_sixteen_qubits_come_back():
    strings, truth = ising(16)
    result = ts.max_entropy(strings, chains.free_fermions(truth)[1])
    misses = (result.coefficients - truth).abs()
    assert result.converged and result.is_determined and result.residuals.abs().max() <= 0.01
    assert misses.max() < 0.01 and (misses <= 4 * result.coefficient_errors).all()


def test_the_standard_errors_cover_the_truth_as_often_as_they_claim():
    strings, coefficients = chains.random_chain(8, 0.2)
    exact = ts.thermal_state(strings, coefficients)
    scores = {"expectations": [], "others": []}
    for seed in range(80):
        found = ts.thermal_state(strings, coefficients, estimator=ts.Sampled(32), tol=1, seed=seed)
        scores["expectations"] += ((found.expectations - exact.expectations) / found.standard_errors).tolist()
        scores["others"] += [
            (found.log_partition - exact.log_partition) / found.log_partition_error,
            (found.entropy - exact.entropy) / found.entropy_error,
            (found.expectation("XIYIIZII") - exact.expectation("XIYIIZII")) / found.standard_error("XIYIIZII"),
        ]
    # Student's distribution with 31 degrees of freedom has 67.5% within one error, and 94.6% within two.
    for name, slack in (("expectations", 0.02), ("others", 0.08)):
        sizes = np.abs(scores[name])
        assert (sizes < 1).mean() == pytest.approx(0.675, abs=slack)
        assert (sizes < 2).mean() == pytest.approx(0.946, abs=slack / 2)


def test_noise_is_not_called_convergence_and_the_errors_of_a_fit_hold():
    strings, truth = chains.random_chain(9, 0.2)
    values = ts.thermal_state(strings, truth).expectations
    residual_scores = []
    coefficient_scores = []
    for seed in range(4):
        with pytest.warns(ts.ConvergenceWarning, match="noise_floor"):
            result = ts.max_entropy(strings, values, estimator=ts.Sampled(96), tol=1e-3, seed=seed)
        assert (result.status, result.converged, result.probes) == ("noise_floor", False, 96)
        true_residuals = ts.thermal_state(strings, result.coefficients).expectations - values
        residual_scores.append((result.residuals - true_residuals) / result.standard_errors)
        coefficient_scores.append((result.coefficients - torch.from_numpy(truth)) / result.coefficient_errors)
    assert torch.cat(residual_scores).square().mean().sqrt() == pytest.approx(1, abs=0.15)
    assert torch.cat(coefficient_scores).square().mean().sqrt() == pytest.approx(1, abs=0.25)


@pytest.fixture
def small_is_large(tune):
    tune(SETTINGS, largest_exact_size=16)


@pytest.mark.parametrize("errors", [None, 0.02])
@pytest.mark.parametrize("max_formed", [4096, 10])
def test_the_default_takes_the_probes_that_the_tolerance_needs(errors, max_formed, small_is_large, tune):
    tune(SETTINGS, max_formed=max_formed)
    strings, truth = chains.random_chain(7, 0.15)
    values = ts.thermal_state(strings, truth, estimator=ts.Exact()).expectations
    result = ts.max_entropy(strings, values, errors=errors, tol=0.03)
    exact = ts.max_entropy(strings, values, errors=errors, estimator=ts.Exact())
    assert result.converged and result.probes > 32
    assert (
        ts.thermal_state(strings, result.coefficients, estimator=ts.Exact()).expectations - values
    ).abs().max() < 0.03 + (errors or 0)
    assert (result.coefficients - exact.coefficients).abs().max() < 0.04


def test_a_prior_of_pauli_strings_stays_one(small_is_large):
    strings, truth = ising(12)
    prior = ts.thermal_state(strings[:12], truth[:12])
    result = ts.max_entropy(strings[12:], chains.free_fermions(truth)[1][12:], prior=prior)
    assert result.converged and (result.coefficients - truth[12:]).abs().max() < 0.01
    assert result.hamiltonian[strings[3]] == pytest.approx(float(truth[3]))


def test_values_that_no_state_has():
    strings = [chains.placed(letter, site, 12) for site in range(12) for letter in "XZ"]
    with pytest.warns(ts.ConvergenceWarning, match="infeasible"):
        result = ts.max_entropy(strings, [0.9, 0.9] + [0.1] * 22)
    y = result.certificate
    assert 0 < result.failure_probability <= 1e-9
    assert y[:2].sum() * 0.9 + y[2:].sum() * 0.1 > y.view(12, 2).norm(dim=1).sum()


def test_values_just_out_of_reach_end_the_run():
    """They miss by less than the tolerance, but by more than the fit aims at."""
    strings = [chains.placed(letter, site, 8) for site in range(8) for letter in "XZ"]
    with pytest.warns(ts.ConvergenceWarning, match="infeasible"):
        result = ts.max_entropy(strings, [0.74, 0.74] + [0.5] * 14, estimator=ts.Sampled(64), tol=0.05)
    assert result.steps < 40 and result.coefficients.abs().max() < 100


def test_bars_in_the_mean_square():
    strings = [chains.placed(letter, site, 8) for site in range(8) for letter in "XZ"]
    values = [0.8, 0.8] + [0.5] * 14
    with pytest.warns(UserWarning, match="mean square"):
        exact, sampled = (
            ts.max_entropy(strings, values, errors=0.06, **options)
            for options in ({}, {"estimator": ts.Sampled(1024), "tol": 0.05})
        )
    assert sampled.converged and (sampled.expectations - exact.expectations).abs().max() < 0.04


def test_chunks_a_resumed_run_and_a_saved_result_change_nothing(tmp_path):
    strings, truth = chains.random_chain(8, 0.15)
    values = ts.thermal_state(strings, truth).expectations
    options = {"estimator": ts.Sampled(48), "tol": 0.1}
    whole = ts.max_entropy(strings, values, **options)
    chunked = ts.max_entropy(strings, values, estimator=ts.Sampled(48, memory=2e5), tol=0.1)
    torch.testing.assert_close(chunked.coefficients, whole.coefficients, atol=1e-4, rtol=0)
    assert chunked.expectation("ZIIIIIIZ") == pytest.approx(whole.expectation("ZIIIIIIZ"), abs=1e-4)

    stop = [ts.Checkpoint(tmp_path / "run"), lambda report: report.step == 2]
    assert ts.max_entropy(strings, values, callbacks=stop, **options).status == "stopped"
    resumed = ts.max_entropy(strings, values, resume=ts.load_checkpoint(tmp_path / "run"), **options)
    assert torch.equal(resumed.coefficients, whole.coefficients) and resumed.steps == whole.steps

    ts.save_result(chunked, tmp_path / "result")
    loaded = ts.load_result(tmp_path / "result")
    torch.testing.assert_close(loaded.standard_error(strings), chunked.standard_errors, atol=1e-6, rtol=0)


RANKS = """
strings = [("I" * site + word).ljust(7, "I") for word in ("X", "YZ") for site in range(6)]
values = torch.linspace(-0.3, 0.3, 12).double()
estimators = ts.Sampled(40), ts.Sampled(40, distributed=True)
one, two = (ts.max_entropy(strings, values, estimator=each, tol=0.2) for each in estimators)
for name in ("coefficients", "residuals", "standard_errors"):
    torch.testing.assert_close(getattr(two, name), getattr(one, name), rtol=0, atol=1e-4)
if rank == 0:  # This needs no other rank.
    assert abs(two.expectation("ZIIIIIZ") - one.expectation("ZIIIIIZ")) < 1e-4
print(two.status)
torch.distributed.destroy_process_group()
"""


def test_two_ranks_give_one_ranks_result(tmp_path):
    for output, errors, code in run_two_ranks(RANKS, tmp_path):
        assert code == 0 and output.strip() == "converged", errors
