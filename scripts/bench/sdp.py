"""solve against SCS through CVXPY and against CSDP, on SDPLIB and on Gset graphs."""

import re
import subprocess
import tempfile
from argparse import Namespace
from functools import partial
from pathlib import Path

import common
import scipy.sparse
import torch

import torchsdp as ts

TOL = 1e-4
PROBLEMS = (
    "mcp250-1",
    "mcp500-1",
    "maxG11",
    "maxG51",
    "maxG32",
    "theta1",
    "theta2",
    "theta3",
    "gpp100",
    "gpp124-2",
    "qap5",
)


def scs(problem: ts.SDP, limit: float) -> tuple[float, float] | None:
    """Its own clock, without CVXPY's. It gets the dual form, which has far fewer variables."""
    import cvxpy

    constraints, size = problem.program.constraints, problem.size
    owners, rows, columns = constraints.index.numpy()
    A = scipy.sparse.csr_array(
        (constraints.values.numpy(), (rows * size + columns, owners)), (size**2, len(constraints))
    )
    y = cvxpy.Variable(len(constraints))
    slack = cvxpy.reshape(A @ y, (size, size), order="C") - problem.cost.to_dense().numpy()
    dual = cvxpy.Problem(cvxpy.Minimize(problem.program.b.numpy() @ y), [slack >> 0])
    value = dual.solve(solver="SCS", eps=TOL, time_limit_secs=limit)
    return (dual.solver_stats.solve_time + dual.solver_stats.setup_time, value) if dual.status == "optimal" else None


def csdp(problem: ts.SDP, limit: float) -> tuple[float, float] | None:
    with tempfile.TemporaryDirectory() as folder:
        ts.write_sdpa(problem, Path(folder) / "problem.dat-s")
        (Path(folder) / "param.csdp").write_text(f"axtol={TOL}\natytol={TOL}\nobjtol={TOL}\n")
        try:
            seconds, run = common.timed(
                lambda: subprocess.run(
                    ["csdp", "problem.dat-s"], cwd=folder, capture_output=True, text=True, timeout=limit
                )
            )
        except subprocess.TimeoutExpired:
            return None
    found = re.search(r"Primal objective value: (\S+)", run.stdout)
    return (seconds, float(found[1])) if found else None


def compare(name: str, problem: ts.SDP, optimum: float, limit: float) -> None:
    """Quick problems get three turns each."""
    turns = []
    while len(turns) < (3 if not turns or all(run and run[0] < 3 for run in turns[0]) else 1):
        ((seconds, result),) = common.race(partial(ts.solve, problem, tol=TOL, time_limit=limit), rounds=1)
        turns.append(
            ((seconds, result.objective) if result.converged else None, scs(problem, limit), csdp(problem, limit))
        )
    best = [min(filter(None, runs), default=None) for runs in zip(*turns, strict=True)]
    common.row(
        name,
        problem.size,
        *(cell for run in best for cell in ((run[0], abs(run[1] / optimum - 1)) if run else (f"> {limit:g}", None))),
    )


def sdplib(options: Namespace) -> None:
    folder = common.data_folder("sdplib")
    ts.solve_maxcut(ts.erdos_renyi(3000, 0.002))  # loads the compiled code
    common.header("problem", "n", "ours, s", "error", "SCS, s", "error", "CSDP, s", "error")
    for name in options.only.split(",") if options.only else PROBLEMS:
        problem = ts.read_sdpa(folder / f"{name}.dat-s")
        compare(name, problem, float(common.expected(folder)[name][0]), float(options.limit or 30))


def gset(options: Namespace) -> None:
    folder = common.data_folder("gset")
    common.header("graph", "n", "ours, s", "error", "SCS, s", "error", "CSDP, s", "error")
    for name in ("G1", "G14"):
        A = ts.read_graph(folder / f"{name}.txt").adjacency.to_dense()
        units = torch.sparse_coo_tensor(torch.arange(len(A)).expand(3, -1), torch.ones(len(A)))
        problem = ts.SDP((A.sum(1).diag() - A) / 4, units, torch.ones(len(A)), maximize=True)
        compare(name, problem, float(common.expected(folder)[name][2]), float(options.limit or 30))


def hard(options: Namespace) -> None:
    folder = common.data_folder("sdplib")
    common.header("problem", "trace_bound", "status", "s", "objective", "bound", "residual", "published")
    for name, bound in (
        ("thetaG11", None),
        ("qpG11", None),
        ("control1", 100),
        ("truss1", 100),
        ("infd1", 100),
        ("infp1", 100),
    ):
        problem = ts.read_sdpa(folder / f"{name}.dat-s", trace_bound=bound, device=options.device)
        result = ts.solve(problem, time_limit=4 * float(options.limit or 30))
        common.row(
            name,
            bound,
            result.status,
            result.seconds,
            f"{result.objective:.7g}",
            f"{result.bound:.7g}",
            result.feasibility,
            common.expected(folder)[name][0],
        )


if __name__ == "__main__":
    common.main(
        __doc__,
        [sdplib, gset, hard],
        ("--limit", "seconds per solver and problem (default: 30)"),
        ("--only", "problems, separated by commas"),
    )
