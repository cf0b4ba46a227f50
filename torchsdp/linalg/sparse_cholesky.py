"""Cholesky's factorization of a sparse positive definite matrix, as a preconditioner and as an eigenvalue proof.

Rows are eliminated in minimum-degree order (George and Liu, 1989) for as long as they stay sparse. What is left, the
*core*, is factored densely by LAPACK.

It runs on the CPU. SciPy has no sparse Cholesky, and its LU cannot say beforehand what it will cost.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..kernels import Pattern, SparseMatrix
from ..runtime.arithmetic import EPSILON
from .cholesky import is_factor
from .proofs.settings import SETTINGS

# Up to this many rows the graph is ordered as a matrix of bits, which is faster but takes n²/8 bytes.
_MOST_BIT_ROWS = 6000
# The core begins once the least degree is this share of the rows left. LAPACK is 1/0.15² times faster than scattering.
_CORE_DENSITY = 0.15
# The sparse columns have room for this many entries each, on average. With more, a Krylov proof is far cheaper.
_MOST_ENTRIES_A_ROW = 100
# A row with this many times √n neighbours goes straight to the core, since updating its degree would be slow.
_HUB_DEGREE = 10
# A core of this many rows takes half a gigabyte.
_LARGEST_CORE = 8000
# These are the vector operations for one scattered multiplication, one entry of the matrix, and one row. Fitted.
_WORK_PER_SCATTERED = 0.8
_WORK_PER_ENTRY = 4
_WORK_PER_ROW = 24
# The compiled substitution takes rows of one cache line, which is this many numbers.
_LINE = 8
# A rounding error below this share of the level is not worth bounding more tightly.
_NEGLIGIBLE_ERROR = 0.01


class FactoredBound(NamedTuple):
    """No eigenvalue lies below `lowest` once the diagonal is `raised`. It is None if the factorization failed."""

    lowest: float | None
    raised: Tensor | float = 0.0
    has_failed_early: bool = False  # It failed among the sparse columns, so the trouble is local.


class Factor(NamedTuple):
    """L's sparse entries below the diagonal, those on it, and its dense core."""

    entries: np.ndarray
    pivots: np.ndarray
    core: Tensor


class _Symbolic(NamedTuple):
    places: np.ndarray  # This is each given row's place in the order.
    rows: np.ndarray  # These are the rows of L's sparse entries, column by column.
    longest_sum: int  # No entry of L is a sum of more products.


class SparseCholesky:
    """An ordering for matrices on one symmetric pattern. Values on that pattern's diagonal are not read.

    `work` is that of one factorization, in vector operations. Ordering gives up where that would exceed `most_work`.
    `entries` counts the nonzeros of L.
    """

    def __init__(self, pattern: Pattern, most_work: float = math.inf) -> None:
        from ..kernels.cpu import padded_csr

        is_off_diagonal = pattern.rows != pattern.columns
        self._off_diagonal: Tensor | slice = slice(None)
        if not is_off_diagonal.all():
            self._off_diagonal = is_off_diagonal.cpu().nonzero()[:, 0]
            pattern = Pattern(pattern.rows[is_off_diagonal], pattern.columns[is_off_diagonal], pattern.shape)
        self._size = pattern.shape[0]
        self._csr = padded_csr(pattern)
        self._order, self._column_offsets, self._neighbours = _minimum_degree(*self._csr, self._size, most_work)
        self._sparse_columns = len(self._column_offsets) - 1
        self._core_size = self._size - self._sparse_columns

        self.entries = len(self._neighbours) + self._core_size**2 // 2
        scattered = float(np.square(np.diff(self._column_offsets), dtype=float).sum()) / 2
        core_work = SETTINGS.dense_operation_work * self._core_size**3 / 3 + self._core_size**2
        self.work = core_work + _WORK_PER_SCATTERED * scattered + _WORK_PER_ENTRY * len(pattern)
        self.work += _WORK_PER_ROW * self._size
        if self._core_size > _LARGEST_CORE:
            self.work = math.inf

    def factor(self, values: Tensor, diagonal: Tensor) -> Factor | None:
        """None if the matrix is not positive definite."""
        factor = self._factor_sparse_columns(values, diagonal.numpy())
        return factor if factor is not None and _factor_in_place(factor.core) else None

    def solve(self, factor: Factor, block: Tensor) -> Tensor:
        """(L Lᵀ)⁻¹ times a float64 block whose rows are whole cache lines."""
        ordered = block.index_select(0, torch.from_numpy(self._order))
        self._substitute(factor, ordered.numpy(), is_forward=True)
        half = torch.linalg.solve_triangular(factor.core, ordered[self._sparse_columns :], upper=False)
        ordered[self._sparse_columns :] = torch.linalg.solve_triangular(factor.core.T, half, upper=True)
        self._substitute(factor, ordered.numpy(), is_forward=False)
        return ordered.index_select(0, torch.from_numpy(self._symbolic.places))

    def bound(self, matrix: SparseMatrix, level: float, *, floor: float = 0.0) -> FactoredBound:
        """Bound λ_min by factoring the matrix less level·I. Sparse pivots below a positive `floor` are raised to it.

        Success factors a matrix within (k + 1)·ε/2·|L||Lᵀ| of the true one, k being the longest sum. The trace
        bounds the norm of |L||Lᵀ|, and so does its largest row sum, which is worth finding for a level near zero.
        """
        diagonal = (matrix.diagonal - level).numpy()
        raised = np.zeros(self._size)
        factor = self._factor_sparse_columns(matrix.values, diagonal, raised, floor)
        if factor is None:
            return FactoredBound(None, has_failed_early=True)
        if not _factor_in_place(factor.core):
            return FactoredBound(None)
        relative_error = (self._symbolic.longest_sum + 4) * EPSILON
        norm = float(diagonal.sum() + raised.sum())
        if relative_error * norm > _NEGLIGIBLE_ERROR * abs(level):
            norm = min(norm, self._largest_row_sum(factor))
        return FactoredBound(level - relative_error * (norm + abs(level)), torch.from_numpy(raised))

    def exceeds(self, matrix: SparseMatrix, level: float, error: float) -> bool | None:
        """Whether M + t uuᵀ is proved to exceed error·I, by a factorization at `level`.

        By Sylvester's law of inertia it does if [[M, u], [uᵀ, −1/t]] has as many eigenvalues above `error` as it can
        have positive ones. The border is eliminated after the sparse columns and before the core. The result is None if
        the sparse columns failed, since a positive t might have saved them.
        """
        terms = matrix.low_rank
        assert terms is not None and len(terms.weights) == 1
        weight = float(terms.weights)
        factor = self._factor_sparse_columns(matrix.values, (matrix.diagonal - level).numpy())
        if factor is None:
            return None if weight > 0 else False

        # The term's norm is shared between the border and the corner so that neither exceeds 1.
        length = float(terms.values.norm())
        term_norm = abs(weight) * length**2
        corner = -math.copysign(1 / max(term_norm, 1), weight)
        border = np.zeros((self._size, _LINE))
        if term_norm:
            places = self._symbolic.places[terms.pattern.columns.numpy()]
            border[places, 0] = terms.values * (min(term_norm, 1) ** 0.5 / length)

        self._substitute(factor, border, is_forward=True)
        eliminated = math.fsum(border[: self._sparse_columns, 0] ** 2)
        in_core = torch.from_numpy(border[self._sparse_columns :, 0].copy())
        pivot = corner - level - eliminated
        if not pivot * math.copysign(1, weight) < 0:
            return False
        if not _factor_in_place(factor.core.addr_(in_core, in_core, alpha=-1 / pivot)):
            return False

        # The bordered factor is L, a row and a column, so their norms add up to a bound on its own.
        row_norm = (eliminated + abs(pivot)) ** 0.5
        column_norm = float(in_core.norm()) / abs(pivot) ** 0.5
        norm = (self._largest_row_sum(factor) ** 0.5 + row_norm + column_norm) ** 2
        return level - (self._symbolic.longest_sum + 8) * EPSILON * (norm + level) > error

    @cached_property
    def _symbolic(self) -> _Symbolic:
        """It is put off, since many orderings serve only to show that factoring is too costly."""
        places = np.empty(self._size, np.int64)
        places[self._order] = np.arange(self._size)
        # One sort puts every column's rows in order, by the key column · n + row.
        key: Any = np.uint32 if self._size < 2**16 else np.uint64
        column_keys = np.arange(self._sparse_columns, dtype=key) * key(self._size)
        column_keys = np.repeat(column_keys, np.diff(self._column_offsets))
        rows = np.sort(column_keys + places.astype(key)[self._neighbours]) - column_keys
        rows = rows.astype(np.uint32, copy=False)
        return _Symbolic(places, rows, int(np.bincount(rows, minlength=1).max()) + self._core_size)

    def _factor_sparse_columns(
        self, values: Tensor, diagonal: np.ndarray, raised: np.ndarray | None = None, floor: float = 0.0
    ) -> Factor | None:
        """The core is left as the Schur complement, in LAPACK's own layout so that it can be factored in place."""
        from ..kernels.compiled_cholesky import factor

        places, rows, _ = self._symbolic
        entries = np.empty(len(rows))
        pivots = np.zeros(self._size)
        core = np.zeros((self._core_size, self._core_size))
        scratch = np.full((3, self._size), -1)
        matrix = *self._csr, values[self._off_diagonal].numpy(), diagonal
        structure = self._order, places, self._column_offsets, rows
        raised = np.zeros(0) if raised is None else raised
        if not factor(*matrix, *structure, entries, pivots, scratch, core, raised, floor):
            return None
        return Factor(entries, pivots, torch.from_numpy(core).T)

    def _substitute(self, factor: Factor, block: np.ndarray, *, is_forward: bool) -> None:
        from ..kernels.compiled_cholesky import substitute

        substitute(self._column_offsets, self._symbolic.rows, factor.entries, factor.pivots, block, is_forward)

    def _largest_row_sum(self, factor: Factor) -> float:
        """Of |L||Lᵀ|. The core is overwritten by its absolute values."""
        count = self._sparse_columns
        entries = np.abs(factor.entries)
        pivots = factor.pivots[:count]
        core = factor.core.abs_()
        columns = np.repeat(np.arange(count), np.diff(self._column_offsets))
        column_sums = np.bincount(columns, entries, count) + pivots
        row_sums = np.bincount(self._symbolic.rows, entries * column_sums[columns], self._size).astype(float)
        row_sums += np.concatenate([pivots * column_sums, (core @ core.sum(0)).numpy()])
        return float(row_sums.max())


def _minimum_degree(
    offsets: np.ndarray, columns: np.ndarray, size: int, most_work: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The order of all rows, and the neighbours that each sparse row has when it is eliminated, with their offsets."""
    from ..kernels import compiled_ordering as ordering

    order = np.zeros(size, np.int64)
    ends = np.zeros(size + 1, np.int64)
    neighbours = np.empty((_MOST_ENTRIES_A_ROW + 1) * size, np.int32)
    if size <= _MOST_BIT_ROWS:
        bits = np.zeros((size, -(-size // 64)), np.int64)
        scratch = np.zeros((3, size), np.int64)
        count = ordering.eliminate_by_bits(offsets, columns, bits, scratch, order, ends, neighbours, _CORE_DENSITY)
    else:
        graph = offsets.view(np.int64), columns.astype(np.int32)
        scratch = np.full((ordering.WORK_ROWS, size), -1, np.int32)
        limits = _CORE_DENSITY, _HUB_DEGREE * math.isqrt(size), most_work
        count = ordering.eliminate_by_cliques(*graph, scratch, order, ends, neighbours, *limits)
    order[count:] = np.flatnonzero(np.bincount(order[:count], minlength=size) == 0)
    return order, ends[: count + 1], neighbours[: ends[count]]


def _factor_in_place(core: Tensor) -> bool:
    """Whether it succeeded."""
    info = torch.empty((), dtype=torch.int32, device="cpu")
    return is_factor(*torch.linalg.cholesky_ex(core, out=(core, info)))
