"""The default call, against POT's network simplex and SciPy's assignment."""

import math

import numpy as np
import ot
import pytest
import scipy.optimize
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import torchsdp as ts
from torchsdp.transport import settings
from torchsdp.transport.simplex.settings import SETTINGS


@pytest.fixture(autouse=True, scope="module")
def price_from_128_rows():
    """Larger costs would reach the same passes, and take the peers longer."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(vars(SETTINGS), "largest_listed", 2**14)
        yield


def assert_optimal(result, cost, mu, nu, optimum):
    plan = result.plan.to_dense().numpy()
    phi, psi = (each.numpy() for each in result.potentials)
    size = max(abs(optimum), 1e-3)
    assert result.converged and result.method == "simplex"
    assert result.lower_bound <= optimum + 1e-12 * size
    assert (result.cost, result.lower_bound) == pytest.approx((optimum, optimum), abs=1e-8 * size)
    assert plan.min() >= 0 and np.count_nonzero(plan) < sum(cost.shape)
    np.testing.assert_allclose([*plan.sum(1), *plan.sum(0)], [*mu, *nu], atol=1e-13 * mu.sum(), rtol=0)
    assert (plan[plan > 0] * cost[plan > 0]).sum() == pytest.approx(result.cost, abs=1e-12 * size)
    assert (phi[:, None] + psi <= cost + 1e-12 * np.maximum(np.abs(cost), 1)).all()


def two_clouds(random, m, n):
    return random.normal(size=(m, 2)), random.normal(1, 2, (n, 2))


def clusters(random, m, n):
    centres = 10 * random.normal(size=(6, 3))
    return [centres[random.integers(6, size=count)] + 0.1 * random.normal(size=(count, 3)) for count in (m, n)]


COSTS = {
    "uniform": lambda random, m, n: random.random((m, n)) - 0.5,
    "plane": lambda random, m, n: cdist(*two_clouds(random, m, n), "sqeuclidean"),
    "clusters": lambda random, m, n: cdist(*clusters(random, m, n)),
    "line": lambda random, m, n: np.abs(random.random((m, 1)) - random.normal(size=n)),
    "ties": lambda random, m, n: random.integers(1, 4, (m, n)).astype(float),
    "constant": lambda random, m, n: np.full((m, n), 7.0),
    "product": lambda random, m, n: np.outer(np.arange(m), np.arange(n)) / m / n,
}


@pytest.mark.parametrize("kind", COSTS)
@pytest.mark.parametrize("shape", [(300, 300), (531, 77), (12, 2000), (3000, 3), (1, 5)])
@pytest.mark.parametrize("on_device", [False, True])
def test_it_finds_the_optimum(kind, shape, on_device, request, threads):
    threads(3)
    if on_device:
        request.getfixturevalue("device_forms")
    random = np.random.default_rng(0)
    cost = COSTS[kind](random, *shape)
    mu, nu = (np.full(size, 2 / size) for size in shape)
    result = ts.solve_transport(cost, mu, nu)
    assert_optimal(result, cost, mu, nu, ot.emd2(mu, nu, cost + 1) - 2)
    assert result.steps < 60


@given(st.integers(1, 200), st.integers(1, 200), st.integers(0, 999), st.sampled_from(list(COSTS)), st.booleans())
def test_uneven_and_missing_masses(m, n, seed, kind, has_zeros):
    random = np.random.default_rng(seed)
    cost = COSTS[kind](random, m, n)
    mu, nu = (random.lognormal(0, 4, size) for size in (m, n))
    if has_zeros:
        mu[1::2] = 0
        nu[1::3] = 0
    mu, nu = mu / mu.sum(), nu / nu.sum()
    assert_optimal(ts.solve_transport(cost, mu, nu), cost, mu, nu, ot.emd2(mu, nu, cost + 1) - 1)


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean", "cityblock", "cosine"])
@pytest.mark.parametrize("is_stored", [True, False])
def test_clouds_stored_or_not(metric, is_stored, tune):
    if not is_stored:
        tune(settings.SETTINGS, cached_bytes=0)
    x, y = two_clouds(np.random.default_rng(1), 701, 403)
    cost, mu, nu = cdist(x, y, metric), ot.unif(701), ot.unif(403)
    result = ts.solve_transport(ts.PointClouds(x, y, metric=metric))
    assert_optimal(result, cost, mu, nu, ot.emd2(mu, nu, cost))
    dense = result.plan.to_dense()
    torch.testing.assert_close(result.plan.apply(y), dense @ torch.from_numpy(y))
    torch.testing.assert_close(result.plan.apply(mu, transpose=True), dense.T @ torch.from_numpy(mu))


@pytest.mark.parametrize("huge", [1e9, 1e30, np.finfo(float).max, math.inf])
@pytest.mark.parametrize("band", [1, 5, 100])
def test_a_band_that_no_sample_can_keep_to(huge, band):
    cost = np.random.default_rng(2).random((400, 400))
    cost[np.abs(np.subtract.outer(np.arange(400), np.arange(400))) > band] = huge
    optimum = cost[scipy.optimize.linear_sum_assignment(np.where(cost > 1, math.inf, cost))].mean()
    assert_optimal(ts.solve_transport(cost), cost, ot.unif(400), ot.unif(400), optimum)


def test_a_tail_of_fifteen_decades():
    cost = np.random.default_rng(3).lognormal(0, 4, (400, 400))
    optimum = cost[scipy.optimize.linear_sum_assignment(cost)].mean()
    assert ts.solve_transport(cost).cost == pytest.approx(optimum, rel=1e-9)


@pytest.mark.parametrize(
    "cost", [[[2, 1], [1, 1]], [[1, 0], [0, 0]], [[-1, -2], [-2, -2]], np.triu(np.ones((150, 150)), 1)]
)
def test_an_optimum_at_the_lowest_entry_converges(cost):
    result = ts.solve_transport(np.array(cost, float))
    assert result.converged and result.cost == pytest.approx(np.min(cost), abs=1e-14)


@pytest.mark.parametrize("noise", [0, 1e-9, 1e-4])
def test_clouds_that_nearly_agree(noise):
    x, shift = np.random.default_rng(4).normal(size=(2, 300, 3))
    result = ts.solve_transport(ts.PointClouds(x, x + noise * shift))
    assert result.converged and result.lower_bound <= result.cost
    assert result.cost == pytest.approx(noise**2 * np.square(shift).sum(1).mean(), rel=1e-5, abs=0)


@pytest.mark.parametrize("side", [10, 140])
def test_a_batch_has_each_members_optimum(side, threads):
    threads(3)
    random = np.random.default_rng(5)
    scales = 10.0 ** random.integers(-6, 6, (2, 4))
    costs, mu = random.random((2, 4, side, side)), random.dirichlet(np.ones(side), 4)
    optima = [[ot.emd2(own, ot.unif(side), cost) for cost, own in zip(row, mu, strict=True)] for row in costs]
    result = ts.solve_transport(costs * scales[..., None, None], mu)
    assert result.converged and (result.steps == 1) == (side == 10)
    np.testing.assert_allclose([result.cost, result.lower_bound], [scales * optima] * 2, rtol=1e-9)
    np.testing.assert_allclose(result.plan.sum(-1), np.broadcast_to(mu, (2, 4, side)), atol=1e-14)


def test_a_batch_of_clouds_keeps_its_dtype():
    x, y = torch.rand(3, 20, 2), torch.rand(25, 2)
    result = ts.solve_transport(ts.PointClouds(x, y))
    assert result.plan.shape == (3, 20, 25) and result.plan.dtype == torch.float32
    np.testing.assert_allclose(result.cost, [ot.emd2([], [], cdist(own, y, "sqeuclidean")) for own in x], rtol=1e-9)


@pytest.mark.parametrize("form", ["dense", "sparse", "clouds", "batch"])
@pytest.mark.parametrize("limit", [{"max_steps": 1}, {"time_limit": 0}])
def test_a_run_cut_short_has_exact_marginals_and_a_true_bracket(form, limit):
    x, y = two_clouds(np.random.default_rng(6), *((20, 30) if form == "batch" else (400, 300)))
    cost = cdist(x, y, "sqeuclidean")
    forms = {
        "dense": cost,
        "sparse": torch.tensor(cost).to_sparse(),
        "clouds": ts.PointClouds(x, y),
        "batch": [cost] * 2,
    }
    if form in ("sparse", "batch") and "max_steps" in limit:
        assert ts.solve_transport(forms[form], **limit).converged
        return
    with pytest.warns(ts.ConvergenceWarning, match=f"{next(iter(limit))}.*a gap of"):
        result = ts.solve_transport(forms[form], **limit)
    plan = result.plan.to_dense().numpy()
    assert torch.as_tensor(result.lower_bound).max() <= ot.emd2([], [], cost)
    np.testing.assert_allclose((plan * cost).sum((-2, -1)), result.cost)
    np.testing.assert_allclose(plan.sum(-1), 1 / len(x), atol=1e-13)
    np.testing.assert_allclose(plan.sum(-2), 1 / len(y), atol=1e-13)


def test_pivots_resume_where_they_paused(tune):
    cost = COSTS["plane"](np.random.default_rng(7), 200, 150)
    tune(SETTINGS, pivot_work=20_000)
    assert_optimal(ts.solve_transport(cost), cost, ot.unif(200), ot.unif(150), ot.emd2([], [], cost))


def test_the_reported_beta_reaches_the_accuracy():
    cost = torch.rand(20, 30).double()
    exact = ts.solve_transport(cost, accuracy=1e-2)
    assert 0 < ts.solve_transport(cost, beta=exact.beta).cost - exact.cost <= 1e-2


@pytest.mark.parametrize("huge", [1e30, math.inf])
def test_two_blocks_whose_masses_agree_only_to_rounding(huge):
    random = np.random.default_rng(8)
    blocks = random.random((100, 1100)), random.random((200, 2200))
    cost = np.full((300, 3300), huge)
    cost[:100, 2200:], cost[100:, :2200] = blocks
    optimum = (ot.emd2([], [], blocks[0]) + 2 * ot.emd2([], [], blocks[1])) / 3
    assert_optimal(ts.solve_transport(cost), cost, ot.unif(300), ot.unif(3300), optimum)


def test_a_large_cost_whose_allowed_pairs_cannot_carry_the_mass():
    cost = np.random.default_rng(9).random((150, 150))
    cost[:3, 2:] = math.inf
    with pytest.warns(ts.ConvergenceWarning, match="infeasible"):
        assert not ts.solve_transport(cost).plan[:3, 2:].any()


@pytest.mark.parametrize("dust", [1e-18, 1e-40])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.coo_array])
def test_dust_that_is_all_the_cost_does_not_stall(dust, form):
    result = ts.solve_transport(form(np.array([[1e-300, 3.0, 5.0]])), [1.0], [1.0, dust, dust])
    assert result.converged and result.lower_bound <= result.cost < 1e-16


@pytest.mark.parametrize("metric", ["euclidean", "cityblock"])
def test_clouds_in_units_beyond_float32(metric):
    x, y = two_clouds(np.random.default_rng(10), 30, 40)
    result = ts.solve_transport(ts.PointClouds(1e35 * x, 1e35 * y, metric=metric))
    cost = 1e35 * cdist(x, y, metric)
    assert_optimal(result, cost, ot.unif(30), ot.unif(40), 1e35 * ot.emd2([], [], cost / 1e35))
