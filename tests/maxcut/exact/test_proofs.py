"""exact=True against brute force and published optima."""

import networkx
import numpy as np
import pytest
import torch
from small_graphs import KINDS, awkward_graph, brute_force

import torchsdp as ts
from tests.helpers import all_signs, best_cut, cut_of, expected_rows
from torchsdp.maxcut import solve
from torchsdp.maxcut.exact import bounding
from torchsdp.maxcut.exact.settings import SETTINGS


@pytest.fixture
def poor_first_cut(monkeypatch, tune, threads):
    """The first cut is the empty one, and only the smallest nodes are enumerated."""
    monkeypatch.setattr(solve, "_find_cut", lambda relaxed, *_: torch.zeros(len(relaxed.factor), dtype=torch.bool))
    tune(SETTINGS, enumerated_nodes=3)
    threads(1)


def test_the_two_brute_forces_agree():
    for seed in range(22):
        weights = awkward_graph(seed, 9)
        assert brute_force(weights) == pytest.approx(
            best_cut(torch.from_numpy(weights)), abs=1e-14 * abs(weights).sum()
        )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("hindrance", ["none", "no rounding", "weak bounds"])
def test_the_tree_agrees_with_enumeration(kind, hindrance, poor_first_cut, monkeypatch, tune):
    if hindrance == "no rounding":
        monkeypatch.setattr(bounding, "best_sample", lambda weights, *_: np.zeros(len(weights), bool))
    if hindrance == "weak bounds":
        tune(SETTINGS, most_rounds=1, evaluations=4)
    first = KINDS.index(kind) + 1100 * len(hindrance)
    branches = 0
    for seed in range(first, first + 20 * len(KINDS), len(KINDS)):
        weights = awkward_graph(seed, 25 if seed % 10 == 0 else 16)
        optimum = brute_force(weights)
        tol = 1e-4 if seed % 2 else 1e-7
        result = ts.solve_maxcut(weights, exact=True, search_sweeps=0, tol=tol)
        assert result.is_optimal and result.converged and result.failure_probability == 0, seed
        assert result.cut == pytest.approx(cut_of(torch.from_numpy(weights), result.partition), rel=1e-12, abs=0), seed
        if (weights == weights.round()).all():
            assert result.cut == optimum == result.upper_bound, seed
        else:
            assert optimum * (1 - tol) <= result.cut and optimum * (1 - 1e-15) <= result.upper_bound, seed
        branches += result.branches
    assert branches or hindrance == "none" or kind.startswith("huge")


@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("is_whole", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_qubo_and_ising_agree_with_enumeration(seed, is_whole, maximize, poor_first_cut):
    generator = torch.Generator().manual_seed(seed)
    *rows, linear = 5 * torch.randn(14, 13, generator=generator, dtype=torch.float64)
    matrix, linear = (each.round() if is_whole else each for each in (torch.stack(rows), linear))
    for solver, states in ((ts.solve_ising, all_signs(13)), (ts.solve_qubo, (all_signs(13) + 1) / 2)):
        energies = ((states @ matrix) * states).sum(1) + states @ linear
        optimum = float(energies.max() if maximize else energies.min())
        result = solver(matrix, linear, maximize=maximize, exact=True, search_sweeps=0, tol=1e-8)
        assert result.is_optimal and result.lower_bound - 1e-12 <= optimum <= result.upper_bound + 1e-12
        assert result.upper_bound - result.lower_bound <= (0 if is_whole else 1e-8 * abs(optimum))


def test_the_tolerance_is_relative_to_the_energy_with_its_offset(poor_first_cut):
    matrix = np.random.default_rng(0).normal(size=(16, 16))
    terms = {(i, j): matrix[i, j] for i in range(16) for j in range(16)}
    states = (all_signs(16).numpy() + 1) / 2
    lowest = ((states @ matrix) * states).sum(1).min()
    result = ts.solve_qubo((terms, 0.01 - lowest), exact=True, search_sweeps=0, tol=1e-2)
    assert result.is_optimal and 0.0099 <= result.lower_bound <= 0.01 + 1e-12 <= result.energy + 2e-12 <= 0.0102


BIQ_MAC = ["g05_60.1", "g05_80.0", "pm1d_80.5", "pm1s_100.0", "g05_100.0", "w05_100.3", "pw05_100.0"]
BIQ_MAC += ["be120.3.1.sparse", "be150.3.1.sparse", "bqp250-3.sparse", "ising2.5-100_5555", "t2g15_5555", "t3g6_5555"]


@pytest.mark.parametrize("name", BIQ_MAC)
def test_biq_macs_optima_are_proved(shared, name):
    path = shared / "biqmac" / name
    optimum = float(expected_rows(shared / "biqmac")[name][0])
    if name.endswith(".sparse"):
        result = ts.solve_qubo(ts.read_qubo(path), exact=True)
        assert result.lower_bound == result.energy == optimum
    else:
        result = ts.solve_maxcut(ts.read_graph(path), exact=True)
        assert result.cut == result.upper_bound == optimum
    assert result.is_optimal and result.optimality_gap == 0 and result.converged


@pytest.mark.parametrize("unit", [1e-200, 0.1, 1 / 3, 1e12])
def test_bounds_are_rounded_in_other_units_too(unit):
    """Without that, a clique of an odd size would need a tree of astronomical size."""
    weights = networkx.to_numpy_array(networkx.complete_graph(31))
    weights[0, 1] = weights[1, 0] = 2
    result = ts.solve_maxcut(unit * weights, exact=True)
    assert result.is_optimal and result.cut == pytest.approx(241 * unit, rel=1e-15, abs=0) and result.branches < 5


@pytest.mark.parametrize(
    ("graph", "optimum"),
    [
        (networkx.wheel_graph(2002), 3001),
        (networkx.disjoint_union_all([networkx.complete_graph(5)] * 100), 600),
        (networkx.barbell_graph(7, 50), 75),
        (networkx.power(networkx.path_graph(3001), 2), 4499),
    ],
    ids=["hub", "components", "barbell", "long and thin"],
)
def test_large_sparse_graphs_fall_to_the_reductions(graph, optimum):
    result = ts.solve_maxcut(graph, exact=True, search_sweeps=0)
    assert result.is_optimal and result.cut == optimum and result.failure_probability == 0


def test_a_list_of_float32_graphs_and_one_with_nothing_to_cut():
    graphs = [ts.erdos_renyi(40, 0.3, dtype=torch.float32), -torch.ones(3, 3), torch.zeros(0, 0)]
    results = ts.solve_maxcut(graphs, exact=True)
    assert all(result.is_optimal and result.converged and result.cut == result.upper_bound for result in results)
    assert results[0].factor.dtype == torch.float32 and results[0].cut < results[0].relaxation_value


def test_a_block_that_is_too_large_keeps_the_relaxations_bound(tune):
    tune(SETTINGS, largest_block=30)
    graph = ts.erdos_renyi(60, 0.3)
    with pytest.warns(ts.ConvergenceWarning, match="stalled"), pytest.warns(UserWarning, match="block of 60 nodes"):
        result = ts.solve_maxcut(graph, exact=True)
    assert not result.is_optimal and result.upper_bound == int(ts.solve_maxcut(graph).upper_bound)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"distributed": True}, "need exact=True"),
        ({"callbacks": [print]}, "need exact=True"),
        ({"exact": True, "callbacks": print}, "list of functions"),
        ({"exact": True, "resume": "run"}, "load_checkpoint"),
        ({"exact": True, "distributed": True}, "init_process_group"),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        ts.solve_maxcut(networkx.petersen_graph(), **arguments)
