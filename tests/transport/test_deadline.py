import itertools
import os
import signal

import numpy as np
import ot
import pytest
import torch
from scipy.spatial.distance import cdist

import torchsdp as ts
from torchsdp.runtime import clock
from torchsdp.transport import clouds
from torchsdp.transport.settings import SETTINGS

pytestmark = pytest.mark.filterwarnings("ignore::torchsdp.ConvergenceWarning")


@pytest.fixture
def tiles(monkeypatch):
    """A clock on which each tile takes a second. The list holds the count, and the tile at which Ctrl-C comes."""
    state, real = [0, None], clouds.PointClouds.tiles

    def counted(self, *arguments, **options):
        for tile in real(self, *arguments, **options):
            state[0] += 1
            if state[0] == state[1]:
                os.kill(os.getpid(), signal.SIGINT)
            yield tile

    monkeypatch.setattr(clouds.PointClouds, "tiles", counted)
    monkeypatch.setattr(clock, "peek", lambda: float(state[0]))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield state
    signal.signal(signal.SIGINT, previous)


def problem(m, n, dimension, seed):
    random = np.random.default_rng(seed)
    mu, nu = (random.random(size) * (np.arange(size) != 1) for size in (m, n))
    return (
        random.normal(size=(m, dimension)),
        random.normal(1e3 * (seed % 2), 2, (n, dimension)),
        mu,
        nu * mu.sum() / nu.sum(),
    )


@pytest.mark.parametrize(("metric", "dimension", "seed"), list(itertools.product(clouds._METRICS, (1, 3), range(2))))
def test_with_no_time_a_sketch_has_exact_marginals_and_a_true_bound(tiles, tmp_path, metric, dimension, seed):
    x, y, mu, nu = problem(60, 45, dimension, seed)
    ts.save_result(ts.solve_transport(ts.PointClouds(x, y, metric=metric), mu, nu, time_limit=0), tmp_path / "result")
    result, cost = ts.load_result(tmp_path / "result"), cdist(x, y, metric)
    plan, optimum, (phi, psi) = result.plan.to_dense().numpy(), ot.emd2(mu, nu, cost), result.potentials
    assert (result.status, result.beta) == ("time_limit", 0) and plan.min() >= 0
    np.testing.assert_allclose([*plan.sum(1), *plan.sum(0), (plan * cost).sum()], [*mu, *nu, result.cost], 1e-9, 1e-12)
    assert result.lower_bound <= optimum <= result.cost * (1 + 1e-12) <= (4 if metric == "cosine" else 2) * optimum
    assert (phi[:, None] + psi <= torch.from_numpy(cost) + 1e-12 * cost.max()).all()


@pytest.mark.parametrize("limit", [20, 100, 200])
def test_the_limit_holds_however_long_a_pass_is(tiles, limit, tune):
    tune(SETTINGS, cached_bytes=0)
    x, y, *_ = problem(2000, 2000, 2, 0)  # 16 tiles a pass
    result = ts.solve_transport(ts.PointClouds(x, y), accuracy=1e-6, time_limit=limit)
    assert result.status == "time_limit" and tiles[0] <= 1.1 * limit + 3 and result.lower_bound < result.cost


def test_ctrl_c_gives_up_the_pass(tiles):
    tiles[1], (x, y, *_) = 5, problem(2000, 2000, 2, 0)
    assert ts.solve_transport(ts.PointClouds(x, y)).status == "interrupted" and tiles[0] <= 7


def test_a_pickled_plan_needs_no_attribute_that_the_first_release_lacked():
    plan = ts.solve_transport(ts.PointClouds([[0.0], [1.0]], [[2.0], [3.0]]), beta=1).plan
    expected = plan.to_dense()
    vars(plan).pop("pairs")
    vars(plan.cost).pop("_watch", None)
    assert torch.equal(plan.to_dense(), expected)
