"""The command that solves a transport problem given as tables."""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from typing import Any

import torch

from .. import plot
from ..io.files import blamed_on
from ..io.problems.transport_tables import read_transport
from ..io.tables.grid import TableOptions
from ..transport.clouds import PointClouds, TiledPlan
from ..transport.solve import solve_transport
from .output import fields_of
from .report import Report

# A pair with a smaller share of the total mass is not listed.
_SMALLEST_LISTED_MASS = 1e-12


def transport(options: Namespace, common: dict[str, Any], device: torch.device) -> Report:
    if (options.cost is None) == (options.points is None):
        raise ValueError("give either a table of costs or --points X Y")
    names = options.points or [options.cost]
    layout = TableOptions(options.encoding, options.header, options.row_names, options.ignore_totals, options.mass)
    tables, (sources, targets), accounts = read_transport(names, (options.mu, options.nu), layout)
    read_as = {str(account.path): account.close() for account in accounts}
    with blamed_on(", ".join(names)):
        cost: Any = PointClouds(*tables, metric=options.metric) if options.points else tables[0]
    settings = {name: getattr(options, name) for name in ("beta", "accuracy", "unbalanced", "tol", "method")}
    with blamed_on(", ".join(read_as)):
        result = solve_transport(cost, sources.masses, targets.masses, **settings, device=device, **common)
    summary = {
        "plan": "{} × {}".format(*cost.shape),
        "cost": result.cost,
        **({"penalty": result.penalty} if options.unbalanced else {}),
        "lower bound": result.lower_bound,
        "beta": f"{result.beta:.4g}",
    }

    def rows() -> Iterator[Sequence[Any]]:
        plan = result.plan
        mass = next((float(side.masses.sum()) for side in (sources, targets) if side.masses is not None), 1.0)
        for part, tile in plan.tiles() if isinstance(plan, TiledPlan) else [(slice(0, None), plan)]:
            row, column = (tile > _SMALLEST_LISTED_MASS * mass).nonzero().T
            yield from zip((row + part.start).tolist(), column.tolist(), tile[row, column].tolist(), strict=True)

    fields = fields_of(result) | {"row_names": sources.names, "column_names": targets.names}
    return Report(result, summary, ("row", "column", "mass"), rows, lambda: plot.plan_figure(result), fields, read_as)
