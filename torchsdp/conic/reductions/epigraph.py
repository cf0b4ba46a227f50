"""Replaces a quadratic cost by a variable above it: with P = FᵀF, minimize t + c·x with 2 t ≥ ‖F x‖².

That is the second-order cone (2·size, t/size, F x). Its first two rows are alike if ‖F x‖ is about `size`.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..cones import Product, SecondOrder
from ..model import ConicModel, ModelPoint, Proposal
from .base import ModelReduction

Array = np.ndarray

# Eigenvalues below this share of the largest, for each row, are rounding errors of zeros.
_ROUNDING = 4 * np.finfo(float).eps
# Variables in one connected part of P. Its factor is dense, and a larger one makes too many constraints to be of use.
MOST_COUPLED = 5000


@dataclass(frozen=True, eq=False)
class Epigraph(ModelReduction):
    earlier: ConicModel
    right_inverse: sparse.csr_array  # This is F's.

    def restore_x(self, x: Array) -> Array:
        return x[:-1]

    def restore_y(self, y: Array) -> Array:
        return y[: len(self.earlier.b)]

    def restore(self, proposal: Proposal) -> Proposal:
        """The multipliers of F x give the dual problem's own x, which agrees with x only to the root of the gap."""
        restored = super().restore(proposal)
        if not isinstance(proposal, ModelPoint):
            return restored
        assert isinstance(restored, ModelPoint)
        return dataclasses.replace(restored, dual_x=self.right_inverse @ -proposal.y[len(self.earlier.b) + 2 :])


def can_factor(P: sparse.csr_array) -> bool:
    return (
        P.nnz <= MOST_COUPLED or np.bincount(csgraph.connected_components(P, directed=False)[1]).max() <= MOST_COUPLED
    )


def linear_cost(model: ConicModel) -> Epigraph | None:
    if not model.P.nnz:
        return None
    factor, right_inverse = _factor(model.P)
    count, rank = right_inverse.shape
    size = math.sqrt(model.P.diagonal().sum() / rank)
    head = sparse.csr_array([[0.0], [-1.0]])
    lifted = ConicModel(
        P=sparse.csr_array((count + 1, count + 1)),
        c=np.append(model.c, size),  # The new variable is t/size.
        offset=model.offset,
        A=sparse.block_array([[model.A, None], [None, head], [-factor, None]], format="csr"),
        b=np.concatenate([model.b, [2 * size, 0.0], np.zeros(rank)]),
        cone=Product((*model.cone.parts, SecondOrder(1, rank + 2))),
    )
    return Epigraph(lifted, model, right_inverse)


def _factor(P: sparse.csr_array) -> tuple[sparse.csr_array, sparse.csr_array]:
    """F with FᵀF = P and independent rows, and a right inverse of it. Each connected part of P is factored densely."""
    labels = csgraph.connected_components(P, directed=False)[1]
    roots = np.sqrt(np.maximum(P.diagonal(), 0.0))
    is_alone = np.bincount(labels)[labels] == 1
    members = [np.flatnonzero(is_alone & (roots > 0))]
    factors = [sparse.diags_array(roots[members[0]])]
    inverses = [sparse.diags_array(1 / roots[members[0]])]
    for label in np.unique(labels[~is_alone]):
        own = np.flatnonzero((labels == label) & (roots > 0))
        # A unit diagonal keeps variables in small units from being taken for rounding errors.
        values, vectors = np.linalg.eigh(P[own][:, own].toarray() / np.outer(roots[own], roots[own]))
        is_kept = values > _ROUNDING * len(own) * values.max(initial=0.0)
        lengths = np.sqrt(values[is_kept])
        members.append(own)
        factors.append((roots[own, None] * vectors[:, is_kept] * lengths).T)
        inverses.append(vectors[:, is_kept] / lengths / roots[own, None])
    selection = sparse.eye_array(P.shape[0], format="csr")[np.concatenate(members)]
    factor = sparse.csr_array(sparse.block_diag(factors)) @ selection
    return factor, sparse.csr_array(selection.T @ sparse.block_diag(inverses))
