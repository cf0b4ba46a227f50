"""Data that is consistent only to its own rounding, equalities written as pairs, and loose trace bounds."""

import math

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch

import torchsdp as ts

SWAP = [[0, 1], [1, 0]]
CORNERS_AND_TRACE = [torch.tensor([[1.0, 0], [0, 0]]), torch.tensor([[0.0, 0], [0, 1]]), torch.eye(2)]
PAIRED_FILE = """3 / 5 / -1 -1 -1 -1 2 / -1.5 3 -1.5 / 0 1 1 1 1 / 1 1 1 1 1 / 0 2 1 1 -1 / 1 2 1 1 -1 / 0 3 1 1 1 /
3 3 1 1 1 / 0 4 1 1 -1 / 3 4 1 1 -1 / 1 5 1 1 1 / 2 5 1 2 1 / 3 5 2 2 1"""


def assert_solved(result, optimum, rounding=1e-6):
    assert result.converged and result.bound <= optimum + rounding * abs(optimum)
    assert (result.objective, result.bound) == pytest.approx((optimum, optimum), rel=1e-4 + rounding)


def transport_rows(m, n):
    rows = (
        scipy.sparse.kron(scipy.sparse.eye(m), np.ones((1, n))),
        scipy.sparse.kron(np.ones((1, m)), scipy.sparse.eye(n)),
    )
    return scipy.sparse.vstack(rows).tocsr()


@pytest.mark.parametrize("method", [None, "entropic"])
@pytest.mark.parametrize("sense", ["==", "<=", ">="])
@pytest.mark.parametrize("b", [(0.1, 0.9, 1.0), (0.1, 0.2, 0.3), (1e-5, 7e-5, 8e-5), (1234.5678, 0.1, 1234.6678)])
def test_rows_that_agree_to_float32_are_consistent(b, sense, method):
    for given in (torch.tensor(b), np.array(b, np.float32), b):
        result = ts.solve(ts.SDP(SWAP, CORNERS_AND_TRACE, given, sense=["==", "==", sense]), method=method)
        assert_solved(result, -2 * math.sqrt(b[0] * b[1]), 1e-6 if b[0] < 1000 else 1e-3)


def test_float64_data_gets_no_slack_for_fitting_float32_and_the_warning_names_the_remedy():
    b = torch.tensor([0.1, 0.9, 1.0]).double()
    with pytest.warns(ts.ConvergenceWarning, match="pass it in float32"):
        result = ts.solve(ts.SDP(SWAP, CORNERS_AND_TRACE, b))
    y = result.certificate.double()
    assert result.status == "infeasible" and y @ b > 0 and y[0] + y[2] <= 0 and y[1] + y[2] <= 0


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_has_its_own_rounding(dtype):
    result = ts.solve(ts.SDP(SWAP, CORNERS_AND_TRACE, torch.tensor([0.1, 0.2, 0.3], dtype=dtype)), tol=1e-2)
    assert result.converged and result.objective == pytest.approx(-2 * math.sqrt(0.02), rel=2e-2)


@pytest.mark.parametrize("option", ["trace", "trace_bound"])
def test_a_trace_that_agrees_to_float32_is_consistent(option):
    for b in ([0.1, 0.2], [0.7, 0.1]):
        problem = ts.SDP(SWAP, CORNERS_AND_TRACE[:2], torch.tensor(b), **{option: sum(b)})
        assert_solved(ts.solve(problem), -2 * math.sqrt(b[0] * b[1]))


@pytest.mark.parametrize(("dtype", "miss"), [(torch.float32, 1e-4), (torch.float64, 1e-7), (torch.float64, -0.5)])
@pytest.mark.parametrize("has_trace", [True, False])
def test_rows_that_disagree_by_more_are_infeasible_with_a_certificate(dtype, miss, has_trace):
    A = torch.stack(CORNERS_AND_TRACE).to(dtype)
    A = A if has_trace else torch.nn.functional.pad(A, (0, 1, 0, 1))
    b = torch.tensor([0.1, 0.9, 1 + miss], dtype=dtype)
    with pytest.warns(ts.ConvergenceWarning, match="infeasible"):
        result = ts.solve(ts.SDP(torch.ones_like(A[0]), A, b))
    y = result.certificate.double()
    assert result.status == "infeasible" and result.bound == math.inf
    assert b.double() @ y > 1.01 * max(torch.linalg.eigvalsh(torch.tensordot(y, A.double(), 1))[-1], 0) >= 0


def test_crossed_inequalities_are_infeasible():
    with pytest.warns(ts.ConvergenceWarning, match="infeasible"):
        result = ts.solve(
            ts.SDP(torch.eye(2), [CORNERS_AND_TRACE[0], -2 * CORNERS_AND_TRACE[0]], [1, -2.1], sense="<=")
        )
    assert result.certificate.tolist() == [-1, -0.5]


@pytest.mark.parametrize("senses", [("==", "=="), ("<=", ">="), ("==", "<=")])
@pytest.mark.parametrize("mass", [1, 37.3])
@pytest.mark.parametrize(("seed", "n"), [(0, 4), (1, 4), (2, 4), (3, 4), (4, 25)])
def test_transport_with_every_row_and_float32_marginals(seed, n, mass, senses):
    generator = torch.Generator().manual_seed(seed)
    cost, b = torch.rand(n * n, generator=generator), mass * torch.randn(2, n, generator=generator).softmax(1).flatten()
    A, sense = transport_rows(n, n), [senses[0]] * n + [senses[1]] * n
    optimum = scipy.optimize.linprog(cost, A_eq=A[:-1], b_eq=b[:-1]).fun
    bound = None if "==" in senses else 10 * mass  # inequalities alone would leave the default of Σx = 1
    assert_solved(ts.solve(ts.LP(cost, A, b, sense=sense, trace_bound=bound)), optimum, 1e-5)


def test_a_sum_that_float32_rows_imply_is_not_replaced_by_one():
    share = torch.rand(12)
    A, x, c = torch.stack([share, 1 - share / 3, share.square()]), 5 * torch.rand(12), torch.randn(12)
    assert_solved(ts.solve(ts.LP(c, A, A @ x)), scipy.optimize.linprog(c, A_eq=A, b_eq=A @ x).fun, 1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_a_rank_one_matrix_that_float32_measurements_overdetermine(seed):
    """Rounding leaves no feasible X at all, and no linear dependence shows it."""
    generator = torch.Generator().manual_seed(seed)
    x, *vectors = torch.randn(33, 8, generator=generator)
    b = (torch.stack(vectors) @ x).square()
    result = ts.solve(ts.SDP(torch.eye(8), [ts.RankOne(vector) for vector in vectors], b))
    assert_solved(result, float(x @ x), 1e-5)


def test_a_large_diagonal_with_its_trace_still_takes_the_max_cut_method():
    n, graph = 6000, ts.erdos_renyi(6000, 5e-4)
    diagonal, nodes = torch.rand(n) + 0.5, torch.arange(n)
    index = torch.cat([nodes.expand(3, -1), torch.stack([torch.full_like(nodes, n), nodes, nodes])], dim=1)
    A = torch.sparse_coo_tensor(index, torch.ones(2 * n), check_invariants=True)
    plain = ts.solve(ts.SDP(graph.adjacency, A.index_select(0, nodes), diagonal))
    result = ts.solve(ts.SDP(graph.adjacency, A, torch.cat([diagonal, diagonal.sum()[None]])))
    assert (
        result.method == "maxcut" and result.converged and result.objective == pytest.approx(plain.objective, rel=1e-4)
    )


@pytest.mark.parametrize("trace_bound", [None, 20, 1e4, 1e6, 1e10])
def test_a_file_with_each_equality_as_two_inequalities(tmp_path, trace_bound):
    (tmp_path / "paired.dat-s").write_text(PAIRED_FILE.replace("/", "\n"))
    problem = ts.read_sdpa(tmp_path / "paired.dat-s", trace_bound=trace_bound)
    result = ts.solve(problem)
    assert result.converged and -6 <= result.bound <= -6 + 6e-4 and result.objective == pytest.approx(-6, rel=1e-4)
    assert result.dual.tolist() == pytest.approx([1, -1, 1], abs=1e-3) and result.trace == pytest.approx(9, rel=1e-2)
    with pytest.warns(ts.ConvergenceWarning, match="max_steps"):
        short = ts.solve(problem, max_steps=2)
    assert short.bound >= -6
    assert short.gap >= 1 or short.gap >= abs(short.objective - short.bound) / max(
        abs(short.objective), abs(short.bound)
    )


def test_a_split_variable_counts_towards_the_trace_bound(tmp_path):
    (tmp_path / "paired.dat-s").write_text(PAIRED_FILE.replace("/", "\n"))
    with pytest.warns(ts.ConvergenceWarning, match="trace_bound"):
        assert ts.solve(ts.read_sdpa(tmp_path / "paired.dat-s", trace_bound=8)).status == "trace_bound"


@pytest.mark.parametrize(
    ("c", "A", "b", "options", "optimum"),
    [
        ([1e9, 1e9, 1e9, 1, 2], [[0, 0, 0, 1, 0]], [0.25], {}, 1.75),  # huge costs
        ([1, 2, 0], [[1, 1, 0], [1, 0, 0], [1, 1, 1]], [3, 1, 1e7], {}, 5),  # a huge right-hand side
        ([1, 2], [[1, 1], [1, 0], [0, 1]], [3, 1, 1e9], {"sense": ["==", "<=", "<="]}, 5),  # a loose inequality
        ([1, 2, 0], [[1, 1, 0], [1, 0, 0]], [3, 1], {"trace": 1e6}, 5),  # a huge trace
    ],
)
def test_one_huge_number_hides_no_error(c, A, b, options, optimum):
    assert_solved(ts.solve(ts.LP(np.array(c, float), A, b, **options)), optimum)


def test_a_run_cut_short_proves_no_bound_that_rounding_alone_allows():
    """X₀₁ = 0.3 in float32 lies just outside the cone, so the multipliers can prove anything of the given numbers."""
    A = [*CORNERS_AND_TRACE[:2], torch.tensor([[0, 0.5], [0.5, 0]])]
    with pytest.warns(ts.ConvergenceWarning):
        result = ts.solve(ts.SDP(SWAP, A, torch.tensor([0.1, 0.9, 0.3])), tol=1e-12, max_steps=2000)
    assert result.status != "infeasible" and result.bound <= 0.6 + 1e-7
