"""The Newton equations M Δy + B Δz = r and Bᵀ Δy = f, for the Schur matrix M and the free variables' columns B."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .settings import SETTINGS

_TINY = 1e-100


class RidgedFactor(NamedTuple):
    upper: Tensor  # This is R, with RᵀR the matrix plus its ridge.
    ridge: float

    def solve(self, right: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(self.upper.mT, right, upper=False)
        return torch.linalg.solve_triangular(self.upper, half, upper=True)


def factor_with_ridge(build: Callable[[], Tensor]) -> RidgedFactor | None:
    """With the least ridge that succeeds. `build` gives the upper triangle afresh, since a failure destroys it."""
    for ridge in SETTINGS.ridges:
        upper = build()
        diagonal = upper.diagonal()
        # An empty row gets a huge pivot, which leaves its multiplier where it is.
        diagonal.copy_(torch.where(diagonal > 0, diagonal + ridge * diagonal, diagonal.abs().sum() + _TINY))
        factor = _factor_in_place(upper)
        if factor is not None:
            return RidgedFactor(factor, ridge)
    return None


def _factor_in_place(upper: Tensor) -> Tensor | None:
    """R in the upper triangle, or None if the matrix is not positive definite."""
    if len(upper) < SETTINGS.min_panelled_rows or not upper.is_cpu:
        factor, failed = torch.linalg.cholesky_ex(upper.mT)
        return None if failed else factor.mT
    width = SETTINGS.panel_rows
    for start in range(0, len(upper), width):
        stop = start + width
        panel = upper[start:stop, start:].addmm_(upper[:start, start:stop].T, upper[:start, start:], alpha=-1)
        corner, failed = torch.linalg.cholesky_ex(panel[:, :width].mT)
        if failed:
            return None
        panel[:, width:] = torch.linalg.solve_triangular(corner, panel[:, width:], upper=False)
        panel[:, :width] = corner.mT
    return upper


class NewtonSystem:
    """M alone may be singular, so M + B D Bᵀ is factored, for a positive diagonal D. That leaves Δy as it is."""

    def __init__(self, build_schur: Callable[[], Tensor], free_columns: Tensor) -> None:
        self._columns = free_columns
        self._has_free = free_columns.shape[1] > 0
        self._weights = free_columns.new_zeros(free_columns.shape[1])
        factor = factor_with_ridge(lambda: self._augmented(build_schur()))
        if factor is None:
            raise ArithmeticError("the Schur matrix is not positive definite")
        self._factor = factor
        self.has_ridge = factor.ridge > 0
        if self._has_free:
            self._solved_columns = factor.solve(free_columns)
            free_factor = factor_with_ridge(lambda: free_columns.T @ self._solved_columns)
            if free_factor is None:
                raise ArithmeticError("the free variables are dependent")
            self._free_factor = free_factor

    def _augmented(self, upper: Tensor) -> Tensor:
        if self._has_free:
            # Each column is made as large as the smallest of its rows allows.
            diagonal = upper.diagonal()
            diagonal = diagonal.where(diagonal > 0, diagonal.max().clamp(min=_TINY))
            self._weights = 1 / (self._columns.square() / diagonal[:, None]).sum(0)
            upper.addmm_(self._columns * self._weights, self._columns.T)
        return upper

    def solve(self, right: Tensor, free_right: Tensor) -> tuple[Tensor, Tensor]:
        """Δy and Δz."""
        if not self._has_free:
            return self._factor.solve(right[:, None])[:, 0], free_right
        augmented_right = right + self._columns @ (self._weights * free_right)
        dual = self._factor.solve(augmented_right[:, None])
        free = self._free_factor.solve(self._columns.T @ dual - free_right[:, None])
        return (dual - self._solved_columns @ free)[:, 0], free[:, 0]
