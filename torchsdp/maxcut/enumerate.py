"""The best cut of a small graph, by trying every one."""

import torch
from torch import Tensor

from ..kernels import Pattern

# Only nodes with an edge count. The 2²⁴ cuts of this many take some tens of milliseconds.
MOST_NODES = 25
# A table of this many cuts stays in cache.
_ENTRIES_AT_ONCE = 2**18


def _all_sides(count: int, like: Tensor) -> Tensor:
    """Every vector of 0 and 1."""
    numbers = torch.arange(2**count, device=like.device)[:, None]
    return (numbers >> torch.arange(count, device=like.device) & 1).to(like.dtype)


def best_sides(pattern: Pattern, values: Tensor) -> Tensor | None:
    """None if the graph is too large."""
    is_used = pattern.offsets.diff() > 0
    if (size := int(is_used.sum())) > MOST_NODES:
        return None
    places = is_used.cumsum(0) - 1
    weights = values.new_zeros(size, size).index_put_((places[pattern.rows], places[pattern.columns]), values)
    return torch.zeros_like(is_used).masked_scatter_(is_used, best_dense_sides(weights))


def best_dense_sides(weights: Tensor) -> Tensor:
    """One product gives the cut of every pair of halves of the nodes.

    Only the edges in a cut enter its sum, so a huge weight that is not cut cannot drown the others.
    """
    half = len(weights) // 2
    left = _all_sides(half, weights)
    right = _all_sides(len(weights) - half, weights)
    # The last node's side is free to choose.
    right = right[: len(right) // 2]
    own_left = ((left @ weights[:half, :half]) * (1 - left)).sum(1, keepdim=True)
    own_right = ((right @ weights[half:, half:]) * (1 - right)).sum(1, keepdim=True)
    between = weights[:half, half:]
    rows = torch.cat([left @ between, (1 - left) @ between, own_left, torch.ones_like(own_left)], dim=1)
    columns = torch.cat([1 - right, right, torch.ones_like(own_right), own_right], dim=1).T
    highest = [(part @ columns).amax(1) for part in rows.split(max(1, _ENTRIES_AT_ONCE // len(right)))]
    row = torch.cat(highest).argmax()
    return torch.cat([left[row], right[(rows[row] @ columns).argmax()]]) > 0
