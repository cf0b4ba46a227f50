"""The semi-dual's Hessian under extra constraints, as a matrix. Products with it would each cost a pass of autograd."""

import torch
from torch import Tensor

from ..kernels.products import row_products
from ..runtime import checks
from .constraints import ExtraConstraints
from .costs import StoredCost

_LARGEST = 4000
_PRODUCT_WORK = 1.5e7, 500  # of one Hessian product by autograd, in dense operations: fixed, and for each entry
_TYPICAL_PRODUCTS = 50


def is_worth_forming(cost: StoredCost, extra: ExtraConstraints) -> bool:
    rows, size = cost.shape[0], cost.shape[1] + len(extra.target)
    product = _PRODUCT_WORK[0] + _PRODUCT_WORK[1] * (cost.values.numel() + len(extra.values) / 10)
    return size * max(rows, size) <= _LARGEST**2 and size**2 * (rows + size / 3) <= _TYPICAL_PRODUCTS * product


def covariance(cost: StoredCost, extra: ExtraConstraints, plan: Tensor, mu: Tensor) -> Tensor:
    """Of the column's indicator and the constraints' coefficients under `plan`, given the row."""
    (m, n), pattern, count = cost.shape, extra.pattern, len(extra.target)
    plan = torch.threshold(plan, 1e-100, 0)  # products of smaller ones would be subnormal
    weighted = extra.values * plan.flatten()[pattern.columns]

    def totals(index: Tensor, size: int) -> Tensor:
        slots = index.expand_as(plan).flatten()[pattern.columns] * count + pattern.rows
        return plan.new_zeros(size * count).index_add_(0, slots, weighted).view(size, count)

    by_row = totals(cost.from_rows(torch.arange(m, device=plan.device)), m)
    by_column = totals(cost.from_columns(torch.arange(n, device=plan.device)), n)
    if 20 * len(pattern) > count * plan.numel():
        left, right = (
            checks.sparse_coo(pattern.index, each, pattern.shape, coalesced=True).to_dense()
            for each in (weighted, extra.values)
        )
        overlaps = left @ right.T
    else:
        overlaps = row_products(pattern, weighted, extra.values)
    moments = torch.block_diag(cost.marginals(plan)[1].diag(), overlaps)
    moments[:n, n:], moments[n:, :n] = by_column, by_column.T
    means = torch.cat([cost.as_matrix(plan).to_dense(), by_row], dim=1) * mu.clamp(min=1e-100).rsqrt()[:, None]
    return moments.addmm_(means.T, means, alpha=-1)
