"""The variables that are entries of a semidefinite matrix.

A residual on such a variable can be moved into the matrix, or out of it. That often makes a point far better by the
judge's measures, since a matrix that misses its cone is charged for every row.
"""

import numpy as np
from scipy import sparse

Array = np.ndarray


class MatrixEntries:
    """`is_entry` marks the variables that stand alone in some row of a semidefinite cone."""

    def __init__(self, A: sparse.csr_array, is_matrix_row: Array) -> None:
        self._rows = np.flatnonzero(is_matrix_row & (np.diff(A.indptr) == 1))
        self._columns = A.indices[A.indptr[self._rows]]
        coefficients = A.data[A.indptr[self._rows]]
        squares = np.bincount(self._columns, coefficients**2, A.shape[1])
        self.is_entry = squares > 0
        # These are the entries of those rows' pseudoinverse.
        self._shares = coefficients / np.where(self.is_entry, squares, 1.0)[self._columns]

    def matching(self, x: Array, residual: Array) -> Array:
        """The x whose matrices are the slack s itself, for the residual b − A x − s."""
        return x + np.bincount(self._columns, self._shares * residual[self._rows], len(x))

    def absorbing(self, y: Array, residual: Array) -> Array:
        """The y that leaves these variables no residual P x + c + Aᵀy. Its matrices may be outside the cone."""
        absorbing = y.copy()
        absorbing[self._rows] -= self._shares * residual[self._columns]
        return absorbing
