"""Large sparse SDPs: solve against LoRADS and SDPLR, and the one-call solvers that rest on it."""

import math
import os
import re
import statistics
import subprocess
import tempfile
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import common
import instances
import numpy as np
import torch

import torchsdp as ts

TOL = 1e-4
HAMMING = {(7, (5, 6)): 128 / 3, (8, (3, 4)): 25.6, (9, (8,)): 224.0, (9, (5, 6)): 256 / 3, (10, (2,)): 102.4}
BEST_3_CUTS = {"G1": 15165, "G22": 17169, "G55": 12437, "G70": 9999, "G81": 16510}  # Ma and Hao, and later records
Run = tuple[float, float, float] | None  # seconds, objective and infeasibility, if it finished


def gset(name: str) -> ts.Graph:
    return ts.read_graph(common.data_folder("gset") / f"{name}.txt")


def sdplib(name: str) -> ts.SDP:
    return ts.read_sdpa(common.data_folder("sdplib") / f"{name}.dat-s")


PROBLEMS: dict[str, tuple[Callable[[], ts.SDP], float]] = {
    "rotations-2k": (partial(instances.rotations, 2000), TOL),
    "rotations-20k": (partial(instances.rotations, 20_000), TOL),
    "completion-2k": (partial(instances.completion, 2000), TOL),
    "completion-20k": (partial(instances.completion, 20_000), TOL),
    "theta-G14": (lambda: ts.lovasz_theta(gset("G14")), TOL),
    "arrow-G14": (lambda: instances.arrow_theta(gset("G14")), TOL),
    "theta-G55": (lambda: ts.lovasz_theta(gset("G55")), 1e-3),
    "arrow-G55": (lambda: instances.arrow_theta(gset("G55")), 1e-3),
    "bisection-G55": (lambda: ts.min_bisection(gset("G55")), TOL),
    "qpG51": (partial(sdplib, "qpG51"), TOL),
    "gpp500-1": (partial(sdplib, "gpp500-1"), TOL),
    "thetaG51": (partial(sdplib, "thetaG51"), 1e-3),
}


def warm_up() -> None:
    for problem in (instances.rotations(1000), ts.min_bisection(ts.erdos_renyi(3000, 0.001))):
        for tol in (1e-3, 1e-6):
            ts.solve(problem, method="low_rank", tol=tol, time_limit=1)


def _output(command: list[str | Path], limit: float, threads: int) -> tuple[float, str]:
    settings = os.environ | {"OPENBLAS_NUM_THREADS": str(threads), "OMP_NUM_THREADS": str(threads)}
    try:
        seconds, run = common.timed(
            partial(subprocess.run, command, capture_output=True, text=True, timeout=limit, env=settings)
        )
    except subprocess.TimeoutExpired:
        return limit, ""
    return seconds, run.stdout


def lorads(program: str, path: Path, rank: float, tol: float, threads: int, limit: float) -> Run:
    """By its own clock, which leaves out reading the file."""
    text = _output([program, path, "--timesLogRank", str(rank), "--phase2Tol", str(tol)], limit, threads)[1]
    labels = "\nall_time", r"1\.Primal Objective: *", r"1\.Constraint Violation\(1\) *"
    found = [re.findall(rf"{label}: *(\S+)", text) for label in labels]
    return (float(found[0][-1]), float(found[1][-1]), float(found[2][-1])) if all(found) else None


def sdplr(program: str, path: Path, tol: float, threads: int, limit: float) -> Run:
    """The whole process, since its own clock counts seconds."""
    settings = path.with_suffix(".params")
    values = [1, tol, 0.1, 2.0, 0, 3600, 1, 10, 0.75, 4, 2.2e-16, 1e-3, -1, 1]  # its defaults, but for the tolerance
    settings.write_text("".join(f"{name} : {value}\n" for name, value in zip(SDPLR_NAMES, values, strict=True)))
    seconds, text = _output([program, path, settings], limit, threads)
    rows = re.findall(r"^ *\d+ +\d+ +(\S+e\S+) +(\S+e\S+) +\d+$", text, re.MULTILINE)
    return (seconds, float(rows[-1][0]), float(rows[-1][1])) if rows else None


SDPLR_NAMES = (
    "Input type", "Feasibility tolerance", "Centrality tolerance", "Penalty factor increase", "Rank reduction",
    "Time limit", "Print level", "Dimension threshold for dense matrices", "Density threshold for dense matrices",
    "Number of LBFGS vectors", "Rank tolerance", "Duality gap tolerance", "Check dual bound", "Dual bound type",
)  # fmt: skip


def best_time(
    families: Iterator[Callable[..., Run]], is_right: Callable[[Run], bool], tol: float, limit: float
) -> float:
    """Each family of settings is tightened until it is right. The quickest is then tried on both cores."""
    best, chosen = math.inf, None
    for family in families:
        for own_tol in (tol * 10.0**power for power in range(2, -5, -1)):
            if (run := family(own_tol, 1, min(limit, 1.5 * best + 2))) is None:
                break
            if is_right(run):
                best, chosen = (run[0], partial(family, own_tol)) if run[0] < best else (best, chosen)
                break
    again = [chosen(threads, 1.5 * best + 2) for threads in (torch.get_num_threads(), 1)] if chosen else []
    return min([best, *(run[0] for run in again if run and is_right(run))])


def is_right(optimum: float, b: torch.Tensor, norm: float, tol: float, run: Run) -> bool:
    """The residual is to be within `tol` of ‖b‖₂, as ours is. A peer divides it by 1 plus another `norm` of b."""
    if run is None:
        return False
    residual = run[2] * float((1 + b.norm(norm)) / b.norm())
    return max(abs(abs(run[1] / optimum) - 1), residual) <= tol  # both peers negate the objective


def peers(options: Namespace) -> None:
    """Ours starts from a fresh problem each time, and includes the proof."""
    limit, ratios = float(options.limit or 30), []
    warm_up()
    common.header("problem", "n", "m", "tol", "method", "status", "ours, s", "LoRADS, s", "SDPLR, s", "ratio")
    for name in options.only.split(",") if options.only else PROBLEMS:
        build, tol = PROBLEMS[name]
        runs = [common.timed(partial(ts.solve, problem := build(), tol=tol))]
        runs += [common.timed(partial(ts.solve, build(), tol=tol)) for _ in range(2 * (runs[0][0] < 5))]
        (seconds, result), theirs = min(runs, key=lambda run: run[0]), [None, None]
        program = problem.program
        is_dense = problem.size > 2000 and len(program.cost.rank_ones.weights) + len(program.constraints.owners)
        if (options.lorads or options.sdplr) and not is_dense:  # a file would hold every entry of the rank-one term
            with tempfile.TemporaryDirectory() as folder:
                ts.write_sdpa(problem, path := Path(folder) / "problem.dat-s")
                b = ts.read_sdpa(path).program.b
                if options.lorads:
                    families = (partial(lorads, options.lorads, path, rank) for rank in (0.5, 1, 2))
                    theirs[0] = best_time(families, partial(is_right, result.objective, b, 1, tol), tol, limit)
                if options.sdplr:
                    check = partial(is_right, result.objective, b, math.inf, tol)
                    theirs[1] = best_time(iter([partial(sdplr, options.sdplr, path)]), check, tol, limit)
        ratio = min(filter(None, theirs), default=math.inf) / seconds
        ratios += [ratio] if ratio < math.inf else []
        cells = ["none" if each == math.inf else each for each in theirs]
        sizes = problem.size, len(result.dual)
        common.row(
            name, *sizes, tol, result.method, result.status, seconds, *cells, ratio if ratio < math.inf else None
        )
    if ratios:
        print(f"\nThe geometric mean of {len(ratios)} ratios: {statistics.geometric_mean(ratios):.2f}.")


def entropic(options: Namespace) -> None:
    """What the paper's method buys, alone and as the start of the low-rank one."""
    limit = float(options.limit or 15)
    graphs = {
        f"Hamming {length} at {', '.join(map(str, at))}": (instances.hamming(length, at), value)
        for (length, at), value in HAMMING.items()
    }
    graphs |= {name: (gset(name), None) for name in ("G1", "G14", "G55")}
    warm_up()

    def cell(result: ts.SolveResult, earlier: float = 0.0) -> float | str:
        return earlier + result.seconds if result.converged else f"gap {result.gap:.0e}"

    common.header(
        "θ of", "tol", "chosen", "s", "error", "rank", "low-rank, s", "entropic, s", "its start, s", "then low-rank, s"
    )
    for name, (graph, value) in graphs.items():
        solve = partial(ts.solve, ts.lovasz_theta(graph, device=options.device), tol=1e-3 if name == "G55" else TOL)
        chosen, alone, own = (solve(method=method, time_limit=limit) for method in (None, "low_rank", "entropic"))
        start = solve(estimator=ts.Sampled(48), tol=0.1, max_steps=30)
        warm = solve(method="low_rank", init=start, time_limit=limit)
        weights = torch.linalg.svdvals(alone.solution.factor).square()
        error, rank = value and abs(chosen.objective / value - 1), int((weights > 1e-3 * weights.mean()).sum())
        common.row(
            name,
            solve.keywords["tol"],
            chosen.method,
            cell(chosen),
            error,
            rank,
            cell(alone),
            cell(own),
            start.seconds,
            cell(warm),
        )


def _rotations_alone(nodes: int, is_one_call: bool) -> tuple[float, str]:
    ts.synchronize_rotations(*instances.measurements(3000))
    calls = (
        partial(ts.synchronize_rotations, *instances.measurements(nodes))
        if is_one_call
        else partial(ts.solve, instances.rotations(nodes))
        for _ in range(3 if nodes < 10**5 else 1)
    )
    return min((result.seconds, str(result.status)) for result in (call() for call in calls))


def size(_: Namespace) -> None:
    common.header("call", "20,000 nodes, s", "200,000, s", "status", "ratio", "peak, GB")
    for name, is_one_call in (("solve", False), ("synchronize_rotations", True)):
        (small, _), (large, peak) = (
            common.isolated(_rotations_alone, nodes, is_one_call) for nodes in (20_000, 200_000)
        )
        common.row(name, small[0], *large, large[0] / small[0], peak)


def poses(options: Namespace) -> None:
    folder = common.data_folder("g2o")
    ts.synchronize_rotations(*ts.read_g2o(folder / "CSAIL.g2o"))
    common.header("graph", "d", "poses", "status", "s", "error of the cost", "cost − bound, relative", "a row")
    for name, (dimension, count, _, cost) in common.expected(folder).items():
        result = ts.synchronize_rotations(*ts.read_g2o(folder / f"{name}.g2o"), device=options.device)
        miss, error = result.cost - result.lower_bound, abs(result.cost / float(cost) - 1)
        common.row(
            name,
            dimension,
            int(count),
            result.status,
            result.seconds,
            error,
            miss / result.cost,
            miss / int(dimension) / int(count),
        )


def three_cuts(options: Namespace) -> None:
    ts.solve_max_k_cut(gset("G14"))
    common.header("graph", "status", "s", "cut", "of the best known", "upper bound")
    for name, best in BEST_3_CUTS.items():
        result = ts.solve_max_k_cut(gset(name), k=3, device=options.device)
        common.row(name, result.status, result.seconds, result.cut, f"{result.cut / best:.2%}", result.upper_bound)


def bisections(options: Namespace) -> None:
    """Without the weights, since METIS takes no negative one. It gets ten tries, and its least imbalance."""
    import pymetis

    ts.solve_bisection(gset("G14"))
    common.header(
        "graph", "status", "s", "cut", "lower bound", "METIS's cut", "its imbalance", "its s", "ratio of cuts"
    )
    ratios = []
    for name in common.expected(common.data_folder("gset")):
        adjacency = gset(name).adjacency
        (rows, columns), nodes = adjacency.indices().numpy(), len(adjacency)
        graph = pymetis.CSRAdjacency(np.searchsorted(rows, np.arange(nodes + 1)), columns)
        settings = pymetis.Options(ncuts=10, ufactor=1)
        seconds, (cut, sides) = common.timed(partial(pymetis.part_graph, 2, graph, recursive=True, options=settings))
        result = ts.solve_bisection(adjacency.indices(), num_nodes=nodes, device=options.device)
        ratios.append(result.cut / cut)
        ours = result.status, result.seconds, int(result.cut), result.lower_bound
        common.row(name, *ours, cut, abs(2 * sum(sides) - nodes), seconds, ratios[-1])
    print(f"\nThe mean ratio: {statistics.fmean(ratios):.3f}.")


def building(_: Namespace) -> None:
    """A million constraints."""
    problem = instances.completion(25_000)
    constraints, b = problem.program.constraints, problem.program.b
    A = torch.sparse_coo_tensor(constraints.index, constraints.values, (len(b), problem.size, problem.size))
    with tempfile.TemporaryDirectory() as folder:
        ts.write_sdpa(problem, path := Path(folder) / "problem.dat-s")
        jobs = partial(ts.SDP, problem.cost, A, b), partial(ts.read_sdpa, path), partial(np.loadtxt, path, skiprows=4)
        common.header("constraints", "file, MB", "from a tensor, s", "read_sdpa, s", "numpy.loadtxt of its entries, s")
        common.row(len(b), path.stat().st_size / 1e6, *(seconds for seconds, _ in common.race(*jobs)))


if __name__ == "__main__":
    common.main(
        __doc__,
        [peers, entropic, size, poses, three_cuts, bisections, building],
        ("--lorads", "the LoRADS program"),
        ("--sdplr", "the SDPLR program"),
        ("--limit", "seconds for each run of a peer, or of a method in `entropic` (default: 30 and 15)"),
        ("--only", "problems of `peers`, separated by commas"),
    )
