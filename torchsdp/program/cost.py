"""The cost matrix C."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..kernels import LowRank, Pattern
from ..linalg.operators import MatrixFree, Operator
from ..linalg.probes import rademacher
from ..linalg.psd import Gibbs
from . import terms

# This many probes give a matrix-free row's norm within a factor of two, which is all that scales need.
_PROBES = 8


@dataclass(frozen=True, eq=False)
class Cost:
    """The sum of a sparse symmetric matrix, rank-one terms and perhaps a matrix-free part. No entry repeats."""

    index: Tensor
    values: Tensor
    rank_ones: LowRank
    operator: Operator | None = None

    @classmethod
    def sparse(cls, index: Tensor, values: Tensor, size: int) -> "Cost":
        return cls(index, values, terms.no_terms(size, index.device))

    @classmethod
    def zero(cls, size: int, dtype: torch.dtype, device: torch.device) -> "Cost":
        index = torch.zeros(2, 0, dtype=torch.long, device=device)
        return cls.sparse(index, index[0].to(dtype), size)

    @property
    def size(self) -> int:
        return self.rank_ones.pattern.shape[1]

    @property
    def is_sparse(self) -> bool:
        return self.operator is None and not len(self.rank_ones.weights)

    def __neg__(self) -> "Cost":
        rank_ones = dataclasses.replace(self.rank_ones, weights=-self.rank_ones.weights)
        operator = None if self.operator is None else wrapped(self.operator, self.size, self.operator.dtype, -1.0)
        return Cost(self.index, -self.values, rank_ones, operator)

    def __abs__(self) -> "Cost":
        """Entry by entry and term by term, without the matrix-free part."""
        return Cost(self.index, self.values.abs(), terms.absolute(self.rank_ones))

    def merged(self) -> "Cost":
        """With repeated entries added up, and in order."""
        pattern, slots = Pattern.merge(self.index[0], self.index[1], (self.size, self.size))
        values = self.values.new_zeros(len(pattern)).index_add(0, slots, self.values)
        return dataclasses.replace(self, index=pattern.index, values=values)

    def value(self, matrix: Gibbs) -> float:
        """Tr[CX]."""
        total = self.values.double() @ matrix.entries(self.index)
        if len(self.rank_ones.weights):
            total += self.rank_ones.weights @ matrix.quadratic_forms(self.rank_ones.pattern, self.rank_ones.values)
        if self.operator is not None:
            total += matrix.trace_with(wrapped(self.operator, self.size, matrix.dtype))
        return float(total)

    @cached_property
    def row_norms(self) -> Tensor:
        """The parts' row norms, added. That of a matrix-free part is an estimate."""
        ones = self.rank_ones
        zeros = self.rank_ones.values.new_zeros(self.size)
        lengths = ones.weights.abs() * ones.pattern.row_sums(ones.values.square()).sqrt()
        norms = zeros.index_add(0, self.index[0], self.values.detach().double().square()).sqrt()
        norms.index_add_(0, ones.pattern.columns, ones.values.abs() * lengths[ones.pattern.rows])
        if self.operator is not None:
            probes = rademacher(0, 0, torch.arange(self.size, device=zeros.device), range(_PROBES), self.operator.dtype)
            norms += self.operator.matmul(probes).detach().double().square().mean(1).sqrt()
        return norms


def wrapped(operator: Operator, size: int, dtype: torch.dtype, factor: float = 1.0) -> Operator:
    """A multiple of `operator` in another dtype, padded with zeros to `size` rows."""

    def matmul(block: Tensor) -> Tensor:
        product = factor * operator.matmul(block[: operator.size].to(operator.dtype)).to(block.dtype)
        return torch.cat([product, torch.zeros_like(block[operator.size :])])

    enclosure = operator.enclosure()
    norm_bound = None if enclosure is None else abs(factor) * max(map(abs, enclosure))
    return MatrixFree(matmul, size, dtype=dtype, device=operator.device, norm_bound=norm_bound)
