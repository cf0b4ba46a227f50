"""Equalities: the cone {0}, and its dual, which is the whole space."""

from dataclasses import dataclass

import numpy as np

from .base import Array, Cone


@dataclass(frozen=True)
class Zero(Cone):
    count: int

    @property
    def size(self) -> int:
        return self.count

    def dual(self) -> "Free":
        return Free(self.count)

    def project(self, point: Array, sizes: Array) -> Array:
        return np.zeros_like(point)


@dataclass(frozen=True)
class Free(Cone):
    count: int

    @property
    def size(self) -> int:
        return self.count

    def dual(self) -> Zero:
        return Zero(self.count)

    def project(self, point: Array, sizes: Array) -> Array:
        return point
