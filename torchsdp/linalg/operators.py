"""Symmetric operators: sparse, dense, matrix-free, and their sums."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..kernels import LowRank, Pattern, SparseMatrix
from ..kernels.products import dense_product, sparse_product, transposed_product
from ..runtime import checks
from .blocks import Blocks

# Mirrored entries that differ by more than this share of the largest entry are a mistake, and not rounding.
_ASYMMETRY = 1e-4


class Operator(ABC):
    """A real symmetric matrix, known by its action."""

    size: int
    dtype: torch.dtype
    device: torch.device

    @abstractmethod
    def matmul(self, block: Tensor) -> Tensor:
        """The product with an (n, k) block, differentiable in both."""

    def matvec(self, vector: Tensor) -> Tensor:
        """The product with one vector, for iterations that run outside autograd."""
        return self.matmul(vector[:, None])[:, 0]

    def to_dense(self) -> Tensor:
        return self.matmul(torch.eye(self.size, dtype=self.dtype, device=self.device))

    def to_blocks(self, blocks: Blocks) -> Tensor:
        """The flat form on `blocks`, outside which the operator must vanish."""
        dense = self.to_dense()
        return dense.reshape(-1) if blocks.largest == self.size else dense[blocks.coordinates()]

    def enclosure(self) -> tuple[float, float] | None:
        """An interval that holds the spectrum up to rounding, if one can be proved."""
        return None

    def __add__(self, other: "Operator") -> "Operator":
        return _Sum(self, other)


class SparseOperator(Operator):
    """Sparse plus diagonal plus sparse rank-one terms: the form that runs on the fused kernels."""

    def __init__(
        self, pattern: Pattern, values: Tensor, diagonal: Tensor | None = None, low_rank: LowRank | None = None
    ) -> None:
        self.size = pattern.shape[0]
        self.dtype = values.dtype
        self.device = values.device
        diagonal = values.new_zeros(self.size) if diagonal is None else diagonal
        self.matrix = SparseMatrix(pattern, values, diagonal, low_rank)

    def matmul(self, block: Tensor) -> Tensor:
        matrix = self.matrix
        result = sparse_product(matrix.pattern, matrix.values, block).addcmul(matrix.diagonal[:, None], block)
        if (terms := matrix.low_rank) is not None:
            overlaps = terms.weights[:, None] * sparse_product(terms.pattern, terms.values, block)
            result = result + transposed_product(terms.pattern, terms.values, overlaps)
        return result

    @cached_property
    def _csr(self) -> Tensor:
        return self.matrix.pattern.csr(self.matrix.values.detach())

    def matvec(self, vector: Tensor) -> Tensor:
        if self.matrix.low_rank is not None:
            return super().matvec(vector)
        return torch.mv(self._csr, vector).addcmul_(self.matrix.diagonal, vector)

    def to_dense(self) -> Tensor:
        return self.to_blocks(Blocks.single(self.size, self.device)).view(self.size, self.size)

    def to_blocks(self, blocks: Blocks) -> Tensor:
        matrix = self.matrix
        flat = matrix.values.new_zeros(blocks.length)
        flat.index_add_(0, blocks.pattern_position(matrix.pattern), matrix.values)
        flat.index_add_(0, blocks.diagonal_position, matrix.diagonal)
        if (terms := matrix.low_rank) is not None:
            vectors = flat.new_zeros(terms.pattern.shape[::-1])
            vectors = vectors.index_put((terms.pattern.columns, terms.pattern.rows), terms.values)
            flat = flat + blocks.join((batch * terms.weights) @ batch.mT for batch in blocks.gather(vectors))
        return flat

    @torch.no_grad()
    def enclosure(self) -> tuple[float, float]:
        """Gershgorin's discs."""
        matrix = self.matrix
        radii = matrix.pattern.row_sums(matrix.values.abs())
        low = matrix.diagonal - radii
        high = matrix.diagonal + radii
        if (terms := matrix.low_rank) is not None:
            sizes = terms.values.abs()
            # A term of positive weight can only raise eigenvalues, and by no more than its absolute row sums.
            reach = sizes * (terms.pattern.row_sums(sizes) * terms.weights)[terms.pattern.rows]
            low = low + terms.pattern.column_sums(reach.clamp(max=0))
            high = high + terms.pattern.column_sums(reach.clamp(min=0))
        lowest, highest = torch.stack([low.min(), high.max()]).tolist()
        return lowest, highest


class DenseOperator(Operator):
    def __init__(self, matrix: Tensor) -> None:
        self.size = len(matrix)
        self.dtype = matrix.dtype
        self.device = matrix.device
        self._matrix = matrix

    def matmul(self, block: Tensor) -> Tensor:
        return dense_product(self._matrix, block)

    def to_dense(self) -> Tensor:
        return self._matrix

    @torch.no_grad()
    def enclosure(self) -> tuple[float, float]:
        centres = self._matrix.diagonal()
        radii = self._matrix.abs().sum(1) - centres.abs()
        return float((centres - radii).min()), float((centres + radii).max())


class MatrixFree(Operator):
    """A symmetric matrix given by `matmul`, which maps (size, k) blocks to (size, k) blocks.

    Args:
        matmul, size: the product, and the number of rows.
        dtype, device: of the blocks that `matmul` takes.
        norm_bound: at least the spectral norm. Bounds on problems too large to form densely need it, and rest on it.

    Example:
        >>> flip = ts.MatrixFree(lambda block: block.flip(0), 4, norm_bound=1)
        >>> round(ts.solve(ts.SDP(flip, [], [], trace=1)).objective, 3)
        -1.0
    """

    def __init__(
        self,
        matmul: Callable[[Tensor], Tensor],
        size: int,
        *,
        dtype: torch.dtype = torch.float64,
        device: checks.Device = "cpu",
        norm_bound: float | None = None,
    ) -> None:
        self.size = checks.integer("size", size)
        self.dtype = checks.check_dtype(dtype)
        self.device = checks.resolve_device(device) or torch.device("cpu")
        self._matmul = matmul
        self._norm = None if norm_bound is None else checks.positive("norm_bound", norm_bound, or_zero=True)

    def matmul(self, block: Tensor) -> Tensor:
        result = self._matmul(block)
        if result.shape != block.shape:
            raise ValueError(f"matmul turned shape {tuple(block.shape)} into {tuple(result.shape)}")
        return result

    def enclosure(self) -> tuple[float, float] | None:
        return None if self._norm is None else (-self._norm, self._norm)


class _Sum(Operator):
    def __init__(self, left: Operator, right: Operator) -> None:
        self.size = left.size
        self.dtype = left.dtype
        self.device = left.device
        self._left = left
        self._right = right

    def matmul(self, block: Tensor) -> Tensor:
        return self._left.matmul(block) + self._right.matmul(block)

    def to_dense(self) -> Tensor:
        return self._left.to_dense() + self._right.to_dense()

    def enclosure(self) -> tuple[float, float] | None:
        left = self._left.enclosure()
        right = self._right.enclosure()
        return None if left is None or right is None else (left[0] + right[0], left[1] + right[1])


def _keys(index: Tensor, shape: torch.Size) -> Tensor:
    """The entries' places in the flattened tensor."""
    keys = index[0].clone()
    for axis, size in zip(index[1:], shape[1:], strict=True):
        keys.mul_(size).add_(axis)
    return keys


def _sparse_symmetric_part(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """(M + Mᵀ)/2, and the values of M − Mᵀ."""
    index, values = checks.nonzero_entries(matrix)
    mirrored = torch.cat([index[:-2], index[-2:].flip(0)])
    order = torch.argsort(_keys(mirrored, matrix.shape))
    has_symmetric_pattern = all(torch.equal(theirs[order], ours) for theirs, ours in zip(mirrored, index, strict=True))
    if has_symmetric_pattern:
        result = checks.sparse_coo(index, values / 2 + values[order] / 2, matrix.shape, coalesced=True)
        return result, (values - values[order]).detach()
    both = torch.cat([index, mirrored], dim=1)
    result = checks.sparse_coo(both, torch.cat([values, values]) / 2, matrix.shape).coalesce()
    skew = checks.sparse_coo(both, torch.cat([values, -values]).detach(), matrix.shape).coalesce()
    return result, skew.values()


def symmetric_part(name: str, matrix: Tensor, kind: str = "symmetric") -> Tensor:
    """(M + Mᵀ)/2 over the last two axes, after checking that M is symmetric up to rounding."""
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2] or matrix.shape[-1] == 0:
        raise ValueError(f"{name} must be a square matrix with at least one row, not {tuple(matrix.shape)}")
    if matrix.is_sparse:
        matrix = matrix.coalesce()
        result, skew = _sparse_symmetric_part(matrix)
        values = matrix.values()
    else:
        result = (matrix + matrix.mT) / 2
        skew = (matrix - matrix.mT).detach()
        values = matrix
    # The absolute floor lets finite differences perturb one entry of a zero matrix.
    floor = 1e-5 if matrix.requires_grad else 0
    if skew.numel() and skew.abs().max() > _ASYMMETRY * values.detach().abs().max() + floor:
        raise ValueError(f"{name} must be {kind}, but mirrored entries differ by {float(skew.abs().max()):.3g}")
    return result


def hermitian_part(name: str, matrix: Tensor) -> Tensor:
    """As `symmetric_part`, for one matrix that may be complex. The result is real if its imaginary part is zero."""
    if not matrix.is_complex() or matrix.shape[0] != matrix.shape[1] or not len(matrix):
        return symmetric_part(name, matrix, "Hermitian")
    adjoint = matrix.t().conj().resolve_conj()
    result = (matrix + adjoint) / 2
    skew = matrix - adjoint
    if matrix.is_sparse:
        result = result.coalesce()
        skew = skew.coalesce().values()
    values = result.values() if matrix.is_sparse else result
    if skew.numel() and skew.abs().max() > _ASYMMETRY * values.abs().max():
        raise ValueError(f"{name} must be Hermitian, but mirrored entries differ by {float(skew.abs().max()):.3g}")
    if values.imag.any():
        return result
    real = values.real.contiguous()
    return checks.sparse_coo(result.indices(), real, result.shape, coalesced=True) if matrix.is_sparse else real


def as_operator(matrix: Any, name: str = "the matrix") -> Operator:
    """An operator from a symmetric tensor (dense, COO or CSR), array or SciPy matrix."""
    if isinstance(matrix, Operator):
        return matrix
    tensor = checks.as_float(name, matrix)
    if tensor.ndim != 2:
        raise ValueError(f"{name} must be a square matrix, not of shape {tuple(tensor.shape)}")
    tensor = symmetric_part(name, tensor)
    if not tensor.is_sparse:
        return DenseOperator(tensor)
    return SparseOperator(Pattern.of(tensor), tensor.values())
