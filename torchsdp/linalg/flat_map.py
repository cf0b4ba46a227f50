"""X ↦ (Tr[A_i X]) and its adjoint, for block-diagonal matrices in flat storage."""

from functools import cached_property

import torch
from torch import Tensor

from ..kernels import LowRank, Pattern
from .blocks import Blocks

_SMALL, _FULL = 50_000, 0.15  # entries, and the share of nonzeros, at which a dense product is the faster


def as_matrix(pattern: Pattern, values: Tensor) -> Tensor:
    """Dense or CSR, whichever multiplies faster."""
    if pattern.shape[0] * pattern.shape[1] > max(_SMALL, len(pattern) / _FULL):
        return pattern.csr(values)
    return values.new_zeros(pattern.shape).index_put_((pattern.rows, pattern.columns), values)


class FlatMap:
    """`index` is (constraint, row, column) over both triangles, and `terms` are further parts of `term_owners`."""

    def __init__(
        self, index: Tensor, values: Tensor, count: int, blocks: Blocks, terms: LowRank, term_owners: Tensor
    ) -> None:
        self.count, self.blocks, self.term_owners, self.weights = count, blocks, term_owners, terms.weights
        self.pattern, slots = Pattern.merge(index[0], blocks.position(index[1], index[2]), (count, blocks.length))
        self.values = values.new_zeros(len(self.pattern)).index_add_(0, slots, values)
        self.index = index.new_empty(3, len(self.pattern)).index_copy_(1, slots, index)
        self.vectors = values.new_zeros(blocks.size, len(term_owners))
        self.vectors[terms.pattern.columns, terms.pattern.rows] = terms.values

    @cached_property
    def _matrix(self) -> Tensor:
        return as_matrix(self.pattern, self.values)

    def __call__(self, flat: Tensor) -> Tensor:
        """Of any matrix, symmetric or not."""
        values = self._matrix @ flat
        if len(self.term_owners):
            forms = (self.vectors * self.blocks.matmul(flat, self.vectors)).sum(0)
            values.index_add_(0, self.term_owners, self.weights * forms)
        return values

    def adjoint(self, dual: Tensor) -> Tensor:
        """Σ y_i A_i."""
        if self._matrix.layout == torch.strided:
            flat = dual @ self._matrix
        else:
            parts = dual.take(self.pattern.rows).mul_(self.values)
            flat = dual.new_zeros(self.blocks.length).scatter_add_(0, self.pattern.columns, parts)
        if len(self.term_owners):
            weights = self.weights * dual[self.term_owners]
            flat += self.blocks.join((batch * weights) @ batch.mT for batch in self.blocks.gather(self.vectors))
        return flat
