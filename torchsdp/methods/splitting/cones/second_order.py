"""The second-order cone t ≥ ‖w‖, with t in the first row."""

import torch
from torch import Tensor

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
