"""Anderson's acceleration with weights for each item, and the safeguard of the single problem's `acceleration`."""

import torch
from torch import Tensor

from ..settings import SETTINGS


class Accelerator:
    """Changes are held in float32, each over the norm of its residual's change."""

    def __init__(self, like: Tensor) -> None:
        count, length = like.shape
        depth = SETTINGS.anderson_depth
        self._image_changes = like.new_zeros(count, depth, length, dtype=torch.float32)
        self._residual_changes = torch.zeros_like(self._image_changes)
        self._gram = like.new_zeros(count, depth, depth)
        self._is_valid = like.new_zeros(count, depth, dtype=torch.bool)
        self._last_image = torch.zeros_like(like)
        self._last_residual = torch.zeros_like(like)
        # It is infinite where the item has no last point.
        self._last_norm = like.new_full((count, 1), torch.inf)
        self._slot = 0

    def keep(self, items: Tensor) -> None:
        vars(self).update({name: value[items] for name, value in vars(self).items() if isinstance(value, Tensor)})

    def forget(self, items: Tensor) -> None:
        """`items` is a column of truth values."""
        self._last_norm = self._last_norm.masked_fill(items, torch.inf)

    def accelerated(self, image: Tensor, residual: Tensor) -> Tensor:
        """The next point, after one whose map gave `image`. Both are in the norm in which the map is nonexpansive."""
        norm = torch.linalg.vector_norm(residual, dim=1, keepdim=True)
        is_dropped = norm > SETTINGS.allowed_growth * self._last_norm
        change = residual - self._last_residual
        length = torch.linalg.vector_norm(change, dim=1, keepdim=True)
        goes_on = ~is_dropped & self._last_norm.isfinite() & (length > 0)
        scale = torch.where(goes_on, 1 / length, 0)

        slot = self._slot = (self._slot + 1) % SETTINGS.anderson_depth
        self._is_valid &= goes_on
        self._is_valid[:, slot] = goes_on[:, 0]
        self._residual_changes[:, slot] = change.mul_(scale)
        self._image_changes[:, slot] = (image - self._last_image).mul_(scale)
        unit = norm.clamp(min=1e-300)
        newest = torch.stack([self._residual_changes[:, slot], (residual / unit).float()], dim=1)
        overlaps, right = (newest @ self._residual_changes.mT).double().unbind(1)
        self._gram[:, slot] = self._gram[:, :, slot] = overlaps

        system = self._gram * (self._is_valid[:, :, None] & self._is_valid[:, None])
        system.diagonal(dim1=1, dim2=2).fill_(1 + SETTINGS.anderson_ridge)
        weights = torch.linalg.solve_ex(system, right * self._is_valid).result
        weights = weights.where(weights.abs().amax(1, keepdim=True) < SETTINGS.max_anderson_weight, 0)
        following = torch.addcmul(image, unit, (weights.float()[:, None] @ self._image_changes)[:, 0], value=-1)
        following = torch.where(is_dropped, self._last_image, following)
        self._last_image = image
        self._last_residual = residual
        self._last_norm = norm.masked_fill(is_dropped, torch.inf)
        return following
