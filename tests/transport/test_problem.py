import math

import numpy as np
import ot
import pytest
import torch

import torchsdp as ts
from torchsdp.core.evaluation import Context, Iterate
from torchsdp.io.arrays import read_idx_images
from torchsdp.transport import images
from torchsdp.transport.instance import checked_inputs, make_instance
from torchsdp.transport.problem import SemiDual

COST, MU, NU = (
    images.pixel_cost(4)[:, :12] / 5,
    torch.linspace(1, 2, 16).double() / 24,
    torch.linspace(3, 1, 12).double() / 24,
)


def test_the_step_is_the_papers_with_centring_and_the_best_iterate():
    phi, psi, visited = torch.zeros(16).double(), torch.zeros(12).double(), []
    for _ in range(31):
        plan = (4 * (phi[:, None] + psi - COST)).flatten().softmax(0).view_as(COST)
        rows, columns = plan.sum(1) - MU, plan.sum(0) - NU
        visited.append((math.hypot(rows.abs().sum(), columns.abs().sum()) / math.sqrt(2), torch.cat([phi, psi]), plan))
        phi, psi = phi - rows.abs().sum() * rows.sign() / 8, psi - columns.abs().sum() * columns.sign() / 8
        phi, psi = phi - phi.mean(), psi - psi.mean()
    fit = ts.Trainer(beta=4, max_steps=30).fit(ts.Transport(COST, MU, NU))
    _, dual, plan = min(visited, key=lambda entry: entry[0])
    assert fit.history.feasibility == pytest.approx([entry[0] for entry in visited[1:]])
    torch.testing.assert_close((fit.dual, fit.gibbs.to_dense()), (dual, plan))

    plan = plan * (MU / plan.sum(1)).clamp(max=1)[:, None]  # Altschuler, Weed and Rigollet's Algorithm 2
    plan = plan * (NU / plan.sum(0)).clamp(max=1)
    rows, columns = MU - plan.sum(1), NU - plan.sum(0)
    torch.testing.assert_close(fit.rounded, plan + rows.outer(columns) / rows.sum())


def test_scaling_is_sinkhorns_method():
    kernel, v = (-4 * COST).exp(), torch.ones(12).double()
    for _ in range(3):
        u = MU / (kernel @ v)
        v = NU / (kernel.T @ u)
    fit = ts.Trainer(beta=4, max_steps=3, rule=ts.Scaling()).fit(ts.Transport(COST, MU, NU))
    torch.testing.assert_close(fit.gibbs.to_dense(), u[:, None] * kernel * v)


@pytest.mark.parametrize("beta", [1, 20])
def test_the_papers_objective_gradient_and_cost_bounds_hold(beta):
    plan, steps = (
        torch.from_numpy(ot.sinkhorn(MU.numpy(), NU.numpy(), COST.numpy(), 1 / beta, stopThr=1e-14, numItermax=10**5)),
        2000,
    )
    best = -float((plan * (COST + plan.log() / beta)).sum())
    fit = ts.Trainer(beta=beta, max_steps=steps).fit(ts.Transport(COST, MU, NU))
    largest, excess = float(COST.max()), np.array(fit.history.objective) - best
    radius = 2 * largest + (math.log(1 / min(MU.min(), NU.min())) + 1) / beta
    assert (excess >= -1e-12).all() and (excess <= 32 * radius**2 * beta / np.arange(1, steps + 1)).all()
    assert fit.feasibility <= 16 * radius * beta / (steps - 1)
    assert (fit.rounded * COST).sum() <= ot.emd2(MU, NU, COST) + 128 * largest * radius * beta / (steps - 1) + math.log(
        16 * 12
    ) / beta


@pytest.mark.parametrize("rule", [ts.PaperStep(), ts.Scaling()])
@pytest.mark.parametrize("beta", [1e-3, 1e4, 1e9])
def test_any_beta_is_stable_with_empty_rows_and_columns(beta, rule):
    mu, nu = MU * (torch.arange(16) > 2), NU * (torch.arange(12) != 5)
    fit = ts.Trainer(beta=beta, max_steps=20, rule=rule).fit(
        ts.Transport(COST.float() + 100, mu / mu.sum(), nu / nu.sum())
    )
    assert fit.dual.dtype == fit.rounded.dtype == torch.float32 and fit.status == "max_steps"
    torch.testing.assert_close(
        (fit.rounded.sum(1), fit.rounded.sum(0)), ((mu / mu.sum()).float(), (nu / nu.sum()).float())
    )


def test_the_free_energy_has_the_plan_as_its_gradient():
    cost = COST.clone().requires_grad_()
    ts.free_energy(ts.Transport(cost, MU, NU), torch.zeros(28), 3).backward()
    torch.testing.assert_close(-cost.grad, (-3 * COST).flatten().softmax(0).view_as(COST))


def test_mnist_levels_match_the_paper(shared):
    digits = torch.tensor(read_idx_images(shared / "mnist/t10k-first500-images-idx3-ubyte"))
    problem = ts.Transport(images.pixel_cost(28), *(images.digit_marginal(digit, 28) for digit in digits[:2]))
    paper, sinkhorn = (
        ts.Trainer(beta=10, max_steps=1000, rule=rule).fit(problem).gibbs for rule in (ts.PaperStep(), ts.Scaling())
    )
    paper, sinkhorn = (
        (torch.cat([plan.row_sums, plan.column_sums]) - problem.target).abs().sum() for plan in (paper, sinkhorn)
    )
    assert 3e-3 < paper < 5e-2 and sinkhorn < 1e-6


@pytest.mark.parametrize("density", [0.03, 1.0])
@pytest.mark.parametrize("is_sparse", [False, True])
def test_the_formed_hessian_equals_autograds(is_sparse, density):
    cost, mu = torch.rand(9, 12).double(), torch.rand(9).double() * (torch.arange(9) > 0)
    cost = (cost * (cost > 0.2)).to_sparse() if is_sparse else cost
    A = torch.randn(4, 9, 12).double() * (torch.rand(4, 9, 12) < density)
    problem = SemiDual(make_instance(checked_inputs(cost, mu, None, None), (A, torch.zeros(4), None, None)))
    dual = torch.randn(16).double()
    expected = torch.autograd.functional.jacobian(lambda dual: problem.closed_form(dual, 3, Context()).values, dual)
    point = Iterate(dual, 3, problem.closed_form(dual, 3, Context()), dual, dual[0], 0.0)
    torch.testing.assert_close(problem.hessian(point), expected)


@pytest.mark.parametrize("size", [6, 49, 103])
def test_uniform_marginals_are_to_the_bit_those_that_stored_checkpoints_digest(size):
    problem = ts.Transport(torch.rand(size, 7).double(), nu=torch.full((7,), 0.3, dtype=torch.float64))
    assert problem.target[:size].tolist() == [1 / size] * size
