"""`solve`: sends a general program down the fastest route that fits it. It sits above the families."""

import dataclasses

import torch
from torch import Tensor

from .core.free_energy import Estimator, check_estimator
from .core.gibbs import DenseGibbs, FactorGibbs
from .general.linear import LP
from .general.problem import SDP
from .general.program import Program
from .general.result import SolveResult
from .general.staged import StagedSolve
from .graphs.edges import EdgeList
from .linalg.certificate import EPSILON
from .maxcut.solve import Options, solve_graph
from .runtime import checks
from .runtime.budget import Budget
from .runtime.status import Status, warn_short


@torch.inference_mode(False)  # Newton's method uses autograd inside
@torch.no_grad()
def solve(
    problem: SDP,
    *,
    tol: float = 1e-4,
    trace_bound: float | None = None,
    estimator: Estimator | None = None,
    max_steps: int = 10_000,
    time_limit: float | None = None,
    seed: int = 0,
    progress: bool = False,
) -> SolveResult:
    """Solve an `SDP` or `LP`, in float64, until its relative gap and residual are both at most `tol`.

    Constraints that fix the diagonal take the Max-Cut route. Otherwise gradients are exact for blocks of up
    to 1,500 rows and sampled beyond, unless `estimator` says which. `trace_bound` replaces the problem's own.
    """
    if not isinstance(problem, SDP):
        raise ValueError(f"solve takes an SDP or an LP, not {type(problem).__name__}")
    tol, seed = checks.positive("tol", tol), checks.integer("seed", seed, minimum=0)
    program = problem.program
    if trace_bound is not None:
        program = dataclasses.replace(program, trace_bound=trace_bound)
    with Budget(time_limit) as budget:
        diagonal = None if check_estimator(estimator) or isinstance(problem, LP) else _fixed_diagonal(program)
        if diagonal is None:
            staged = type(problem).of(program, torch.float64)
            result = StagedSolve(
                staged, tol, estimator, checks.integer("max_steps", max_steps), seed, budget, progress
            ).run()
        else:
            result = _through_maxcut(program, diagonal, Options(tol, seed, 0, progress=progress), budget)
        if budget.expired() is Status.INTERRUPTED:
            result = dataclasses.replace(result, status=Status.INTERRUPTED, converged=False)
    if not result.converged:
        warn_short("solve", result.status, f"residual {result.feasibility:.3g} and gap", result.gap, tol)
    return _in_dtype(result, problem.dtype)


def _in_dtype(result: SolveResult, dtype: torch.dtype) -> SolveResult:
    solution = result.solution
    if isinstance(solution, DenseGibbs):
        solution = DenseGibbs(solution.blocks, solution.flat.to(dtype))
    elif isinstance(solution, FactorGibbs):
        solution = FactorGibbs.of(solution.factor.to(dtype))
    elif isinstance(solution, Tensor):
        solution = solution.to(dtype)
    certificate = None if result.certificate is None else result.certificate.to(dtype)
    return dataclasses.replace(result, solution=solution, dual=result.dual.to(dtype), certificate=certificate)


def _fixed_diagonal(program: Program) -> Tensor | None:
    """diag X, if the constraints say that it is positive and nothing else, and the cost is sparse."""
    constraints, cost = program.constraints, program.cost
    if (
        cost.operator is not None
        or len(cost.rank_ones.weights)
        or constraints.senses.any()
        or len(constraints) != cost.size
    ):
        return None
    if len(constraints.index[0]) + len(constraints.rank_ones.values) != cost.size:
        return None
    (owners, rows, columns), values = constraints.expanded()
    if (rows != columns).any() or not len(rows) == len(rows.unique()) == len(owners.unique()) or not values.all():
        return None
    diagonal = torch.empty_like(values).index_copy_(0, rows, program.b[owners] / values)
    trace, is_bound = program.scale()
    return diagonal if (diagonal > 0).all() and not is_bound and (trace / diagonal.sum() - 1).abs() < 1e-9 else None


def _through_maxcut(program: Program, diagonal: Tensor, options: Options, budget: Budget) -> SolveResult:
    """With X = D^½ Y D^½ and weights w = D^½ C D^½, Tr[CX] is the sum of all w less four times Y's cut value."""
    cost, sign, roots, tol = program.cost, -1 if program.maximize else 1, diagonal.sqrt(), options.tol
    weights = sign * cost.values.double() * roots[cost.index[0]] * roots[cost.index[1]]
    graph = EdgeList(cost.index, weights, cost.size).to_graph()
    total, size = float(weights.sum()), float(weights.abs().sum())
    for _ in range(4):  # the cut's relative gap is not the objective's, so it may have to be tightened
        result = solve_graph(graph, options, budget, None)
        objective, bound = (total - 4 * result.relaxation_value, total - 4 * result.upper_bound - 256 * EPSILON * size)
        gap = (objective - bound) / max(abs(objective), 1e-3 * size) if size else 0.0
        if gap <= tol or not result.converged or result.gap == 0:
            break
        options = dataclasses.replace(options, tol=0.7 * result.gap * tol / gap)

    (owners, rows, _), values = program.constraints.expanded()
    own_weight = torch.zeros_like(diagonal).index_add_(0, cost.index[0], weights * (cost.index[0] == cost.index[1]))
    dual = torch.empty_like(diagonal).index_copy_(
        0, owners, sign * ((result.dual + own_weight) / diagonal)[rows] / values
    )
    factor = torch.nn.functional.normalize(result.factor, dim=1) * roots[:, None]
    status = Status.CONVERGED if gap <= tol else Status.STALLED if result.converged else result.status
    return SolveResult(
        objective=sign * objective,
        bound=sign * bound,
        gap=gap,
        feasibility=float((factor.square().sum(1) - diagonal).norm() / diagonal.norm()),
        status=status,
        converged=status is Status.CONVERGED,
        method="maxcut",
        solution=FactorGibbs.of(factor),
        dual=dual,
        certificate=None,
        trace=float(diagonal.sum()),
        failure_probability=result.failure_probability,
        beta=result.beta,
        steps=result.sweeps,
        seconds=budget.elapsed,
    )
