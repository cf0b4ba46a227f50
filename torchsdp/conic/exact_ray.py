"""Makes a nearly exact Farkas ray exact, where its matrices are singular.

A small change of such a matrix's entries would leave the cone. So each is written as V Vᵀ, with the columns that
matter, and the method of Gauss and Newton solves Aᵀy = 0 for V and the other entries. With the right ranks, that
converges quadratically. Nothing here needs to be right, since the result is checked.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, lsqr

from ..linalg.blocks import eigh
from ..runtime import deadline
from .cones import Semidefinite
from .model import ConicModel
from .units import Units

Array = np.ndarray

# Eigenvalues below each of these shares of the ray's largest entry are tried as zeros in turn.
_ZERO_SHARES = (1e-2, 1e-4, 1e-6)
# A ray with an eigenvalue below minus this share of its largest entry is too far from the cone to be mended.
_MOST_OUTSIDE = 1e-3
# From an error of 1e-3, three steps would reach rounding error if each were solved exactly.
_MAX_STEPS = 8
# A step that does not shrink the residual to this share shows that the ranks are wrong, or that it is exact.
_PROGRESS = 0.2
# Each step is solved to this share of its residual, in at most this many steps of LSQR.
_STEP_TOL = 1e-5
_LSQR_STEPS = 500
# With more multiplications in each of those, a try that fails would take many seconds.
_MAX_PRODUCT_WORK = 3 * 10**6
# Packing and unpacking a matrix take as long as this many multiplications for each entry. Fitted.
_PACKING_WORK = 20


class _Batch(NamedTuple):
    cone: Semidefinite
    rows: slice

    @property
    def _repeats(self) -> Array:
        """The dual cone holds each entry off the diagonal twice over."""
        row, column = self.cone.positions
        return 1.0 + (row != column)

    def matrices(self, entries: Array) -> Array:
        cone = self.cone
        row, column = cone.positions
        matrices = np.empty((cone.count, cone.order, cone.order))
        matrices[:, row, column] = matrices[:, column, row] = entries.reshape(cone.count, -1)
        return matrices

    def matrices_of_dual(self, y: Array) -> Array:
        return self.matrices(y[self.rows].reshape(self.cone.count, -1) / self._repeats)

    def dual_of(self, matrices: Array) -> Array:
        return (matrices[:, *self.cone.positions] * self._repeats).ravel()


def exact_versions(model: ConicModel, units: Units, y: Array) -> Iterator[Array]:
    batches = [_Batch(part, rows) for part, rows in model.cone if isinstance(part, Semidefinite)]
    if not batches:
        return
    # In natural units, one threshold suits every entry.
    sums = sparse.csr_array(sparse.diags_array(units.variables) @ model.A.T @ sparse.diags_array(1 / units.rows))
    y = y / units.multipliers
    y /= np.abs(y).max()
    spectra = [[each.numpy() for each in eigh(torch.from_numpy(batch.matrices_of_dual(y)))] for batch in batches]
    if min(values.min() for values, _ in spectra) < -_MOST_OUTSIDE:
        return
    last_count = None
    for share in _ZERO_SHARES:
        others = y * (np.abs(y) > share) * ~model.cone.rows_of(Semidefinite)
        count = np.count_nonzero(others) + sum(np.count_nonzero(values > share) for values, _ in spectra)
        if count != last_count:
            last_count = count
            factors = [_factor(values, vectors, share) for values, vectors in spectra]
            if _work(sums, factors) <= _MAX_PRODUCT_WORK:
                yield _solved(sums, batches, factors, others) * units.multipliers


def _work(sums: sparse.csr_array, factors: list[Array]) -> int:
    """The multiplications of one product with the Jacobian."""
    shapes = (factor.shape for factor in factors)
    return sums.nnz + sum(count * order**2 * (rank + _PACKING_WORK) for count, order, rank in shapes)


def _factor(values: Array, vectors: Array, least: float) -> Array:
    first = values.shape[1] - np.count_nonzero(values > least, axis=1).max()
    return (vectors * np.sqrt(values * (values > least))[:, None, :])[:, :, first:]


def _solved(sums: sparse.csr_array, batches: list[_Batch], factors: list[Array], others: Array) -> Array:
    """`others` has the entries outside the matrices. Each changes in proportion to its size, and so keeps its sign."""
    last_error = np.inf
    for _ in range(_MAX_STEPS):
        y = others.copy()
        for batch, factor in zip(batches, factors, strict=True):
            y[batch.rows] = batch.dual_of(factor @ factor.mT)
        residual = sums @ y
        error = np.abs(residual).max()
        if not 0 < error < _PROGRESS * last_error:
            break
        last_error = error
        if deadline.is_overdue(deadline.multiplying(2 * _LSQR_STEPS * _work(sums, factors), torch.device("cpu"))):
            break
        jacobian = _Jacobian(sums, batches, factors, np.abs(others))
        step = lsqr(jacobian, residual, atol=0, btol=_STEP_TOL, conlim=0, iter_lim=_LSQR_STEPS)[0]
        other_step, factor_steps = jacobian.parts(step)
        others = others - np.abs(others) * other_step
        factors = [factor - own for factor, own in zip(factors, factor_steps, strict=True)]
    return y


class _Jacobian(LinearOperator):
    """Of Aᵀy, in the other entries and then in each batch's factors."""

    def __init__(self, sums: sparse.csr_array, batches: list[_Batch], factors: list[Array], sizes: Array) -> None:
        self._sums = sums
        self._batches = batches
        self._factors = factors
        self._sizes = sizes
        self._ends = np.cumsum([len(sizes), *(factor.size for factor in factors)])
        super().__init__(float, (sums.shape[0], self._ends[-1]))

    def parts(self, step: Array) -> tuple[Array, list[Array]]:
        other_step, *steps = np.split(step, self._ends[:-1])
        return other_step, [own.reshape(factor.shape) for own, factor in zip(steps, self._factors, strict=True)]

    def _matvec(self, step: Array) -> Array:
        other_step, factor_steps = self.parts(step)
        change = self._sizes * other_step
        for batch, factor, own in zip(self._batches, self._factors, factor_steps, strict=True):
            half = factor @ own.mT
            change[batch.rows] = batch.dual_of(half + half.mT)
        return self._sums @ change

    def _rmatvec(self, residual: Array) -> Array:
        rows = residual @ self._sums
        pairs = zip(self._batches, self._factors, strict=True)
        return np.concatenate(
            [self._sizes * rows, *(2 * (batch.matrices(rows[batch.rows]) @ factor).ravel() for batch, factor in pairs)]
        )
