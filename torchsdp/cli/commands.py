"""The commands: each reads its files, calls one solver, and describes the result."""

from argparse import Namespace
from typing import Any

import torch

from .. import plot
from ..general.solve import solve
from ..io.files import blamed_on, suffix
from ..io.problems.sdpa import read_sdpa
from ..io.stored.results import save_result
from ..io.writing import write_atomically
from ..runtime.status import Status
from .entropy_command import entropy
from .graph_commands import bisection, maxcut, maxkcut
from .output import fields_of, kind_of_proof, write_csv
from .qubo_command import qubo
from .report import Report
from .rotations_command import rotations
from .running import INTERRUPTED, NOT_CONVERGED, check_outputs, is_first_rank, pick_device, shows_progress
from .sync_command import sync
from .transport_command import transport


def _solve(options: Namespace, common: dict[str, Any], device: torch.device) -> Report:
    problem = read_sdpa(options.file, trace_bound=options.trace_bound, encoding=options.encoding, device=device)
    common = common if options.progress is None else common | {"progress": options.progress}
    with blamed_on(options.file):
        result = solve(problem, tol=options.tol, method=options.method, seed=options.seed, **common)
    summary = {
        "problem": f"maximize over {problem.size:,} rows with {len(result.dual):,} constraints ({result.method} route)",
        "objective": result.objective,
        "bound": f"{result.bound:.10g} ({kind_of_proof(result.failure_probability)})",
        "dual objective": result.dual_objective,
        "gap": result.gap,
        "feasibility": result.feasibility,
    }
    return Report(
        result,
        summary,
        ("constraint", "dual"),
        lambda: enumerate(result.dual.tolist(), 1),
        lambda: plot.solution_figure(result),
        fields_of(result),
        {options.file: "SDPA's sparse form"},
    )


_COMMANDS = {
    "maxcut": maxcut,
    "maxkcut": maxkcut,
    "bisection": bisection,
    "qubo": qubo,
    "transport": transport,
    "sync": sync,
    "rotations": rotations,
    "entropy": entropy,
    "solve": _solve,
}


def run(options: Namespace) -> int:
    inputs = [getattr(options, name, None) for name in ("file", "cost", "mu", "nu", "sizes")] + (
        getattr(options, "points", None) or []
    )
    check_outputs(options.out, getattr(options, "checkpoint", None), plot=options.plot, inputs=tuple(inputs))
    common = {"time_limit": options.time_limit, "progress": shows_progress()}
    report = _COMMANDS[options.command](options, common, pick_device(options.device))
    result = report.result
    # Under torchrun, the ranks of an exact run all have the same result.
    if is_first_rank() or not getattr(options, "exact", False):
        _give(report, options)
    is_done = result.converged or (options.command == "sync" and result.status is Status.NOISE_FLOOR)
    return 0 if is_done else INTERRUPTED if result.status is Status.INTERRUPTED else NOT_CONVERGED


def _give(report: Report, options: Namespace) -> None:
    result = report.result
    seconds = sum(result.seconds.values()) if isinstance(result.seconds, dict) else result.seconds
    try:
        print(
            report.as_json() if options.json else report.as_text({"status": result.status, "time": f"{seconds:.2f} s"})
        )
    finally:
        # A closed pipe must not cost the files.
        _write_files(report, options)


def _write_files(report: Report, options: Namespace) -> None:
    if options.out and suffix(options.out) == ".csv":
        write_csv(options.out, report.header, report.rows())
    elif options.out and suffix(options.out) == ".json":
        write_atomically(options.out, (report.as_json() + "\n").encode())
    elif options.out:
        save_result(report.result, options.out)
    if options.plot:
        plot.save(report.figure(), options.plot)
