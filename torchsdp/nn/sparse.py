"""Sparse tensors into and out of a layer, with their second derivatives.

The backward pass of `torch.sparse_coo_tensor` leaves autograd, so a derivative of it comes out as zero with no
error. Where such a tensor feeds a layer or comes from one, a hook puts a differentiable gradient in its place.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..runtime import checks
from . import modes

_CONSTRUCTOR = "SparseCooTensorWithDimsAndTensorsBackward"
# This many autograd nodes are searched, enough to pass a few sums, transposes and products of sparse tensors.
_MOST_NODES = 64


def _entries_at(matrix: Tensor, index: Tensor) -> Tensor:
    if not matrix.is_sparse:
        return matrix[tuple(index)]
    own, values = checks.nonzero_entries(matrix)
    strides = matrix.shape[: len(index)]
    steps = index.new_tensor([strides[axis + 1 :].numel() for axis in range(len(index))])[:, None]
    keys = (own * steps).sum(0)
    wanted = (index * steps).sum(0)
    places = torch.searchsorted(keys, wanted).where(torch.isin(wanted, keys), len(keys))
    return torch.cat([values, values.new_zeros(1, *values.shape[1:])])[places]


def _differentiable_gradient(_: Sequence[Tensor], given: Sequence[Tensor | None]) -> tuple[Tensor] | None:
    if not torch.is_grad_enabled() or given[0] is None:
        return None
    node = modes.running_node()
    return (
        _entries_at(
            given[0], node._saved_indices if hasattr(node, "_saved_indices") else node._saved_result._indices()
        ),
    )


def mended(tensor: Tensor) -> Tensor:
    """The same tensor, with the hook on each constructor that is near it in the graph."""
    nodes: list[Any] = [] if tensor.grad_fn is None else [tensor.grad_fn]
    for node in nodes:
        if node.name().startswith(_CONSTRUCTOR) and __name__ not in node.metadata:
            node.metadata[__name__] = node.register_hook(_differentiable_gradient)
        if len(nodes) < _MOST_NODES:
            nodes += [following for following, _ in node.next_functions if following is not None]
    return tensor


@torch.compiler.disable
def entries_of(matrix: Tensor) -> tuple[Tensor, Tensor]:
    return checks.nonzero_entries(mended(matrix))


@torch.compiler.disable
def matrix_of(index: Tensor, values: Tensor, shape: Sequence[int]) -> Tensor:
    return mended(checks.sparse_coo(index, values, shape, coalesced=True))
