"""Builds the matrix of a `MixedRows` reduction."""

import numpy as np
from scipy import sparse

Array = np.ndarray


class RowSums:
    """New rows as sums of old ones. The first `count` are finished, and the caller raises that as it goes."""

    def __init__(self) -> None:
        self.count = 0
        self._entries: list[tuple[Array, Array, float]] = []

    def add(self, rows: Array, sources: Array, weight: float = 1.0) -> None:
        """`rows` count from the end of those that are finished. The two arrays broadcast."""
        rows, sources = (each.ravel() for each in np.broadcast_arrays(self.count + rows, sources))
        self._entries.append((rows, sources, weight))

    def copy(self, sources: Array) -> None:
        """Adds and finishes a row for each source."""
        self.add(np.arange(len(sources)), sources)
        self.count += len(sources)

    @staticmethod
    def stacked(groups: list["RowSums"], sources: int) -> sparse.csr_array:
        """The arrays are filled in place, since a large semidefinite cone has millions of entries."""
        total = sum(len(entry[0]) for group in groups for entry in group._entries)
        rows, columns = np.empty((2, total), np.int32 if max(total, sources) < 2**31 else np.int64)
        weights = np.empty(total)
        filled = count = 0
        for group in groups:
            for own_rows, own_sources, weight in group._entries:
                part = slice(filled, filled + len(own_rows))
                rows[part] = own_rows
                rows[part] += count
                columns[part] = own_sources
                weights[part] = weight
                filled = part.stop
            count += group.count
        return sparse.csr_array((weights, (rows, columns)), shape=(count, sources))
