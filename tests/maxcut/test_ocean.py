"""Models as users of Ocean hold them, against dimod's own energies and its exact solver."""

import unittest

import dimod
import numpy as np
import pytest
import qubos
from hypothesis import given
from hypothesis import strategies as st

import torchsdp as ts
from tests.helpers import run_python

LABELS = [list(range(7)), list("gfedcba"), [(row, row % 3) for row in range(7)], [0, "a", (1, 2), 7, 2.5, "", -1]]


def random_model(vartype, labels, seed):
    model = dimod.generators.gnp_random_bqm(len(labels), 0.6, vartype, random_state=seed)
    model.scale(-1 if seed % 2 else 1)
    model.add_linear_from_array(np.random.default_rng(seed).normal(size=len(labels)))
    return model.relabel_variables(dict(enumerate(labels)), inplace=False)


@dimod.testing.load_sampler_bqm_tests(ts.DimodSampler)
class TestDimodsOwn(unittest.TestCase):
    def test_the_interface(self):
        dimod.testing.assert_sampler_api(ts.DimodSampler())


@given(st.sampled_from(["SPIN", "BINARY"]), st.sampled_from(LABELS), st.integers(0, 999))
def test_every_form_gives_the_exact_solvers_energy(vartype, labels, seed):
    model = random_model(vartype, labels, seed)
    lowest = dimod.ExactSolver().sample(model).first.energy
    h, J, offset = model.to_ising()
    for result, view, missing in [
        (ts.solve_qubo(model), model.binary, 0),
        (ts.solve_qubo(model.to_qubo()), model.binary, 0),
        (ts.solve_qubo(*model.to_qubo()), model.binary, 0),
        (ts.solve_ising(model), model.spin, 0),
        (ts.solve_ising(model.to_ising()), model.spin, 0),
        (ts.solve_ising(h, J), model.spin, offset),
        (ts.solve_ising(J, h), model.spin, offset),
    ]:
        assert result.energy + missing == pytest.approx(lowest) == view.energy(result.sample)
        assert result.is_optimal and result.lower_bound <= result.energy


@pytest.mark.parametrize("fields", [[0.5, 0.0], np.array([0.5, 0.0]), {0: 0.5}])
@pytest.mark.parametrize("couplings", [{(0, 1): 1.0}, [[0.0, 1.0], [0.0, 0.0]], np.eye(2, k=1)])
def test_either_order_of_any_forms(fields, couplings):
    assert ts.solve_ising(fields, couplings).sample == ts.solve_ising(couplings, fields).sample == {0: -1, 1: 1}


def test_sites_of_a_lattice_are_told_from_couplings():
    h, J = {(5, 5): 1.0}, {((0, 0), (0, 1)): 2.0}
    assert ts.solve_ising(h, J).variables == ts.solve_ising(J, h).variables == [(0, 0), (0, 1), (5, 5)]
    with pytest.warns(UserWarning, match="the first is read as J"):
        assert ts.solve_ising({(0, 1): 2.0}, h).energy == -3


def test_pairs_with_nothing_before_them_are_couplings_unless_they_cannot_be():
    with pytest.warns(UserWarning, match="Ocean's order"):
        assert ts.solve_ising({}, {(0, 1): 1.0, (1, 2): 1.0, (0, 2): 1.0}).energy == -1
    assert ts.solve_ising({}, {(0, 0): 1.0, (0, 1): -2.0}).sample == {(0, 0): -1, (0, 1): 1}
    assert ts.solve_ising({"a": 1.0}, {}).sample == {"a": -1}


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda model: ts.solve_ising(model.to_qubo()), "goes to solve_qubo"),
        (lambda model: ts.solve_qubo(model.to_ising()), "goes to solve_ising"),
        (lambda model: ts.solve_qubo(model, [1.0] * 7), "c must be left out"),
        (lambda model: ts.solve_qubo(model.to_qubo(), [1.0] * 7), "c must be left out"),
        (lambda model: ts.solve_qubo((model.to_qubo()[0], np.nan)), "offset"),
        (lambda model: ts.DimodSampler().sample({(0, 1): 1.0}), "sample_qubo"),
        (lambda model: ts.DimodSampler().sample(model, num_reads=0), "num_reads"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call(random_model("SPIN", LABELS[0], 0))


@pytest.mark.parametrize("size", [0, 1, 3, 10, 60])
@pytest.mark.parametrize("vartype", ["SPIN", "BINARY"])
def test_reads_are_distinct_sorted_and_bounded(size, vartype):
    model = dimod.generators.ran_r(2, size, seed=0).change_vartype(vartype, inplace=False)
    samples = ts.DimodSampler().sample(model, num_reads=20)
    dimod.testing.assert_sampleset_energies(samples, model)
    energies = samples.record.energy
    assert len(samples) == 20 and len({row.tobytes() for row in samples.record.sample}) == min(20, 2**size)
    assert (np.diff(energies) >= 0).all()
    assert samples.info["lower_bound"] <= energies[0] <= ts.solve_qubo(model).energy


def test_reads_of_a_model_with_penalties_are_mostly_feasible_and_follow_the_seed():
    model = dimod.BinaryQuadraticModel(qubos.cardinality(100, 1)[0], "BINARY")
    first, again, other = (ts.DimodSampler().sample(model, num_reads=20, seed=seed).record.sample for seed in (0, 0, 1))
    assert (first.sum(1) == 20).sum() >= 18 and (first == again).all() and (first != other).any()


def test_another_samplers_options_and_composites_work():
    sampler = dimod.TruncateComposite(ts.DimodSampler(), 2)
    with pytest.warns(dimod.exceptions.SamplerUnknownArgWarning):
        samples = sampler.sample_qubo({("a", "a"): -1, ("a", "b"): 2, ("b", "b"): -3}, num_reads=4, annealing_time=20)
    assert samples.record.energy.tolist() == [-3, -2]


def test_without_dimod_only_the_sampler_is_missing():
    code = "import sys; sys.modules['dimod'] = None; from torchsdp import *; print(solve_qubo([[-1.0]]).energy)\n"
    code += "try: DimodSampler()\nexcept ImportError as error: print(error)"
    assert run_python("-c", code).stdout == '-1.0\nDimodSampler needs dimod: pip install "torchsdp[dimod]"\n'
