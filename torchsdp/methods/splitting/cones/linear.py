"""The cones of equalities and of linear inequalities."""

import torch
from torch import Tensor

from ....linalg.krylov import LinearMap
from .base import Projector


class ZeroProjector(Projector):
    def __init__(self, count: int) -> None:
        super().__init__(count, 1)

    def project(self, point: Tensor, out: Tensor, allowed_error: float) -> None:
        out.zero_()

    def derivative(self, point: Tensor) -> LinearMap:
        return torch.zeros_like


class NonnegativeProjector(Projector):
    def __init__(self, count: int) -> None:
        super().__init__(count, 1)

    def project(self, point: Tensor, out: Tensor, allowed_error: float) -> None:
        torch.clamp(point, min=0, out=out)

    def derivative(self, point: Tensor) -> LinearMap:
        return (point > 0).to(point.dtype).mul
