"""The Newton equations M Δy + B Δz = r and Bᵀ Δy = f, for the Schur matrix M and the free variables' columns B."""

from collections.abc import Callable

import torch
from torch import Tensor

_RIDGES = (0.0, 1e-15, 1e-14, 1e-13, 1e-12, 1e-10, 1e-8, 1e-6)  # of the diagonal; refinement undoes their effect
_FIRST_FLOORED = 4  # from this ridge on, a diagonal entry that has cancelled to noise gets that of a typical one
_PANEL, _LEAST_PANELLED = 256, 1500  # rows; on a CPU, products on panels outrun LAPACK and need no copy


def _factor_in_place(upper: Tensor) -> Tensor | None:
    """R with RᵀR the matrix, in its upper triangle. None if it is not positive definite."""
    if len(upper) < _LEAST_PANELLED or not upper.is_cpu:
        factor, failed = torch.linalg.cholesky_ex(upper.mT)
        return None if failed else factor.mT
    for start in range(0, len(upper), _PANEL):
        stop = start + _PANEL
        rows = upper[start:stop, start:].addmm_(upper[:start, start:stop].T, upper[:start, start:], alpha=-1)
        corner, failed = torch.linalg.cholesky_ex(rows[:, :_PANEL].mT)
        if failed:
            return None
        rows[:, _PANEL:] = torch.linalg.solve_triangular(corner, rows[:, _PANEL:], upper=False)
        rows[:, :_PANEL] = corner.mT
    return upper


def factor_with_ridge(build: Callable[[], Tensor], first: int = 0) -> tuple[Tensor, int] | None:
    """With the first of the ridges from number `first` that makes it succeed, and that number."""
    for number in range(first, len(_RIDGES)):
        upper = build()
        diagonal = upper.diagonal()
        sizes = diagonal if number < _FIRST_FLOORED else diagonal.clamp(min=diagonal.median())
        diagonal.copy_(torch.where(diagonal > 0, diagonal + _RIDGES[number] * sizes, diagonal.abs().sum() + 1e-100))
        if (factor := _factor_in_place(upper)) is not None:
            return factor, number
    return None


def _solve(factor: Tensor, right: Tensor) -> Tensor:
    half = torch.linalg.solve_triangular(factor.mT, right, upper=False)
    return torch.linalg.solve_triangular(factor, half, upper=True)


class NewtonSystem:
    """M alone may be singular, so M + B D Bᵀ is factored. That leaves Δy as it is."""

    def __init__(self, build: Callable[[], Tensor], columns: Tensor, first_ridge: int) -> None:
        self._columns, self._weights = columns, columns.new_zeros(columns.shape[1])

        def with_free() -> Tensor:
            upper = build()
            if columns.shape[1]:  # each column is made as large as the smallest of its rows allows
                diagonal = upper.diagonal().where(upper.diagonal() > 0, upper.diagonal().max().clamp(min=1e-100))
                self._weights = 1 / (columns.square() / diagonal[:, None]).sum(0)
                upper.addmm_(columns * self._weights, columns.T)
            return upper

        if (found := factor_with_ridge(with_free, first_ridge)) is None:
            raise ArithmeticError("the Schur matrix is not positive definite")
        self._factor, self.ridge = found
        if columns.shape[1]:
            self._solved = _solve(self._factor, columns)
            if (found := factor_with_ridge(lambda: columns.T @ self._solved)) is None:
                raise ArithmeticError("the free variables are dependent")
            self._free_factor = found[0]

    def solve(self, right: Tensor, free_right: Tensor) -> tuple[Tensor, Tensor]:
        if not len(free_right):
            return _solve(self._factor, right[:, None])[:, 0], free_right
        dual = _solve(self._factor, (right + self._columns @ (self._weights * free_right))[:, None])
        free = _solve(self._free_factor, self._columns.T @ dual - free_right[:, None])
        return (dual - self._solved @ free)[:, 0], free[:, 0]
