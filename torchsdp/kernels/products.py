"""Differentiable products in full precision. The gradients of the sparse ones stay on the pattern.

torch's own sparse backward passes can form a dense n×n gradient; these never do.
"""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..runtime import deadline
from ..runtime.arithmetic import full_precision
from ..runtime.checks import sparse_coo
from .matrix import Pattern

# These products take about this many times as long as the compiled kernel, for each multiplication.
_GATHERING = 4


def _batches(count: int, like: Tensor) -> Iterator[slice]:
    """Runs of entries whose gathered rows stay in cache on a CPU, and fill the device elsewhere."""
    length = max(1, (2**18 if like.is_cpu else 2**25) // max(like.shape[1], 1))
    return (slice(start, start + length) for start in range(0, count, length))


class _PairProducts(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, left: Tensor, right: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
        ctx.save_for_backward(left, right, rows, columns)
        result = left.new_empty(len(rows))
        for part in _batches(len(rows), left):
            products = left.index_select(0, rows[part]).mul_(right.index_select(0, columns[part]))
            torch.sum(products, dim=1, out=result[part])
        return result

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None, None]:
        left, right, rows, columns = ctx.saved_tensors
        pattern, slots = Pattern.merge(rows, columns, (len(left), len(right)))
        values = gradient.new_zeros(len(pattern)).index_add(0, slots, gradient)
        return sparse_product(pattern, values, right), transposed_product(pattern, values, left), None, None


class _SparseProduct(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, pattern: Pattern, values: Tensor, block: Tensor) -> Tensor:
        ctx.pattern = pattern
        ctx.save_for_backward(values, block)
        # With `out`, autocast leaves the product alone. Without MKL, torch 2.6 reads it even though beta is 0.
        result = block.new_zeros(pattern.shape[0], block.shape[1])
        return torch.addmm(result, pattern.csr(values), block.contiguous(), beta=0, out=result)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, Tensor | None, Tensor | None]:
        values, block = ctx.saved_tensors
        pattern = ctx.pattern
        _, for_values, for_block = ctx.needs_input_grad
        return (
            None,
            pair_products(gradient, block, pattern.rows, pattern.columns) if for_values else None,
            transposed_product(pattern, values, gradient) if for_block else None,
        )


class _DenseProduct(torch.autograd.Function):
    """A backward pass runs outside the forward's `full_precision`, so it needs its own."""

    @staticmethod
    @full_precision()
    def forward(ctx: Any, left: Tensor, right: Tensor) -> Tensor:
        ctx.save_for_backward(left, right)
        ctx.save_for_forward(left, right)
        return left @ right

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None]:
        left, right = ctx.saved_tensors
        for_left, for_right = ctx.needs_input_grad
        return dense_product(gradient, right.T) if for_left else None, dense_product(
            left.T, gradient
        ) if for_right else None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return dense_product(tangents[0], ctx.saved_tensors[1]) + dense_product(ctx.saved_tensors[0], tangents[1])


def dense_product(left: Tensor, right: Tensor) -> Tensor:
    return _DenseProduct.apply(left, right)


def pair_products(left: Tensor, right: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """The entries (rows, columns) of left rightᵀ."""
    deadline.check(deadline.multiplying(_GATHERING * len(rows) * left.shape[1], left.device))
    return _PairProducts.apply(left, right, rows, columns)


def sparse_product(pattern: Pattern, values: Tensor, block: Tensor) -> Tensor:
    deadline.check(deadline.multiplying(_GATHERING * len(pattern) * block.shape[1], block.device))
    return _SparseProduct.apply(pattern, values, block)


def row_products(pattern: Pattern, left: Tensor, right: Tensor) -> Tensor:
    """L Rᵀ as a dense matrix, for two sparse ones on one pattern. Two CSR matrices can be multiplied only with MKL."""
    first, second = (sparse_coo(pattern.index, each, pattern.shape, coalesced=True) for each in (left, right))
    return torch.sparse.mm(first, second.T).to_dense()


def transposed_product(pattern: Pattern, values: Tensor, block: Tensor) -> Tensor:
    transposed, order = pattern.transposed
    return sparse_product(transposed, values[order], block)
