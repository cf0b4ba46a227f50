"""The exponential cone: the closure of the (x, y, z) with y · exp(x/y) ≤ z and y > 0."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from .base import Array, Cone, Scalings, project_by_bisection

# A point (u, v, w) is in the dual cone if (−v, −u, e·w) is in the cone.
_DUAL_ORDER = [1, 0, 2]
_DUAL_FACTORS = np.array([-1.0, -1.0, np.e])


@dataclass(frozen=True)
class Exponential(Cone):
    count: int
    is_dual: bool = False

    @property
    def size(self) -> int:
        return 3 * self.count

    def dual(self) -> "Exponential":
        return dataclasses.replace(self, is_dual=not self.is_dual)

    def project(self, point: Array, sizes: Array) -> Array:
        if not self.is_dual:
            return project_by_bisection(point, sizes, _moved, _is_inside)
        point = point.reshape(-1, 3)[:, _DUAL_ORDER] * _DUAL_FACTORS
        sizes = sizes.reshape(-1, 3)[:, _DUAL_ORDER] * np.abs(_DUAL_FACTORS)
        inside = project_by_bisection(point, sizes, _moved, _is_inside).reshape(-1, 3)
        return (inside / _DUAL_FACTORS)[:, _DUAL_ORDER].ravel()

    def scalings(self) -> Scalings:
        """x and y are scaled together. z has a scale of its own, at the price of adding a multiple of y to x."""
        cone, place = np.divmod(np.arange(self.size), 3)
        return Scalings((2 * cone + (place == 2))[:, None], 0.5, 2 * self.count)


def _is_inside(points: Array) -> Array:
    x, y, z = points.T
    with np.errstate(divide="ignore", invalid="ignore"):
        most_x = np.where(y == 0, 0.0, y * (np.log(z) - np.log(y)))
    return (y >= 0) & (z >= 0) & (x <= most_x)


def _moved(points: Array, reach: Array) -> Array:
    """The room y · log(z/y) − x grows with z, and is largest at y = z/e."""
    x = points[:, 0] - reach[:, 0]
    z = points[:, 2] + reach[:, 2]
    y = np.clip(z / np.e, points[:, 1] - reach[:, 1], points[:, 1] + reach[:, 1])
    return np.stack([x, y, z], axis=1)
