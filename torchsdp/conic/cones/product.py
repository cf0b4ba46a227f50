"""The product of batches of cones, which is the cone of a whole model."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .base import Array, Cone, Scalings


@dataclass(frozen=True, eq=False)
class Product(Cone):
    """It has at least one part, which may have no rows."""

    parts: tuple[Cone, ...]

    @cached_property
    def size(self) -> int:
        return sum(part.size for part in self.parts)

    def __iter__(self) -> Iterator[tuple[Cone, slice]]:
        """Each part with its rows."""
        first = 0
        for part in self.parts:
            yield part, slice(first, first + part.size)
            first += part.size

    def rows_of(self, kind: type[Cone]) -> Array:
        """A mask of the rows whose cone is of this kind."""
        return np.repeat([isinstance(part, kind) for part in self.parts], [part.size for part in self.parts])

    def dual(self) -> "Product":
        return Product(tuple(part.dual() for part in self.parts))

    def project(self, point: Array, sizes: Array) -> Array:
        return np.concatenate([part.project(point[rows], sizes[rows]) for part, rows in self])

    def principal_rows(self) -> Array:
        return np.concatenate([part.principal_rows() for part in self.parts])

    def implied_sizes(self, sizes: Array) -> Array:
        return np.concatenate([part.implied_sizes(sizes[rows]) for part, rows in self])

    def scalings(self) -> Scalings:
        sources = np.empty((self.size, 2), np.int32)
        weights = np.empty((self.size, 2))
        freedoms = 0
        for part, rows in self:
            own = part.scalings()
            sources[rows] = own.sources
            sources[rows] += freedoms
            weights[rows] = own.weights
            freedoms += own.freedoms
        return Scalings(sources, weights, freedoms)
