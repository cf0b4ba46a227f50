"""The rounding to exact marginals of Altschuler, Weed and Rigollet (2017).

It moves at most twice the marginal error of mass, so the cost changes by at most that times the range.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.evaluation import Context
from ..runtime.arithmetic import EPSILON
from .clouds import PointClouds, TiledPlan
from .costs import StoredCost, safe_log
from .dense import DenseCost
from .flow import fill_deficits
from .instance import Instance
from .sparse import SparseCost

# An exponent errs by at most this share of its terms.
_EXPONENT_ERROR = 4 * EPSILON


class Rounded(NamedTuple):
    """In the user's mass. `entries` is the plan on a stored cost's entries, in float64."""

    plan: Tensor | TiledPlan
    entries: Tensor | None
    cost: Tensor
    marginal_error: Tensor  # It is in ℓ1, as a share of the mass.
    penalty: Tensor | float = 0.0  # It is paid for marginals that are not held exactly.

    @property
    def objective(self) -> Tensor:
        return self.cost + self.penalty


def round_plan(
    instance: Instance, g: Tensor, theta: Tensor, beta: float, sums: tuple[Tensor, Tensor, Tensor], context: Context
) -> Rounded:
    """Shrink rows and then columns that hold too much, and spread what is missing as a rank-one term.

    That term would fall on forbidden pairs of a sparse cost, so there the missing mass is routed as a flow.
    `sums` are the Gibbs plan's log sums, row sums and column sums.
    """
    priced = instance.cost_at(theta)
    cost = instance.cost
    mu = instance.mu
    nu = instance.nu
    log_sums, row_mass, columns = sums
    # The semi-dual's rows are the marginal itself.
    if row_mass is not mu or priced is not cost:
        row_mass = torch.minimum(row_mass, mu)
        log_sums, columns = priced.balance(g, beta, row_mass, context)
    g = g + torch.where((columns > nu) & (nu > 0), nu / columns, 1).log()
    # Large exponents are inexact. Erring low leaves a deficit, which the next step fills; an excess would stay.
    reach = log_sums.abs() + g.masked_fill(nu == 0, 0).abs().amax(-1, keepdim=True)
    f = row_scaling(row_mass, log_sums) - _EXPONENT_ERROR * reach
    mass = instance.mass[..., None]

    if isinstance(cost, PointClouds):
        plan = TiledPlan(cost, beta, f + mass.log(), g, torch.zeros_like(mu), torch.zeros_like(nu))
        rows, columns, _ = _tiled_sums(plan, with_cost=False)
        plan.left, plan.right = _spread(mass * mu - rows, mass * nu - columns)
        rows, columns, total = _tiled_sums(plan, with_cost=True)
        return Rounded(plan, None, total, instance.marginal_error(rows / mass, columns / mass))

    assert isinstance(cost, StoredCost)
    if isinstance(priced, DenseCost):
        formed = priced.plan(f, g, beta, context, _spread(*priced.deficits(f, g, beta, context, mu, nu)))
        formed = formed if priced is cost else cost.measured(formed.entries)
    else:
        assert isinstance(priced, SparseCost)
        entries = priced.plan(f, g, beta, context).entries
        formed = cost.measured(fill_deficits(priced.pattern, entries, mu, nu))
    entries = formed.entries
    # Normalized marginals sum to 1 only up to rounding, which is not worth a pass.
    if ((mass - 1).abs() > _EXPONENT_ERROR).any():
        entries *= cost.from_rows(mass.expand_as(mu))
    error = instance.marginal_error(formed.rows, formed.columns)
    return Rounded(instance.as_output(entries), entries, instance.mass * formed.cost, error)


def row_scaling(row_sums: Tensor, log_sums: Tensor) -> Tensor:
    """The f for which the rows of exp(f_i + g_j − β c_ij) have those sums."""
    return safe_log(row_sums) - log_sums.masked_fill(row_sums == 0, 0)


def scale_plan(instance: Instance, f: Tensor, g: Tensor, mass: Tensor, beta: float, context: Context) -> Rounded:
    """An unbalanced plan of that mass, from one of mass 1 whose rows are fitted. It needs no rounding."""
    cost = instance.cost
    soft = instance.soft
    assert soft is not None
    if soft.penalties.columns == math.inf:
        g = row_scaling(instance.nu, cost.transposed().log_sums(f, beta, Context()))
    f = f + safe_log(mass)[..., None]
    plan: Tensor | TiledPlan
    if isinstance(cost, PointClouds):
        plan = TiledPlan(cost, beta, f, g, torch.zeros_like(f), torch.zeros_like(g))
        entries = None
        rows, columns, total = _tiled_sums(plan, with_cost=True)
    else:
        assert isinstance(cost, StoredCost)
        entries, rows, columns, total = cost.plan(f, g, beta, context)
        plan = instance.as_output(entries)
    error = instance.marginal_error(rows / mass[..., None], columns / mass[..., None])
    return Rounded(plan, entries, total, error, soft.penalty(rows, columns))


def _tiled_sums(plan: TiledPlan, *, with_cost: bool) -> tuple[Tensor, Tensor, Tensor]:
    """The row sums, the column sums and, if asked, the cost, which computes every distance a second time."""
    rows = torch.empty_like(plan.f)
    columns = torch.zeros_like(plan.g)
    total = plan.f.new_zeros(())
    costs = plan.cost.tiles()
    for part, tile in plan.tiles():
        rows[part] = tile.sum(1)
        columns += tile.sum(0)
        if with_cost:
            total += torch.dot(tile.flatten(), next(costs)[1].flatten())
    return rows, columns, total


def _spread(row_deficit: Tensor, column_deficit: Tensor) -> tuple[Tensor, Tensor]:
    left = row_deficit.clamp(min=0)
    right = column_deficit.clamp(min=0)
    return left, right / right.sum(-1, keepdim=True).clamp(min=1e-300)
