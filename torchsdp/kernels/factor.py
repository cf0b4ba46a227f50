"""The two products that a method on X = VVᵀ spends its time in, outside autograd.

Blocks are contiguous, and as wide as `padded_width` makes them.
"""

import numpy as np
import torch
from torch import Tensor

from .. import kernels
from .device import with_best_backend
from .matrix import Pattern

# Rows are padded to whole cache lines.
_LINE_BYTES = 64
# From this size on, NumPy asks for huge pages, which torch does not.
_HUGE_BYTES = 2**22
# A spectral radius is estimated by this many power steps, on this many columns.
_POWER_STEPS = 10
_POWER_COLUMNS = 16


def padded_width(columns: int, dtype: torch.dtype) -> int:
    """The next whole number of cache lines."""
    line = _LINE_BYTES // dtype.itemsize
    return -(-columns // line) * line


def new_factor(rows: int, columns: int, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Uninitialized. On a CPU it is NumPy's memory, which asks for huge pages: gathers then miss the TLB far less."""
    if not like.is_cpu:
        return like.new_empty(rows, columns, dtype=dtype)
    from .simd import aligned

    kind = np.float32 if (dtype or like.dtype) == torch.float32 else np.float64
    return torch.from_numpy(aligned(rows * columns, kind).reshape(rows, columns))


def empty_like(block: Tensor) -> Tensor:
    return new_factor(len(block), block.shape[1], block) if block.nbytes >= _HUGE_BYTES else torch.empty_like(block)


def product(pattern: Pattern, values: Tensor, block: Tensor, onto: Tensor | None = None) -> Tensor:
    """The sparse matrix times the block, added in place `onto` another if one is given."""
    if kernels.has_cpu_kernel(block):
        from . import compiled_factor

        is_square = pattern.shape[0] == len(block)
        out = (
            onto
            if onto is not None
            else empty_like(block)
            if is_square
            else block.new_empty(pattern.shape[0], block.shape[1])
        )
        return compiled_factor.product(pattern, values, block, out, onto is not None)
    result = with_best_backend(block, lambda backend: backend.product(pattern, values, block))
    return result if onto is None else onto.add_(result)


def sampled(pattern: Pattern, right: Tensor, left: Tensor | None = None) -> Tensor:
    """The pattern's entries of R Rᵀ as one row and, with `left`, those of L Rᵀ + R Lᵀ as a second."""
    if kernels.has_cpu_kernel(right):
        from . import compiled_factor

        return compiled_factor.sampled(pattern, right, left)
    return with_best_backend(right, lambda backend: backend.sampled(pattern, right, left))


def spectral_radius(pattern: Pattern, shares: Tensor, scales: Tensor, generator: torch.Generator) -> Tensor:
    """A rough estimate, from below, for a symmetric matrix whose rows have been divided by `scales`."""
    roots = scales.sqrt().to(shares.dtype)[:, None]
    block = shares.new_empty(len(roots), _POWER_COLUMNS).normal_(generator=generator) / roots.clamp(min=1e-15)
    for _ in range(_POWER_STEPS):
        block = product(pattern, shares, block / (roots * block).norm().clamp(min=1e-30))
    return (roots * block).norm()
