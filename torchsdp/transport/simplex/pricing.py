"""Chooses the pairs that the simplex may use. Passes over the cost run where the cost is."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ... import kernels
from ...kernels.threads import run_on_ranges, split
from ..clouds import PointClouds
from ..costs import TransportCost
from ..dense import DenseCost
from ..sparse import SparseCost
from .settings import SETTINGS

# On a device, each row offers this many columns.
_DEVICE_ROW_PAIRS = 8


class Listed(NamedTuple):
    """Pairs, and their costs with a leading axis for the members of a batch."""

    rows: Tensor
    columns: Tensor
    costs: Tensor


def is_worth_listing(m: int, n: int) -> bool:
    """Whether the simplex should see all pairs of a dense cost at once."""
    return min(m, n) <= SETTINGS.column_classes or m * n <= SETTINGS.largest_listed


def is_listed_whole(cost: TransportCost) -> bool:
    return isinstance(cost, SparseCost) or is_worth_listing(*cost.shape)


def with_finite_entries(cost: Tensor | PointClouds) -> Tensor | None:
    """A large dense cost that forbids pairs, with a huge number in their place. For any other, None."""
    if not isinstance(cost, Tensor) or cost.is_sparse or is_worth_listing(*cost.shape[-2:]) or cost.max() != math.inf:
        return None
    is_forbidden = cost == math.inf
    finite = cost.double().masked_fill(is_forbidden, 0)
    # No path of allowed pairs costs as much.
    huge = SETTINGS.forbidding_margin * sum(cost.shape) * (float(finite.abs().max()) or 1.0)
    return finite.masked_fill_(is_forbidden, huge) if huge < math.inf else None


def all_pairs(cost: TransportCost) -> Listed:
    if isinstance(cost, SparseCost):
        return Listed(cost.pattern.rows, cost.pattern.columns, cost.values[None])
    assert isinstance(cost, DenseCost | PointClouds)
    m, n = cost.shape
    keys = torch.arange(m * n, device=cost.device)
    values = cost.values if isinstance(cost, DenseCost) else cost.at(keys // n, keys % n)
    return Listed(keys // n, keys % n, values.reshape(-1, m * n))


def cheap_pairs(cost: TransportCost, phi: Tensor, psi: Tensor) -> Listed:
    """A few pairs of low reduced cost in each row and column, with the lowest among them."""
    assert isinstance(cost, DenseCost | PointClouds)
    choose = _choose_compiled if kernels.has_cpu_kernel(phi) else _choose_on_device
    by_row, by_column = choose(cost, phi, psi)
    own_rows = torch.arange(len(phi), device=phi.device)[:, None].expand_as(by_row)
    own_columns = torch.arange(len(psi), device=phi.device).expand_as(by_column)
    rows = torch.cat([own_rows.flatten(), by_column.flatten()])
    columns = torch.cat([by_row.flatten(), own_columns.flatten()])
    return Listed(rows, columns, cost.at(rows, columns)[None])


def _choose_compiled(cost: DenseCost | PointClouds, phi: Tensor, psi: Tensor) -> tuple[Tensor, Tensor]:
    from .compiled_pricing import ROW_CLASSES, price

    m, n = cost.shape
    classes = SETTINGS.column_classes
    by_row = np.zeros((m, ROW_CLASSES))
    by_column = np.zeros((classes, n))
    least = np.full((classes, n), np.inf)
    for rows, tile in cost.tiles():
        arguments = tile.numpy(), rows.start, phi.numpy(), psi.numpy(), by_row, least, by_column
        run_on_ranges(price, arguments, split(classes, tile.numel()))
    return torch.from_numpy(by_row[:, :n]).long(), torch.from_numpy(by_column).long()


def _choose_on_device(cost: DenseCost | PointClouds, phi: Tensor, psi: Tensor) -> tuple[Tensor, Tensor]:
    m, n = cost.shape
    by_row = []
    least = phi.new_empty(0, n)
    by_column = least.long()
    # Where costs tie, all rows would choose the same few columns. So each row prefers those after its own place.
    nudge = torch.arange(n, device=phi.device, dtype=phi.dtype).mul_(torch.finfo(phi.dtype).tiny)
    for rows, tile in cost.tiles():
        numbers = torch.arange(rows.start, rows.start + len(tile), device=phi.device)[:, None]
        reduced = (tile - phi[rows, None]).sub_(psi)
        reduced += (nudge - nudge[numbers * n // m]).abs_()
        by_row.append(reduced.topk(min(_DEVICE_ROW_PAIRS, n), largest=False, sorted=False).indices)
        offers = torch.cat([least, reduced])
        least, places = offers.topk(min(SETTINGS.column_classes, len(offers)), dim=0, largest=False, sorted=False)
        by_column = torch.cat([by_column, numbers.expand_as(tile)]).gather(0, places)
    return torch.cat(by_row), by_column
