"""Factors a sparse positive definite matrix: sparsely by least degree, and the remaining core densely.

It runs on the CPU. SciPy has no sparse Cholesky, and its LU cannot say beforehand what it will cost.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..kernels import Pattern, SparseMatrix
from .cholesky import is_factor

_MOST_BIT_ROWS = 6000  # up to here the ordering by bits is up to four times faster; it holds n²/8 bytes
_DENSE_FROM = 0.15  # of the nodes left; LAPACK is about 1/0.15² times faster than scattering
_MOST_ENTRIES_A_ROW = 100  # of the sparse columns, on average; with more, a Krylov proof is far cheaper
_HUB = 10  # times √n neighbours
_LARGEST_CORE = 8000  # rows, which take half a gigabyte
DENSE_WORK, _SCATTERED_WORK = 0.03, 0.8  # of one operation, in vector operations
_LINE = 8  # numbers
_NEGLIGIBLE = 0.01  # of the level
_EPSILON = torch.finfo(torch.float64).eps


class Factored(NamedTuple):
    lowest: float | None  # no eigenvalue lies below this, once the diagonal is raised; None for a failure
    raised: Tensor | float = 0.0
    has_failed_early: bool = False  # among the sparse columns, so that the trouble is local


class Factor(NamedTuple):
    """L's sparse entries below the diagonal, those on it, and its dense core."""

    entries: np.ndarray
    pivots: np.ndarray
    core: Tensor


class SparseCholesky:
    """For matrices on one symmetric pattern. Values on its diagonal are not read.

    `work` is that of one factorization, in vector operations. Ordering gives up where that would exceed `most_work`.
    """

    def __init__(self, pattern: Pattern, most_work: float = math.inf) -> None:
        from ..kernels import compiled_ordering as ordering
        from ..kernels.cpu import padded_csr

        self._places_read: Tensor | slice = slice(None)
        if not (is_off := pattern.rows != pattern.columns).all():
            self._places_read = is_off.cpu().nonzero()[:, 0]
            pattern = Pattern(pattern.rows[is_off], pattern.columns[is_off], pattern.shape)
        size, self._csr = pattern.shape[0], padded_csr(pattern)
        order, ends = np.zeros(size, np.int64), np.zeros(size + 1, np.int64)
        found = np.empty((_MOST_ENTRIES_A_ROW + 1) * size, np.int32)
        if size <= _MOST_BIT_ROWS:
            space = np.zeros((size, -(-size // 64)), np.int64), np.zeros((3, size), np.int64)
            count = ordering.eliminate_by_bits(*self._csr, *space, order, ends, found, _DENSE_FROM)
        else:
            graph = self._csr[0].view(np.int64), self._csr[1].astype(np.int32)
            limits = _DENSE_FROM, _HUB * math.isqrt(size), most_work
            work = np.full((ordering.WORK_ROWS, size), -1, np.int32)
            count = ordering.eliminate_by_cliques(*graph, work, order, ends, found, *limits)
        order[count:] = np.flatnonzero(np.bincount(order[:count], minlength=size) == 0)
        self._order, self._ends, self._found, self.core = order, ends[: count + 1], found[: ends[count]], size - count
        scattered = float(np.square(np.diff(self._ends), dtype=float).sum()) / 2
        self.work = DENSE_WORK * self.core**3 / 3 + self.core**2 + _SCATTERED_WORK * scattered + 4 * len(pattern)
        self.work = self.work + 24 * size if self.core <= _LARGEST_CORE else math.inf
        self.entries = len(self._found) + self.core**2 // 2
        self._rows: np.ndarray | None = None

    def _prepare(self) -> np.ndarray:
        size, lengths = len(self._order), np.diff(self._ends)
        self._places = np.empty(size, np.int64)
        self._places[self._order] = np.arange(size)
        key: Any = np.uint32 if size < 2**16 else np.uint64
        starts = np.repeat(np.arange(len(lengths), dtype=key) * key(size), lengths)
        rows = (np.sort(starts + self._places.astype(key)[self._found]) - starts).astype(np.uint32, copy=False)
        self._longest_sum = int(np.bincount(rows, minlength=1).max()) + self.core
        return rows

    def _begun(self, values: Tensor, diagonal: np.ndarray, raised: np.ndarray, floor: float) -> Factor | None:
        """With the core not yet factored, but in LAPACK's own layout, so that this can be done in place."""
        from ..kernels.compiled_cholesky import factor

        self._rows = rows = self._prepare() if self._rows is None else self._rows
        size, core = len(self._order), np.zeros((self.core, self.core))
        layout = self._order, self._places, self._ends, rows
        space = np.empty(len(rows)), np.zeros(size), np.full((3, size), -1)
        if not factor(*self._csr, values[self._places_read].numpy(), diagonal, *layout, *space, core, raised, floor):
            return None
        return Factor(space[0], space[1], torch.from_numpy(core).T)

    def factor(self, values: Tensor, diagonal: Tensor) -> Factor | None:
        """None if the matrix is not positive definite."""
        found = self._begun(values, diagonal.numpy(), np.zeros(0), 0.0)
        return found if found is not None and _is_factored(found.core) else None

    def solve(self, factor: Factor, block: Tensor) -> Tensor:
        """For a float64 block whose rows are whole cache lines."""
        from ..kernels.compiled_cholesky import substitute

        ordered, count = block.index_select(0, torch.from_numpy(self._order)), len(self._ends) - 1
        sparse = self._ends, self._rows, factor.entries, factor.pivots, ordered.numpy()
        substitute(*sparse, True)
        half = torch.linalg.solve_triangular(factor.core, ordered[count:], upper=False)
        ordered[count:] = torch.linalg.solve_triangular(factor.core.T, half, upper=True)
        substitute(*sparse, False)
        return ordered.index_select(0, torch.from_numpy(self._places))

    def bound(self, matrix: SparseMatrix, level: float, *, floor: float = 0.0) -> Factored:
        """Try for a factor of the matrix less `level`. Sparse pivots below a positive `floor` are raised.

        Success factors a matrix within (k + 1)·ε/2·|L||Lᵀ| of the true one, k being the longest sum. The trace
        bounds the norm of |L||Lᵀ|, and so does its largest row sum, which is worth finding for a level near zero.
        """
        diagonal, raised = (matrix.diagonal - level).numpy(), np.zeros(len(self._order))
        if (found := self._begun(matrix.values, diagonal, raised, floor)) is None:
            return Factored(None, has_failed_early=True)
        if not _is_factored(found.core):
            return Factored(None)
        unit, norm = (self._longest_sum + 4) * _EPSILON, float(diagonal.sum() + raised.sum())
        if unit * norm > _NEGLIGIBLE * abs(level):
            norm = min(norm, self._largest_row_sum(np.abs(found.entries), found.pivots, found.core.abs_()))
        return Factored(level - unit * (norm + abs(level)), torch.from_numpy(raised))

    def exceeds(self, matrix: SparseMatrix, level: float, error: float) -> bool | None:
        """Whether the matrix, with one rank-one term t uuᵀ, is proved to exceed `error` by a factorization at `level`.

        It does if M bordered by u and −1/t has as many eigenvalues above `error` as it can have positive ones. The
        border is eliminated before the core. None says that the sparse columns failed without the help of a positive t.
        """
        from ..kernels.compiled_cholesky import substitute

        terms, count = matrix.low_rank, len(self._ends) - 1
        assert terms is not None and len(terms.weights) == 1
        weight, diagonal = float(terms.weights), (matrix.diagonal - level).numpy()
        if (found := self._begun(matrix.values, diagonal, np.zeros(0), 0.0)) is None:
            return None if weight > 0 else False
        length = float(terms.values.norm())
        strength, border = abs(weight) * length**2, np.zeros((len(self._order), _LINE))
        if strength:
            border[self._places[terms.pattern.columns.numpy()], 0] = terms.values * (min(strength, 1) ** 0.5 / length)
        substitute(self._ends, self._rows, found.entries, found.pivots, border, True)
        passed, rest = math.fsum(border[:count, 0] ** 2), torch.from_numpy(border[count:, 0].copy())
        pivot = -math.copysign(1 / max(strength, 1), weight) - level - passed
        if not pivot * math.copysign(1, weight) < 0 or not _is_factored(found.core.addr_(rest, rest, alpha=-1 / pivot)):
            return False
        inner = self._largest_row_sum(np.abs(found.entries), found.pivots, found.core.abs_())
        norm = (inner**0.5 + (passed + abs(pivot)) ** 0.5 + float(rest.norm()) / abs(pivot) ** 0.5) ** 2
        return level - (self._longest_sum + 8) * _EPSILON * (norm + level) > error

    def _largest_row_sum(self, entries: np.ndarray, pivots: np.ndarray, core: Tensor) -> float:
        """From the sizes of L's sparse entries below the diagonal, of those on it, and of its dense core."""
        assert self._rows is not None
        size, count = len(self._order), len(self._ends) - 1
        columns = np.repeat(np.arange(count), np.diff(self._ends))
        by_column = np.bincount(columns, entries, count) + pivots[:count]
        sums = np.bincount(self._rows, entries * by_column[columns], size).astype(float)
        sums += np.concatenate([pivots[:count] * by_column, (core @ core.sum(0)).numpy()])
        return float(sums.max())


def _is_factored(core: Tensor) -> bool:
    return is_factor(*torch.linalg.cholesky_ex(core, out=(core, torch.empty((), dtype=torch.int32, device="cpu"))))
