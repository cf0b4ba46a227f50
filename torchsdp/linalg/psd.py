"""Positive semidefinite matrices, held in whatever form is cheap and read through one interface.

The forms are a factor with X = F Fᵀ, dense diagonal blocks, and the sum of the two. They are called Gibbs states after
the paper's X ∝ exp(−βH), though every method returns its X in one of them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor

from ..kernels import Pattern
from ..kernels.products import pair_products, sparse_product
from ..runtime import checks
from ..runtime.arithmetic import full_precision
from ..runtime.memory import require_memory
from ..runtime.types import ArrayLike
from .blocks import Blocks
from .operators import Operator


class Gibbs(ABC):
    """A matrix X ⪰ 0 of `size` rows, as `fit.gibbs` and `result.solution` are. Nothing n×n is formed unasked.

    Example:
        >>> X = ts.Trainer(beta=20).fit(ts.MaxCut(1 - torch.eye(2))).gibbs
        >>> X.diagonal(), X.entries([[0], [1]])
        (tensor([0.5000, 0.5000]), tensor([-0.5000]))
    """

    size: int
    device: torch.device
    dtype: torch.dtype

    @abstractmethod
    def diagonal(self) -> Tensor:
        """diag X."""

    @property
    @abstractmethod
    def factor(self) -> Tensor:
        """F with X = F Fᵀ."""

    @abstractmethod
    def _entries(self, rows: Tensor, columns: Tensor) -> Tensor: ...

    @abstractmethod
    def _apply(self, block: Tensor) -> Tensor: ...

    def entries(self, index: ArrayLike | Pattern) -> Tensor:
        """X[index[0], index[1]] for a (2, k) integer index, or for every entry of a `Pattern`."""
        if isinstance(index, Pattern):
            return self._entries(index.rows, index.columns)
        index = checks.indices("index", checks.as_tensor("index", index, self.device), self.size)
        if index.ndim != 2 or len(index) != 2:
            raise ValueError(f"index must have shape (2, k), not {tuple(index.shape)}")
        return self._entries(index[0], index[1])

    def correlations(self, index: Tensor) -> Tensor:
        """X_ij/√(X_ii X_jj), in [−1, 1]."""
        lengths = self.diagonal().clamp(min=torch.finfo(self.dtype).tiny).sqrt()
        return (self.entries(index) / lengths[index[0]] / lengths[index[1]]).clamp(-1, 1)

    @full_precision()
    def apply(self, V: ArrayLike) -> Tensor:
        """X V, for a vector or a block."""
        block = checks.as_tensor("V", V, self.device).to(self.dtype)
        if block.ndim not in (1, 2) or len(block) != self.size:
            raise ValueError(f"V must be a vector or matrix of {self.size} rows, not {tuple(block.shape)}")
        return self._apply(block[:, None])[:, 0] if block.ndim == 1 else self._apply(block)

    @full_precision()
    def to_dense(self) -> Tensor:
        require_memory(3 * self.size**2 * self.dtype.itemsize, f"a dense X of {self.size:,} rows", self.device)
        return self._apply(torch.eye(self.size, dtype=self.dtype, device=self.device))

    def scaled(self, multiple: float, dtype: torch.dtype | None = None) -> "Gibbs":
        """A positive multiple of X."""
        factor = self.factor
        return FactorGibbs.of((factor if multiple == 1 else factor * multiple**0.5).to(dtype))

    def block_entries(self, blocks: Blocks) -> Tensor:
        """X's diagonal blocks, flat."""
        return self._entries(*blocks.coordinates())

    def quadratic_forms(self, pattern: Pattern, values: Tensor) -> Tensor:
        """uᵀXu for every row u of a sparse matrix."""
        vectors = values.new_zeros(pattern.shape[::-1]).index_put((pattern.columns, pattern.rows), values)
        return (vectors * self._apply(vectors)).sum(0)

    def trace_with(self, operator: Operator) -> Tensor:
        """Tr[operator · X]."""
        return (operator.to_dense() * self.to_dense()).sum()

    def __repr__(self) -> str:
        return f"{type(self).__name__}(size={self.size})"


Piece = tuple[Tensor, Tensor | float]


class FactorGibbs(Gibbs):
    """X = Σ weight · W Wᵀ over pieces (W, weight), which may be computed anew each time they are read."""

    def __init__(self, pieces: Callable[[], Iterable[Piece]], like: Tensor | Operator, shape: Sequence[int]) -> None:
        self.size, self.columns = shape
        self.device = like.device
        self.dtype = like.dtype
        self.pieces = pieces

    @classmethod
    def of(cls, factor: Tensor, weight: Tensor | float = 1.0) -> "FactorGibbs":
        return cls(lambda: [(factor, weight)], factor, factor.shape)

    def total(self, measure: Callable[[Tensor], Tensor]) -> Tensor:
        """The weighted sum of a measure that is linear in W Wᵀ."""
        parts = (measure(piece) * weight for piece, weight in self.pieces())
        return sum(parts, next(parts))

    @property
    def factor(self) -> Tensor:
        pieces = [piece * weight**0.5 for piece, weight in self.pieces()]
        return pieces[0] if len(pieces) == 1 else torch.cat(pieces, dim=1)

    def diagonal(self) -> Tensor:
        return self.total(lambda piece: torch.linalg.vector_norm(piece, dim=1).square())

    def _entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        return self.total(lambda piece: pair_products(piece, piece, rows, columns))

    def _apply(self, block: Tensor) -> Tensor:
        return self.total(lambda piece: piece @ (piece.T @ block))

    def block_entries(self, blocks: Blocks) -> Tensor:
        return self.total(lambda piece: blocks.join(part @ part.mT for part in blocks.gather(piece)))

    def quadratic_forms(self, pattern: Pattern, values: Tensor) -> Tensor:
        return self.total(lambda piece: sparse_product(pattern, values, piece).square().sum(1))

    def trace_with(self, operator: Operator) -> Tensor:
        return self.total(lambda piece: (piece * operator.matmul(piece)).sum(1).sum())


class DenseGibbs(Gibbs):
    """A block-diagonal X, held entry by entry."""

    def __init__(self, blocks: Blocks, flat: Tensor) -> None:
        self.size = blocks.size
        self.device = flat.device
        self.dtype = flat.dtype
        self.blocks = blocks
        self.flat = flat

    @property
    def factor(self) -> Tensor:
        """The symmetric square root F, with X = F Fᵀ."""
        return self.blocks.to_dense(self.blocks.map_spectrum(self.flat, lambda values: values.clamp(min=0).sqrt()))

    def diagonal(self) -> Tensor:
        return self.flat[self.blocks.diagonal_position]

    def _entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        if self.blocks.largest == self.size:
            return self.flat[rows * self.size + columns]
        inside = self.blocks.labels[rows] == self.blocks.labels[columns]
        return self.flat[self.blocks.position(rows, columns) * inside] * inside

    def _apply(self, block: Tensor) -> Tensor:
        return self.blocks.matmul(self.flat, block)

    def to_dense(self) -> Tensor:
        return self.blocks.to_dense(self.flat)

    def scaled(self, multiple: float, dtype: torch.dtype | None = None) -> "DenseGibbs":
        return DenseGibbs(self.blocks, (self.flat * multiple).to(dtype))

    def trace_with(self, operator: Operator) -> Tensor:
        return torch.dot(operator.to_blocks(self.blocks), self.flat)


class FeasiblePoint(Gibbs):
    """The paper's exactly feasible X′ = factor · factorᵀ + a positive semidefinite block diagonal."""

    def __init__(self, factor: Tensor, remainder: DenseGibbs) -> None:
        self.size = len(factor)
        self.device = factor.device
        self.dtype = factor.dtype
        self.remainder = remainder
        self._factor = factor
        self._low_rank = FactorGibbs.of(factor)

    @property
    def factor(self) -> Tensor:
        """Of the low-rank part alone."""
        return self._factor

    def diagonal(self) -> Tensor:
        return self._low_rank.diagonal() + self.remainder.diagonal()

    def _entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        return self._low_rank._entries(rows, columns) + self.remainder._entries(rows, columns)

    def _apply(self, block: Tensor) -> Tensor:
        return self._low_rank._apply(block) + self.remainder._apply(block)
