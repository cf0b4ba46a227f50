"""Options of a layer that may require a gradient. Each is learned, or the user is told that it is not."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from ..runtime import checks
from ..runtime.status import warn
from . import modes


def is_learnable(value: object) -> bool:
    """A frozen parameter counts, since it may be thawed or loaded later. So does a tangent of forward mode."""
    if not isinstance(value, Tensor):
        return False
    if isinstance(value, torch.nn.Parameter) or value.requires_grad:
        return True
    return value.layout == torch.strided and forward_ad.unpack_dual(value).tangent is not None


def checked_beta(beta: float | Tensor) -> float | Tensor:
    """A learnable one stays the tensor that it is."""
    if not is_learnable(beta):
        return checks.positive("beta", beta)
    assert isinstance(beta, Tensor)
    if beta.numel() != 1:
        raise ValueError(f"beta must be one number, not of shape {tuple(beta.shape)}")
    if not modes.is_transformed():
        checks.positive("beta", beta.item())
    return beta


def present_beta(beta: Tensor, like: Tensor) -> Tensor:
    """As a scalar beside `like`. Training may have taken it to zero or below."""
    if not (torch.compiler.is_compiling() or modes.is_transformed()) and not 0 < beta.item() < math.inf:
        raise ValueError(f"beta has become {beta.item():g}, but must be positive; learn its logarithm, or clamp it")
    beta = beta.reshape(()).to(like.device, checks.working_dtype(like))
    # Where its value cannot be read, a NaN makes the solver refuse it.
    return beta.where(beta > 0, math.nan)


def warn_of_constants(layer: str, **options: object) -> None:
    for name, value in options.items():
        if isinstance(value, Tensor) and value.requires_grad:
            warn(f"{layer} takes {name} as a constant, so it gets no gradient; detach it")


class WithOptionalParameters(torch.nn.Module):
    """Earlier releases held learnable options as constants, so a `state_dict` may lack them. They then stay."""

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any, **options: Any) -> None:
        own = {prefix + name: parameter.detach() for name, parameter in self.named_parameters(recurse=False)}
        super()._load_from_state_dict(own | dict(state_dict), prefix, *arguments, **options)
