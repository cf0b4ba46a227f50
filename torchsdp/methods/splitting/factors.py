"""The parts of the linear system that are formed anew for each penalty. What does not change is laid out once."""

from collections.abc import Callable

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ...linalg.blocks import Blocks
from ...linalg.cholesky import is_factor
from .cones import NonnegativeProjector
from .matrices import with_rows_scaled
from .problem import SplitProblem
from .settings import SETTINGS

Array = np.ndarray
Solver = Callable[[Tensor], Tensor]

# A dense Gram matrix is kept for each cone that has this share of the entries, so there are never many.
_KEPT_SHARE = 0.2
# A sparse product takes as long for each multiplication as a dense one for this many. Fitted.
_SPARSE_PRODUCT_COST = 200


def dense_solver(matrix: Tensor) -> Solver:
    """An error in it is harmless, since each step solves only for a correction."""
    for ridge in SETTINGS.further_ridges:
        matrix.diagonal().mul_(1 + ridge)
        factor, info = torch.linalg.cholesky_ex(matrix)
        if is_factor(factor, info):
            break
    else:
        raise ArithmeticError("the splitting method's matrix is not positive definite")
    if len(matrix) <= SETTINGS.max_inverted_order:
        return torch.cholesky_inverse(factor).mv

    def solve(right: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(factor, right[:, None], upper=False)
        return torch.linalg.solve_triangular(factor.mT, half, upper=True)[:, 0]

    return solve


class DenseGram:
    """P + AᵀR A as a dense matrix. The penalties of a cone only change together, so its part is formed once."""

    def __init__(self, problem: SplitProblem) -> None:
        self._problem = problem
        self._kept_rows: list[slice] = []
        self._kept: list[Tensor] = []
        offsets = problem.A.indptr
        for cone, rows in problem.parts():
            if not isinstance(cone, NonnegativeProjector):
                length = cone.length if cone.length > 1 else cone.size
                starts = np.arange(rows.start, rows.stop, length)
                is_large = offsets[starts + length] - offsets[starts] >= _KEPT_SHARE * problem.A.nnz
                self._kept_rows += [slice(start, start + length) for start in starts[is_large].tolist()]

    def __call__(self, penalties: Array) -> Tensor:
        A = self._problem.A
        if not self._kept:
            self._kept = [self._gram(A[rows], penalties[rows] / penalties[rows.start]) for rows in self._kept_rows]
        is_other = np.ones(len(penalties), bool)
        for rows in self._kept_rows:
            is_other[rows] = False
        others = np.flatnonzero(is_other)
        matrix = self._gram(A[others], penalties[others], self._problem.P)
        for rows, gram in zip(self._kept_rows, self._kept, strict=True):
            matrix.add_(gram, alpha=penalties[rows.start])
        return matrix

    def _gram(self, rows: sparse.csr_array, penalties: Array, added: sparse.csr_array | None = None) -> Tensor:
        device = self._problem.device
        rows = with_rows_scaled(rows, np.sqrt(penalties))
        count, size = rows.shape
        added = sparse.csr_array((size, size)) if added is None else added
        if _SPARSE_PRODUCT_COST * np.square(np.diff(rows.indptr), dtype=float).sum() < count * size**2:
            return torch.from_numpy((rows.T @ rows + added).toarray()).to(device)
        matrix = torch.from_numpy(added.toarray()).to(device)
        # The rows are made dense a square at a time, which bounds the memory.
        for first in range(0, count, size):
            dense = torch.from_numpy(rows[first : first + size].toarray()).to(device)
            matrix.addmm_(dense.T, dense)
        return matrix


class BlockInverter:
    """The inverse of P + SᵀR S + ridge for the short rows S. `labels` are that matrix's blocks. It is on the host."""

    def __init__(self, problem: SplitProblem, is_long: Array, labels: Array) -> None:
        A = problem.A
        self._blocks = blocks = Blocks(torch.from_numpy(labels).long())
        self._diagonal = blocks.diagonal_position.numpy()

        def positions(rows: Array, columns: Array) -> Array:
            return blocks.position(torch.from_numpy(rows).long(), torch.from_numpy(columns).long()).numpy()

        # Each pair of entries in a short row adds its product, times the row's penalty, to one place.
        lengths = np.diff(A.indptr) * ~is_long
        pair_offsets = np.concatenate([[0], np.cumsum(lengths**2)])
        owners = np.repeat(np.arange(len(lengths)), lengths**2)
        number_in_row = np.arange(len(owners)) - pair_offsets[owners]
        first, second = A.indptr[owners] + np.divmod(number_in_row, lengths[owners])
        products = A.data[first] * A.data[second]
        places = positions(A.indices[first], A.indices[second])
        self._pairs = sparse.csr_array((products, places, pair_offsets), shape=(len(lengths), blocks.length))
        quadratic = problem.P.tocoo()
        self._quadratic = np.bincount(positions(*quadratic.coords), quadratic.data, blocks.length)

        rows, columns = blocks.coordinates()
        self._layout = sparse.csr_array(
            (np.arange(blocks.length), (rows.numpy(), columns.numpy())), shape=problem.P.shape
        )

    def __call__(self, penalties: Array, ridge: Array) -> sparse.csr_array:
        flat = penalties @ self._pairs + self._quadratic
        flat[self._diagonal] += ridge
        inverse = self._blocks.join(map(tiny_inverses, self._blocks.split(torch.from_numpy(flat)))).numpy()
        layout = self._layout
        return sparse.csr_array((inverse[layout.data], layout.indices, layout.indptr), shape=layout.shape)


def tiny_inverses(batch: Tensor) -> Tensor:
    """Tiny blocks are eliminated all together, by Gauss and Jordan, since LAPACK would be called for each."""
    count, size, _ = batch.shape
    if size**2 > count:
        return torch.linalg.inv_ex(batch).inverse
    for pivot in range(size):
        reciprocal = 1 / batch[:, pivot, pivot, None]
        column = batch[:, :, pivot].clone()
        row = batch[:, pivot] * reciprocal
        batch.addcmul_(column[:, :, None], row[:, None], value=-1)
        batch[:, pivot] = row
        batch[:, :, pivot] = -column * reciprocal
        batch[:, pivot, pivot] = reciprocal[:, 0]
    return batch
