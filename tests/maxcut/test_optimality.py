"""`optimality_gap` and `is_optimal` without a branching tree."""

import math
import pickle

import networkx
import numpy as np
import pytest
import qubos
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsdp as ts
from tests.helpers import ROOT, all_signs, best_cut, random_adjacency
from torchsdp.cli.main import main
from torchsdp.kernels import Pattern
from torchsdp.maxcut.optimality import common_divisor, cut_grain


@given(st.lists(st.integers(-(10**9), 10**9), min_size=1, max_size=8), st.integers(1, 99), st.integers(-900, 900))
def test_the_common_divisor_is_euclids(numbers, factor, exponent):
    values = torch.tensor(numbers, dtype=torch.float64) * factor * 2.0**exponent
    assert common_divisor(values) == math.gcd(*numbers) * factor * 2.0**exponent


@pytest.mark.parametrize("values", [[0.1, 0.1], [1.0, 1e17], [1.0, math.pi], [0.0], []])
def test_sums_that_would_be_rounded_have_no_divisor(values):
    assert common_divisor(torch.tensor(values, dtype=torch.float64)) == 0


@given(st.integers(3, 7), st.sampled_from([0.25, 1, 3]), st.integers(0, 999))
def test_the_grain_is_the_largest_that_divides_every_cut(n, unit, seed):
    A = (3 * random_adjacency(n, 1.0, signed=True, seed=seed)).round()
    signs = all_signs(n)
    cuts = (A.sum() - ((signs @ A) * signs).sum(1)) / 4
    adjacency = (unit * A).to_sparse()
    assert cut_grain(Pattern.of(adjacency), adjacency.values()) == unit * math.gcd(*cuts.long().tolist())


@given(st.integers(3, 12), st.booleans(), st.integers(0, 999))
def test_the_gap_never_understates_what_hyperplanes_miss(n, is_whole, seed):
    A = 3 * random_adjacency(n, 0.7, signed=True, seed=seed)
    A = A.round() if is_whole else A
    result, optimum = ts.solve_maxcut(A, search_sweeps=0), best_cut(A)
    assert optimum * (1 - result.optimality_gap) <= result.cut + 1e-9
    assert result.is_optimal == (result.optimality_gap <= (0 if is_whole else 1e-4))
    assert ts.solve_maxcut(A).is_optimal


def test_whole_weights_round_the_bound():
    ring = networkx.to_numpy_array(networkx.cycle_graph(31))
    for unit, is_optimal in ((1, True), (7, True), (0.1, False)):
        result = ts.solve_maxcut(unit * ring)
        assert result.cut == pytest.approx(30 * unit) and result.upper_bound > 30.9 * unit
        assert result.is_optimal == is_optimal and (result.optimality_gap == 0) == is_optimal


def test_a_converged_relaxation_does_not_pass_for_an_optimal_cut():
    result = ts.solve_maxcut(ts.erdos_renyi(100, 0.1), tol=1e-8)
    bound = math.floor(result.upper_bound)
    assert result.converged and not result.is_optimal and result.optimality_gap == (bound - result.cut) / bound > 0.02
    assert repr(result).index("is_optimal") < repr(result).index(" gap=") > repr(result).index("optimality_gap")


@pytest.mark.parametrize("maximize", [False, True])
def test_a_qubos_gap_is_relative_to_its_energy(maximize):
    matrix = np.random.default_rng(0).normal(size=(40, 40))
    terms = {(i, j): matrix[i, j] for i in range(40) for j in range(40)}
    for offset in (0.0, 1e3):
        result = ts.solve_qubo((terms, offset), maximize=maximize)
        lower, upper = result.lower_bound, result.upper_bound
        assert result.optimality_gap == pytest.approx((upper - lower) / max(abs(lower), abs(upper)))
        assert not result.is_optimal


def test_whole_energies_are_not_optimal_for_being_within_the_tolerance():
    result = ts.solve_qubo(qubos.knapsack(50, 0)[0])
    assert 0 < result.optimality_gap < 1e-3 and not ts.solve_qubo(qubos.knapsack(50, 0)[0], tol=1e-2).is_optimal


def test_an_objective_that_the_change_of_variables_drowns_is_not_called_optimal():
    assert not ts.solve_qubo([[1e20, 0.0, -1.0], [0.0, 1.0, 0.0], [0.0, 0.0, -3.0]], [0.0, -2.0, 0.0]).is_optimal


def test_results_from_earlier_releases_get_a_gap():
    for folder in ("02f7785", "c9f0176"):
        results = ts.load_result(ROOT / "tests/release" / folder / "results.safetensors")
        cut = next(each for each in results if isinstance(each, ts.MaxCutResult))
        qubo = next(each for each in results if isinstance(each, ts.QuadraticResult))
        assert cut.optimality_gap == pytest.approx(1 - cut.cut / cut.upper_bound) and not cut.is_optimal
        assert 0 <= qubo.optimality_gap < 1
    gap = vars(cut).pop("optimality_gap")
    assert pickle.loads(pickle.dumps(cut)).optimality_gap == gap


@pytest.mark.parametrize(
    ("command", "line"),
    [("maxcut karate.txt", "3.17% (not proved optimal)"), ("qubo four.qubo", "0% (proved optimal)")],
)
def test_the_command_shows_it_before_the_bound(command, line, capsys):
    name, file = command.split()
    assert main([name, str(ROOT / "data" / file)]) == 0
    text = capsys.readouterr().out
    assert text.index("optimality gap") < text.index(line) < text.index(" bound")
