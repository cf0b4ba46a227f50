"""The best cut of a small graph, by trying every one."""

import torch
from torch import Tensor

from ..kernels import Pattern

# Only nodes with an edge count. The 2²⁴ cuts of this many take some tens of milliseconds.
MOST_NODES = 25
# A table of this many energies stays in cache.
_ENTRIES_AT_ONCE = 2**18


def _signs(count: int, like: Tensor) -> Tensor:
    """Every vector of ±1."""
    numbers = torch.arange(2**count, device=like.device)[:, None]
    return (numbers >> torch.arange(count, device=like.device) & 1).to(like.dtype) * 2 - 1


def best_sides(pattern: Pattern, values: Tensor) -> Tensor | None:
    """None if the graph is too large. One product gives the energy of every pair of halves of the nodes."""
    is_used = pattern.offsets.diff() > 0
    if (size := int(is_used.sum())) > MOST_NODES:
        return None
    places = is_used.cumsum(0) - 1
    half = size // 2
    weights = values.new_zeros(size, size).index_put_((places[pattern.rows], places[pattern.columns]), values)
    left = _signs(half, values)
    right = _signs(size - half, values)
    # The last node's side is free to choose.
    right = right[: len(right) // 2]
    own_left = ((left @ weights[:half, :half]) * left).sum(1, keepdim=True)
    own_right = ((right @ weights[half:, half:]) * right).sum(1, keepdim=True)
    rows = torch.cat([2 * left @ weights[:half, half:], own_left, torch.ones_like(own_left)], dim=1)
    columns = torch.cat([right, torch.ones_like(own_right), own_right], dim=1).T
    lowest = [(part @ columns).amin(1) for part in rows.split(max(1, _ENTRIES_AT_ONCE // len(right)))]
    row = torch.cat(lowest).argmin()
    signs = torch.cat([left[row], right[(rows[row] @ columns).argmin()]])
    return torch.zeros_like(is_used).masked_scatter_(is_used, signs > 0)
