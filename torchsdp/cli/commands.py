"""The commands: each reads its files, calls one solver, and describes the result."""

import dataclasses
from argparse import Namespace
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch

from .. import plot
from ..general.solve import solve
from ..graphs.edges import check_node_count
from ..io.files import blamed_on, suffix, write_atomically
from ..io.numeric_tables import read_matches, read_matrix, read_vector
from ..io.results import save_result
from ..io.sdpa import read_sdpa
from ..permsync.solve import synchronize
from ..runtime import checks
from ..runtime.status import Status
from ..transport.clouds import PointClouds, TiledPlan
from ..transport.solve import solve_transport
from .graph_commands import bisection, maxcut, maxkcut
from .output import as_json, as_text, fields_of, kind_of_proof, write_csv
from .qubo_command import qubo
from .report import Report
from .running import INTERRUPTED, NOT_CONVERGED, check_outputs, pick_device, shows_progress

_SMALLEST_LISTED_MASS = 1e-12  # of the total


def _transport(options: Namespace, common: dict[str, Any], device: torch.device) -> Report:
    if (options.cost is None) == (options.points is None):
        raise ValueError("give either a table of costs or --points X Y")
    names = options.points or [options.cost]
    tables = [read_matrix(name, options.encoding) for name in names]
    with blamed_on(", ".join(names)):
        cost: Any = PointClouds(*tables, metric=options.metric) if options.points else tables[0]
    mu, nu = (
        name and read_vector(name, size, options.encoding)
        for name, size in zip((options.mu, options.nu), cost.shape, strict=True)
    )
    with blamed_on(", ".join(filter(None, [*names, options.mu, options.nu]))):
        result = solve_transport(
            cost,
            mu,
            nu,
            beta=options.beta,
            accuracy=options.accuracy,
            tol=options.tol,
            method=options.method,
            device=device,
            **common,
        )
    summary = {
        "plan": "{} × {}".format(*cost.shape),
        "cost": result.cost,
        "lower bound": result.lower_bound,
        "beta": f"{result.beta:.4g}",
    }

    def rows() -> Iterator[Sequence[Any]]:
        plan, mass = result.plan, next((float(each.sum()) for each in (mu, nu) if each is not None), 1.0)
        for part, tile in plan.tiles() if isinstance(plan, TiledPlan) else [(slice(0, None), plan)]:
            row, column = (tile > _SMALLEST_LISTED_MASS * mass).nonzero().T
            yield from zip((row + part.start).tolist(), column.tolist(), tile[row, column].tolist(), strict=True)

    return Report(result, summary, ("row", "column", "mass"), rows, lambda: plot.plan_figure(result), fields_of(result))


def _sync(options: Namespace, common: dict[str, Any], device: torch.device) -> Report:
    images, index, scores = read_matches(options.file, options.encoding)
    ends, keypoints = index[:, [0, 2]], index[:, [1, 3]]
    sizes = np.zeros(len(images), np.int64)
    np.maximum.at(sizes, ends, keypoints + 1)
    if options.sizes:
        given = read_vector(options.sizes, None, options.encoding)
        base = 1 if images[-1] == len(given) else 0
        if (
            len(given) != len(images)
            and isinstance(images[0], int)
            and images[0] >= base
            and images[-1] < len(given) + base
        ):
            places, images = (np.array(images) - base, list(range(base, len(given) + base)))  # some have no match
            ends, sizes = places[ends], np.bincount(places, sizes, len(given))
        if len(given) != len(images) or not ((given >= sizes) & (given == given.round()) & (given < 2**31)).all():
            raise ValueError(
                f"{options.sizes}: needs {len(images)} whole numbers, each above its image's largest keypoint"
            )
        sizes = given.astype(np.int64)
    with blamed_on(options.file):
        check_node_count(size := int(sizes.sum()))
        entries = torch.from_numpy(((np.cumsum(sizes) - sizes)[ends] + keypoints).T)
        matrix = checks.sparse_coo(entries, torch.from_numpy(scores), (size, size)).coalesce()
        result = synchronize(
            matrix, sizes, relaxation=options.relaxation, beta=options.beta, seed=options.seed, device=device, **common
        )
    assert isinstance(result.confidence, torch.Tensor)
    labels, confidence = result.labels.cpu(), result.confidence.cpu()
    summary = {
        "input": f"{len(images):,} images, {size:,} keypoints, {len(scores):,} matches",
        "registry size": result.registry_size,
        "matches kept": f"{int((labels[entries[0]] == labels[entries[1]]).sum()):,}",
        "beta": f"{result.beta:.4g}",
    }
    keys = confidence.indices()[0] * size + confidence.indices()[1]
    by_row = confidence.values()[torch.searchsorted(keys, (entries[0] * size + entries[1]).contiguous())]

    def rows() -> Iterator[Sequence[Any]]:
        places = (
            (image, keypoint) for image, count in zip(images, result.sizes, strict=True) for keypoint in range(count)
        )
        return ((*place, label) for place, label in zip(places, labels.tolist(), strict=True))

    fields = fields_of(dataclasses.replace(result, confidence=by_row)) | {"images": images}
    return Report(
        result, summary, ("image", "keypoint", "label"), rows, lambda: plot.matches_figure(matrix, labels), fields
    )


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
    )


_COMMANDS = {
    "maxcut": maxcut,
    "maxkcut": maxkcut,
    "bisection": bisection,
    "qubo": qubo,
    "transport": _transport,
    "sync": _sync,
    "solve": _solve,
}


def run(options: Namespace) -> int:
    inputs = [getattr(options, name, None) for name in ("file", "cost", "mu", "nu", "sizes")] + (
        getattr(options, "points", None) or []
    )
    check_outputs(options.out, plot=options.plot, inputs=tuple(inputs))
    common = {"time_limit": options.time_limit, "progress": shows_progress()}
    report = _COMMANDS[options.command](options, common, pick_device(options.device))
    result = report.result
    seconds = sum(result.seconds.values()) if isinstance(result.seconds, dict) else result.seconds
    try:
        print(
            as_json(report.json_fields)
            if options.json
            else as_text(report.summary | {"status": result.status, "time": f"{seconds:.2f} s"})
        )
    finally:  # a closed pipe must not cost the files
        _write_files(report, options)
    is_done = result.converged or (options.command == "sync" and result.status is Status.NOISE_FLOOR)
    return 0 if is_done else INTERRUPTED if result.status is Status.INTERRUPTED else NOT_CONVERGED


def _write_files(report: Report, options: Namespace) -> None:
    if options.out and suffix(options.out) == ".csv":
        write_csv(options.out, report.header, report.rows())
    elif options.out and suffix(options.out) == ".json":
        write_atomically(options.out, (as_json(report.json_fields) + "\n").encode())
    elif options.out:
        save_result(report.result, options.out)
    if options.plot:
        plot.save(report.figure(), options.plot)
