"""The power cone: (x, y, z) with x^α · y^(1−α) ≥ |z| and x, y ≥ 0."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from .base import Array, Cone, Scalings, project_by_bisection


@dataclass(frozen=True, eq=False)
class Power(Cone):
    exponents: Array  # α for each cone, strictly between 0 and 1
    is_dual: bool = False  # The dual cone has x/α and y/(1 − α) in place of x and y.

    @property
    def size(self) -> int:
        return 3 * len(self.exponents)

    def dual(self) -> "Power":
        return dataclasses.replace(self, is_dual=not self.is_dual)

    def project(self, point: Array, sizes: Array) -> Array:
        return project_by_bisection(point, sizes, _moved, self._is_inside)

    def _mean(self, x: Array, y: Array) -> Array:
        return np.abs(x) ** self.exponents * np.abs(y) ** (1 - self.exponents)

    def _is_inside(self, points: Array) -> Array:
        x, y, z = points.T
        if self.is_dual:
            x = x / self.exponents
            y = y / (1 - self.exponents)
        return (x >= 0) & (y >= 0) & (self._mean(x, y) >= np.abs(z))

    def principal_rows(self) -> Array:
        return np.arange(self.size) % 3 < 2

    def implied_sizes(self, sizes: Array) -> Array:
        x, y, _ = sizes.reshape(-1, 3).T
        return np.stack([x, y, self._mean(x, y)], axis=1).ravel()

    def scalings(self) -> Scalings:
        """x and y are scaled freely, and z by their weighted geometric mean."""
        count = len(self.exponents)
        sources = 2 * np.arange(count)[:, None, None] + np.array([[0, 0], [1, 1], [0, 1]])
        weights = np.repeat(np.stack([self.exponents, 1 - self.exponents], axis=1), 3, axis=0)
        return Scalings(sources.reshape(-1, 2), weights, 2 * count)


def _moved(points: Array, reach: Array) -> Array:
    moved = points + reach
    moved[:, 2] = points[:, 2] - np.clip(points[:, 2], -reach[:, 2], reach[:, 2])
    return moved
