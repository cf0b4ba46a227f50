import networkx
import numpy as np
import pytest
import scipy.optimize
import torch

import torchsdp as ts
from torchsdp.methods.entropic import preconditioned


def solve(problem, **options):
    return ts.solve(problem, method="entropic", **options)


def test_the_model_saves_most_steps_and_keeps_the_answer(tune):
    problem = ts.lovasz_theta(networkx.gnp_random_graph(40, 0.2, seed=1))
    with_model = solve(problem)
    tune(preconditioned.SETTINGS, max_modelled_constraints=0)
    without = solve(problem)
    assert with_model.converged and without.converged and 2 * with_model.steps < without.steps
    assert with_model.objective == pytest.approx(without.objective, rel=1e-4)


def test_repeated_and_empty_constraints_change_nothing():
    C, *A = (matrix + matrix.T for matrix in torch.randn(4, 8, 8).double())
    A, b = [*A, A[0], A[1] + A[2], 0 * C], [matrix.trace() / 8 for matrix in A]
    plain, padded = (ts.SDP(C, A[: len(right)], right, trace=1) for right in (b, [*b, b[0], b[1] + b[2], 0]))
    assert solve(padded).objective == pytest.approx(solve(plain).objective, rel=2e-4)


@pytest.mark.parametrize("seed", range(3))
def test_nearly_parallel_constraints_match_highs(seed):
    random = np.random.default_rng(seed)
    c, A = random.standard_normal(60), random.standard_normal(60) + 1e-3 * random.standard_normal((12, 60))
    b = A @ random.dirichlet(np.ones(60))
    optimum = scipy.optimize.linprog(c, A_eq=np.vstack([A, np.ones(60)]), b_eq=[*b, 1]).fun
    result = solve(ts.LP(c, A, b), max_steps=600)
    assert result.converged and result.bound <= optimum + 1e-7 and result.objective == pytest.approx(optimum, rel=2e-4)


@pytest.mark.parametrize("seed", range(3))
def test_a_planted_rank_one_solution_is_found_quickly(seed):
    """No combination of these constraints is the identity, which the model must allow for."""
    generator = torch.Generator().manual_seed(seed)
    stack = torch.randn(46, 15, 15, generator=generator).double()
    (C, *A), v = stack + stack.mT, stack[0, 0]
    result = solve(ts.SDP(C - 20 * v.outer(v), A, [v @ matrix @ v for matrix in A], trace=float(v @ v)))
    assert result.converged and result.steps < 100
    assert result.objective == pytest.approx(float(v @ C @ v - 20 * (v @ v) ** 2), rel=1e-4)
