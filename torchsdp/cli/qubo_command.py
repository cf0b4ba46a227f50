"""The command that solves a QUBO or Ising file."""

from argparse import Namespace
from typing import Any

import torch

from .. import plot
from ..io.problems.qubo import read_quadratic
from ..maxcut.quadratic import solve_ising, solve_qubo
from .exact import exact_arguments
from .output import fields_of, kind_of_proof, optimality_lines
from .report import Report


def qubo(options: Namespace, common: dict[str, Any], device: torch.device) -> Report:
    found = read_quadratic(options.file, options.ising, options.encoding)
    settings = {name: getattr(options, name) for name in ("maximize", "tol", "seed", "search_sweeps")}
    settings |= common | {"device": device}
    with exact_arguments(options) as exact:
        settings |= exact
        result = solve_ising(*found.as_ising(), **settings) if found.is_ising else solve_qubo(found.pairs, **settings)
    name, bound = ("upper bound", result.upper_bound) if options.maximize else ("lower bound", result.lower_bound)
    summary = {
        "highest energy found" if options.maximize else "lowest energy found": result.energy,
        **optimality_lines(result),
        name: f"{bound:.10g} ({kind_of_proof(result.failure_probability)})",
    }
    values = {"energy": result.energy, name: bound}
    return Report(
        result,
        summary,
        ("variable", "value"),
        result.sample.items,
        lambda: plot.energy_figure(values),
        fields_of(result),
        {options.file: f"{len(result.variables):,} {'spins' if found.is_ising else 'bits'}, in {found.form}"},
    )
