"""Linear inequalities: the cone s ≥ 0, which is its own dual."""

from dataclasses import dataclass

import numpy as np

from .base import Array, Cone


@dataclass(frozen=True)
class Nonnegative(Cone):
    count: int

    @property
    def size(self) -> int:
        return self.count

    def dual(self) -> "Nonnegative":
        return self

    def project(self, point: Array, sizes: Array) -> Array:
        return np.maximum(point, 0.0)

    def principal_rows(self) -> Array:
        return np.ones(self.count, bool)
