"""A conic model, and what a method may propose for one."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .cones import Product

Array = np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class ConicModel:
    """Minimize ½ xᵀPx + c·x + offset over x with b − A x in `cone`.

    The dual is to maximize −½ xᵀPx − b·y + offset over y in the dual cone with P x + c + Aᵀy = 0.

    The cone's first two parts are the equalities and the linear inequalities. The data is in float64, on the host.
    """

    P: sparse.csr_array  # symmetric and positive semidefinite, with both triangles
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


def _absolute(matrix: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array((np.abs(matrix.data), matrix.indices, matrix.indptr), shape=matrix.shape)


@dataclass(frozen=True, eq=False)
class Point:
    """A solution x with its multipliers y."""

    x: Array
    y: Array
    # The dual problem has an x of its own, at which it takes the cost's gradient. None stands for the same x.
    dual_x: Array | None = None


@dataclass(frozen=True, eq=False)
class FarkasRay:
    """A y in the dual cone with Aᵀy = 0 and b·y < 0, which shows that no x is feasible."""

    y: Array


@dataclass(frozen=True, eq=False)
class ImprovingRay:
    """An x with −A x in the cone, P x = 0 and c·x < 0. With a feasible point, it shows that there is no minimum."""

    x: Array


Proposal = Point | FarkasRay | ImprovingRay
