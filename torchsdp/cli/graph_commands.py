"""The commands that partition a graph file."""

from argparse import Namespace
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import plot
from ..graphs.edges import Graph
from ..io.graphs.read import read_graph
from ..maxcut.result import MaxCutResult
from ..maxcut.solve import solve_maxcut
from ..partition.solve import solve_bisection, solve_max_k_cut
from .exact import exact_arguments
from .output import fields_of, kind_of_proof, optimality_lines
from .report import Report


def maxcut(options: Namespace, common: dict[str, Any], device: torch.device) -> Report:
    graph = _read(options)
    with exact_arguments(options) as exact:
        result = solve_maxcut(graph, **_settings(options, device), **exact, **common)
    return _report(options, graph, result, ("side", result.partition), ("upper bound", result.upper_bound))


def maxkcut(options: Namespace, common: dict[str, Any], device: torch.device) -> Report:
    result = solve_max_k_cut(graph := _read(options), k=options.k, **_settings(options, device), **common)
    return _report(options, graph, result, ("part", result.labels), ("upper bound", result.upper_bound))


def bisection(options: Namespace, common: dict[str, Any], device: torch.device) -> Report:
    result = solve_bisection(graph := _read(options), **_settings(options, device), **common)
    return _report(options, graph, result, ("side", result.partition), ("lower bound", result.lower_bound))


def _read(options: Namespace) -> Graph:
    weight = False if options.unweighted else options.weight or True
    return read_graph(
        options.file,
        format=options.format,
        weight=weight,
        header=options.header,
        columns=options.columns,
        encoding=options.encoding,
    )


def _settings(options: Namespace, device: torch.device) -> dict[str, Any]:
    return {"tol": options.tol, "seed": options.seed, "search_sweeps": options.search_sweeps, "device": device}


def _report(
    options: Namespace, graph: Graph, result: Any, labels: tuple[str, Tensor], bound: tuple[str, float]
) -> Report:
    summary = {
        "graph": f"{graph.num_nodes:,} nodes, {graph.num_edges:,} edges, total weight {graph.total_weight:.10g}",
        "cut": result.cut,
        **(optimality_lines(result) if isinstance(result, MaxCutResult) else {}),
        "relaxation value": result.relaxation_value,
        bound[0]: f"{bound[1]:.10g} ({kind_of_proof(result.failure_probability)})",
        "gap": result.gap,
    }
    fields = {name: value for name, value in fields_of(result).items() if name != "factor"}

    def rows() -> Iterable[Sequence[Any]]:
        return zip(result.nodes, labels[1].int().tolist(), strict=True)

    return Report(
        result,
        summary,
        ("node", labels[0]),
        rows,
        lambda: plot.cut_figure(graph, result, labels, bound),
        fields,
        {options.file: graph.read_as},
    )
