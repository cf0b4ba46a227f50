import math

import cvxpy
import numpy as np
import pytest
import torch

import torchsdp as ts
from tests.helpers import cvxpy_optimum, dense_gibbs
from torchsdp.kernels import cpu

SIZES, KEPT = [3, 0, 2, 4, 1], [0, 1, 2, 4, 5, 8, 9, 10, 11, 12]
Q = ts.sync_instance(4, 4, registry=5, corruption=0.4, seed=2).matches.to_dense().double()[KEPT][:, KEPT]
PARTS = [part for part in torch.arange(10).split(SIZES) if len(part)]


def test_the_strong_step_is_the_papers():
    X = dense_gibbs(-Q, 0.7)
    spectra = [torch.linalg.eigh(X[part][:, part] - torch.eye(len(part)).double() / 10) for part in PARTS]
    step = (
        -sum(values.abs().sum() for values, _ in spectra)
        / 0.7
        * torch.block_diag(*(V * values.sign() @ V.T for values, V in spectra))
    )
    problem = ts.StrongSync(Q, SIZES)
    fit = ts.Trainer(beta=0.7, max_steps=1).fit(problem)
    torch.testing.assert_close(problem.cost.to_dense(), -Q)
    torch.testing.assert_close(torch.block_diag(*problem.dual_blocks(fit.dual)), step)
    torch.testing.assert_close(fit.gibbs.to_dense(), dense_gibbs(-Q - step, 0.7))


def test_the_weak_step_is_the_papers():
    X = dense_gibbs(-Q, 0.7)
    g, h = X.diagonal() - 0.1, torch.stack([X[part][:, part].sum() / len(part) for part in PARTS]) - 0.1
    lam, mu = (-each.abs().sum() * each.sign() / 1.4 for each in (g, h))
    blocks = torch.block_diag(
        *(value * torch.ones(len(part), len(part)).double() / len(part) for value, part in zip(mu, PARTS, strict=True))
    )
    fit = ts.Trainer(beta=0.7, max_steps=1).fit(ts.WeakSync(Q, SIZES))
    torch.testing.assert_close(fit.dual, torch.cat([lam, mu]))
    torch.testing.assert_close(fit.gibbs.to_dense(), dense_gibbs(-Q - lam.diag() - blocks, 0.7))


@pytest.mark.parametrize("kind", [ts.StrongSync, ts.WeakSync])
@pytest.mark.parametrize(("rule", "beta"), [(ts.Newton(), 40), (ts.Scaling(), 2)])
def test_small_instances_agree_with_cvxpy(kind, rule, beta):
    X = cvxpy.Variable((10, 10), PSD=True)
    blocks = [X[part[0].item() : part[-1].item() + 1, part[0].item() : part[-1].item() + 1] for part in PARTS]
    strong = [block == np.eye(block.shape[0]) / 10 for block in blocks]
    weak = [cvxpy.diag(X) == 0.1] + [cvxpy.sum(block) / block.shape[0] == 0.1 for block in blocks]
    optimum = cvxpy_optimum(cvxpy.Minimize(-cvxpy.trace(Q.numpy() @ X)), strong if kind is ts.StrongSync else weak)
    fit = ts.Trainer(beta=beta, rule=rule, schedule=ts.Annealing(start=1), tol=1e-7, max_steps=2000).fit(kind(Q, SIZES))
    assert optimum - 1e-5 <= -(Q * fit.gibbs.to_dense()).sum() <= optimum + math.log(10) / beta


@pytest.mark.parametrize("estimator", [ts.Exact(), ts.Sampled(3), ts.Sampled(200)])
def test_strong_rounding_is_feasible_and_obeys_the_papers_lemma(estimator):
    fit = ts.Trainer(beta=1, max_steps=5, estimator=estimator).fit(ts.StrongSync(Q, SIZES))
    X, rounded = fit.gibbs.to_dense(), fit.rounded.to_dense()
    assert torch.linalg.eigvalsh(rounded)[0] >= -1e-14
    for part in PARTS:
        torch.testing.assert_close(rounded[part][:, part], torch.eye(len(part)).double() / 10, atol=1e-14, rtol=0)
    for test in (Q, -Q, (X - rounded).sign(), X - rounded):
        size = max(sum(torch.linalg.matrix_norm(test[rows][:, columns], 2) for columns in PARTS) for rows in PARTS)
        assert (test * (X - rounded)).sum() <= (2 * 4 + 1) * fit.feasibility * size


@pytest.mark.parametrize("factor", [8, 32])
@pytest.mark.parametrize("kind", [ts.StrongSync, ts.WeakSync])
def test_error_levels_match_the_paper_on_the_tuned_kernel(kind, factor, monkeypatch):
    calls, kernel = [], cpu.apply_series
    monkeypatch.setattr(cpu, "apply_series", lambda *arguments: calls.append(1) or kernel(*arguments))
    if kind is ts.StrongSync:
        N, instance, probes, scale = (
            60,
            ts.sync_instance(60, 10, registry=30, corruption=0.15),
            factor * 10 * math.log(60),
            1,
        )
    else:
        N, instance, probes, scale = (
            100,
            ts.sync_instance(100, 20, corruption=0.1),
            factor * math.log(2000),
            math.sqrt(2),
        )
    fit = ts.Trainer(beta=10 * math.log(N) / N, max_steps=40, estimator=ts.Sampled(math.ceil(probes))).fit(
        kind(*instance[:2])
    )
    level = scale * np.mean(fit.history.feasibility[-10:]) * math.sqrt(factor / 8)
    assert (0.16 < level < 0.26 if kind is ts.StrongSync else 0.13 < level < 0.19) and len(calls) == 41
