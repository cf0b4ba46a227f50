"""The stages of a solve at a given β."""

import copy
import pickle

import numpy as np
import ot
import pytest
import torch

import torchsdp as ts
from torchsdp.core.evaluation import Context, Iterate
from torchsdp.transport.instance import checked_inputs, make_instance
from torchsdp.transport.problem import FactoredDual, SemiDual
from torchsdp.transport.settings import SETTINGS
from torchsdp.transport.unbalanced import Penalties


@pytest.mark.parametrize("shape", [(30, 41), (5, 30, 41), (2, 301, 257)])
def test_the_compiled_steps_are_the_trainers(shape, request, threads):
    threads(3)
    cost = torch.rand(shape).double()
    compiled = ts.solve_transport(cost, beta=200, tol=1e-4)
    request.getfixturevalue("device_forms")
    trained = ts.solve_transport(cost, beta=200, tol=1e-4)
    assert compiled.steps > 10 and abs(compiled.steps - trained.steps) <= 2
    torch.testing.assert_close(compiled.plan, trained.plan, atol=1e-5, rtol=0)


@pytest.mark.parametrize("penalties", [Penalties(), Penalties(0.3, 2.0), Penalties(rows=0.3), Penalties(columns=0.3)])
def test_both_hessians_match_finite_differences(penalties):
    instance = make_instance(checked_inputs(torch.rand(2, 6, 5).double(), None, None, None, penalties))
    dual, direction = torch.rand(2, 2, 5).double()

    def evaluation(dual):
        return SemiDual(instance).closed_form(dual, 4.0, Context())

    point = Iterate(dual, 4.0, evaluation(dual), dual, dual, 0.0)
    expected = (evaluation(dual + 1e-6 * direction).values - evaluation(dual - 1e-6 * direction).values) / 2e-6
    torch.testing.assert_close(SemiDual(instance).hessian(point)(direction), expected)
    torch.testing.assert_close((FactoredDual(instance).hessian(point) @ direction[..., None])[..., 0], expected)


@pytest.mark.parametrize("at_once", [1500, 0])
def test_a_sharp_batch_reaches_the_last_digits(at_once, tune):
    tune(SETTINGS, largest_factored_at_once=at_once, steps_before_factoring=3)
    cost = torch.rand(32, 20, 20).double()
    plan = ts.nn.TransportLayer(300)(cost).plan
    assert (plan.sum(-2) - 1 / 20).abs().sum(-1).max() < 2e-11
    # The logarithm of an optimal plan is a sum of potentials, less β times the cost.
    rest = plan.log() + 300 * cost
    assert (rest - rest[:, :1] - rest[..., :1] + rest[:, :1, :1]).abs().max() < 1e-9


def test_the_grid_saves_most_steps(tune):
    clouds = ts.PointClouds(torch.rand(2000, 2), torch.rand(2000, 2) + 0.3)
    with_grid = ts.solve_transport(clouds, beta=50, tol=1e-4)
    tune(SETTINGS, smallest_coarsened=10**9)
    without = ts.solve_transport(clouds, beta=50, tol=1e-4)
    assert with_grid.cost == pytest.approx(without.cost, rel=1e-3) and 2 * with_grid.steps < without.steps


@pytest.mark.parametrize("columns", [1, 7, 8, 9, 17])
def test_kernels_of_any_width_and_range(columns, tune):
    tune(SETTINGS, smallest_single=0)
    cost = 3 * np.random.default_rng(0).random((11, columns))
    expected = ot.sinkhorn([], [], cost, 1 / 30, method="sinkhorn_log", stopThr=1e-15, numItermax=10**5)
    np.testing.assert_allclose(ts.solve_transport(cost, beta=30, tol=1e-14).plan, expected, atol=1e-12, rtol=1e-9)


def test_a_fit_can_be_copied_and_read_twice():
    gibbs = ts.Trainer(beta=5, max_steps=20).fit(ts.Transport(torch.rand(5, 7).double())).gibbs
    copies = copy.deepcopy(gibbs), pickle.loads(pickle.dumps(gibbs)), gibbs
    first = gibbs.to_dense()
    kept = first.clone()
    assert all(torch.equal(each.to_dense(), kept) for each in copies) and torch.equal(first, kept)
