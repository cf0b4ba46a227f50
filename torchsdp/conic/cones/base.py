"""What the judge and the scaling ask of a cone."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Array = np.ndarray

# The search for a step covers everything from rounding errors to points that are nowhere near the cone.
_LEAST_STEP = 1e-17
_LARGEST_STEP = 1e17
# This many halvings of that range's logarithm find the step to 2%.
_BISECTIONS = 12


class Scalings(NamedTuple):
    """The diagonal scalings that map a cone onto itself. For any θ, row i may be multiplied by

    exp(weights[i, 0] · θ[sources[i, 0]] + weights[i, 1] · θ[sources[i, 1]]).
    """

    sources: Array
    weights: Array | float  # They are nonnegative, and add up to 1 in each row.
    freedoms: int  # This is the length of θ.


class Cone(ABC):
    """A batch of closed convex cones of one kind and size, which take consecutive rows, cone by cone.

    The defaults below are those of a cone whose rows are independent of each other.
    """

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of rows."""

    @abstractmethod
    def dual(self) -> "Cone":
        """The y with y·s ≥ 0 for every s of this cone."""

    @abstractmethod
    def project(self, point: Array, sizes: Array) -> Array:
        """A point of the cone near this one, where the move of each row is measured against its positive size.

        The Euclidean projection would let the large rows of a cone excuse any change in its small ones.
        """

    def principal_rows(self) -> Array:
        """A mask of the rows that may grow without leaving the cone, and can be scaled each on its own."""
        return np.zeros(self.size, bool)

    def implied_sizes(self, sizes: Array) -> Array:
        """The sizes, with those of rows that the principal rows bound replaced by that bound."""
        return sizes

    def scalings(self) -> Scalings:
        return Scalings(np.arange(self.size)[:, None], 0.5, self.size)


def project_by_bisection(
    point: Array, sizes: Array, moved: Callable[[Array, Array], Array], is_inside: Callable[[Array], Array]
) -> Array:
    """For cones of three rows. `moved(point, reach)` is the point deepest inside that differs by at most `reach`."""
    point = point.reshape(-1, 3)
    sizes = sizes.reshape(-1, 3)
    is_outside = ~is_inside(point)
    if not is_outside.any():
        return point.ravel()
    too_short = np.full((len(point), 1), _LEAST_STEP)
    long_enough = np.full((len(point), 1), _LARGEST_STEP)
    for _ in range(_BISECTIONS):
        step = np.sqrt(too_short * long_enough)
        arrives = is_inside(moved(point, step * sizes))[:, None]
        long_enough = np.where(arrives, step, long_enough)
        too_short = np.where(arrives, too_short, step)
    return np.where(is_outside[:, None], moved(point, long_enough * sizes), point).ravel()
