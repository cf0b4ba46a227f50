"""Builds the matrix of a `MixedRows` reduction."""

import numpy as np
from scipy import sparse

Array = np.ndarray


class RowSums:
    """New rows as sums of old ones. The first `count` are finished, and the caller raises that as it goes."""

    def __init__(self) -> None:
        self.count = 0
        self._entries: list[tuple[Array, Array, Array]] = []

    def add(self, rows: Array, sources: Array, weight: float = 1.0) -> None:
        """`rows` count from the end of those that are finished. The two arrays broadcast."""
        rows, sources = (each.ravel() for each in np.broadcast_arrays(self.count + rows, sources))
        self._entries.append((rows, sources, np.full(len(rows), weight)))

    def copy(self, sources: Array) -> None:
        """Adds and finishes a row for each source."""
        self.add(np.arange(len(sources)), sources)
        self.count += len(sources)

    @staticmethod
    def stacked(groups: list["RowSums"], sources: int) -> sparse.csr_array:
        entries = []
        count = 0
        for group in groups:
            entries += [(rows + count, columns, weights) for rows, columns, weights in group._entries]
            count += group.count
        rows, columns, weights = (np.concatenate(each) for each in zip(*entries, strict=True))
        return sparse.csr_array((weights, (rows, columns)), shape=(count, sources))
