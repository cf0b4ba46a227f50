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
from .products import SparseMap

# The vectors' Gram matrix is dense, so more of them are left to the penalty.
_MAX_VECTORS = 1000
# An eigenvalue of that matrix below this share of the largest comes from dependent vectors.
_DEPENDENT = 1e-10
# A multiplier is at least this many times its vector's rows in the slack, which is "infinite" for the other rows.
_MIN_MULTIPLIER = 30.0
# It is also this many times what would just use up the margin, so that it takes only an eighth.
_SAFETY = 8.0


@dataclass(frozen=True, eq=False)
class Face:
    """The constraints `numbers`, whose terms have unit `vectors`, with `weights`."""

    numbers: Tensor
    owners: Tensor  # Each term's constraint is at this place in `numbers`.
    weights: Tensor
    vectors: SparseMap
    inverse: Tensor  # This is the pseudo-inverse of the vectors' Gram matrix.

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
        pulls = self.project(product).double()
        gram = (block.T @ (block * sizes[:, None])).double()
        gram.diagonal().add_(margin * gram.trace() / len(gram) + torch.finfo(block.dtype).tiny)
        needed = _SAFETY * (pulls.T * torch.linalg.solve(gram, pulls.T)).sum() / margin
        pattern = self.vectors.pattern
        least = _MIN_MULTIPLIER * pattern.row_sums(self.vectors.values.square() * sizes[pattern.columns])
        wanted = (needed + least) / self.weights.abs()
        largest = wanted.new_zeros(len(self.numbers)).scatter_reduce_(0, self.owners, wanted, "amax")
        return -largest * largest.index_copy(0, self.owners, self.weights).sign()


def find_face(constraints: Constraints, b: Tensor) -> Face | None:
    """Every inequality must be ≤."""
    terms = constraints.rank_ones
    owners = constraints.owners
    if not len(owners):
        return None

    def terms_per_constraint(which: Tensor) -> Tensor:
        return torch.bincount(which, minlength=len(constraints))

    given = terms_per_constraint(owners)
    are_all_positive = terms_per_constraint(owners[terms.weights > 0]) == given
    are_all_negative = terms_per_constraint(owners[terms.weights < 0]) == given
    is_face = (b == 0) & (given > 0) & (are_all_positive | (are_all_negative & ~constraints.is_inequality))
    # A constraint with plain entries, or with a zero vector, is left to the penalty.
    is_face[constraints.index[0]] = False
    is_face[owners[terms.pattern.row_sums(terms.values.square()) == 0]] = False
    if not 0 < int(is_face[owners].sum()) <= _MAX_VECTORS:
        return None

    terms = rank_one.selected(terms, is_face[owners])
    pattern = terms.pattern
    lengths = pattern.row_sums(terms.values.square())
    vectors = SparseMap(pattern, terms.values * lengths.rsqrt()[pattern.rows])
    gram = row_products(pattern, vectors.values, vectors.values)
    inverse = torch.linalg.pinv(gram, rtol=_DEPENDENT, hermitian=True)
    places = (is_face.cumsum(0) - 1)[owners[is_face[owners]]]
    return Face(is_face.nonzero()[:, 0], places, terms.weights * lengths, vectors, inverse)
