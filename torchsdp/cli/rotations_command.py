"""The command that synchronizes the rotations of a pose graph."""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from typing import Any

import torch

from .. import plot
from ..io.problems.g2o import read_g2o
from ..rotations.solve import synchronize_rotations
from .output import fields_of, kind_of_proof
from .report import Report


def rotations(options: Namespace, common: dict[str, Any], device: torch.device) -> Report:
    graph = read_g2o(options.file, encoding=options.encoding)
    settings: dict[str, Any] = {
        "num_nodes": len(graph.nodes),
        "tol": options.tol,
        "seed": options.seed,
        "device": device,
    }
    result = synchronize_rotations(graph.edge_index, graph.relative, **settings, **common)
    edge_count, dimension, _ = graph.relative.shape
    summary = {
        "graph": f"{len(graph.nodes):,} poses, {edge_count:,} edges",
        "cost": result.cost,
        "lower bound": f"{result.lower_bound:.10g} ({kind_of_proof(result.failure_probability)})",
        "gap": result.gap,
    }
    entries = [f"r{row}{column}" for row in range(1, dimension + 1) for column in range(1, dimension + 1)]

    def rows() -> Iterator[Sequence[Any]]:
        return (
            (node, *rotation) for node, rotation in zip(graph.nodes, result.rotations.flatten(1).tolist(), strict=True)
        )

    return Report(
        result,
        summary,
        ("pose", *entries),
        rows,
        lambda: plot.rotations_figure(*graph, result.rotations),
        fields_of(result) | {"nodes": graph.nodes, "rotations": result.rotations.tolist()},
        {options.file: graph.read_as},
    )
