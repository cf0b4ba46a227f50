import networkx
import pytest
import torch

import torchsdp as ts
from tests.helpers import random_adjacency
from torchsdp.general.warm import start_from
from torchsdp.linalg.psd import FactorGibbs
from torchsdp.program.cones import Point
from torchsdp.program.maps import ConstraintMap
from torchsdp.program.reductions import reduce

GRAPH = random_adjacency(300, 0.03)
NUDGED = GRAPH * (1 + 0.002 * random_adjacency(300, 1, signed=True, seed=1))
UNITS = torch.sparse_coo_tensor(torch.arange(300).expand(3, -1), torch.ones(300), check_invariants=True)


@pytest.mark.parametrize(
    ("build", "method"),
    [(ts.min_bisection, "low_rank"), (lambda A: ts.SDP(A, UNITS, torch.ones(300), maximize=True), "maxcut")],
)
@pytest.mark.parametrize("source", [None, "interior"])
def test_a_near_result_saves_steps_and_keeps_the_answer(build, method, source, tmp_path):
    sign = 1 if method == "low_rank" else -1
    ts.save_result(ts.solve(build(sign * GRAPH), method=source or method, tol=1e-5), tmp_path / "earlier")
    cold = ts.solve(build(sign * NUDGED), method=method, tol=1e-5)
    warm = ts.solve(build(sign * NUDGED), method=method, tol=1e-5, init=ts.load_result(tmp_path / "earlier"))
    assert warm.converged and warm.objective == pytest.approx(cold.objective, rel=2e-5) and warm.steps < cold.steps


def test_a_start_goes_through_every_reduction():
    """A split variable, an unused one, a pair of inequalities, a huge row and a repeated one."""
    rows = [[1, -1, 1, 0, 0, 0], [0, 0, 1, 1, 0, 1], [0, 0, 1, 1, 0, 1], [0, 0, 2e4, 0, 0, 1e4], [0, 0, 2, 0, 0, 1]]
    problem = ts.LP(
        [1.0, -1, 3, 1, 0, 4], rows, [-1, 1, 1, 1e4, 1], sense=["==", "<=", ">=", "==", "=="], trace_bound=99
    )
    result, reduced = ts.solve(problem, tol=1e-8), reduce(problem.program)
    start, program = reduced.reduce_start(start_from(result, problem.program)), reduced.program
    matrix = FactorGibbs.of(start.factor)
    assert len(reduced.steps) >= 6
    torch.testing.assert_close(
        ConstraintMap(program.constraints, program.size)(matrix), program.b, rtol=1e-5, atol=1e-5
    )
    torch.testing.assert_close(reduced.restore_dual(start.dual), result.dual.double(), rtol=1e-5, atol=1e-5)
    torch.testing.assert_close(reduced.restore_point(Point(matrix)).matrix.diagonal()[2:], result.solution[2:].double())


@pytest.mark.parametrize("method", [None, "interior", "low_rank", "entropic", "splitting"])
def test_any_method_takes_any_start(method):
    earlier = ts.solve(ts.lovasz_theta(networkx.path_graph(5)), estimator=ts.Sampled(8), tol=0.1)
    other = networkx.star_graph(4)
    assert ts.solve(ts.lovasz_theta(other), method=method, init=earlier).objective == pytest.approx(4, rel=1e-4)


def test_a_start_that_does_not_fit_is_refused():
    problem, earlier = (ts.lovasz_theta(networkx.cycle_graph(n)) for n in (5, 6))
    with pytest.raises(ValueError, match="6 rows and 6 constraints, but this one has 5 rows"):
        ts.solve(problem, init=ts.solve(earlier))
    with pytest.raises(ValueError, match="not a Tensor"):
        ts.solve(problem, init=torch.eye(5))
