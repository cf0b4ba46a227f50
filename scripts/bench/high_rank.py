"""CvxpySolver against SCS and Clarabel at equal true accuracy."""

import multiprocessing
import statistics
import warnings
from argparse import Namespace
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import common
import cvxpy
import field_models
import numpy as np

import torchsdp as ts
from torchsdp.conic.methods.clarabel_cost import clarabel_cost, clique_orders
from torchsdp.cvxpy import model_of
from torchsdp.runtime.memory import total_memory

TOL = 1e-4
# An answer is right if its value and its constraints are within these.
VALUE_ERROR = 2e-4
VIOLATION = 1e-3
# SCS gets the loosest of these at which its answer is right.
SCS_TOLERANCES = (1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 1e-6, 1e-7)
CLARABEL_TOLERANCES = (1e-4, 1e-6, 1e-8)
SHIFT = 0.1
LIMIT = 20.0

Builder = Callable[[int], cvxpy.Problem]


class Run(NamedTuple):
    seconds: float
    status: str
    value: float
    violation: float
    steps: int
    method: str

    def error(self, optimum: float | None) -> float | None:
        return None if optimum is None else abs(self.value / optimum - 1)

    def is_right(self, optimum: float | None) -> bool:
        if optimum is None:
            return self.status == "infeasible"
        return self.status == "optimal" and self.error(optimum) <= VALUE_ERROR and self.violation <= VIOLATION


def violation(problem: cvxpy.Problem) -> float:
    """With that of the variables that were declared semidefinite."""
    misses = [float(np.max(each.violation())) for each in problem.constraints]
    misses += [-np.linalg.eigvalsh(each.value)[0] for each in problem.variables() if each.attributes["PSD"]]
    return max([0.0, *misses])


def solved(problem: cvxpy.Problem, solver: Any, **options: Any) -> Run:
    try:
        problem.solve(solver=solver, warm_start=False, **options)
    except cvxpy.SolverError:
        return Run(np.inf, "error", np.nan, np.nan, 0, "")
    stats = problem.solver_stats
    has_point = problem.status in cvxpy.settings.SOLUTION_PRESENT
    return Run(
        seconds=stats.solve_time + (stats.setup_time or 0),
        status=problem.status,
        value=float(problem.value),
        violation=violation(problem) if has_point else np.nan,
        steps=stats.num_iters,
        method=getattr(stats.extra_stats, "method", ""),
    )


def best_of(run: Callable[[], Run]) -> Run:
    """A quick run is repeated."""
    first = run()
    return min([first, *(run() for _ in range(2 if first.seconds < 3 else 0))])


def by_scs(problem: cvxpy.Problem, optimum: float | None, limit: float) -> Run | None:
    for eps in SCS_TOLERANCES:
        run = solved(problem, "SCS", eps=eps, time_limit_secs=limit)
        if run.is_right(optimum):
            return run if run.seconds > 3 else min(run, solved(problem, "SCS", eps=eps))
        if run.seconds >= limit:
            break
    return None


def _serve_clarabel(build: Builder, size: int, optimum: float | None, pipe: Connection) -> None:
    warnings.simplefilter("ignore")
    problem = build(size)
    problem.get_problem_data("CLARABEL")
    for tol in CLARABEL_TOLERANCES:
        pipe.send("started")
        options = {"tol_gap_rel": tol, "tol_feas": tol, "tol_gap_abs": tol / 100}
        run = solved(problem, "CLARABEL", **options)
        if run.is_right(optimum):
            pipe.send(run)
            return
    pipe.send(None)


def by_clarabel(build: Builder, size: int, optimum: float | None, limit: float) -> Run | None:
    """In a process of its own, since it can neither be stopped within a step nor survive a lack of memory."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve_clarabel, args=(build, size, optimum, theirs), daemon=True)
    process.start()
    theirs.close()
    try:
        message = ours.recv()
        while message == "started":
            message = ours.recv() if ours.poll(limit + 1) else None
    except EOFError:
        message = None
    process.kill()
    return message


def fits_clarabel(problem: cvxpy.Problem) -> bool:
    model = model_of(problem.get_problem_data(ts.CvxpySolver())[0]).model
    return clarabel_cost(model, clique_orders(model)).memory < total_memory() / 2


def ours(problem: cvxpy.Problem, options: Namespace) -> Run:
    solver = ts.CvxpySolver(tol=TOL, device=options.device)
    return best_of(lambda: solved(problem, solver))


def is_chosen(build: Builder, options: Namespace) -> bool:
    return any(word in build.__name__ for word in (options.only or "").split(","))


def fields(options: Namespace) -> None:
    """Clarabel is stopped once it is slower than SCS, since only the better of the two counts."""
    limit = float(options.limit or LIMIT)
    common.header("model", "size", "method", "error", "violation", "ours, s", "SCS, s", "Clarabel, s", "ratio")
    ratios = {}
    for build, (size, optimum) in field_models.KNOWN.items():
        if not is_chosen(build, options):
            continue
        problem = build(size)
        own = ours(problem, options)
        scs = by_scs(problem, optimum, limit)
        clarabel = None
        if fits_clarabel(problem):
            clarabel = by_clarabel(build, size, optimum, min(limit, scs.seconds if scs else limit))
        peers = [each and each.seconds for each in (scs, clarabel)]
        best = min(filter(None, peers), default=None)
        ratio = best and (best + SHIFT) / (own.seconds + SHIFT)
        if ratio:
            ratios[build] = ratio, own.method
        accuracy = (own.error(optimum), own.violation) if optimum else (own.status, None)
        name = build.__name__.replace("_", " ") + ("" if own.is_right(optimum) else " (WRONG)")
        common.row(name, size, own.method, *accuracy, own.seconds, *peers, ratio)
    for what, borrowed in (("all", ()), ("without Clarabel's work", ("clarabel",))):
        chosen = [ratio for ratio, method in ratios.values() if method not in borrowed]
        if chosen:
            mean = statistics.geometric_mean(chosen)
            print(f"\n{what}, {len(chosen)} models: geometric mean {mean:.2f}, worst {min(chosen):.2f}")


def nonnegative(options: Namespace) -> None:
    """Errors are against our value at 3e-5, which its proved bound confirms."""
    limit = float(options.limit or 120)
    common.header("model", "rows", "steps", "error", "violation", "ours, s", "SCS's steps", "SCS, s", "ratio")
    for build in (field_models.kmeans, field_models.theta_plus, field_models.communities):
        for size in (200, 500) if is_chosen(build, options) else ():
            problem = build(size)
            optimum = solved(problem, ts.CvxpySolver(tol=3e-5)).value
            finer = problem.solver_stats.extra_stats
            assert abs(finer.bound / finer.objective - 1) < VALUE_ERROR / 2
            own = ours(problem, options)
            scs = by_scs(problem, optimum, limit)
            theirs = (
                (None, f"> {limit:g}", None) if scs is None else (scs.steps, scs.seconds, scs.seconds / own.seconds)
            )
            name = build.__name__.replace("_", " ")
            common.row(name, size, own.steps, own.error(optimum), own.violation, own.seconds, *theirs)


if __name__ == "__main__":
    common.main(
        __doc__,
        [fields, nonnegative],
        ("--limit", "seconds for each run of a peer"),
        ("--only", "words of the models' names, separated by commas"),
    )
