import math
import os
import signal

import pytest
import torch

import torchsdp as ts
from tests.helpers import dense_gibbs, random_adjacency

A = random_adjacency(25, 0.3, signed=True)
PROBLEM = ts.MaxCut(A)


def test_the_default_rule_is_the_papers_step():
    dual, errors = torch.zeros(25).double(), []
    for _ in range(6):
        gradient = dense_gibbs(A - dual.diag(), 3).diagonal() - 1 / 25
        errors.append(float(gradient.abs().sum()))
        last, dual = dual, dual - gradient.abs().sum() * gradient.sign() / 3
    fit = ts.Trainer(beta=3, max_steps=5).fit(PROBLEM)
    torch.testing.assert_close(fit.dual, last)
    assert fit.history.feasibility == pytest.approx(errors[1:])
    assert (fit.status, fit.converged, fit.steps) == ("max_steps", False, 5)
    assert fit.history.objective == sorted(fit.history.objective, reverse=True)


@pytest.mark.parametrize("n", [200, 600, 1000])
@pytest.mark.parametrize(("beta", "factor", "level", "passes"), [(10, 25, 0.10, 30), (20, 100, 0.055, 60)])
def test_error_levels_match_the_papers_figure(n, beta, factor, level, passes):
    trainer = ts.Trainer(beta=beta, max_steps=20 * beta, estimator=ts.Sampled(math.ceil(factor * math.log(n))))
    errors = trainer.fit(ts.MaxCut(ts.erdos_renyi(n, 3 / n))).history.feasibility
    assert sum(errors[-50:]) / 50 == pytest.approx(level, rel=0.15)
    assert next(step for step, error in enumerate(errors, 1) if error < 0.25) == pytest.approx(passes, rel=0.25)


@pytest.mark.parametrize("rule", [ts.Scaling(), ts.Anderson(), ts.Newton(), ts.LBFGS()])
@pytest.mark.parametrize("schedule", [None, ts.Annealing(start=0.5, tol=0.05)])
def test_every_rule_reaches_a_general_diagonal_target(rule, schedule):
    b = torch.linspace(1, 3, 25).double()
    fit = ts.Trainer(beta=6, rule=rule, schedule=schedule, tol=1e-9, max_steps=2000).fit(ts.MaxCut(A, b=b))
    assert fit.converged and fit.beta == 6
    assert fit.history.beta == sorted(fit.history.beta) and len(set(fit.history.beta)) >= (4 if schedule else 1)
    torch.testing.assert_close(dense_gibbs(A - fit.dual.diag(), 6).diagonal(), b / b.sum(), atol=1e-8, rtol=0)
    assert not fit.gibbs.diagonal().requires_grad


def test_acceleration_pays():
    scaling, anderson, newton = (
        ts.Trainer(beta=20, rule=rule, tol=1e-9, max_steps=5000).fit(PROBLEM).steps
        for rule in (ts.Scaling(), ts.Anderson(), ts.Newton())
    )
    assert 2 * newton < anderson < scaling / 2


def test_a_tolerance_below_the_noise_floor_stops_early_and_says_why():
    with pytest.warns(ts.ConvergenceWarning, match=r"noise_floor.*0\.001.*probes"):
        fit = ts.Trainer(beta=2, tol=1e-3, max_steps=5000, estimator=ts.Sampled(64)).fit(PROBLEM)
    assert fit.status == "noise_floor" and fit.steps < 200 and fit.feasibility < 0.3
    assert ts.Trainer(beta=2, tol=0.05, estimator=ts.Sampled(4000)).fit(PROBLEM).converged


def test_stopping_short_of_a_tolerance_warns_at_the_callers_line():
    with pytest.warns(ts.ConvergenceWarning, match="more steps") as caught:
        assert not ts.Trainer(beta=50, tol=1e-9, max_steps=3).fit(PROBLEM).converged
    assert caught[0].filename == __file__


def test_time_limits_and_callbacks_stop_a_run():
    assert ts.Trainer(beta=2, max_steps=10**9, time_limit=0).fit(PROBLEM).status == "time_limit"
    seen = []
    fit = ts.Trainer(beta=2, callbacks=[seen.append, lambda progress: progress.step == 4]).fit(PROBLEM)
    assert (
        fit.status == "stopped"
        and [progress.feasibility for progress in seen] == fit.history.feasibility
        and len(seen) == 4
    )


def test_ctrl_c_keeps_the_run_so_far():
    def interrupt(progress):
        if progress.step == 3:
            os.kill(os.getpid(), signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.warns(ts.ConvergenceWarning, match="interrupted"):
        fit = ts.Trainer(beta=2, callbacks=[interrupt]).fit(PROBLEM)
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler
    assert fit.status == "interrupted" and torch.equal(fit.dual, ts.Trainer(beta=2, max_steps=3).fit(PROBLEM).dual)


def test_a_warm_start_carries_on():
    trainer = ts.Trainer(beta=2, max_steps=10)
    torch.testing.assert_close(
        trainer.fit(PROBLEM, init=trainer.fit(PROBLEM)).dual, ts.Trainer(beta=2, max_steps=20).fit(PROBLEM).dual
    )


def test_a_seed_repeats_a_run_whatever_the_chunks_and_leaves_the_global_generator_alone():
    def dual(seed, memory=None):
        return ts.Trainer(beta=2, max_steps=8, estimator=ts.Sampled(50, memory=memory), seed=seed).fit(PROBLEM).dual

    before = torch.get_rng_state()
    assert torch.equal(dual(1), dual(1)) and not torch.equal(dual(1), dual(2))
    torch.testing.assert_close(dual(1, memory=6000), dual(1))
    assert torch.equal(torch.get_rng_state(), before)


def test_a_run_that_overflows_is_not_converged_and_keeps_finite_values():
    with pytest.warns(ts.ConvergenceWarning, match="finite"):
        fit = ts.Trainer(beta=2, rule=ts.PaperStep(step_size=1e39), tol=1e-3).fit(ts.MaxCut(A.float()))
    assert fit.status == "diverged" and fit.dual.isfinite().all()


def test_the_progress_bar_goes_to_stderr(capsys):
    ts.Trainer(beta=2, max_steps=3, progress=True).fit(PROBLEM)
    captured = capsys.readouterr()
    assert "ascent" in captured.err and not captured.out


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"beta": 0}, "beta"),
        ({"beta": math.nan}, "beta"),
        ({"max_steps": 1.5}, "max_steps"),
        ({"tol": -1}, "tol"),
        ({"rule": "scaling"}, "rule"),
        ({"estimator": 5}, "estimator"),
        ({"rule": ts.Anderson(), "estimator": ts.Sampled(8)}, "fixed=True"),
        ({"rule": ts.Newton(), "estimator": ts.Sampled(8, fixed=True)}, "exact"),
        ({"estimator": ts.Sampled(8, distributed=True)}, "init_process_group"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        ts.Trainer(**{"beta": 1} | options).fit(PROBLEM)
