"""Seeded programs of every outcome. Each is built around its answer, and Clarabel must agree where it can tell."""

import math
import re
import warnings
from typing import NamedTuple

import cvxpy
import networkx
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
import torch

import torchsdp as ts
from tests.helpers import cvxpy_optimum
from torchsdp.linalg.blocks import Blocks
from torchsdp.methods import choose
from torchsdp.methods.interior import cone, system
from torchsdp.program import reductions
from torchsdp.program.rank_ones import with_found_rank_ones

KINDS = ["regular", "no primal interior", "no dual interior", "infeasible", "partly infeasible", "unbounded", "both"]


class Planted(NamedTuple):
    C: np.ndarray
    A: np.ndarray
    b: np.ndarray
    signs: np.ndarray  # 1 for ≤, −1 for ≥, 0 for an equality
    B: np.ndarray  # the free variables' columns
    c: np.ndarray
    optimum: float


def planted(kind, seed, free):
    random = np.random.default_rng([seed, KINDS.index(kind), free])
    sizes = [random.integers(3, 9), *random.choice([1, 1, 2, 5], random.integers(0, 5))]
    n, inside = sum(sizes), scipy.linalg.block_diag(*(np.ones((size, size)) for size in sizes))
    m = free + random.integers(2, max(3, int(inside.sum()) // 4))
    basis = scipy.linalg.block_diag(*(np.linalg.qr(random.standard_normal((size, size)))[0] for size in sizes))
    is_primal = np.append([True, False, True], random.random(n - 3) < 0.5)

    def on(mask):
        return basis * (mask * random.uniform(0.5, 2, n)) @ basis.T

    A = random.standard_normal((m, n, n)) * inside
    A, B, z = A + A.mT, random.standard_normal((m, free)), random.standard_normal(free)
    signs = random.choice([0, 0, 1, -1], m) * (np.arange(m) > free)
    is_loose, X, S = (signs != 0) & (random.random(m) < 0.5), on(is_primal), on(~is_primal)
    y = np.where(signs, -signs * random.random(m) * ~is_loose, random.standard_normal(m))
    ray = on(np.arange(n) == 0)
    if kind in ("no dual interior", "unbounded", "both"):  # no constraint sees this direction
        A -= (A * ray).sum((1, 2))[:, None, None] * ray / (ray * ray).sum()
    if kind in ("regular", "no primal interior"):  # so that the dual is strictly feasible
        A[-1], B[-1], signs[-1], is_loose[-1] = on(np.ones(n)), 0, 0, False
    if kind == "no primal interior":
        A[0], B[0] = on(np.arange(n) == 1), 0
    b = (A * X).sum((1, 2)) + B @ z + signs * is_loose * random.random(m)
    C, c = S + np.tensordot(y, A, 1), B.T @ y
    optimum = (C * X).sum() + c @ z
    if kind in ("unbounded", "both"):
        C, optimum = C - ray, -math.inf
    if "infeasible" in kind or kind == "both":  # the first row becomes a sum of others less a matrix ⪰ 0, and asks more
        shares = np.where(signs, -signs * random.random(m), random.standard_normal(m)) * (np.arange(m) > 0)
        mask = np.ones(n) if kind == "infeasible" else np.arange(n) == 1
        A[0], B[0], b[0] = -np.tensordot(shares, A, 1) - on(mask), -shares @ B, 1 - shares @ b
        optimum = math.inf
    return Planted(C, A, b, signs, B, c, optimum)


def clarabel(case):
    X, z = cvxpy.Variable(case.C.shape, PSD=True), cvxpy.Variable(max(len(case.c), 1))
    B, c = (case.B, case.c) if len(case.c) else (np.zeros((len(case.b), 1)), np.zeros(1))
    misses = case.A.reshape(len(case.b), -1) @ cvxpy.vec(X, order="C") + B @ z - case.b
    rows = [sign * misses[k] <= 0 if sign else misses[k] == 0 for k, sign in enumerate(case.signs)]
    problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.trace(case.C @ X) + c @ z), rows)
    try:
        with warnings.catch_warnings(action="ignore"):
            value = problem.solve(solver="CLARABEL")
    except cvxpy.SolverError:
        return None
    return None if "inaccurate" in problem.status else value


def with_split_variables(case):
    def padded(matrix, column):
        return scipy.linalg.block_diag(matrix, np.diag(column), -np.diag(column))

    return padded(case.C, case.c), np.stack([padded(*pair) for pair in zip(case.A, case.B, strict=True)])


def check(kind, seed, free, tol=1e-6):
    case = planted(kind, seed, free)
    (C, A), signs, sign = with_split_variables(case), case.signs, (-1) ** seed
    problem = ts.SDP(sign * C, A, case.b, sense=[["==", "<=", ">="][each] for each in signs], maximize=sign < 0)
    with warnings.catch_warnings(action="ignore", category=ts.ConvergenceWarning):
        result = ts.solve(problem, tol=tol)
    X, size = result.solution.to_dense().numpy(), np.linalg.norm(case.b)

    def violation(X, b):
        misses = (A * X).sum((1, 2)) - b
        return np.where(signs, signs * misses, np.abs(misses)).max()

    assert result.method == "interior"
    if case.optimum == math.inf:
        y = result.certificate
        assert result.status == "infeasible" and (signs * y.numpy() <= 0).all() and case.b @ y.numpy() > 1e-6
        assert np.linalg.eigvalsh(np.tensordot(y, A, 1))[-1] <= 1e-8 * (case.b @ y.numpy())
        return case
    allowed = 1e-3 if result.status == "stalled" else 2 * tol
    assert violation(X, case.b) <= allowed * size and np.linalg.eigvalsh(X)[0] >= -1e-12 * np.trace(X)
    if case.optimum == -math.inf:
        ray = result.certificate.numpy()
        assert result.status == "unbounded" and sign * result.bound == -math.inf and (C * ray).sum() < -1e-4
        assert violation(ray, 0) <= 1e-9 and np.linalg.eigvalsh(ray)[0] >= -1e-14
        return case
    assert sign * result.bound <= case.optimum + 1e-9 * size
    assert result.converged or kind == "no primal interior"
    near = pytest.approx(case.optimum, rel=allowed, abs=allowed * size)
    assert sign * result.objective == near and sign * result.dual_objective == near
    assert sign * result.bound == near or kind == "no dual interior"
    return case


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("free", ["none", "eliminated", "kept"])
def test_every_outcome_against_its_construction_and_clarabel(kind, free, monkeypatch):
    if free == "kept":
        monkeypatch.setattr(reductions, "_HARMLESS_FILL", 1)
        monkeypatch.setattr(reductions, "_MOST_GROWTH", 0)
    for seed in range(5):
        case = check(kind, seed, 0 if free == "none" else 1 + seed % 3)
        if (theirs := clarabel(case)) is not None and kind != "both":  # there, either answer is true
            assert theirs == pytest.approx(case.optimum, rel=1e-3, abs=1e-3)


def test_free_variables_that_would_be_kept_are_eliminated_for_the_entropic_method(monkeypatch):
    monkeypatch.setattr(reductions, "_HARMLESS_FILL", 1)
    monkeypatch.setattr(reductions, "_MOST_GROWTH", 0)
    case = planted("regular", 1, 2)
    problem = ts.SDP(*with_split_variables(case), case.b, sense=[["==", "<=", ">="][each] for each in case.signs])
    assert reductions.reduce(problem.program, may_keep_free=True).program.free is not None
    assert ts.solve(problem, method="entropic").objective == pytest.approx(case.optimum, rel=2e-4)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("takes_device_forms", [False, True])
def test_nine_digits(seed, takes_device_forms, request):
    if takes_device_forms:
        request.getfixturevalue("device_forms")
    check("regular", seed, 0, tol=1e-9)


def test_without_a_strictly_feasible_dual_there_is_no_bound_but_a_dual_objective():
    A = torch.tensor([[[1.0, -1], [-1, 1]]]).double()  # nothing holds back the direction (1, 1)
    result = ts.solve(ts.SDP(A[0], A, [3]), tol=1e-7)
    assert result.converged and result.bound == -math.inf and result.gap <= 1e-7
    assert (result.objective, result.dual_objective, float(3 * result.dual)) == pytest.approx((3, 3, 3), rel=2e-7)


@pytest.mark.parametrize("small", [1e-4, 1e-8, 1e-12])
def test_a_huge_optimum_is_not_taken_for_unboundedness_nor_a_huge_solution_for_infeasibility(small):
    for c, row, optimum in (([-1, 0], [small, 1], -1 / small), ([1, 1], [small, -1], 1 / small)):
        with warnings.catch_warnings(action="ignore", category=ts.ConvergenceWarning):
            result = ts.solve(ts.SDP(np.diag(c).astype(float), [np.diag(row)], [1.0]))
        assert result.converged and result.objective == pytest.approx(optimum, rel=1e-4)


def test_a_duality_gap_and_weak_infeasibility_are_never_called_converged():
    def unit(i, j):
        return torch.eye(3)[i].outer(torch.eye(3)[j]).double() + torch.eye(3)[j].outer(torch.eye(3)[i])

    with pytest.warns(ts.ConvergenceWarning):  # X₀₀ = 0 and X₀₁ = 1
        result = ts.solve(ts.SDP(torch.eye(3).double(), [unit(0, 0), unit(0, 1)], [0, 2]))
    assert result.status in ("stalled", "infeasible")
    with warnings.catch_warnings(action="ignore", category=ts.ConvergenceWarning):  # the optimum is 1, the dual's 0
        result = ts.solve(ts.SDP(unit(2, 2) / 2, [unit(0, 0), unit(0, 1) + unit(2, 2) / 2], [0, 1]))
    assert result.bound <= 1


def test_a_sparse_linear_program_of_mixed_scales_matches_highs():
    random = np.random.default_rng(0)
    A = scipy.sparse.random_array((300, 3000), density=0.01, rng=random, data_sampler=random.standard_normal)
    units, x, y = 10 ** random.uniform(-3, 3, 3000), random.random(3000), random.standard_normal(300)
    A, b, c = A * units, A @ x, (A.T @ y + random.random(3000)) * units
    result, optimum = (
        ts.solve(ts.LP(c, A, b, trace_bound=1e12), tol=1e-7),
        scipy.optimize.linprog(c, A_eq=A, b_eq=b).fun,
    )
    assert result.converged and result.steps < 60 and result.objective == pytest.approx(optimum, rel=2e-7)


def test_rank_one_matrices_are_found_and_near_misses_are_not():
    vectors = torch.randn(4, 12).double() * (torch.arange(12) != torch.arange(4)[:, None])
    A = vectors[:, :, None] * vectors[:, None] * torch.tensor([1, -3, 1, 1])[:, None, None]
    A[2, 5, 5] *= 1 + 1e-12
    given = ts.SDP(A[0], [*A[:3], ts.RankOne(vectors[3]), torch.eye(12)], torch.ones(5)).program.constraints
    found = with_found_rank_ones(given, 8)
    assert sorted(found.owners.tolist()) == [0, 1, 3] and found.index[0].unique().tolist() == [2, 4]
    torch.testing.assert_close(*(torch.sparse_coo_tensor(*each.expanded()).to_dense() for each in (given, found)))


@pytest.mark.parametrize("graph", [networkx.path_graph(40), networkx.star_graph(39), networkx.barbell_graph(20, 0)])
def test_a_bisection_is_solved_on_its_face(graph):
    result, L = ts.solve(ts.min_bisection(graph), tol=1e-6), networkx.laplacian_matrix(graph).toarray()
    basis, Z = scipy.linalg.null_space(np.ones((1, 40))), cvxpy.Variable((39, 39), PSD=True)
    X = basis @ Z @ basis.T
    optimum = cvxpy_optimum(cvxpy.Minimize(cvxpy.trace(L @ X) / 4), [cvxpy.diag(X) == 1])
    assert result.converged and result.feasibility < 1e-9 and result.bound <= optimum + 1e-7
    assert result.objective == pytest.approx(optimum, rel=2e-6, abs=1e-7)


@pytest.mark.parametrize("size", [2, 20, 70, 130])
@pytest.mark.parametrize("takes_device_forms", [False, True])
def test_step_lengths_reach_the_boundary(size, takes_device_forms, request):
    if takes_device_forms:
        request.getfixturevalue("device_forms")
    roots, changes = torch.randn(2, 2, size, size).double()
    pair, changes = roots @ roots.mT + 0.1 * torch.eye(size), changes + changes.mT - 3 * torch.eye(size)
    changes[1] = -pair[1] / 3  # every vector is an eigenvector
    blocks = Blocks.single(size, pair.device)
    lengths = cone.longest_steps(blocks, cone.factorize(blocks, pair.flatten(1))[0], changes.flatten(1))
    assert lengths == pytest.approx([-1 / scipy.linalg.eigvalsh(changes[0], pair[0])[0], 3], rel=1e-2)


def test_a_failed_factorization_is_tried_again_with_a_ridge(tune):
    tune(system.SETTINGS, min_panelled_rows=10, panel_rows=7)
    root = torch.randn(30, 20).double()
    factor, ridge = system.factor_with_ridge(lambda: (root @ root.T).triu())
    assert ridge > 0 and system.factor_with_ridge(lambda: 1 - torch.eye(30).double() / 2) is None
    torch.testing.assert_close(factor.triu().T @ factor.triu(), root @ root.T)


def test_progress_shows_each_iteration_in_the_problems_own_sense(capsys):
    result = ts.solve(ts.lovasz_theta(networkx.petersen_graph()), progress=True)
    header, *lines = capsys.readouterr().err.splitlines()
    rows = [[float(cell) for cell in line.split()] for line in lines]
    assert header.split() == ["step", "objective", "gap", "residual"]
    assert [row[0] for row in rows] == list(range(1, result.steps + 1))
    assert rows[-1][1] == pytest.approx(result.objective) and max(rows[-1][2:]) <= 1e-4 < rows[0][2]


def chosen(problem, tol=1e-4, name=None):
    return choose.choose(reductions.reduce(problem.program.minimized()).program, name, choose.MethodOptions(tol=tol))[
        -1
    ].name


def test_the_method_follows_time_and_memory(monkeypatch):
    def theta(nodes, degree):
        return ts.lovasz_theta(ts.erdos_renyi(nodes, degree / nodes))

    assert [chosen(theta(300, 20)), chosen(theta(20_000, 3))] == ["interior", "sampled"]
    assert ts.solve(theta(200, 100)).method == "splitting"
    assert [chosen(theta(2500, 2), tol) for tol in (1e-1, 1e-6)] == ["sampled", "interior"]
    monkeypatch.setattr(choose, "total_memory", lambda device: 1e8)
    assert chosen(theta(300, 30)) == "splitting"
    with pytest.raises(ValueError, match=r"needs about 0\.2 GB.*try the low-rank method"):
        ts.solve(theta(300, 30), method="interior")
    with pytest.raises(ValueError) as refusal:
        ts.solve(theta(50_000, 3))
    assert len(re.findall(r"needs about [\d,.]+ GB", str(refusal.value))) == 4 and "fewer probes" in str(refusal.value)
