"""Finds a root for each cone of a batch at once."""

from collections.abc import Callable

import torch
from torch import Tensor

# Even bisection alone reaches float64's last digit in this many steps, from any bracket that is used here.
MAX_STEPS = 70
# Newton's method squares the error, so after a step this short the root is exact to rounding.
SHORT_STEP = 1e-9


def bracketed_newton(
    function: Callable[[Tensor], tuple[Tensor, Tensor]], low: Tensor, high: Tensor, start: Tensor | None
) -> Tensor:
    """`function` gives values that rise through zero between `low` and `high`, and their slopes.

    A Newton step that would leave the bracket is replaced by bisection.
    """
    root = (low + high) / 2
    if start is not None:
        root = torch.where((low < start) & (start < high), start, root)
    for _ in range(MAX_STEPS):
        values, slopes = function(root)
        is_past = values > 0
        low = torch.where(is_past, low, root)
        high = torch.where(is_past, root, high)
        newton = root - values / slopes
        following = torch.where((low <= newton) & (newton <= high), newton, (low + high) / 2)
        longest = float((following - root).abs_().max())
        root = following
        if not longest > SHORT_STEP:
            break
    return root
