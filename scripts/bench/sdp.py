"""solve against CSDP, and against Clarabel and SCS through CVXPY, on SDPLIB."""

import math
import multiprocessing
import re
import statistics
import subprocess
import tempfile
from argparse import Namespace
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path

import common
import scipy.sparse

import torchsdp as ts

TOL, SHIFT = 1e-6, 0.1
QUICK = 3.0  # seconds; quicker runs get three turns
GRACE = 3.0  # seconds for CVXPY's own work, beyond a peer's limit
LARGEST_FOR_OTHERS = 200  # rows of a block; Clarabel factors a dense matrix of their square's size
Run = tuple[float, float] | None  # seconds and objective, if it finished


def csdp(path: Path, limit: float) -> Run:
    """The whole process. A run that ends with what it calls partial success counts too."""
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "param.csdp").write_text(f"axtol={TOL}\natytol={TOL}\nobjtol={TOL}\n")
        try:
            seconds, run = common.timed(
                partial(subprocess.run, ["csdp", path], cwd=folder, capture_output=True, text=True, timeout=limit)
            )
        except subprocess.TimeoutExpired:
            return None
    found = re.search(r"Primal objective value: (\S+)", run.stdout)
    return seconds, float(found[1]) if found else math.nan


def _through_cvxpy(path: Path, solver: str, limit: float, pipe: Connection) -> None:
    """The dual form, which has far fewer variables, with the file's blocks."""
    import cvxpy

    program = ts.read_sdpa(path).program
    (owners, rows, columns), values = program.constraints.index.numpy(), program.constraints.values.numpy()
    cost = scipy.sparse.csr_array((program.cost.values.numpy(), program.cost.index.numpy()), (program.size,) * 2)
    y, cones, start = cvxpy.Variable(len(program.b)), [], 0
    for declared in program.block_sizes:
        size = abs(declared)
        own, block = (rows >= start) & (rows < start + size), cost[start : start + size, start : start + size]
        places = rows[own] - start if declared < 0 else (rows[own] - start) * size + columns[own] - start
        A = scipy.sparse.csr_array((values[own], (places, owners[own])), (size if declared < 0 else size**2, y.size))
        cones.append(A @ y >= block.diagonal() if declared < 0 else (A @ y).reshape((size, size), "C") >> block)
        start += size
    options = {"eps": TOL, "time_limit_secs": limit, "max_iters": 10**9}
    if solver == "CLARABEL":
        options = {"tol_gap_abs": TOL, "tol_gap_rel": TOL, "tol_feas": TOL, "time_limit": limit}
    problem = cvxpy.Problem(cvxpy.Minimize(program.b.numpy() @ y), cones)
    try:
        value = problem.solve(solver=solver, **options)
    except cvxpy.SolverError:
        return pipe.send(None)
    seconds = problem.solver_stats.solve_time + (problem.solver_stats.setup_time or 0)
    return pipe.send((seconds, value) if problem.status != "user_limit" and seconds < limit else None)


def peer(path: Path, solver: str, limit: float) -> Run:
    """By its own clock, in a process that can be stopped in the middle of a step."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["cvxpy", "torchsdp.io.problems.sdpa"])
    ours, theirs = context.Pipe()
    process = context.Process(target=_through_cvxpy, args=(path, solver, limit, theirs))
    process.start()
    run = ours.recv() if ours.poll(limit + GRACE) else None
    process.kill()
    return run


def chosen(options: Namespace) -> list[tuple[Path, float]]:
    """Each file with its published optimum, which is NaN if it has none."""
    folder = common.data_folder("sdplib")
    expected = common.expected(folder)
    names = options.only.split(",") if options.only else sorted(expected)
    return [
        (folder / f"{name}.dat-s", math.nan if name.startswith("inf") else float(expected[name][0])) for name in names
    ]


def sdplib(options: Namespace) -> None:
    """Our time includes reading the file and the proof."""
    limit, ratios = float(options.limit or 600), {}

    def ours(path: Path) -> ts.SolveResult:
        return ts.solve(ts.read_sdpa(path, device=options.device), tol=TOL, time_limit=limit)

    ts.solve_maxcut(ts.erdos_renyi(3000, 0.002), tol=TOL)  # these two load the compiled code
    ours(common.data_folder("sdplib") / "truss5.dat-s")
    common.header("problem", "n", "m", "status", "steps", "error", "gap", "ours, s", "CSDP, s", "its error", "ratio")
    for path, optimum in chosen(options):
        is_maxcut, turns = path.name.startswith(("mcp", "max")), []
        while not turns or (len(turns) < 3 and turns[0][0][0] < QUICK and turns[0][1] and turns[0][1][0] < QUICK):
            turns.append((common.race(partial(ours, path), rounds=1)[0], csdp(path, 2 * QUICK if is_maxcut else limit)))
        seconds, result = min((turn[0] for turn in turns), key=lambda run: run[0])
        theirs = min(filter(None, (turn[1] for turn in turns)), default=None)
        cells = [f"> {2 * QUICK if is_maxcut else limit:g}", None, None]
        if theirs is not None:
            cells = [theirs[0], error(theirs[1], optimum), theirs[0] / seconds]
            ratios |= {} if is_maxcut else {path.stem: (seconds, theirs[0])}
        sizes, gap = (result.solution.size, len(result.dual)), result.gap if result.gap < math.inf else None
        common.row(
            path.stem, *sizes, result.status, result.steps, error(result.objective, optimum), gap, seconds, *cells
        )
    mean = statistics.geometric_mean((theirs + SHIFT) / (own + SHIFT) for own, theirs in ratios.values())
    slow = {name: theirs / own for name, (own, theirs) in ratios.items() if theirs > 1}
    print(f"\nOn {len(ratios)} problems not of the Max-Cut kind, CSDP's shifted time over ours: {mean:.2f}.")
    print(f"The least ratio where CSDP takes over a second: {min(slow.values(), default=math.nan):.2f}.")


def error(value: float, optimum: float) -> float | None:
    return None if math.isnan(optimum + value) else abs(value / optimum - 1)


def others(options: Namespace) -> None:
    limit = float(options.limit or 5)
    ts.solve(ts.read_sdpa(common.data_folder("sdplib") / "truss5.dat-s"))
    common.header("problem", "ours, s", "Clarabel, s", "error", "SCS, s", "error")
    for path, optimum in chosen(options):
        problem = ts.read_sdpa(path, device=options.device)
        if not path.name.startswith(("mcp", "max")) and max(problem.program.block_sizes) <= LARGEST_FOR_OTHERS:
            seconds = common.race(partial(ts.solve, problem, tol=TOL), rounds=1)[0][0]
            runs = [peer(path, solver, limit) for solver in ("CLARABEL", "SCS")]
            cells = ((run[0], error(run[1], optimum)) if run else ("none", None) for run in runs)
            common.row(path.stem, seconds, *(cell for pair in cells for cell in pair))


if __name__ == "__main__":
    common.main(
        __doc__,
        [sdplib, others],
        ("--limit", "seconds per solver and problem (default: 600 for sdplib, and 5 for others)"),
        ("--only", "problems, separated by commas"),
    )
