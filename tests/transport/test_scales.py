"""Costs whose range says nothing about their optimum, against the network simplex."""

import warnings

import numpy as np
import ot
import pytest
import torch

import torchsdp as ts


def exact(cost, mu=None, nu=None):
    mu, nu = (
        np.full(size, 1 / size) if each is None else each for each, size in zip((mu, nu), cost.shape, strict=True)
    )
    return ot.emd2(mu, nu, cost)


def assert_right(result, cost, optimum, accuracy):
    assert result.converged and result.lower_bound <= optimum + 1e-12 * abs(optimum)
    assert result.cost - result.lower_bound <= accuracy and abs(result.cost - optimum) <= accuracy
    assert float((result.plan.to_dense().numpy() * cost).sum()) == pytest.approx(result.cost, rel=1e-9)
    phi, psi = (each.numpy() for each in result.potentials)
    assert (phi[:, None] + psi <= cost + 1e-12 * np.abs(cost).clip(1)).all()


def test_gaussians_one_bin_apart_cost_one():
    bins = np.arange(100.0)
    mu, nu = (np.exp(-((bins - centre) ** 2) / 32) / (32 * np.pi) ** 0.5 for centre in (49, 50))
    cost = (bins[:, None] - bins) ** 2
    assert_right(ts.solve_transport(cost, mu, nu), cost, 1.0, 1.01e-3)
    assert ts.solve_transport(ts.PointClouds(bins, bins), mu, nu).cost == pytest.approx(1, rel=1.01e-3)


@pytest.mark.parametrize("huge", [1e6, 1e9, 1e30])
@pytest.mark.parametrize("share", [0.05, 0.7])
@pytest.mark.parametrize("accuracy", [None, 1e-5])
def test_huge_entries_act_as_forbidden_pairs(huge, share, accuracy):
    random = np.random.default_rng(0)
    cost, is_huge = random.random((30, 40)), random.random((30, 40)) < share
    optimum = exact(np.where(is_huge, 1e3, cost))
    cost[is_huge] = huge
    assert_right(ts.solve_transport(cost, accuracy=accuracy), cost, optimum, accuracy or 1.01e-3 * optimum)


def test_a_huge_entry_that_must_be_used_is_used_and_the_bracket_holds():
    cost, mu = np.array([[1.0, 1e9], [2.0, 3.0]]), np.array([0.5 + 1e-7, 0.5 - 1e-7])
    with warnings.catch_warnings(action="ignore"):  # float64 hardly resolves so small a mass
        result = ts.solve_transport(cost, mu)
    assert result.lower_bound <= 102 <= result.cost + 1e-4 <= 115
    assert result.converged == (result.cost - result.lower_bound <= 0.11)


@pytest.mark.parametrize("accuracy", [None, 1e-3, 1e-5, 1e-6])
@pytest.mark.parametrize("by_rows", [False, True])
def test_an_offset_changes_neither_the_plan_nor_the_accuracy(accuracy, by_rows):
    random = np.random.default_rng(1)
    plain, offset = random.random((8, 8)), 1e6 * (random.random((8, 1)) if by_rows else np.ones((8, 1)))
    result = ts.solve_transport(plain + offset, accuracy=accuracy)
    assert_right(result, plain + offset, exact(plain) + offset.mean(), accuracy or 1e-3 * exact(plain))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("spread", [2, 6])
def test_long_tails(seed, spread):
    random = np.random.default_rng(seed)
    cost, mu, nu = random.lognormal(0, spread, (40, 30)), random.dirichlet(np.ones(40)), random.dirichlet(np.ones(30))
    optimum = exact(cost.clip(max=1e4), mu, nu)
    assert_right(ts.solve_transport(cost, mu, nu), cost, optimum, 1.01e-3 * optimum)


def test_an_optimum_of_zero_and_a_constant_cost_converge():
    points = np.random.default_rng(0).random((50, 2))
    for cost in (ot.dist(points), ts.PointClouds(points, points), np.zeros((3, 4)), 1e9 * (1 - np.eye(5))):
        result = ts.solve_transport(cost)
        assert result.converged and abs(result.cost) < 1e-7


def test_each_member_of_a_batch_gets_its_own_accuracy():
    random = np.random.default_rng(2)
    plain = random.random((4, 9, 9))
    uneven = np.stack([plain[0], 1e-6 * plain[1], 1e6 + plain[2], np.where(np.eye(9), 1e9, plain[3])])
    optima = np.array([exact(plain[0]), 1e-6 * exact(plain[1]), exact(plain[2]), exact(plain[3] + 1e3 * np.eye(9))])
    np.testing.assert_allclose(ts.solve_transport(uneven).cost.numpy() - [0, 0, 1e6, 0], optima, rtol=1.01e-3)
    np.testing.assert_allclose(ts.solve_transport(plain).cost, list(map(exact, plain)), rtol=1.01e-3)


def test_a_run_cut_short_names_its_gap_and_keeps_its_bracket():
    cost = torch.rand(60, 60).double()
    with pytest.warns(ts.ConvergenceWarning, match="max_steps.*a gap of"):
        result = ts.solve_transport(cost, max_steps=40, method="sinkhorn")
    assert result.steps <= 40 and result.lower_bound <= exact(cost.numpy()) <= result.cost


@pytest.mark.parametrize("cost", [[[2.0, 1.0], [1.0, 1.0]], np.triu(np.ones((6, 6)), 1) - 4])
def test_an_optimum_at_the_lowest_entry_converges_under_extra_constraints(cost):
    result = ts.solve_transport(cost, A_ub=np.ones_like(cost), b_ub=[2.0])
    assert result.converged and result.cost == pytest.approx(np.min(cost), abs=1e-6)
