"""`solve`, for any `SDP` or `LP`."""

import dataclasses
import math

import torch

from ..certify.residuals import goal_for
from ..certify.unboundedness import as_certificate
from ..core.free_energy import Estimator, check_estimator
from ..linalg.hermitian import ComplexGibbs, complex_matrix
from ..linalg.psd import FactorGibbs, Gibbs
from ..methods.choose import METHODS
from ..methods.drive import Outcome, drive
from ..methods.options import MethodOptions
from ..program.program import Program
from ..runtime import checks, deadline
from ..runtime.arithmetic import full_precision
from ..runtime.bar import IterationLog
from ..runtime.budget import Budget
from ..runtime.status import Status, warn_short
from .ill_posed import is_within_float32_rounding, warn_if_ill_posed
from .limits import split_multipliers
from .problem import LP, SDP
from .result import SolveResult
from .warm import start_from

_WITHOUT_BOUND = {
    Status.TRACE_BOUND: "X grows without end, so the problem is probably unbounded, or infeasible",
    Status.STALLED: "no bound holds for every trace; pass a trace_bound that an optimal X stays below",
}
_DURING_SET_UP = "there was no time to set up a method and take a step; allow more"
_WIDENED = (
    "no point satisfies the constraints, but they miss only by about float32's rounding; "
    "if the data was computed in float32, pass it in float32"
)


@torch.inference_mode(False)  # Newton's method uses autograd inside
@torch.no_grad()
@full_precision()
def solve(
    problem: SDP,
    *,
    tol: float = 1e-4,
    method: str | None = None,
    init: SolveResult | None = None,
    trace_bound: float | None = None,
    estimator: Estimator | None = None,
    max_steps: int = 10_000,
    time_limit: float | None = None,
    seed: int = 0,
    progress: bool = False,
) -> SolveResult:
    """Solve an `SDP` or `LP`, and prove a bound on its optimum.

    Constraints may be redundant, paired or badly scaled. Data that is consistent to the rounding of its own
    dtype counts as consistent.

    Args:
        problem: an `SDP` or an `LP`.
        tol: the relative gap and residual to reach, on the problem as it was given.
        method: "interior"; "low_rank", for large sparse problems; "splitting", for high ranks and limits on
            entries; "entropic", the paper's; "maxcut", for constraints that fix the diagonal; or None to choose by the
            time and memory that each would take.
        init: the result of a problem of the same sizes. The low-rank, splitting and Max-Cut methods start from it.
        trace_bound: replaces the problem's own.
        estimator: asks for the entropic method. Its default is exact for blocks of up to 1,500 rows, else sampled.
        max_steps: the most interior-point or splitting steps, low-rank rounds, entropic gradients, or Max-Cut sweeps.
        time_limit: seconds, after which the best point so far is returned, as it is at Ctrl-C.
        seed: of all that is random.
        progress: show each iteration's objective, gap and residual on stderr.

    Example:
        >>> result = ts.solve(ts.lovasz_theta(networkx.cycle_graph(5)))
        >>> result.status, round(result.objective, 3), result.bound >= 5**0.5
        ('converged', 2.236, True)
    """
    if not isinstance(problem, SDP):
        raise ValueError(f"solve takes an SDP or an LP, not {type(problem).__name__}")
    if method is not None:
        checks.one_of("method", method, tuple(METHODS))
    tol = checks.positive("tol", tol)
    seed = checks.integer("seed", seed, minimum=0)
    given = problem.program if trace_bound is None else dataclasses.replace(problem.program, trace_bound=trace_bound)
    log = IterationLog(bool(progress), given.sign)
    estimator = check_estimator(estimator)
    program = given.minimized()
    with Budget(time_limit, checks.integer("max_steps", max_steps)) as budget:
        start = None if init is None else start_from(init, given)
        options = MethodOptions(tol=tol, estimator=estimator, start=start, seed=seed, progress=progress, log=log)
        try:
            with deadline.enforced(budget):
                goal = goal_for(program, tol)
            outcome = drive(program, goal, method, options, budget)
        except deadline.Overdue:
            result = _without_a_step(problem, method, budget)
            warn_short("solve", result.status, "X = 0 and a gap of", math.inf, tol, _DURING_SET_UP)
            return result

    status = outcome.status
    verdict = outcome.verdict
    if status is Status.CONVERGED:
        warn_if_ill_posed(outcome.judge.reduced, verdict.answer, tol)
    else:
        advice = _advice(outcome, given)
        warn_short("solve", status, f"residual {verdict.feasibility:.3g} and gap", verdict.gap, tol, advice)
    return result_of(outcome, given, budget, problem.dtype, isinstance(problem, LP))


def _without_a_step(problem: SDP, method: str | None, budget: Budget) -> SolveResult:
    """X = 0 misses each constraint that it breaks by all of its size."""
    program = problem.program
    solution: Gibbs = FactorGibbs.of(program.b.new_zeros(program.size, 1, dtype=problem.dtype))
    solution = ComplexGibbs(solution) if program.is_complex else solution
    is_feasible = program.trace is None and not program.constraints.violation(-program.b).any()
    return SolveResult(
        objective=0.0,
        bound=-program.sign * math.inf,
        dual_objective=0.0,
        gap=math.inf,
        feasibility=0.0 if is_feasible else 1.0,
        status=budget.why_cut_short(),
        converged=False,
        method=method or "none",
        solution=solution.diagonal() if isinstance(problem, LP) else solution,
        dual=program.b.new_zeros(len(program.b) - program.limit_count, dtype=problem.dtype),
        certificate=None,
        trace=0.0,
        failure_probability=0.0,
        beta=0.0,
        steps=0,
        seconds=budget.elapsed,
    )


def _advice(outcome: Outcome, given: Program) -> str | None:
    """Where there is better advice than the status's own."""
    if outcome.status is Status.INFEASIBLE and is_within_float32_rounding(outcome.judge.certificate, given):
        return _WIDENED
    return _WITHOUT_BOUND.get(outcome.status) if outcome.bound == -math.inf and given.trace_bound is None else None


def result_of(
    outcome: Outcome, given: Program, budget: Budget, dtype: torch.dtype = torch.float64, is_linear: bool = False
) -> SolveResult:
    """In the sense of the `given` program, which may be a maximization."""
    verdict = outcome.verdict
    judge = outcome.judge
    answer = verdict.answer
    bound = judge.bound
    certificate = judge.certificate
    dual = judge.best_dual(answer)
    dual_objective = given.offset + float(dual @ given.b)
    if (traces := judge.reduced.rewritten.trace_range).low:
        dual_objective += traces.least_product(bound.lowest)

    dual, limit_dual = split_multipliers(given, given.sign * dual)
    proof = None
    if certificate is not None:
        proof, limit_dual = split_multipliers(given, certificate.ray)
        proof = proof.to(dtype)
    if judge.improving_ray is not None:
        proof = as_certificate(judge.improving_ray, is_linear).to(dtype)
        proof = complex_matrix(proof) if given.is_complex else proof
    solution = answer.matrix.scaled(1.0, dtype)
    if given.is_complex:
        solution = ComplexGibbs(solution)
    return SolveResult(
        objective=given.sign * verdict.objective,
        bound=given.sign * outcome.bound,
        dual_objective=given.sign * dual_objective,
        gap=verdict.gap,
        feasibility=verdict.feasibility,
        status=outcome.status,
        converged=outcome.status is Status.CONVERGED,
        method=outcome.method,
        solution=solution.diagonal() if is_linear else solution,
        dual=dual.to(dtype),
        limit_dual=None if limit_dual is None else limit_dual.to(dtype),
        certificate=proof,
        trace=answer.trace,
        failure_probability=(certificate or bound).failure_probability,
        beta=answer.beta,
        steps=budget.steps,
        seconds=budget.elapsed,
    )
