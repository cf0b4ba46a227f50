"""A conic model, and what a method may propose for one."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .cones import Nonnegative, Product, Zero

Array = np.ndarray

# Solvers do their own scaling within this factor of 1.
_ORDINARY = 1e3
# Times its row's size. Beside a nearer limit, methods still resolve the other rows.
_FAR = 1e6


@dataclass(frozen=True, eq=False, kw_only=True)
class ConicModel:
    """Minimize ½ xᵀPx + c·x + offset over x with b − A x in `cone`.

    The dual is to maximize −½ xᵀPx − b·y + offset over y in the dual cone with P x + c + Aᵀy = 0.

    The cone's first two parts are the equalities and the linear inequalities. The data is in float64, on the host.
    """

    P: sparse.csr_array  # It is symmetric and positive semidefinite, and holds both triangles.
    c: Array
    offset: float = 0.0
    A: sparse.csr_array
    b: Array
    cone: Product

    @property
    def has_cost(self) -> bool:
        return bool(self.P.nnz or self.c.any())

    def without_cost(self) -> "ConicModel":
        return dataclasses.replace(self, P=sparse.csr_array(self.P.shape), c=np.zeros_like(self.c), offset=0.0)

    @cached_property
    def absolute_A(self) -> sparse.csr_array:
        return _absolute(self.A)

    @cached_property
    def absolute_P(self) -> sparse.csr_array:
        return _absolute(self.P)

    @cached_property
    def is_limit(self) -> Array:
        """The rows whose constant only limits x, since a larger one would loosen the constraint.

        A limit may be any number too large to bind, so it says nothing about the size of a solution.
        """
        return self.cone.principal_rows() & (self.b > 0) & (np.diff(self.A.indptr) > 0)

    @cached_property
    def row_norms(self) -> Array:
        """The largest magnitude in each row of A."""
        norms = np.zeros(len(self.b))
        used = np.flatnonzero(np.diff(self.A.indptr))
        norms[used] = np.maximum.reduceat(self.absolute_A.data, self.A.indptr[used])
        return norms

    @cached_property
    def has_ordinary_units(self) -> bool:
        """Whether every row and column, the constants and the cost each have a largest entry that is near 1.

        Far limits don't count. Nor does a small row that the principal rows of its cone give a size to.
        """
        column_norms = np.zeros(len(self.c))
        np.maximum.at(column_norms, self.A.indices, self.absolute_A.data)
        has_own_size = self.cone.principal_rows() | self.cone.rows_of(Zero)
        constant = np.abs(self.b[~self.is_far(self.row_norms)]).max(initial=0.0)
        cost = max(np.abs(self.c).max(), self.absolute_P.data.max(initial=0.0))
        sizes = np.concatenate([self.row_norms[has_own_size], column_norms, [constant, cost]])
        return bool(((sizes == 0) | (sizes >= 1 / _ORDINARY)).all() and sizes.max() <= _ORDINARY)

    def is_far(self, row_sizes: Array) -> Array:
        """The linear inequalities that are so far out that they probably stand for "no limit"."""
        return self.cone.rows_of(Nonnegative) & (self.b > _FAR * row_sizes)


def inner(left: Array, right: Array) -> float:
    """NumPy's own would wake its BLAS threads, which then spin for a tenth of a second and compete with torch's."""
    return float(np.einsum("i,i", left, right))


def _absolute(matrix: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array((np.abs(matrix.data), matrix.indices, matrix.indptr), shape=matrix.shape)


@dataclass(frozen=True, eq=False)
class ModelPoint:
    """A solution x with its multipliers y."""

    x: Array
    y: Array
    # The dual problem has an x of its own, at which it takes the cost's gradient. None stands for the same x.
    dual_x: Array | None = None


@dataclass(frozen=True, eq=False)
class ModelFarkasRay:
    """A y in the dual cone with Aᵀy = 0 and b·y < 0, which shows that no x is feasible."""

    y: Array


@dataclass(frozen=True, eq=False)
class ImprovingRay:
    """An x with −A x in the cone, P x = 0 and c·x < 0. With a feasible point, it shows that there is no minimum."""

    x: Array


Proposal = ModelPoint | ModelFarkasRay | ImprovingRay
