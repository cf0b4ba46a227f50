"""The exponential cone, which is the closure of y · exp(x/y) ≤ z with y > 0, by the method of Friberg (2023).

Unless the projection is trivial, the point is a·(ρ, 1, e^ρ) + d·(1, 1 − ρ, −e^−ρ) for some a, d > 0. The first vector
is on the cone's boundary, and the second is normal to it there. For a given ρ, x and y fix a and d, and z then gives an
equation for ρ.
"""

import torch
from torch import Tensor

from .... import kernels
from ....linalg.krylov import LinearMap
from .base import Projector
from .roots import bracketed_newton
from .surface import surface_derivative

# Beyond this ρ, e^ρ times the point could overflow. The boundary there is flat to far below rounding.
MAX_RATIO = 300.0
# Two points' distances differ only by the square of their own, so the root's point gets the benefit of rounding.
ROOT_ADVANTAGE = 1 - 1e-14


class ExponentialProjector(Projector):
    def __init__(self, count: int) -> None:
        super().__init__(count, 3)
        self._ratios: Tensor | None = None

    def project(self, point: Tensor, out: Tensor, allowed_error: float) -> None:
        point = point.view(self.count, 3)
        if kernels.has_cpu_kernel(point):
            from .compiled import project_exponential

            self._ratios = point.new_zeros(self.count) if self._ratios is None else self._ratios
            project_exponential(point.numpy(), out.view(self.count, 3).numpy(), self._ratios.numpy())
            return
        x, y, z = point.unbind(1)
        # Three points of the cone are cheap to find. The nearest of them is the projection.
        on_face = torch.stack([x.clamp(max=0), torch.zeros_like(y), z.clamp(min=0)], dim=1)
        lowest_z = torch.where(y > 0, y * (x / y).exp(), torch.inf)
        raised = torch.stack([x, y, torch.maximum(z, lowest_z)], dim=1)
        is_trivial = (lowest_z <= z) | ((x <= 0) & (y <= 0)) | ((x > 0) & (x * (y / x - 1).exp() <= -z))
        choices = torch.stack([on_face, raised, self._on_boundary(point, is_trivial)])
        distances = torch.linalg.vector_norm(choices - point, dim=2).nan_to_num_(torch.inf)
        distances[2] *= ROOT_ADVANTAGE
        out.view(self.count, 3).copy_(choices.take_along_dim(distances.argmin(0)[None, :, None], 0)[0])

    def derivative(self, point: Tensor) -> LinearMap:
        nearest = torch.empty_like(point)
        self.project(point, nearest, 0.0)
        point = point.view(self.count, 3)
        nearest = nearest.view(self.count, 3)
        x, y, _ = nearest.unbind(1)
        scale = ((point[:, 0] - x).clamp(min=0) / y).sqrt()
        bend = scale[:, None] * torch.stack([torch.ones_like(x), -x / y, torch.zeros_like(x)], dim=1)
        return surface_derivative(point, nearest, bend, y <= 0, (nearest != 0).to(point.dtype))

    def _on_boundary(self, point: Tensor, is_trivial: Tensor) -> Tensor:
        x, y, z = point.unbind(1)
        # The bracket is where a and d are positive. A trivial point gets an empty one, which costs no steps.
        low = torch.where(x > 0, 1 - y / x, -MAX_RATIO).masked_fill_(is_trivial, 0).clamp_(-MAX_RATIO, MAX_RATIO)
        high = torch.where(y > 0, x / y, MAX_RATIO).masked_fill_(is_trivial, 0).clamp_(-MAX_RATIO, MAX_RATIO)
        above = z.clamp(min=0)
        below = above - z

        def equation(ratio: Tensor) -> tuple[Tensor, Tensor]:
            """a e^ρ − d e^−ρ = z, as the logarithm of its positive over its negative terms. That is nearly linear."""
            growth = ratio.exp()
            a = torch.addcmul(y - x, ratio, x)
            d = torch.addcmul(x, ratio, y, value=-1)
            denominator = ratio * (ratio - 1) + 1
            its_slope = 2 * ratio - 1
            positive = (a * growth).addcmul_(below, denominator)
            negative = (d / growth).addcmul_(above, denominator)
            positive_slope = ((a + x) * growth).addcmul_(below, its_slope)
            negative_slope = ((d + y) / growth).addcmul_(above, its_slope, value=-1)
            return (
                positive.clamp(min=0) / negative.clamp(min=0)
            ).log_(), positive_slope / positive + negative_slope / negative

        ratio = self._ratios = bracketed_newton(equation, low, high, self._ratios)
        # Projecting onto the ray is accurate even where a itself has cancelled.
        ray = torch.stack([ratio, torch.ones_like(ratio), ratio.exp()], dim=1)
        ray /= torch.linalg.vector_norm(ray, dim=1, keepdim=True)
        return ray * (ray * point).sum(1, keepdim=True).clamp_(min=0)
