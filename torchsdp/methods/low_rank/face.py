"""Constraints Σ (uᵀXu) = 0, which say that Vᵀu = 0. The factor keeps them exactly.

No X is strictly feasible then, and the best multiplier is infinite, so a penalty would approach it only slowly.
"""

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor

from ...kernels.products import row_products
from ...program import terms as rank_one
from ...program.constraints import Constraints
from .layout import Sparse

_MOST_VECTORS = 1000  # their Gram matrix is dense
_DEPENDENT = 1e-10  # of its largest eigenvalue
_LEAST_WEIGHT, _SAFETY = 30.0, 8.0  # times a vector's rows in the slack, and times the weight that the factor asks for


@dataclass(frozen=True, eq=False)
class Face:
    """The constraints `numbers`, whose terms have unit `vectors`, with `weights`."""

    numbers: Tensor
    owners: Tensor  # of each term, as a place in `numbers`
    weights: Tensor
    vectors: Sparse
    inverse: Tensor  # of the Gram matrix

    def to(self, dtype: torch.dtype) -> "Face":
        return dataclasses.replace(self, vectors=self.vectors.to(dtype), inverse=self.inverse.to(dtype))

    def project(self, block: Tensor) -> Tensor:
        """Remove the vectors from the block's columns, in place. Returns how much of each was added."""
        added = self.inverse @ self.vectors.times(block).neg_()
        self.vectors.transposed.times(added, block)
        return added

    def dual(self, block: Tensor, product: Tensor, sizes: Tensor, margin: float) -> Tensor:
        """Multipliers so large that the slack, whose `product` with the factor is given, loses little of its margin.

        With S V = U M, the term t U Uᵀ leaves eigenvalues of about −‖M (VᵀDV)^-½‖²/t, in units of the rows' sizes D.
        """
        pulls, gram = self.project(product).double(), (block.T @ (block * sizes[:, None])).double()
        gram.diagonal().add_(margin * gram.trace() / len(gram) + torch.finfo(block.dtype).tiny)
        needed = _SAFETY * (pulls.T * torch.linalg.solve(gram, pulls.T)).sum() / margin
        pattern = self.vectors.pattern
        least = _LEAST_WEIGHT * pattern.row_sums(self.vectors.values.square() * sizes[pattern.columns])
        wanted = (needed + least) / self.weights.abs()
        largest = wanted.new_zeros(len(self.numbers)).scatter_reduce_(0, self.owners, wanted, "amax")
        return -largest * largest.index_copy(0, self.owners, self.weights).sign()


def find_face(constraints: Constraints, b: Tensor) -> Face | None:
    """Every inequality must be ≤."""
    terms, owners, count = constraints.rank_ones, constraints.owners, len(constraints)
    if not len(owners):
        return None
    given, rising, falling = (
        torch.bincount(each, minlength=count) for each in (owners, owners[terms.weights > 0], owners[terms.weights < 0])
    )
    is_face = (b == 0) & (given > 0) & ((rising == given) | ((falling == given) & ~constraints.is_inequality))
    is_face[constraints.index[0]] = False
    is_face[owners[terms.pattern.row_sums(terms.values.square()) == 0]] = False
    if not 0 < int(is_face[owners].sum()) <= _MOST_VECTORS:
        return None
    terms = rank_one.selected(terms, is_face[owners])
    pattern, lengths = terms.pattern, terms.pattern.row_sums(terms.values.square())
    vectors = Sparse(pattern, terms.values * lengths.rsqrt()[pattern.rows])
    gram = row_products(pattern, vectors.values, vectors.values)
    inverse = torch.linalg.pinv(gram, rtol=_DEPENDENT, hermitian=True)
    places = (is_face.cumsum(0) - 1)[owners[is_face[owners]]]
    return Face(is_face.nonzero()[:, 0], places, terms.weights * lengths, vectors, inverse)
