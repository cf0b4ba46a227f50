"""The second-order cone in its rotated form: (u, v, w) with u v ≥ ‖w‖² and u, v ≥ 0.

The usual form t ≥ ‖(x₁, w)‖ becomes this with u = t + x₁ and v = t − x₁. CVXPY writes x² ≤ t as t + 1 ≥ ‖(1 − t, 2x)‖,
where a large t hides the 1 that carries the meaning. Rotated, the two are separate rows, each with a size of its own.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from .base import Array, Cone, Scalings


@dataclass(frozen=True)
class SecondOrder(Cone):
    count: int
    length: int  # Each cone has this many rows, and at least 3.
    is_dual: bool = False  # The dual cone is 4 u v ≥ ‖w‖².

    @property
    def size(self) -> int:
        return self.count * self.length

    def dual(self) -> "SecondOrder":
        return dataclasses.replace(self, is_dual=not self.is_dual)

    def project(self, point: Array, sizes: Array) -> Array:
        """Raises u and v by one share of their sizes, until [[u, ‖w‖], [‖w‖, v]] is positive semidefinite."""
        cones = point.reshape(self.count, self.length).copy()
        sizes = sizes.reshape(self.count, self.length)[:, :2]
        u, v = (cones[:, :2] / sizes).T
        w = np.linalg.norm(cones[:, 2:] / np.sqrt(sizes).prod(axis=1, keepdims=True), axis=1)
        if self.is_dual:
            w /= 2
        least_eigenvalue = (u + v) / 2 - np.hypot((u - v) / 2, w)
        cones[:, :2] -= np.minimum(least_eigenvalue, 0.0)[:, None] * sizes
        return cones.ravel()

    def principal_rows(self) -> Array:
        return np.arange(self.size) % self.length < 2

    def implied_sizes(self, sizes: Array) -> Array:
        cones = sizes.reshape(self.count, self.length).copy()
        cones[:, 2:] = np.sqrt(cones[:, :2]).prod(axis=1, keepdims=True)
        return cones.ravel()

    def scalings(self) -> Scalings:
        """u and v are scaled freely, and w by their geometric mean."""
        cone, place = np.divmod(np.arange(self.size), self.length)
        return Scalings(2 * cone[:, None] + np.stack([place == 1, place != 0], axis=1), 0.5, 2 * self.count)
