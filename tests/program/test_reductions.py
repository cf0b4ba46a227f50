"""Each reduction against dense linear algebra: what it removes, and that answers come back with their meaning."""

import networkx
import numpy as np
import pytest
import scipy.sparse
import torch

import torchsdp as ts
from torchsdp.linalg.psd import DenseGibbs
from torchsdp.program.cones import Point
from torchsdp.program.constraints import Sense
from torchsdp.program.reductions import dependent, reduce


def dense(program):
    """C and A."""
    size, (index, values) = program.size, program.constraints.expanded()
    C = torch.zeros(size, size).double().index_put(tuple(program.cost.index), program.cost.values.double(), True)
    return C, torch.zeros(len(program.b), size, size).double().index_put(tuple(index), values, True)


def linear(c, A, b, **options):
    return ts.LP(np.array(c, float), A, np.array(b, float), trace_bound=1e3, **options).program


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("seed", range(3))
def test_as_many_equalities_stay_as_their_rank(seed, dtype, is_sparse, monkeypatch):
    monkeypatch.setattr(dependent, "_MOST_DENSE_ROWS", 0 if is_sparse else 4000)
    random = np.random.default_rng(seed)
    basis = random.standard_normal((9, 30)) * (random.random((9, 30)) < 0.4)
    A = np.vstack([basis, (random.standard_normal((7, 9)) * (random.random((7, 9)) < 0.4)) @ basis])
    A *= 10 ** random.uniform(-5, 5, (16, 1))
    reduced = reduce(ts.LP(np.ones(30), A.astype(dtype), (A @ random.random(30)).astype(dtype), trace_bound=99).program)
    assert len(reduced.program.b) == 9 and not reduced.rays
    assert reduced.program.constraints.scales.log2().abs().max() <= 11


def test_nearly_parallel_rows_stay_unless_their_dtype_cannot_tell_them_apart():
    first, tilt = np.linspace(1, 2, 20) / 3, np.cos(np.arange(20))
    for dtype, step, count in ((np.float64, 1e-7, 2), (np.float32, 1e-7, 1), (np.float32, 1e-4, 2)):
        A = np.stack([first, first + step * tilt]).astype(dtype)
        assert len(reduce(ts.LP(tilt, A, A.sum(1), trace_bound=99).program).program.b) == count


def test_a_large_network_loses_its_one_redundant_balance():
    incidence = networkx.incidence_matrix(networkx.grid_2d_graph(80, 80), oriented=True)
    flow = np.random.default_rng(0).random(incidence.shape[1])
    problem = ts.LP(flow, scipy.sparse.csr_array(incidence), (incidence @ flow).astype(np.float32), trace_bound=1e5)
    reduced = reduce(problem.program)
    assert len(reduced.program.b) == 6399 and not reduced.rays


def test_parallel_inequalities_become_an_equality_or_the_tightest_of_each_side():
    A = [[1, 2, 0], [-2, -4, 0], [3, 6, 0], [0, 1, 1], [0, 2, 2], [0, 1, 1]]
    reduced = reduce(linear([1, 1, 1], A, [1, -2, 9, 5, 4, 1], sense=["<="] * 5 + [">="]))
    assert reduced.program.b.tolist() == [1, 4, 1]
    assert reduced.program.constraints.senses.tolist() == [Sense.EQUAL, Sense.AT_MOST, Sense.AT_LEAST]
    for own, restored in (([-3, 0, 1], [-3, 0, 0, 0, 0, 1]), ([3, -1, 0], [0, -1.5, 0, 0, -1, 0])):
        assert reduced.restore_dual(torch.tensor(own).double()).tolist() == restored


def test_blocks_are_split_and_unused_rows_dropped():
    C = torch.block_diag(torch.ones(2, 2), torch.zeros(1, 1), torch.ones(3, 3), torch.eye(1))
    reduced = reduce(ts.SDP(C, [torch.diag(torch.tensor([1.0, 0, 0, 1, 0, 0, 0]))], [1]).program)
    assert [members.tolist() for members in reduced.program.cones.blocks.members] == [[[5]], [[0, 1]], [[2, 3, 4]]]


@pytest.mark.parametrize("sense", ["==", "<=", ">="])
@pytest.mark.parametrize("seed", range(4))
def test_points_and_multipliers_come_back_with_their_objective_residuals_and_slack(seed, sense):
    """Two split variables, an unused number, and rows of very different sizes."""
    random = np.random.default_rng(seed)
    A, c = random.standard_normal((5, 6)), random.standard_normal(6)
    A = np.hstack([A, -A[:, :1], -3 * A[:, 1:2], np.zeros((5, 1))]) * 10.0 ** random.integers(-4, 5, (5, 1))
    original = linear([*c, -c[0], -3 * c[1], 0], A, A @ random.random(9), sense=["==", sense, sense, sense, sense])
    reduced = reduce(original)
    small, (C, matrices), (small_C, small_matrices) = reduced.program, dense(original), dense(reduced.program)
    assert len(small.b) == 3 and small.size == 4 + (sense != "==") and len(reduced.rewritten.free.cost) == 2

    X, y = DenseGibbs(small.cones.blocks, torch.rand(small.size).double()), torch.randn(3).double()
    back, dual = reduced.restore_point(Point(X)).matrix.to_dense(), reduced.restore_dual(y)
    residual, own = (matrices * back).sum((1, 2)) - original.b, (small_matrices * X.to_dense()).sum((1, 2)) - small.b
    slack, small_slack = (
        (C - torch.tensordot(dual, matrices, 1)).diag(),
        (small_C - torch.tensordot(y, small_matrices, 1)),
    )
    assert back.diag().min() >= 0 and float((C * back).sum()) == pytest.approx(small.cost.value(X) + small.offset)
    if sense == "==":  # a slack variable would stay behind
        assert float(reduced.restore_ray(y) @ residual) == pytest.approx(float(y @ own))
    assert float(dual @ original.b) == pytest.approx(float(y @ small.b) + small.offset)
    torch.testing.assert_close(slack, torch.cat([torch.zeros(2), small_slack.diag()[:4], torch.zeros(3)]))


@pytest.mark.parametrize(
    ("c", "A", "b", "sense", "optimum"),
    [
        ([1, -1], [[2, -2]], [-3], "==", -1.5),  # nothing but the free variable
        ([1, -1, 1], [[1, -1, 1], [1, -1, -1]], [-1, -4], ">=", -1),  # only in inequalities
        ([1, -1, 1, -1, 3], [[1, -1, 1, -1, 1]], [-2], "==", -2),  # the same one twice
    ],
)
def test_awkward_free_variables(c, A, b, sense, optimum):
    result = ts.solve(ts.SDP(np.diag(np.array(c, float)), [np.diag(row) for row in A], b, sense=sense))
    assert result.converged and result.bound <= optimum and result.objective == pytest.approx(optimum, rel=2e-4)


def test_a_free_variable_that_only_lowers_the_cost_is_not_converged():
    problem = ts.SDP(torch.tensor([1.0, -1, 1]).diag(), [torch.tensor([0.0, 0, 1]).diag()], [1])
    with pytest.warns(ts.ConvergenceWarning, match="unbounded"):
        result = ts.solve(problem)
    assert result.status == "unbounded" and result.bound == -np.inf
    with pytest.warns(ts.ConvergenceWarning, match="probably unbounded"):
        assert ts.solve(problem, method="entropic").status == "trace_bound"
