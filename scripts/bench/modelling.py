"""CvxpySolver against SCS and Clarabel on the same CVXPY models, and a large complex problem."""

from argparse import Namespace
from collections.abc import Callable

import common
import cvxpy
import instances
import models
import numpy as np

import torchsdp as ts

TOL = 1e-4


def solver_seconds(problem: cvxpy.Problem) -> float:
    return problem.solver_stats.solve_time + (problem.solver_stats.setup_time or 0)


def large(options: Namespace) -> None:
    """Solver times, ours with its translation. Both styles give SCS the same data, so it runs once."""
    limit, folder = float(options.limit or 600), common.data_folder("gset")
    common.header(
        "model", "style", "method", "status", "ours, s", "CVXPY's own, s", "SCS, s", "its status", "its error", "ratio"
    )
    for name, build in (("G1", models.max_cut), ("G14", models.theta)):
        adjacency, theirs = ts.read_graph(folder / f"{name}.txt").adjacency.to_dense().numpy(), None
        build(adjacency, "PSD").solve(solver=ts.CvxpySolver(tol=TOL))  # loads compiled code
        for style in ("PSD", "symmetric"):
            value = (problem := build(adjacency, style)).solve(solver=ts.CvxpySolver(tol=TOL, device=options.device))
            ours = (
                problem.solver_stats.extra_stats.method,
                problem.status,
                solver_seconds(problem),
                problem.compilation_time,
            )
            if theirs is None:
                found = problem.solve(solver="SCS", eps=TOL, time_limit_secs=limit)
                theirs = solver_seconds(problem), problem.status, abs(found / value - 1)
            common.row(f"{build.__name__} of {name}", style, *ours, *theirs, theirs[0] / ours[2])


def _beside_clarabel(cases: list[tuple[Callable[..., cvxpy.Problem], int]], options: Namespace, turns: int) -> None:
    """Both at their defaults, taking turns. Our time includes reading, scaling and judging."""
    common.header("model", "size", "method", "status", "difference", "ours, ms", "Clarabel, ms", "ours over Clarabel")
    for build, size in cases:
        ours, theirs = (build(np.random.default_rng(0), size) for _ in range(2))
        solver, seconds = ts.CvxpySolver(device=options.device), []
        for _ in range(turns):
            ours.solve(solver=solver, warm_start=False)
            theirs.solve(solver="CLARABEL", warm_start=False)
            seconds.append((solver_seconds(ours), solver_seconds(theirs)))
        own, other = 1000 * np.min(seconds, axis=0)
        found = ours.solver_stats.extra_stats.method, ours.status, abs(ours.value / theirs.value - 1)
        common.row(build.__name__.replace("_", " "), size, *found, own, other, own / other)


def small(options: Namespace) -> None:
    _beside_clarabel([(build, 30) for build in models.SMALL], options, turns=3)


def overhead(options: Namespace) -> None:
    _beside_clarabel(models.WITHOUT_LARGE_BLOCKS, options, turns=7)


def phases(_: Namespace) -> None:
    ts.solve(instances.phases(3000, 0.5))
    common.header("nodes", "noise, radians", "method", "status", "gap", "s")
    for noise in (0.3, 1.0):
        result = ts.solve(instances.phases(10_000, noise))
        common.row(10_000, noise, result.method, result.status, result.gap, result.seconds)


if __name__ == "__main__":
    common.main(__doc__, [large, small, overhead, phases], ("--limit", "seconds for SCS (default: 600)"))
