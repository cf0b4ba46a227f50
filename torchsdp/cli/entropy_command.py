"""The command that fits a state of largest entropy to a table of Pauli strings."""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from typing import Any

import torch

from .. import plot
from ..core.sampled import Sampled
from ..entropy.solve import max_entropy
from ..io.problems.pauli_table import read_pauli_table
from ..runtime import checks
from .output import fields_of
from .report import Report


def entropy(options: Namespace, common: dict[str, Any], device: torch.device) -> Report:
    table = read_pauli_table(options.file, options.encoding, options.header, options.columns)
    errors = table.errors
    if options.error is not None:
        errors = checks.positive("--error", options.error, or_zero=True) + 0 * table.values
    estimator = None if options.probes is None else Sampled(options.probes)
    settings: dict[str, Any] = {"tol": options.tol, "estimator": estimator, "seed": options.seed, "device": device}
    result = max_entropy(table.strings, table.values, errors=errors, **settings, **common)

    noise = f" ± {result.entropy_error:.2g}" if result.probes else ""
    summary = {
        "method": f"sampled, with {result.probes:,} probes" if result.probes else "exact",
        "entropy": f"{result.entropy:.10g}{noise} nats",
        "largest residual": float(result.residuals.abs().max()),
        "coefficients": "determined" if result.is_determined else "not determined by these values",
    }

    def rows() -> Iterator[Sequence[Any]]:
        columns = result.coefficients, result.coefficient_errors, result.expectations, result.residuals
        return zip(table.strings, *(each.tolist() for each in columns), strict=True)

    fields = {name: value for name, value in fields_of(result).items() if name not in ("state", "hamiltonian")}
    return Report(
        result,
        summary,
        ("string", "coefficient", "coefficient error", "expectation", "residual"),
        rows,
        lambda: plot.entropy_figure(table.strings, table.values, errors, result),
        fields | {"strings": table.strings},
        {options.file: table.read_as},
    )
