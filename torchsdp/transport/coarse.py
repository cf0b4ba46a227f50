"""Starting potentials for large clouds in few dimensions, from the same problem on the cells of a grid.

The potentials are smooth on the scale of the plan's blur. So a cell of that size may stand for its points, and the
steps that find the overall shape cost next to nothing (Schmitzer, 2019; Feydy, 2020).
"""

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.evaluation import Context
from .clouds import PointClouds
from .costs import safe_log
from .instance import Instance
from .problem import Coupling
from .settings import SETTINGS

# A cell's number has this many bits for each coordinate. Points beyond that share the last cell.
_BITS = 15
# A cell with less mass is left out. A layer gives empty columns a trace, and a cloud must stay equal to itself.
_EMPTY = 1e-50


class Coarse(NamedTuple):
    instance: Instance
    beta: float  # Its blur is no finer than the cells.


def coarsened(instance: Instance, beta: float) -> Coarse | None:
    """The problem between the cells of a grid, or None where that would not save time."""
    cost = instance.cost
    if not isinstance(cost, PointClouds) or cost.batch or min(cost.shape) < SETTINGS.smallest_coarsened:
        return None
    x, y = cost.centred_points
    if x.shape[1] > SETTINGS.cheap_dimensions:
        return None
    degree = 2 if cost.distance == "sqeuclidean" else 1
    side = SETTINGS.finest_cell * beta ** (-1 / degree)
    while True:
        x_cells, mu = _merged(x, instance.mu, side)
        y_cells, nu = _merged(y, instance.nu, side)
        if len(mu) * len(nu) <= SETTINGS.coarse_pairs_share * len(x) * len(y):
            break
        side *= SETTINGS.cell_growth
    coarse = dataclasses.replace(instance, cost=cost.between(x_cells, y_cells), mu=mu, nu=nu)
    return Coarse(coarse, min(beta, (SETTINGS.widest_cell / side) ** degree))


def _merged(points: Tensor, masses: Tensor, side: float) -> tuple[Tensor, Tensor]:
    """The centre of mass and the mass of each cell that has any."""
    corners = ((points - points.amin(0)) / side).clamp_(max=2**_BITS - 1).long()
    numbers = (corners << (_BITS * torch.arange(points.shape[1], device=points.device))).sum(1)
    distinct, cells = numbers.unique(return_inverse=True)
    totals = masses.new_zeros(len(distinct)).index_add_(0, cells, masses)
    moments = points.new_zeros(len(distinct), points.shape[1]).index_add_(0, cells, masses[:, None] * points)
    is_kept = totals > _EMPTY
    return (moments / totals[:, None])[is_kept], totals[is_kept]


def refined(instance: Instance, coarse: Coupling) -> Tensor:
    """The ψ that fits each point's column to the cells' rows."""
    beta = coarse.beta
    cost = instance.cost
    cells = coarse.instance.cost
    assert isinstance(cost, PointClouds) and isinstance(cells, PointClouds)
    phi = coarse.log_sums / -(beta + 1 / instance.penalties.rows)
    to_cells = cost.between(cost.centred_points[1], cells.centred_points[0])
    to_cells = to_cells.in_single_precision(beta) or to_cells
    log_sums = to_cells.log_sums(safe_log(coarse.instance.mu) + beta * phi, beta, Context())
    return log_sums / -(beta + 1 / instance.penalties.columns)
