"""CvxpySolver against SCS and Clarabel on the same CVXPY models, and a large complex problem."""

from argparse import Namespace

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


def small(options: Namespace) -> None:
    """Both at their defaults, the best of three."""
    common.header("model", "status", "difference", "ours, s", "Clarabel, s", "ratio")
    for build in models.SMALL:
        runs = {}
        for name, solver in (("ours", ts.CvxpySolver(device=options.device)), ("theirs", "CLARABEL")) * 3:
            value = (problem := build(np.random.default_rng(0), 30)).solve(solver=solver)
            runs[name] = min(runs.get(name, (np.inf,)), (solver_seconds(problem), value, problem.status))
        (seconds, value, status), theirs = runs["ours"], runs["theirs"]
        common.row(
            build.__name__.replace("_", " "),
            status,
            abs(value / theirs[1] - 1),
            seconds,
            theirs[0],
            theirs[0] / seconds,
        )


def phases(_: Namespace) -> None:
    ts.solve(instances.phases(3000, 0.5))
    common.header("nodes", "noise, radians", "method", "status", "gap", "s")
    for noise in (0.3, 1.0):
        result = ts.solve(instances.phases(10_000, noise))
        common.row(10_000, noise, result.method, result.status, result.gap, result.seconds)


if __name__ == "__main__":
    common.main(__doc__, [large, small, phases], ("--limit", "seconds for SCS (default: 600)"))
