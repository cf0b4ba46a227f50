"""`solve`: reduce a program, pick a method, and run it under the certifying loop."""

import dataclasses
import math

import torch

from ..certify import loop
from ..certify.judge import ProgramJudge
from ..certify.unboundedness import as_certificate
from ..core.free_energy import Estimator, check_estimator
from ..methods.choose import METHODS, ProgramMethod, Unfit, Wishes, choose
from ..program.program import Program
from ..program.reductions import Reduced, reduce
from ..runtime import checks
from ..runtime.arithmetic import full_precision
from ..runtime.bar import IterationLog
from ..runtime.budget import Budget
from ..runtime.status import Status, warn_short
from .problem import LP, SDP
from .result import SolveResult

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
    trace_bound: float | None = None,
    estimator: Estimator | None = None,
    max_steps: int = 10_000,
    time_limit: float | None = None,
    seed: int = 0,
    progress: bool = False,
) -> SolveResult:
    """Solve an `SDP` or `LP` in float64, and prove a bound on its optimum.

    Constraints may be redundant, paired or badly scaled. Data that is consistent to the rounding of its own
    dtype counts as consistent.

    Args:
        problem: an `SDP` or an `LP`.
        tol: the relative gap and residual to reach, on the problem as it was given.
        method: "interior"; "entropic", the paper's; "maxcut", for constraints that fix the diagonal; or None to
            choose by the time and memory that each would take.
        trace_bound: replaces the problem's own.
        estimator: asks for the entropic method. Its default is exact for blocks of up to 1,500 rows, else sampled.
        max_steps: the most interior-point steps, gradients of the entropic method, or sweeps of the Max-Cut method.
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
    wishes = Wishes(tol=tol, estimator=check_estimator(estimator), seed=seed, progress=progress, log=log)
    with Budget(time_limit, checks.integer("max_steps", max_steps)) as budget:
        reduced, chosen = _prepared(given.minimized(), method, wishes)
        judge = ProgramJudge(reduced, tol, seed)
        if judge.certificate is not None:  # the reductions found a contradiction, so any point will do
            budget.forbid_steps()
        verdict, status = loop.run(chosen, reduced.program, judge, budget, log)

    bound, certificate = judge.bound, judge.certificate
    value = bound.value if status is Status.CONVERGED else bound.value - judge.doubt(bound)
    value = value if certificate is None else math.inf
    gap = judge.goal.gap_between(verdict.objective, value, verdict.answer.price)
    if status is Status.STALLED and value == -math.inf and judge.unproved is not None:
        verdict, status, gap = judge.unproved, Status.CONVERGED, judge.unproved.gap
    if status is not Status.CONVERGED:
        advice = _WITHOUT_BOUND.get(status) if value == -math.inf and given.trace_bound is None else None
        warn_short("solve", status, f"residual {verdict.feasibility:.3g} and gap", gap, tol, advice)

    answer, traces, proof = verdict.answer, reduced.rewritten.trace_range, certificate and certificate.ray
    dual = answer.dual if bound.value == -math.inf else bound.dual
    dual_objective = float(dual @ given.b) + (traces.least_product(bound.lowest) if traces.low else 0.0)
    if judge.improving_ray is not None:
        proof = as_certificate(judge.improving_ray, isinstance(problem, LP))
    solution = answer.matrix.scaled(1.0, problem.dtype)
    return SolveResult(
        objective=given.sign * verdict.objective,
        bound=given.sign * value,
        dual_objective=given.sign * dual_objective,
        gap=gap,
        feasibility=verdict.feasibility,
        status=status,
        converged=status is Status.CONVERGED,
        method=chosen.name,
        solution=solution.diagonal() if isinstance(problem, LP) else solution,
        dual=(given.sign * dual).to(problem.dtype),
        certificate=None if proof is None else proof.to(problem.dtype),
        trace=answer.trace,
        failure_probability=(certificate or bound).failure_probability,
        beta=answer.beta,
        steps=budget.steps,
        seconds=budget.elapsed,
    )


def _prepared(program: Program, method: str | None, wishes: Wishes) -> tuple[Reduced, ProgramMethod]:
    """Free variables that were kept are eliminated after all if no allowed method can take them."""
    reduced = reduce(program, may_keep_free=True)
    try:
        return reduced, choose(reduced.program, method, wishes)
    except Unfit:
        if reduced.program.free is None:
            raise
    reduced = reduce(program)
    return reduced, choose(reduced.program, method, wishes)
