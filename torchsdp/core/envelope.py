"""Gradients of optimal values, which are known without differentiating the solution (Danskin's theorem)."""

from typing import Any

import torch
from torch import Tensor


class _ZeroWithSlope(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, parameter: Tensor, slope: Tensor) -> Tensor:
        ctx.save_for_backward(slope)
        return torch.zeros_like(parameter)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return gradient * ctx.saved_tensors[0], None


def zero_with_slope(parameter: Tensor, slope: Tensor) -> Tensor:
    """Zeros whose elementwise derivative in `parameter` is `slope`. The slope's own graph gives the second order."""
    return _ZeroWithSlope.apply(parameter, slope)
