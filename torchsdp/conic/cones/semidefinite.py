"""Positive semidefinite matrices. A cone's rows are the entries of its upper triangle, row by row."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from ...linalg.cholesky import is_factor
from .base import Array, Cone, Scalings

# A singular matrix has no Cholesky factor, so the diagonal is first raised by this share of its sizes, for each row.
_ROUNDING = 4 * np.finfo(float).eps
# From this order on, a factorization that may settle the matter is tried before the eigenvalues.
_LEAST_FACTORED = 50


@dataclass(frozen=True)
class Semidefinite(Cone):
    count: int
    order: int
    is_dual: bool = False  # Each entry off the diagonal stands for two, so the dual cone holds twice those entries.

    @property
    def length(self) -> int:
        """The rows of one cone."""
        return self.order * (self.order + 1) // 2

    @property
    def size(self) -> int:
        return self.count * self.length

    @cached_property
    def positions(self) -> Array:
        """The row and the column of each entry of one cone."""
        return np.stack(np.triu_indices(self.order))

    def place(self, row: Array, column: Array) -> Array:
        """Which of a cone's rows holds an entry of the upper triangle."""
        return row * (2 * self.order - row - 1) // 2 + column

    @cached_property
    def _diagonal(self) -> Array:
        return self.place(np.arange(self.order), np.arange(self.order))

    def dual(self) -> "Semidefinite":
        return dataclasses.replace(self, is_dual=not self.is_dual)

    def project(self, point: Array, sizes: Array) -> Array:
        """Raises the diagonal by one share of its sizes."""
        cones = point.reshape(self.count, self.length).copy()
        sizes = sizes.reshape(self.count, self.length)[:, self._diagonal]
        upper = np.zeros((self.count, self.order, self.order))
        upper[:, np.triu(np.ones((self.order, self.order), bool))] = cones / 2 if self.is_dual else cones
        upper.reshape(self.count, -1)[:, :: self.order + 1] = cones[:, self._diagonal]
        scales = sizes**-0.5
        upper *= scales[:, :, None]
        upper *= scales[:, None, :]
        cones[:, self._diagonal] += self._least_shift(upper)[:, None] * sizes
        return cones.ravel()

    def _least_shift(self, upper: Array) -> Array:
        """The multiple of I that makes each matrix positive semidefinite."""
        if not np.isfinite(upper).all():
            return np.full(self.count, np.inf)
        # NumPy's own LAPACK would bring a second pool of threads, which competes with torch's.
        lower = torch.from_numpy(upper).mT
        if self.order >= _LEAST_FACTORED:
            shift = _ROUNDING * self.order
            shifted = lower.clone()
            shifted.diagonal(dim1=1, dim2=2).add_(shift)
            if is_factor(*torch.linalg.cholesky_ex(shifted)):
                return np.full(self.count, shift)
        return np.maximum(-torch.linalg.eigvalsh(lower)[:, 0].numpy(), 0.0)

    def principal_rows(self) -> Array:
        return np.tile(self.positions[0] == self.positions[1], self.count)

    def implied_sizes(self, sizes: Array) -> Array:
        roots = np.sqrt(sizes.reshape(self.count, self.length)[:, self._diagonal])
        return (roots[:, self.positions[0]] * roots[:, self.positions[1]]).ravel()

    def scalings(self) -> Scalings:
        """The congruences D S D with a diagonal D."""
        firsts = self.order * np.arange(self.count, dtype=np.int32)
        return Scalings((firsts[:, None, None] + self.positions.T).reshape(-1, 2), 0.5, self.count * self.order)
