"""Extra linear constraints ⟨A_k, plan⟩ = b_k or ≤ b_k, held on the cost's own entries."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..kernels import Pattern
from ..kernels.products import sparse_product, transposed_product
from ..program.precision import ROUNDINGS, relative_errors
from ..runtime import checks
from .costs import StoredCost
from .sparse import SparseCost

# Marginals are scaled to equal mass, which may move any target by this much.
_LEAST_UNCERTAINTY = 1e-9


@dataclass(frozen=True, eq=False)
class ExtraConstraints:
    """Each row is scaled to a largest coefficient of 1, and `target` to a plan of mass 1. Equalities come first."""

    pattern: Pattern
    values: Tensor
    target: Tensor
    inequality: Tensor
    scales: Tensor
    uncertainty: float  # The rounding of the data may have moved a scaled target this far.

    def measure(self, plan: Tensor, power: int = 1) -> Tensor:
        """Each ⟨A_k, plan⟩, with the coefficients raised to that power."""
        values = self.values if power == 1 else self.values**power
        return sparse_product(self.pattern, values, plan.reshape(-1, 1))[:, 0]

    def penalty(self, multipliers: Tensor, like: Tensor) -> Tensor:
        """Σ_k θ_k A_k, on the entries."""
        return transposed_product(self.pattern, self.values, multipliers[:, None]).view_as(like)


def _entries(name: str, A: Any, b: Any, cost: StoredCost) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The constraint, the position among the cost's entries and the value of each coefficient; and b."""
    if A is None or b is None:
        raise ValueError(f"A_{name} and b_{name} must be given together")
    if isinstance(A, list | tuple) and A and (isinstance(A[0], Tensor) or checks.is_scipy_sparse(A[0])):
        A = torch.stack([checks.as_float(f"A_{name}", matrix, torch.float64).to_sparse() for matrix in A])
    matrices = checks.as_float(f"A_{name}", A, torch.float64, cost.device).detach()
    right = checks.as_float(f"b_{name}", b, torch.float64, cost.device).detach().reshape(-1)
    m, n = cost.shape
    count = len(right)
    index, values = checks.nonzero_entries(matrices)
    if matrices.shape == (count, m, n):
        rows = index[0]
        keys = index[1] * n + index[2]
    elif matrices.shape == (count, m * n):
        rows, keys = index
    elif matrices.shape == (m, n) and count == 1:
        rows = torch.zeros_like(index[0])
        keys = index[0] * n + index[1]
    else:
        raise ValueError(
            f"A_{name} must have shape ({count}, {m}, {n}) or ({count}, {m * n}) to go with b_{name} and the cost, "
            f"not {tuple(matrices.shape)}"
        )
    if isinstance(cost, SparseCost):
        # Coefficients on forbidden pairs multiply zero.
        allowed = cost.pattern.rows * n + cost.pattern.columns
        kept = torch.isin(keys, allowed)
        rows = rows[kept]
        keys = torch.searchsorted(allowed, keys[kept])
        values = values[kept]
    return rows, keys, values, right


def extra_constraints(
    cost: StoredCost, mass: Tensor, dtype: torch.dtype, A_eq: Any, b_eq: Any, A_ub: Any, b_ub: Any
) -> ExtraConstraints:
    parts = []
    kinds: list[bool] = []
    for name, A, b in (("eq", A_eq, b_eq), ("ub", A_ub, b_ub)):
        if A is not None or b is not None:
            rows, keys, values, right = _entries(name, A, b, cost)
            parts.append((rows + len(kinds), keys, values, right))
            kinds += [name == "ub"] * len(right)
    rows, keys, values, right = (torch.cat(part) for part in zip(*parts, strict=True))
    scales = torch.zeros_like(right).scatter_reduce(0, rows, values.abs(), "amax")
    scales = torch.where(scales > 0, scales, 1)
    pattern = Pattern(rows, keys, (len(right), cost.values.numel()))
    inequality = torch.tensor(kinds, dtype=torch.bool, device=cost.device)
    precision = max((float(relative_errors(part, dtype).max()) for part in (values, right) if len(part)), default=0.0)
    target = right / scales / mass
    return ExtraConstraints(
        pattern, values / scales[rows], target, inequality, scales, max(ROUNDINGS * precision, _LEAST_UNCERTAINTY)
    )
