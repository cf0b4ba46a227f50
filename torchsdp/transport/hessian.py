"""The semi-dual's Hessian under extra constraints, as a matrix. Products with it would each cost a pass of autograd."""

import torch
from torch import Tensor

from ..kernels.products import row_products
from ..runtime import checks
from .constraints import ExtraConstraints
from .costs import StoredCost

# The Hessian is formed only up to this order, at which it takes 128 MB.
_MAX_ORDER = 4000
# A Newton step takes about this many products.
_TYPICAL_PRODUCTS = 50
# In the operations of a dense product, a product by autograd has this overhead. Fitted.
_PRODUCT_OVERHEAD = 1.5e7
# It costs this for each entry of the cost. Fitted.
_WORK_PER_ENTRY = 500
# It costs this for each coefficient of a constraint. Fitted.
_WORK_PER_COEFFICIENT = 50
# With a larger share of nonzeros in the constraints, a dense product beats a sparse one. Fitted.
_DENSE_SHARE = 0.05
# Products of smaller masses would be subnormal, and slow.
_NEGLIGIBLE_MASS = 1e-100


def is_worth_forming(cost: StoredCost, extra: ExtraConstraints) -> bool:
    rows, columns = cost.shape
    order = columns + len(extra.target)
    fits = order * max(rows, order) <= _MAX_ORDER**2
    product = _PRODUCT_OVERHEAD + _WORK_PER_ENTRY * cost.values.numel() + _WORK_PER_COEFFICIENT * len(extra.values)
    forming_and_factoring = order**2 * (rows + order / 3)
    return fits and forming_and_factoring <= _TYPICAL_PRODUCTS * product


def covariance(cost: StoredCost, extra: ExtraConstraints, plan: Tensor, mu: Tensor) -> Tensor:
    """Of the column's indicator and the constraints' coefficients under `plan`, given the row."""
    m, n = cost.shape
    pattern = extra.pattern
    count = len(extra.target)
    plan = torch.threshold(plan, _NEGLIGIBLE_MASS, 0)
    weighted = extra.values * plan.flatten()[pattern.columns]

    def totals(index: Tensor, size: int) -> Tensor:
        slots = index.expand_as(plan).flatten()[pattern.columns] * count + pattern.rows
        return plan.new_zeros(size * count).index_add_(0, slots, weighted).view(size, count)

    def dense(values: Tensor) -> Tensor:
        return checks.sparse_coo(pattern.index, values, pattern.shape, coalesced=True).to_dense()

    by_row = totals(cost.from_rows(torch.arange(m, device=plan.device)), m)
    by_column = totals(cost.from_columns(torch.arange(n, device=plan.device)), n)
    if len(pattern) > _DENSE_SHARE * count * plan.numel():
        overlaps = dense(weighted) @ dense(extra.values).T
    else:
        overlaps = row_products(pattern, weighted, extra.values)
    moments = torch.block_diag(cost.marginals(plan)[1].diag(), overlaps)
    moments[:n, n:] = by_column
    moments[n:, :n] = by_column.T
    means = torch.cat([cost.as_matrix(plan).to_dense(), by_row], dim=1)
    means *= mu.clamp(min=_NEGLIGIBLE_MASS).rsqrt()[:, None]
    return moments.addmm_(means.T, means, alpha=-1)
