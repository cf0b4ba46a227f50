import math

import cvxpy
import networkx
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsdp as ts
from tests.helpers import all_signs, cvxpy_optimum, dense_gibbs, random_adjacency

SENSES = ["==", "==", "<=", ">=", "<="]


def instance(seed, n=7):
    """A sparse, a dense, two rank-one and a slack constraint, and a point of trace 2 that satisfies them."""
    generator = torch.Generator().manual_seed(seed)
    u, v, *root = torch.randn(n + 2, n, generator=generator).double()
    X = torch.stack(root) @ torch.stack(root).T
    dense = [
        random_adjacency(n, 0.3, seed=seed) + u.diag(),
        random_adjacency(n, 1.0, signed=True, seed=seed + 1),
        u.outer(u),
        -2 * v.outer(v),
        torch.eye(n).double(),
    ]
    b = torch.stack([(matrix * X).sum() * 2 / X.trace() for matrix in dense]) + torch.tensor([0, 0, 0, 0, 50])
    A = [dense[0].to_sparse(), dense[1].numpy(), ts.RankOne(u), ts.RankOne(v, weight=-2), scipy.sparse.eye_array(n)]
    return random_adjacency(n, 1.0, signed=True, seed=seed + 2), A, b, torch.stack(dense)


def reference(C, dense, b, maximize=False):
    X = cvxpy.Variable(C.shape, PSD=True)
    values = [cvxpy.trace(matrix.numpy() @ X) - float(right) for matrix, right in zip(dense, b, strict=True)]
    rows = [
        {"==": value == 0, "<=": value <= 0, ">=": value >= 0}[sense]
        for value, sense in zip(values, SENSES, strict=True)
    ]
    return cvxpy_optimum(
        (cvxpy.Maximize if maximize else cvxpy.Minimize)(cvxpy.trace(C.numpy() @ X)), [*rows, cvxpy.trace(X) == 2]
    )


@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("method", ["interior", "low_rank", "entropic", "splitting"])
def test_mixed_constraints_match_cvxpy(method, seed, maximize):
    C, A, b, dense = instance(seed)
    result, optimum, sign = (
        ts.solve(ts.SDP(C, A, b, sense=SENSES, trace=2, maximize=maximize), method=method),
        reference(C, dense, b, maximize),
        1 - 2 * maximize,
    )
    X, y = result.solution.to_dense(), result.dual
    assert result.converged and (result.objective, result.bound) == pytest.approx((optimum, optimum), rel=1e-4)
    assert sign * result.bound <= sign * optimum + 1e-7
    assert result.objective == pytest.approx(float((C * X).sum())) and X.trace() == pytest.approx(2)
    assert ((dense * X).sum((1, 2)) - b)[:2].abs().max() <= 1e-4 * b.norm()
    from_dual = float(b @ y + 2 * sign * torch.linalg.eigvalsh(sign * (C - torch.tensordot(y, dense, 1)))[0])
    assert -1e-12 <= sign * (from_dual - result.bound) <= (1e-4 if method == "low_rank" else 1e-6) * abs(from_dual)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_results_scale_with_the_data(scale):
    C, _, b, dense = instance(0)
    expected = reference(C, dense, b)
    assert ts.solve(ts.SDP(C * scale, dense, b, sense=SENSES, trace=2)).objective == pytest.approx(
        expected * scale, rel=1e-4
    )
    assert ts.solve(ts.SDP(C, dense * scale, b * scale, sense=SENSES, trace=2)).objective == pytest.approx(
        expected, rel=1e-4
    )
    assert ts.solve(ts.SDP(C, dense, b * scale, sense=SENSES, trace=2 * scale)).objective == pytest.approx(
        expected * scale, rel=1e-4
    )


@given(st.integers(0, 99))
def test_the_default_norm_satisfies_the_papers_assumption(seed):
    C, A, b, dense = instance(seed)
    norm = ts.SDP(C, A, b, trace=2).norm
    for dual in (torch.randn(5).double(), norm.steepest(torch.randn(5).double())):
        assert torch.linalg.matrix_norm(torch.tensordot(dual, dense, 1), 2) <= norm(dual) * (1 + 1e-12)


def test_on_diagonal_constraints_the_papers_step_is_max_cuts():
    A = random_adjacency(8)
    general = ts.SDP(A, torch.eye(8)[:, None] * torch.eye(8)[:, :, None], torch.ones(8))
    assert general.trace == pytest.approx(8)
    torch.testing.assert_close(
        *(ts.Trainer(beta=3, max_steps=20).fit(problem).dual for problem in (general, ts.MaxCut(A)))
    )


def test_the_papers_step_descends_with_inequalities_and_any_valid_norm():
    class Euclidean(ts.Norm):
        def __call__(self, dual):
            return dense.norm() * dual.norm()

        def steepest(self, gradient):
            return -gradient / dense.norm() ** 2

    C, A, b, dense = instance(1)
    for norm in (None, Euclidean()):
        problem = ts.SDP(C, A, b, sense=SENSES, trace=2, norm=norm)
        exact = ts.Trainer(beta=2, max_steps=300).fit(problem)
        assert (np.diff(exact.history.objective) <= 1e-14).all() and exact.feasibility < exact.history.feasibility[
            0
        ] / 2
        assert (exact.dual[2:] <= 0).all()
        sampled = ts.Trainer(beta=2, max_steps=300, estimator=ts.Sampled(2000)).fit(problem)
        assert (sampled.gibbs.to_dense() - exact.gibbs.to_dense()).abs().max() < 0.05


def test_a_matrix_free_cost():
    C, A, b, dense = instance(2)
    optimum = reference(C, dense, b)
    assert ts.solve(ts.SDP(ts.MatrixFree(C.matmul, 7), A, b, sense=SENSES, trace=2)).objective == pytest.approx(
        optimum, rel=1e-4
    )


@pytest.mark.parametrize(("n", "probes", "tol"), [(7, 64, 1e-2), (200, 32, 1e-2), (200, 32, 1e-3)])
def test_the_sampled_route_matches_the_exact_one_with_fewer_probes_than_rows(n, probes, tol):
    C, A, b, dense = instance(2, n)
    problem = ts.SDP(C, A, b, sense=SENSES, trace=2)
    optimum, sampled = ts.solve(problem, tol=1e-6).objective, ts.solve(problem, estimator=ts.Sampled(probes), tol=tol)
    X = sampled.solution.to_dense()
    assert sampled.method == "sampled" and sampled.converged and sampled.bound <= optimum + 1e-6 * abs(optimum)
    assert (sampled.bound, float((C * X).sum())) == pytest.approx((optimum, optimum), rel=tol)
    assert ((dense * X).sum((1, 2)) - b)[:2].norm() <= tol * b.norm()


def test_a_block_too_large_to_diagonalize_is_sampled_and_bounded():
    """With the trace alone fixed on each half of a long cycle, the optimum is the adjacency's lowest eigenvalue."""
    n = 1600
    halves = [torch.diag((torch.arange(n) % 2 == side).double()).to_sparse() for side in (0, 1)]
    problem = ts.SDP(ts.as_graph(networkx.cycle_graph(n)).adjacency, halves, [0.2, 0.8])
    result = ts.solve(problem, tol=1e-2, method="entropic")
    optimum = -4 * math.sqrt(0.2 * 0.8)  # the signs alternate, and each edge joins the two halves
    assert result.method == "sampled" and result.converged and result.solution.factor.shape == (n, 128)
    assert optimum * 1.01 <= result.bound <= optimum and result.objective == pytest.approx(optimum, rel=1e-2)


def test_the_trace_is_inferred_or_the_trainer_asks_for_it():
    first, second = torch.tensor([[[2.0, 1], [1, 0]], [[0, -1], [-1, 2]]])
    assert ts.SDP(torch.eye(2), [first, second], [1, 5]).trace == pytest.approx(3)
    for A, options in (([first], {}), ([first, second], {"sense": "<="})):
        with pytest.raises(ValueError, match="trace_bound"):
            ts.Trainer(beta=1).fit(ts.SDP(torch.eye(2), A, [1] * len(A), **options))


def test_a_trace_bound_is_reported_only_when_it_presses():
    C, A = (
        torch.tensor([[1.0, 0], [0, 4]]).double(),
        [torch.tensor([[0, 0.5], [0.5, 0]])],
    )  # the optimum 4 has trace 2.5
    loose = ts.solve(ts.SDP(C, A, [1], trace_bound=100))
    assert loose.converged and (loose.objective, loose.trace) == pytest.approx((4, 2.5), rel=1e-2) and loose.bound <= 4
    for bound, cost in ((2.2, C), (1, C), (10, -C)):  # too tight, no feasible point within, and unbounded
        with pytest.warns(ts.ConvergenceWarning, match="trace_bound"):
            assert ts.solve(ts.SDP(cost, A, [1], trace_bound=bound)).status == "trace_bound"


@pytest.mark.parametrize("tol", [1e-1, 3e-2, 1e-2])
@pytest.mark.parametrize("slope", [0.3, 1, 3])
def test_a_gentle_pressure_on_the_trace_bound_is_reported(tol, slope):
    """x₀ = 1, and x₁ gains about `tol` within the bound, but without end beyond it."""
    c, A = [1, -slope * tol / 100], [[1.0, 0]]
    with pytest.warns(ts.ConvergenceWarning, match="trace_bound"):
        assert ts.solve(ts.LP(c, A, [1], trace_bound=100), tol=tol).status == "trace_bound"
    assert ts.solve(ts.LP([1, slope * tol], A, [1], trace_bound=1.2), tol=tol).converged


@pytest.mark.parametrize("b", [[1, 1.2], [-1, 0]])
def test_infeasibility_comes_with_a_certificate(b):
    A, b = torch.tensor([[[1.0, 0], [0, 1]], [[0, 1], [1, 0]]]).double(), torch.tensor(b).double()
    with pytest.warns(ts.ConvergenceWarning, match="infeasible"):
        result = ts.solve(ts.SDP(torch.eye(2).double(), A, b))
    assert result.status == "infeasible" and not result.converged
    assert b @ result.certificate > max(b[0], 0) * torch.linalg.eigvalsh(torch.tensordot(result.certificate, A, 1))[-1]


def test_no_constraints_no_cost_and_an_optimum_of_zero():
    C = random_adjacency(6, 1.0, signed=True)
    assert ts.solve(ts.SDP(C, [], [], trace=3)).objective == pytest.approx(
        3 * float(torch.linalg.eigvalsh(C)[0]), rel=1e-4
    )
    assert ts.solve(ts.SDP(0 * C, [C], [0.1], trace=1)).converged
    assert ts.solve(ts.SDP(ts.RankOne(C[0]), [C], [0.1], trace=1)).objective == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("maximize", [False, True])
def test_diagonal_constraints_take_the_max_cut_route(maximize):
    C, order, scales = (
        random_adjacency(12, signed=True) + torch.rand(12).diag(),
        torch.randperm(12),
        torch.rand(12).double() - 2,
    )
    A, b = torch.zeros(12, 12, 12).double(), scales * (1 + torch.rand(12))
    A[range(12), order, order] = scales
    problem, sign = ts.SDP(C, A, b, maximize=maximize), 1 - 2 * maximize
    fast, general = ts.solve(problem), ts.solve(problem, estimator=ts.Exact())
    assert (fast.method, general.method) == ("maxcut", "exact") and fast.objective == pytest.approx(
        general.objective, rel=2e-4
    )
    torch.testing.assert_close((A * fast.solution.to_dense()).sum((1, 2)), b)
    assert (
        fast.bound == pytest.approx(float(b @ fast.dual))
        and torch.linalg.eigvalsh(sign * (C - torch.tensordot(fast.dual, A, 1)))[0] > -1e-10
    )


def test_a_fixed_diagonal_with_nothing_to_gain():
    A, units = random_adjacency(30), torch.eye(30).diag_embed()
    for C, optimum in ((A.sum(1).diag() - A, 0), (A[0].diag(), float(A[0].sum())), (0 * A, 0)):
        result = ts.solve(ts.SDP(C, units, torch.ones(30)))
        assert result.converged and result.bound <= optimum and result.objective == pytest.approx(optimum, abs=1e-9)


def test_the_ready_made_problems():
    assert ts.solve(ts.lovasz_theta(networkx.cycle_graph(5))).objective == pytest.approx(math.sqrt(5), rel=1e-4)
    assert ts.solve(ts.lovasz_theta(networkx.empty_graph(4))).objective == pytest.approx(4, rel=1e-4)
    assert ts.solve(ts.min_bisection(networkx.complete_graph(6))).objective == pytest.approx(9, rel=1e-4)
    for n in (9, 10):
        A, signs = random_adjacency(n), all_signs(n)
        signs = signs[signs.sum(1).abs() <= 1]
        lightest = float((A.sum() - ((signs @ A) * signs).sum(1)).min() / 4)
        assert 0.7 * lightest < ts.solve(ts.min_bisection(A)).bound <= lightest


@pytest.mark.parametrize("seed", range(4))
def test_linear_programs_match_highs(seed):
    random = np.random.default_rng(seed)
    c, A = random.standard_normal(30), random.standard_normal((6, 30))
    b = A @ random.dirichlet(np.ones(30))
    optimum = scipy.optimize.linprog(c, A[3:], b[3:], np.vstack([A[:3], np.ones(30)]), [*b[:3], 1]).fun
    result = ts.solve(ts.LP(c, scipy.sparse.csr_array(A) if seed % 2 else A, b, sense=["=="] * 3 + ["<="] * 3))
    assert result.bound <= optimum + 1e-9 and result.objective == pytest.approx(optimum, rel=1e-4) == float(
        c @ result.solution.numpy()
    )
    assert ts.LP(c, np.vstack([A, 2 * np.ones(30)]), [*b, 10]).trace == pytest.approx(5)


def test_a_linear_programs_gibbs_state_is_the_diagonal_case():
    c, A, dual = torch.randn(6).double(), torch.randn(2, 6).double(), torch.randn(2).double()
    gibbs = ts.Trainer(beta=2, max_steps=0).fit(ts.LP(c, A, [0, 0]), init=dual).gibbs
    torch.testing.assert_close(gibbs.to_dense(), dense_gibbs((c - dual @ A).diag(), 2))


def test_storage_is_linear_in_the_nonzeros():
    problem = ts.min_bisection(ts.erdos_renyi(100_000, 3e-5))
    assert ts.Trainer(beta=1, max_steps=1, estimator=ts.Sampled(4)).fit(problem).dual.shape == (100_001,)


@pytest.mark.parametrize(
    ("arguments", "options", "cause"),
    [
        ((torch.ones(2, 2).triu(), [], []), {}, "symmetric"),
        ((torch.eye(2), [torch.ones(2, 2).triu()], [1]), {}, "symmetric"),
        ((torch.eye(2), [torch.eye(3)], [1]), {}, r"A\[0\]"),
        ((torch.eye(2), [torch.eye(2)], [1, 2]), {}, "one entry"),
        ((torch.eye(2), [torch.eye(2)], [math.nan]), {}, "NaN"),
        ((torch.eye(2), [torch.eye(2)], [1]), {"sense": "<"}, "sense"),
        ((torch.eye(2), [torch.eye(2)], [1]), {"trace": -1}, "trace"),
    ],
)
def test_bad_input_is_named(arguments, options, cause):
    with pytest.raises(ValueError, match=cause):
        ts.SDP(*arguments, **options)
