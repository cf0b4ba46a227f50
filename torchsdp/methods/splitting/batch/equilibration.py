"""Scales for the rows and columns of each item, which do not depend on the units that the model was written in.

Curtis and Reid's least squares on the entries' logarithms has that property, but a tiny entry counts in it as much as a
large one. Ruiz's passes (2001) mend that, and from such a start they keep the property.
"""

import torch
from torch import Tensor

from ..cones import NonnegativeProjector
from ..settings import SETTINGS as SPLITTING
from .problem import Batch, Matrices
from .settings import SETTINGS


def equilibration(batch: Batch) -> tuple[Tensor, Tensor]:
    """Squared scales that give each row a norm of 1, and each column a largest entry of 1. A cone's rows share one."""
    layout = batch.A.layout
    squares = batch.A.with_values(batch.A.values.square())
    column_weights = _logarithmic_weights(batch, squares)
    for _ in range(SPLITTING.equilibration_passes):
        norms = squares(column_weights)
        norms = _by_cones(batch, norms) / _by_cones(batch, (norms > 0).double())
        row_weights = 1 / norms.where(norms > 0, 1)
        entries = squares.values * row_weights[:, layout.rows]
        largest = torch.zeros_like(batch.c).scatter_reduce_(1, layout.columns.expand_as(entries), entries, "amax")
        column_weights = column_weights * torch.where(largest > 0, largest * column_weights, 1).rsqrt()
    return row_weights, column_weights


def _by_cones(batch: Batch, values: Tensor) -> Tensor:
    """Each row gets the sum over its cone."""
    result = values.clone()
    for group in batch.groups:
        if group.length > 1:
            own = values[:, group.rows].unflatten(1, (-1, group.length))
            result[:, group.rows] = own.sum(2, keepdim=True).expand_as(own).flatten(1)
    return result


def _logarithmic_weights(batch: Batch, squares: Matrices) -> Tensor:
    """The columns'. The cost, the curvature and the right sides take part, which ties unconnected parts together."""
    present = squares.with_values((squares.values > 0).double())
    logarithms = squares.with_values(_logarithm(squares.values))
    # An inequality that x = 0 meets may be idle, so its limit says nothing.
    sides = batch.b.clone()
    rows = batch.rows_of(NonnegativeProjector)
    sides[:, rows] = sides[:, rows].clamp(max=0)
    curvature = torch.zeros_like(batch.c) if batch.P is None else batch.P.diagonal()
    has_side, has_cost, has_curvature = ((each != 0).double() for each in (sides, batch.c, curvature))
    side_terms, cost_terms, curvature_terms = (
        _logarithm(each) for each in (sides.square(), batch.c.square(), curvature)
    )

    row_totals = logarithms.row_sums() + side_terms
    row_counts = _by_cones(batch, present.row_sums() + has_side).clamp_(min=1)
    column_totals = logarithms.T.row_sums() + cost_terms + curvature_terms
    column_counts = (present.T.row_sums() + has_cost + has_curvature).clamp_(min=1)
    columns = torch.zeros_like(batch.c)
    side_level = torch.zeros_like(columns[:, :1])
    for _ in range(SETTINGS.logarithmic_passes):
        row_levels = -_by_cones(batch, row_totals + present(columns) + has_side * side_level) / row_counts
        side_level = -_mean(side_terms + row_levels, has_side)
        levels = has_cost * _mean(cost_terms + columns, has_cost)
        levels += has_curvature * _mean(curvature_terms + columns, has_curvature)
        earlier, columns = columns, (levels - column_totals - present.T(row_levels)) / column_counts
        if (columns - earlier).std(1, correction=0).max() < SETTINGS.settled_logarithm:
            break
    return columns.exp()


def _logarithm(values: Tensor) -> Tensor:
    """0 stands for an absent entry."""
    return values.where(values > 0, 1).log()


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    return (values * weights).sum(1, keepdim=True) / weights.sum(1, keepdim=True).clamp(min=1)
