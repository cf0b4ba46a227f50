"""The plan that a tree stands for, in the form that the user's cost had."""

import torch
from torch import Tensor

from ..clouds import PointClouds, TiledPlan
from ..dense import DenseCost
from ..flow import fill_deficits, north_west_corner
from ..instance import Instance
from ..rounding import Rounded
from ..settings import SETTINGS
from ..sparse import SparseCost
from .network import UNITS, Network


def vertex_plan(instance: Instance, network: Network) -> tuple[Rounded, Tensor]:
    """The plan, and the rounding error of its cost. Mass that is still unrouted is paired off in its order."""
    cost = instance.cost
    if isinstance(cost, SparseCost):
        return _sparse_plan(instance, cost, network)
    members, rows, columns, shares = _completed_flows(network)
    m, n = cost.shape
    mass = instance.mass.flatten()
    masses = shares * mass[members]

    def totals(index: Tensor, size: int, values: Tensor) -> Tensor:
        flat = values.new_zeros(len(mass) * size).index_add_(0, members * size + index, values)
        return flat.view(*instance.mass.shape, size)

    plan: Tensor | TiledPlan
    if isinstance(cost, PointClouds):
        prices = cost.at(rows, columns)
        plan = TiledPlan.of_pairs(cost, rows, columns, masses)
    else:
        assert isinstance(cost, DenseCost)
        prices = cost.values.expand(*instance.mass.shape, m, n).reshape(-1, m, n)[members, rows, columns]
        plan = masses.new_zeros(len(mass), m, n, dtype=instance.dtype)
        plan.index_put_((members, rows, columns), masses.to(instance.dtype), accumulate=True)
        plan = plan.view(*instance.mass.shape, m, n)
    error = instance.marginal_error(totals(rows, m, shares), totals(columns, n, shares))
    total, size = (totals(0 * rows, 1, masses * each).squeeze(-1) for each in (prices, prices.abs()))
    largest = torch.zeros_like(mass).scatter_reduce_(0, members, prices.abs(), "amax").view_as(size)
    return Rounded(plan, None, total, error), _rounding(instance, size, largest)


def _completed_flows(network: Network) -> list[Tensor]:
    parts = [network.flows()]
    if not network.is_routed:
        row_deficits, column_deficits = (each.reshape(-1, each.shape[-1]) for each in network.deficits())
        for member, missing in enumerate(row_deficits.sum(1).tolist()):
            if missing:
                rows, columns, shares = north_west_corner(row_deficits[member], column_deficits[member])
                parts.append([torch.full_like(rows, member), rows, columns, missing * shares])
    return [torch.cat(each) for each in zip(*parts, strict=True)]


def _sparse_plan(instance: Instance, cost: SparseCost, network: Network) -> tuple[Rounded, Tensor]:
    _, rows, columns, shares = network.flows()
    entries = torch.zeros_like(cost.values).index_put_((cost.places(rows, columns),), shares)
    if not network.is_routed:
        # A flow resolves one part in 10⁹ of what is missing, which here may be all the mass.
        for _ in range(2):
            entries = fill_deficits(cost.pattern, entries, instance.mu, instance.nu)
    error = instance.marginal_error(*cost.marginals(entries))
    entries *= instance.mass
    sizes = cost.values.abs()
    largest = torch.cat([sizes[entries > 0], sizes.new_zeros(1)]).max()
    rounded = Rounded(instance.as_output(entries), entries, entries @ cost.values, error)
    return rounded, _rounding(instance, entries @ sizes, largest)


def _rounding(instance: Instance, size: Tensor, largest: Tensor) -> Tensor:
    """The error of summing `size` = Σ π_ij |c_ij|, and of one unit of mass for each point on the `largest` entry."""
    return SETTINGS.rounding_floor * size + instance.mass * largest * (sum(instance.cost.shape) / UNITS)
