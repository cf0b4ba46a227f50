"""The second-order cone t ≥ ‖w‖, with t in the first row."""

import torch
from torch import Tensor

from ....linalg.krylov import LinearMap
from .base import Projector


class SecondOrderProjector(Projector):
    def project(self, point: Tensor, out: Tensor, allowed_error: float) -> None:
        """The point has the eigenvalues t ± ‖w‖, and the projection drops the negative ones."""
        point = point.view(self.count, self.length)
        out = out.view(self.count, self.length)
        t = point[:, :1]
        w = point[:, 1:]
        norm = torch.linalg.vector_norm(w, dim=1, keepdim=True)
        upper = (t + norm).clamp_(min=0)
        lower = (t - norm).clamp_(min=0)
        out[:, :1] = (upper + lower) / 2
        out[:, 1:] = w * torch.where(lower > 0, 1, upper / (2 * norm).clamp_(min=1e-300))

    def derivative(self, point: Tensor) -> LinearMap:
        """It keeps the direction of each positive eigenvalue, and shrinks the others as the projection shrinks w."""
        point = point.view(self.count, self.length)
        t = point[:, :1]
        norm = torch.linalg.vector_norm(point[:, 1:], dim=1, keepdim=True)
        is_between = t.abs() < norm
        shrink = torch.where(is_between, (t + norm) / (2 * norm), (t > 0).to(t.dtype))
        unit = torch.where(is_between, point[:, 1:] / norm, 0)
        upper = torch.cat([is_between.to(t.dtype), unit], dim=1) / 2**0.5
        lower = torch.cat([upper[:, :1], -upper[:, 1:]], dim=1)

        def apply(direction: Tensor) -> Tensor:
            direction = direction.view(point.shape)
            along_upper = (upper * direction).sum(1, keepdim=True)
            along_lower = (lower * direction).sum(1, keepdim=True)
            return (shrink * (direction - along_lower * lower) + (1 - shrink) * along_upper * upper).flatten()

        return apply
