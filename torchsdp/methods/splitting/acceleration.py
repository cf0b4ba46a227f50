"""Anderson's acceleration (Walker and Ni, 2011), for one long vector.

For a map v ↦ g(v) with residual f, the next point is g − ΔG γ, where γ minimizes ‖f − ΔF γ‖ over the recent changes. A
point whose residual has grown is dropped, as in SCS (Zhang, O'Donoghue and Boyd, 2020). The changes are held in
float32, since reading them is most of the cost, and they only steer the steps.
"""

import math

import numpy as np
import torch
from torch import Tensor

from .settings import SETTINGS


class Accelerator:
    def __init__(self, like: Tensor) -> None:
        depth = min(SETTINGS.anderson_depth, max(2, SETTINGS.anderson_numbers // max(len(like), 1)))
        self._image_changes = like.new_empty(depth, len(like), dtype=torch.float32)
        self._residual_changes = torch.empty_like(self._image_changes)
        self._gram = np.zeros((depth, depth))
        self._last_image = torch.empty_like(like)
        self._last_residual = torch.empty_like(like, dtype=torch.float32)
        self._residual = torch.empty_like(self._last_residual)
        self.forget()

    def forget(self) -> None:
        self._count = -1
        self._last_norm = math.inf

    def accelerate(self, image: Tensor, residual: Tensor, norm: float) -> None:
        """Turn `image` into the next point. `norm` is the residual's."""
        if norm > SETTINGS.allowed_growth * self._last_norm:
            image.copy_(self._last_image)
            self.forget()
            return
        if not norm > 0:
            return
        if self._count < 0:
            # These units keep the numbers in float32's range, whatever the problem's are.
            self._residual_unit = norm
            self._image_unit = float(torch.linalg.vector_norm(image, math.inf)) or 1.0
        self._residual, self._last_residual = self._last_residual, self._residual
        torch.div(residual, self._residual_unit, out=self._residual)
        self._last_norm = norm
        self._count += 1
        if not self._count:
            self._last_image.copy_(image)
            return

        slot = (self._count - 1) % len(self._gram)
        used = min(self._count, len(self._gram))
        torch.div(self._last_image.sub_(image), -self._image_unit, out=self._image_changes[slot])
        self._last_image.copy_(image)
        newest = torch.sub(self._residual, self._last_residual, out=self._residual_changes[slot])
        changes = self._residual_changes[:used]
        overlaps, right = torch.stack([changes @ newest, changes @ self._residual]).double().cpu().numpy()
        self._gram[slot, :used] = self._gram[:used, slot] = overlaps

        system = self._gram[:used, :used].copy()
        system.flat[:: used + 1] = system.diagonal() * (1 + SETTINGS.anderson_ridge) + 1e-300
        weights = np.linalg.solve(system, right)
        if np.abs(weights).max() < SETTINGS.max_anderson_weight:
            image.sub_(self._residual.new_tensor(weights) @ self._image_changes[:used], alpha=self._image_unit)
