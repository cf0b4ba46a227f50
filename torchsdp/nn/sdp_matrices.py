"""`SDPLayer`'s constraint matrices as one dense tensor, through which gradients reach those that are learned."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..general.constraints import ConstraintsLike, RankOne
from ..program.constraints import Constraints
from ..runtime import checks
from ..runtime.memory import require_memory
from . import sparse
from .learnable import is_learnable

# The solver and its derivative hold this many bytes for each entry of the matrices.
_BYTES_PER_ENTRY = 80


def with_learnable(A: Any, function: Callable[[Tensor], object]) -> Any:
    """The matrices, with `function` applied to each learnable tensor among them, in their order."""
    if isinstance(A, RankOne):
        return dataclasses.replace(
            A, vector=with_learnable(A.vector, function), weight=with_learnable(A.weight, function)
        )
    if isinstance(A, list | tuple):
        return [with_learnable(matrix, function) for matrix in A]
    return function(A) if is_learnable(A) else A


def constant_part(tensor: Tensor) -> Tensor:
    """A learned matrix's symmetric part, or a learned vector, without its gradient."""
    tensor = tensor.detach()
    is_square = tensor.ndim >= 2 and tensor.shape[-1] == tensor.shape[-2]
    return (tensor + tensor.mT) / 2 if is_square else tensor


def stacked(A: ConstraintsLike, size: int, device: torch.device) -> Tensor:
    count = len(A)  # type: ignore[arg-type]
    require_memory(_BYTES_PER_ENTRY * count * size**2, f"learning {count:,} matrices of {size:,} rows", device)
    stack = torch.stack([_matrix(each, device) for each in A]) if isinstance(A, list | tuple) else _matrix(A, device)
    if stack.shape[1:] != (size, size):
        raise ValueError(f"A must have shape (m, {size}, {size}), as C has, not {tuple(stack.shape)}")
    return stack


def dense(constraints: Constraints) -> Tensor:
    index, values = constraints.expanded()
    size = constraints.size
    return values.new_zeros(len(constraints), size, size).index_put_(tuple(index), values, accumulate=True)


def _matrix(given: Any, device: torch.device) -> Tensor:
    if isinstance(given, RankOne):
        vector = _matrix(given.vector, device)
        return _matrix(given.weight, device) * vector.outer(vector)
    tensor = checks.as_tensor("a constraint matrix", given).to(device)
    return (sparse.mended(tensor).to_dense() if tensor.is_sparse else tensor).double()
