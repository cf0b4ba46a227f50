import math

import pytest
import torch

import torchsdp as ts
from tests.helpers import dense_gibbs
from torchsdp.core import sampled

GRAPH = ts.erdos_renyi(60, 0.05, dtype=torch.float64)
MATCHES = ts.sync_instance(5, 4, registry=6, corruption=0.2)[:2]
PROBLEMS = {
    "maxcut": ts.MaxCut(GRAPH),
    "float32": ts.MaxCut(GRAPH, dtype=torch.float32),
    "strong": ts.StrongSync(*MATCHES, dtype=torch.float64),
    "weak": ts.WeakSync(*MATCHES, dtype=torch.float64),
    "bisection": ts.min_bisection(GRAPH),
}


def check(name, beta=4.0, **options):
    return ts.check_gradient(PROBLEMS[name], torch.zeros_like(PROBLEMS[name].target), beta, **options)


@pytest.mark.parametrize("name", PROBLEMS)
def test_it_passes_and_the_two_estimators_really_differ(name):
    for seed in range(3):
        result = check(name, 1.0, seed=seed)
        assert result.ok and 1e-4 < result.distance < result.tolerance


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_identity_as_probes_leaves_only_rounding_error(name):
    result = check(name, probes=torch.eye(PROBLEMS[name].size))
    assert result.ok and result.tolerance < (1e-3 if name == "float32" else 1e-10)


def test_autograd_gives_the_dense_gradient_for_the_identity():
    torch.testing.assert_close(
        check("maxcut", probes=torch.eye(60)).autograd, dense_gibbs(GRAPH.adjacency.to_dense(), 4).diagonal()
    )


def test_distance_and_tolerance_fall_like_the_root_of_the_probes():
    few, many = ([check("maxcut", probes=count, seed=seed) for seed in range(4)] for count in (64, 4096))
    for name in ("distance", "tolerance"):
        ratio = sum(getattr(each, name) for each in few) / sum(getattr(each, name) for each in many)
        assert math.sqrt(64) / 1.6 < ratio < math.sqrt(64) * 1.6


@pytest.mark.parametrize("name", ["maxcut", "strong", "weak"])
def test_it_fails_for_an_estimator_that_forgets_the_half(name, monkeypatch):
    right = sampled.MatrixExponential
    monkeypatch.setattr(sampled, "MatrixExponential", lambda operator, t, tol: right(operator, 2 * t, tol))
    assert not check(name, 1.0, probes=4096).ok


def test_it_fails_for_a_problem_with_wrong_constraint_values():
    class Wrong(ts.MaxCut):
        def constraint_values(self, gibbs):
            return 1.1 * gibbs.diagonal()

    assert not ts.check_gradient(Wrong(GRAPH), torch.zeros(60), 4, probes=4096).ok


def test_closed_forms_agree_to_rounding():
    for problem in (
        ts.Transport(torch.rand(4, 5).double()),
        ts.LP(torch.rand(6).double(), torch.rand(2, 6), torch.ones(2) / 2),
    ):
        result = ts.check_gradient(problem, torch.randn_like(problem.target), 3)
        assert result.ok and result.tolerance < 1e-10
