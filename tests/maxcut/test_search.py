"""The search on penalties and on weights of many scales, against exact methods for each kind of problem."""

import itertools

import numpy as np
import pytest
import qubos
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsdp as ts
from tests.helpers import cut_of, expected_rows, random_adjacency
from torchsdp.kernels import Pattern
from torchsdp.maxcut.searcher import REPLICAS, Searcher
from torchsdp.runtime.budget import Budget


def solved(qubo, **options):
    matrix, constant = qubo
    return ts.solve_qubo(matrix, **options).energy + constant


@given(st.integers(2, 40), st.sampled_from([0.05, 0.3, 1.0]), st.sampled_from([0, 4, 12]), st.integers(0, 999))
def test_no_move_loses_its_start(n, density, decades, seed):
    A = random_adjacency(n, density, signed=True, seed=seed) * 10 ** (decades * random_adjacency(n, 1.0, seed=seed + 1))
    A[0, 1] = A[1, 0] = 1
    adjacency = A.to_sparse()
    searcher = Searcher(Pattern.of(adjacency), adjacency.values(), Budget())
    random = np.random.default_rng(seed)
    noise = 1e-12 * float(A.abs().sum())
    sides = random.random(n) < 0.5
    for move in (searcher.flip_clusters, searcher.anneal_chains, searcher.flip_clusters, searcher.anneal_chains):
        before = cut_of(A, torch.from_numpy(sides))
        sides = move(sides, 50_000, random)
        assert searcher.cut(sides) == pytest.approx(cut_of(A, torch.from_numpy(sides)), abs=noise)
        assert searcher.cut(sides) >= before - noise
    other = searcher.anneal_flips(random.random((n, REPLICAS)) < 0.5, 5, random)
    better = max(searcher.cut(sides), searcher.cut(other))
    searcher.combine(sides, other)
    assert searcher.cut(sides) >= better - noise


@pytest.mark.parametrize("sweeps", [1, 7, None])
@pytest.mark.parametrize("seed", range(3))
def test_the_search_never_ends_below_the_hyperplanes(seed, sweeps):
    for weights in (qubos.spin_chain(100, 2.5, seed), np.sign(qubos.torus(8, 2, seed))):
        plain = ts.solve_maxcut(weights, search_sweeps=0, seed=seed)
        assert ts.solve_maxcut(weights, search_sweeps=sweeps, seed=seed).cut >= plain.cut


def test_a_long_range_chain_reaches_its_optimum():
    assert ts.solve_maxcut(qubos.spin_chain(100, 2.5, 2)).cut >= 4_641_908


@pytest.mark.parametrize("seed", [0, 2, 4])
def test_an_assignment_is_as_good_as_the_hungarian_methods(seed):
    costs = np.random.default_rng(seed).integers(1, 100, 100).reshape(10, 10)
    assert solved(qubos.assignment(10, seed)) == costs[scipy.optimize.linear_sum_assignment(costs)].sum()


@pytest.mark.parametrize("seed", range(3))
def test_a_tour_is_as_short_as_the_best_of_all(seed):
    points = 100 * np.random.default_rng(seed).random((8, 2))
    distances = np.linalg.norm(points[:, None] - points, axis=2).round()
    tours = np.array([(0, *rest, 0) for rest in itertools.permutations(range(1, 8))])
    assert solved(qubos.tour(8, seed)) == distances[tours[:, :-1], tours[:, 1:]].sum(1).min()


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("seed", range(3))
def test_a_count_is_met_by_the_best_subset_in_any_units(seed, scale):
    matrix, constant = qubos.cardinality(30, seed)
    subsets = np.zeros((593_775, 30))
    np.put_along_axis(subsets, np.array(list(itertools.combinations(range(30), 6))), 1, axis=1)
    lowest = ((subsets @ matrix) * subsets).sum(1).min()
    assert ts.solve_qubo(scale * matrix).energy / scale + constant == pytest.approx(lowest + constant, abs=1e-6)


def knapsack_optimum(values, weights, capacity):
    best = np.zeros(capacity + 1)
    for value, weight in zip(values, weights, strict=True):
        best[weight:] = np.maximum(best[weight:], best[:-weight] + value)
    return best[-1]


def test_knapsacks_come_near_their_optimum_and_nearer_with_more_sweeps(threads):
    threads(1)
    optimum = sum(knapsack_optimum(*qubos.knapsack_items(50, seed)) for seed in range(4))
    few, usual, many = (
        -sum(solved(qubos.knapsack(50, seed), search_sweeps=sweeps) for seed in range(4))
        for sweeps in (50, None, 20_000)
    )
    assert few < usual < many <= optimum and usual > 0.98 * optimum


def test_a_planted_colouring_is_found_behind_heavy_penalties():
    random = np.random.default_rng(0)
    planted = random.integers(3, size=60)
    adjacency = np.triu((random.random((60, 60)) < 0.3) & (planted[:, None] != planted))
    qubo = qubos.penalized(np.kron(adjacency, np.eye(3)), np.kron(np.eye(60), np.ones(3)), np.ones(60), 1000.0)
    assert solved(qubo) == 0


def test_biq_macs_spin_glasses(shared):
    rows = {name: row for name, row in expected_rows(shared / "biqmac").items() if name[0] in "it"}
    shares = [
        ts.solve_maxcut(ts.read_graph(shared / "biqmac" / name), seed=seed).cut / float(row[-1])
        for name, row in rows.items()
        for seed in range(3)
    ]
    assert len(shares) == 15 and max(shares) == 1 and np.mean(shares) >= 0.9995


def test_a_seed_repeats_the_search_on_several_threads(threads):
    threads(2)
    matrix, _ = qubos.tour(12, 0)
    assert ts.solve_qubo(matrix, seed=3).solution.equal(ts.solve_qubo(matrix, seed=3).solution)


def test_a_time_limit_hurries_a_long_search_to_a_feasible_point():
    matrix, _ = qubos.tour(10, 1)
    ts.solve_qubo(matrix)
    tour = ts.solve_qubo(matrix, search_sweeps=10**9, time_limit=1).solution.view(10, 10)
    assert (tour.sum(0) == 1).all() and (tour.sum(1) == 1).all()
