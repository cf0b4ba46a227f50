"""`solve`, for any `SDP` or `LP`."""

import dataclasses
import math

import torch

from ..certify.residuals import goal_for
from ..certify.unboundedness import as_certificate
from ..core.free_energy import Estimator, check_estimator
from ..linalg.hermitian import ComplexGibbs, complex_matrix
from ..methods.choose import METHODS, Wishes
from ..methods.drive import drive
from ..runtime import checks
from ..runtime.arithmetic import full_precision
from ..runtime.bar import IterationLog
from ..runtime.budget import Budget
from ..runtime.status import Status, warn_short
from .problem import LP, SDP
from .result import SolveResult
from .warm import start_from

_WITHOUT_BOUND = {
    Status.TRACE_BOUND: "X grows without end, so the problem is probably unbounded, or infeasible",
    Status.STALLED: "no bound holds for every trace; pass a trace_bound that an optimal X stays below",
}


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
        method: "interior"; "low_rank", for large sparse problems; "entropic", the paper's; "maxcut", for
            constraints that fix the diagonal; or None to choose by the time and memory that each would take.
        init: the result of a problem of the same sizes. The low-rank and Max-Cut methods start from it.
        trace_bound: replaces the problem's own.
        estimator: asks for the entropic method. Its default is exact for blocks of up to 1,500 rows, else sampled.
        max_steps: the most interior-point steps, low-rank rounds, entropic gradients, or Max-Cut sweeps.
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
    tol, seed = checks.positive("tol", tol), checks.integer("seed", seed, minimum=0)
    given = problem.program if trace_bound is None else dataclasses.replace(problem.program, trace_bound=trace_bound)
    log = IterationLog(bool(progress), given.sign)
    estimator, program = check_estimator(estimator), given.minimized()
    with Budget(time_limit, checks.integer("max_steps", max_steps)) as budget:
        start = None if init is None else start_from(init, given)
        wishes = Wishes(tol=tol, estimator=estimator, start=start, seed=seed, progress=progress, log=log)
        verdict, status, value, gap, name, judge, reduced = drive(
            program, goal_for(program, tol), method, wishes, budget
        )

    bound, certificate = judge.bound, judge.certificate
    if status is not Status.CONVERGED:
        advice = _WITHOUT_BOUND.get(status) if value == -math.inf and given.trace_bound is None else None
        warn_short("solve", status, f"residual {verdict.feasibility:.3g} and gap", gap, tol, advice)

    answer, traces, proof = verdict.answer, reduced.rewritten.trace_range, certificate and certificate.ray
    dual = answer.dual if bound.value == -math.inf else bound.dual
    dual_objective = given.offset + float(dual @ given.b) + (traces.least_product(bound.lowest) if traces.low else 0.0)
    if judge.improving_ray is not None:
        proof = as_certificate(judge.improving_ray, isinstance(problem, LP))
    solution, proof = answer.matrix.scaled(1.0, problem.dtype), None if proof is None else proof.to(problem.dtype)
    if given.is_complex:
        solution, proof = (
            ComplexGibbs(solution),
            complex_matrix(proof) if proof is not None and proof.ndim == 2 else proof,
        )
    return SolveResult(
        objective=given.sign * verdict.objective,
        bound=given.sign * value,
        dual_objective=given.sign * dual_objective,
        gap=gap,
        feasibility=verdict.feasibility,
        status=status,
        converged=status is Status.CONVERGED,
        method=name,
        solution=solution.diagonal() if isinstance(problem, LP) else solution,
        dual=(given.sign * dual).to(problem.dtype),
        certificate=proof,
        trace=answer.trace,
        failure_probability=(certificate or bound).failure_probability,
        beta=answer.beta,
        steps=budget.steps,
        seconds=budget.elapsed,
    )
