"""Shows a sparse matrix positive definite by factoring it: sparsely by least degree, and the remaining core densely.

It runs on the CPU. SciPy has no sparse Cholesky, and its LU cannot say beforehand what it will cost.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..kernels import Pattern, SparseMatrix

MOST_ROWS = 24_000  # the ordering holds n²/8 bytes
_DENSE_FROM = 0.15  # of the nodes left; LAPACK is about 1/0.15² times faster than scattering
_MOST_ENTRIES_A_ROW = 100  # of the sparse columns, on average; with more, a Krylov proof is far cheaper
_NEGLIGIBLE = 0.01  # of the level
_EPSILON = torch.finfo(torch.float64).eps


class Factored(NamedTuple):
    lowest: float | None  # no eigenvalue lies below this, once the diagonal is raised; None for a failure
    raised: Tensor | float = 0.0
    has_failed_early: bool = False  # among the sparse columns, so that the trouble is local


class SparseCholesky:
    """For matrices on one symmetric pattern with an empty diagonal."""

    def __init__(self, pattern: Pattern) -> None:
        from ..kernels.compiled_cholesky import eliminate
        from ..kernels.cpu import padded_csr

        size, self._csr = pattern.shape[0], padded_csr(pattern)
        work, order, ends = (np.zeros(shape, np.int64) for shape in ((3, size), size, size + 1))
        bits, found = np.zeros((size, -(-size // 64)), np.int64), np.empty(_MOST_ENTRIES_A_ROW * size, np.int64)
        count = eliminate(*self._csr, bits, work, order, ends, found, _DENSE_FROM)
        order[count:] = np.flatnonzero(work[0] <= size)
        self._order, self._ends, self._found, self.core = order, ends[: count + 1], found[: ends[count]], size - count
        self.scattered = float(np.square(np.diff(self._ends), dtype=float).sum()) / 2  # the sparse part's operations
        self._rows: np.ndarray | None = None

    def _prepare(self) -> np.ndarray:
        size, lengths = len(self._order), np.diff(self._ends)
        self._places = np.empty(size, np.int64)
        self._places[self._order] = np.arange(size)
        starts = np.repeat(np.arange(len(lengths), dtype=np.uint32) * np.uint32(size), lengths)
        rows = np.sort(starts + self._places.astype(np.uint32)[self._found]) - starts
        self._longest_sum = int(np.bincount(rows, minlength=1).max()) + self.core
        return rows

    def bound(self, matrix: SparseMatrix, level: float, *, floor: float = 0.0) -> Factored:
        """Try for a factor of the matrix less `level`. Sparse pivots below a positive `floor` are raised.

        Success factors a matrix within (k + 1)·ε/2·|L||Lᵀ| of the true one, k being the longest sum. The trace
        bounds the norm of |L||Lᵀ|, and so does its largest row sum, which is worth finding for a level near zero.
        """
        from ..kernels.compiled_cholesky import factor

        self._rows = rows = self._prepare() if self._rows is None else self._rows
        size, diagonal, core = len(self._order), (matrix.diagonal - level).numpy(), np.zeros((self.core, self.core))
        layout, raised = (self._order, self._places, self._ends, rows), np.zeros(size)
        space = np.empty(len(rows)), np.zeros(size), np.full((3, size), -1)
        if not factor(*self._csr, matrix.values.numpy(), diagonal, *layout, *space, core, raised, floor):
            return Factored(None, has_failed_early=True)
        lower = torch.from_numpy(core).T  # in LAPACK's own layout, so that it is factored in place
        if torch.linalg.cholesky_ex(lower, out=(lower, torch.empty((), dtype=torch.int32, device="cpu"))).info:
            return Factored(None)
        unit, norm = (self._longest_sum + 4) * _EPSILON, float(diagonal.sum() + raised.sum())
        if unit * norm > _NEGLIGIBLE * abs(level):
            norm = min(norm, self._largest_row_sum(np.abs(space[0]), space[1], lower.abs_()))
        return Factored(level - unit * (norm + abs(level)), torch.from_numpy(raised))

    def _largest_row_sum(self, entries: np.ndarray, pivots: np.ndarray, core: Tensor) -> float:
        """From the sizes of L's sparse entries below the diagonal, of those on it, and of its dense core."""
        assert self._rows is not None
        size, count = len(self._order), len(self._ends) - 1
        columns = np.repeat(np.arange(count), np.diff(self._ends))
        by_column = np.bincount(columns, entries, count) + pivots[:count]
        sums = np.bincount(self._rows, entries * by_column[columns], size).astype(float)
        sums += np.concatenate([pivots[:count] * by_column, (core @ core.sum(0)).numpy()])
        return float(sums.max())
