"""Sparse costs, whose absent pairs are forbidden."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from ..core.evaluation import Context
from ..kernels import Pattern
from ..runtime import checks
from .costs import LOWEST_EXPONENT, FormedPlan, StoredCost, softened


def sparse_round_trip(pattern: Pattern, shares: Tensor, mass: Tensor) -> Callable[[Tensor], Tensor]:
    """Products with Pᵀ diag(mass) P, for the P that has these `shares`."""
    transposed, order = pattern.transposed
    forth = pattern.csr(shares)
    back = transposed.csr((shares * mass[pattern.rows])[order])
    return lambda vector: back @ (forth @ vector)


class SparseCost(StoredCost):
    def __init__(self, pattern: Pattern, values: Tensor) -> None:
        self.pattern = pattern
        self.values = values
        self.shape = pattern.shape
        self.device = values.device

    def with_values(self, values: Tensor) -> "SparseCost":
        return SparseCost(self.pattern, values)

    def transposed(self) -> "SparseCost":
        pattern, order = self.pattern.transposed
        return SparseCost(pattern, self.values[order])

    def places(self, rows: Tensor, columns: Tensor) -> Tensor:
        """Where these allowed pairs are among the entries."""
        n = self.shape[1]
        return torch.searchsorted(self.pattern.rows * n + self.pattern.columns, rows * n + columns)

    def from_rows(self, vector: Tensor) -> Tensor:
        return vector[self.pattern.rows]

    def from_columns(self, vector: Tensor) -> Tensor:
        return vector[self.pattern.columns]

    def marginals(self, plan: Tensor) -> tuple[Tensor, Tensor]:
        return self.pattern.row_sums(plan), self.pattern.column_sums(plan)

    def total(self, entries: Tensor) -> Tensor:
        return entries.sum()

    def _minima(self, axis: int, entries: Tensor) -> Tensor:
        index = self.pattern.columns if axis else self.pattern.rows
        return entries.new_zeros(self.shape[axis]).scatter_reduce(0, index, entries, "amin", include_self=False)

    def conditional(self, g: Tensor, beta: float) -> tuple[Tensor, Tensor]:
        exponents = self.from_columns(g) - beta * self.values
        peaks = -self._minima(0, -exponents.detach())
        weights = (exponents - self.from_rows(peaks)).clamp(min=LOWEST_EXPONENT).exp()
        sums = self.pattern.row_sums(weights)
        # A row with no allowed pair carries no mass, and must not divide by zero.
        sums = sums + (sums == 0)
        return peaks + sums.log(), weights / self.from_rows(sums)

    def balance(
        self, g: Tensor, beta: float, mass: Tensor, context: Context, softness: float = 0.0
    ) -> tuple[Tensor, Tensor]:
        log_sums, shares = self.conditional(g, beta)
        return log_sums, self.pattern.column_sums(shares * self.from_rows(softened(mass, log_sums, softness)))

    def round_trip(self, g: Tensor, beta: float, mass: Tensor, context: Context) -> Callable[[Tensor], Tensor]:
        return sparse_round_trip(self.pattern, self.conditional(g, beta)[1], mass)

    def plan(self, f: Tensor, g: Tensor, beta: float, context: Context) -> FormedPlan:
        return self.measured((self.from_rows(f) + self.from_columns(g)).sub_(self.values, alpha=beta).exp_())

    def as_matrix(self, plan: Tensor) -> Tensor:
        return checks.sparse_coo(self.pattern.index, plan, self.shape, coalesced=True)

    def row_minima(self, psi: Tensor) -> Tensor:
        return self._minima(0, self.values - self.from_columns(psi))

    def column_minima(self, phi: Tensor) -> Tensor:
        return self._minima(1, self.values - self.from_rows(phi))

    def identity(self) -> Iterable[Tensor]:
        return [self.pattern.index, self.values]
