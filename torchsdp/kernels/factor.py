"""The two products that a method on X = VVᵀ spends its time in, outside autograd.

Blocks are contiguous, and as wide as `padded_width` makes them.
"""

import torch
from torch import Tensor

from .. import kernels
from .device import with_best_backend
from .matrix import Pattern

_LINE_BYTES = 64


def padded_width(columns: int, dtype: torch.dtype) -> int:
    """The next whole number of cache lines."""
    line = _LINE_BYTES // dtype.itemsize
    return -(-columns // line) * line


def product(pattern: Pattern, values: Tensor, block: Tensor, onto: Tensor | None = None) -> Tensor:
    """The sparse matrix times the block, added in place `onto` another if one is given."""
    if kernels.has_cpu_kernel(block):
        from . import compiled_factor

        return compiled_factor.product(pattern, values, block, onto)
    result = with_best_backend(block, lambda backend: backend.product(pattern, values, block))
    return result if onto is None else onto.add_(result)


def sampled(pattern: Pattern, right: Tensor, left: Tensor | None = None) -> Tensor:
    """The pattern's entries of R Rᵀ as one row and, with `left`, those of L Rᵀ + R Lᵀ as a second."""
    if kernels.has_cpu_kernel(right):
        from . import compiled_factor

        return compiled_factor.sampled(pattern, right, left)
    return with_best_backend(right, lambda backend: backend.sampled(pattern, right, left))
