"""X ↦ (Tr[A_i X]) and its adjoint, for block-diagonal matrices in flat storage."""

from functools import cached_property

import torch
from torch import Tensor

from ..kernels import LowRank, Pattern
from .blocks import Blocks

# A dense product is the faster on a matrix of this few entries, or with this share of nonzeros. Fitted.
_SMALL_MATRIX = 50_000
_FULL_SHARE = 0.15


def as_matrix(pattern: Pattern, values: Tensor) -> Tensor:
    """Dense or CSR, whichever multiplies faster."""
    if pattern.shape[0] * pattern.shape[1] > max(_SMALL_MATRIX, len(pattern) / _FULL_SHARE):
        return pattern.csr(values)
    return values.new_zeros(pattern.shape).index_put_((pattern.rows, pattern.columns), values)


class FlatMap:
    """The constraint map, as a matrix with a row for each constraint and a column for each flat position.

    Args:
        index, values: the entries, as (constraint, row, column) over both triangles. Repeats are added.
        count, blocks: the number of constraints, and the blocks of X.
        terms, term_owners: rank-one terms w·uuᵀ, and the constraint that each adds to. The u become `vectors`.
    """

    def __init__(
        self, index: Tensor, values: Tensor, count: int, blocks: Blocks, terms: LowRank, term_owners: Tensor
    ) -> None:
        self.count = count
        self.blocks = blocks
        self.pattern, slots = Pattern.merge(index[0], blocks.position(index[1], index[2]), (count, blocks.length))
        self.values = values.new_zeros(len(self.pattern)).index_add_(0, slots, values)
        self.index = index.new_empty(3, len(self.pattern)).index_copy_(1, slots, index)

        self.term_owners = term_owners
        self.weights = terms.weights
        self.vectors = values.new_zeros(blocks.size, len(term_owners))
        self.vectors[terms.pattern.columns, terms.pattern.rows] = terms.values

    @cached_property
    def matrix(self) -> Tensor:
        """Without the rank-one terms."""
        return as_matrix(self.pattern, self.values)

    def __call__(self, flat: Tensor) -> Tensor:
        """Tr[A_i X] for every i. X need not be symmetric."""
        values = self.matrix @ flat
        if len(self.term_owners):
            forms = (self.vectors * self.blocks.matmul(flat, self.vectors)).sum(0)
            values.index_add_(0, self.term_owners, self.weights * forms)
        return values

    def adjoint(self, dual: Tensor) -> Tensor:
        """Σ y_i A_i."""
        if self.matrix.layout == torch.strided:
            flat = dual @ self.matrix
        else:
            parts = dual.take(self.pattern.rows).mul_(self.values)
            flat = dual.new_zeros(self.blocks.length).scatter_add_(0, self.pattern.columns, parts)
        if len(self.term_owners):
            weights = self.weights * dual[self.term_owners]
            flat += self.blocks.join((batch * weights) @ batch.mT for batch in self.blocks.gather(self.vectors))
        return flat
