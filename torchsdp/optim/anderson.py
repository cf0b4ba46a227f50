"""Anderson mixing of a fixed-point iteration. Leading axes are independent problems, each mixed on its own."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .. import kernels

# With more entries, BLAS and its threads beat the compiled step. Fitted.
_LARGEST_COMPILED = 10_000
# At least this share of the Gram matrix's diagonal is added, since successive changes are nearly dependent.
LEAST_RIDGE = 1e-10


@dataclass(eq=False)
class Mixing:
    """The last image of the map with its residual and merit, and the recent changes of both."""

    image: Tensor
    residual: Tensor
    merit: Tensor
    image_changes: Tensor
    residual_changes: Tensor
    gram: Tensor  # This is the Gram matrix of the residual's changes.
    count: int = 0

    @classmethod
    def start(cls, image: Tensor, residual: Tensor, merit: Tensor, depth: int) -> "Mixing":
        *batch, size = image.shape
        changes = image.new_zeros(*batch, depth, size)
        return cls(image, residual, merit, changes, changes.clone(), image.new_zeros(*batch, depth, depth))

    def advance(self, image: Tensor, residual: Tensor, merit: Tensor, allowed: Callable[[Tensor], Tensor]) -> Tensor:
        """The next point. Where the merit has risen past `allowed(last merit)`, it is the last plain step."""
        history = (self.residual_changes, self.image_changes, self.gram)
        last = self.merit
        if (merit > last).any() if merit.ndim else merit.item() > last.item():
            worse = merit > allowed(last)
            image = torch.where(worse[..., None], self.image, image)
            residual = torch.where(worse[..., None], self.residual, residual)
            # The plain step is always accepted.
            merit = merit.masked_fill(worse, math.inf)
            for part in history:
                part.masked_fill_(worse[..., None, None], 0)

        tensors = (*history, residual, self.residual, image, self.image)
        count = self.count
        self.count = count + 1
        self.image = image
        self.residual = residual
        self.merit = merit
        ridge = max(LEAST_RIDGE, 100 * torch.finfo(image.dtype).eps)
        if image.ndim == 1 and len(image) <= _LARGEST_COMPILED and kernels.has_cpu_kernel(image):
            return torch.from_numpy(_compiled_mix()(*[tensor.numpy() for tensor in tensors], count, ridge))
        return _mix(*tensors, count, ridge)


@functools.cache
def _compiled_mix() -> Callable[..., np.ndarray]:
    from ..kernels.compiled_anderson import mix

    return mix


def _mix(
    residual_changes: Tensor,
    image_changes: Tensor,
    gram: Tensor,
    residual: Tensor,
    last_residual: Tensor,
    image: Tensor,
    last_image: Tensor,
    count: int,
    ridge: float,
) -> Tensor:
    """Record change number `count`. Return image − γ · image_changes, where γ minimizes the residual likewise."""
    slot = count % gram.shape[-1]
    used = min(count + 1, gram.shape[-1])
    change = torch.sub(residual, last_residual, out=residual_changes.select(-2, slot))
    torch.sub(image, last_image, out=image_changes.select(-2, slot))
    overlaps, right = (residual_changes[..., :used, :] @ torch.stack([change, residual], dim=-1)).unbind(-1)
    gram[..., slot, :used] = gram[..., :used, slot] = overlaps
    system = gram[..., :used, :used].clone()
    system.diagonal(dim1=-2, dim2=-1).mul_(1 + ridge).add_(torch.finfo(image.dtype).tiny ** 0.75)
    mixture = torch.linalg.solve_ex(system, right[..., None]).result
    return image - (mixture.mT @ image_changes[..., :used, :]).squeeze(-2).nan_to_num_(0, 0, 0)
