"""The power cone x^α · y^(1−α) ≥ |z| with x, y ≥ 0, by the method of Hien (2015).

Unless the projection is trivial, it has |z| = r for the one r in (0, |z₀|) at which x(r)^α · y(r)^(1−α) = r. Here x(r)
is the positive root of x (x − x₀) = α r (|z₀| − r), and y(r) is alike.
"""

import torch
from torch import Tensor

from ....linalg.krylov import LinearMap
from .base import Projector
from .roots import bracketed_newton
from .surface import surface_derivative

# The unknown is log(r/(|z₀| − r)), which resolves both ends. Beyond this, r is at an end to far below rounding.
_MAX_LOGIT = 200.0


class PowerProjector(Projector):
    def __init__(self, exponents: Tensor) -> None:
        super().__init__(len(exponents), 3)
        self._exponents = torch.stack([exponents, 1 - exponents], dim=1)
        self._logits: Tensor | None = None

    def project(self, point: Tensor, out: Tensor, allowed_error: float) -> None:
        point = point.view(self.count, 3)
        out = out.view(self.count, 3)
        exponents = self._exponents
        sides = point[:, :2]
        height = point[:, 2].abs()
        is_inside = (sides >= 0).all(1) & ((sides.abs() ** exponents).prod(1) >= height)
        is_polar = (sides <= 0).all(1) & (((sides / exponents).abs() ** exponents).prod(1) >= height)
        is_trivial = is_inside | is_polar | (height == 0)

        def moved_sides(logit: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            """x(r) and y(r), the right sides of their equations, and the roots of their discriminants."""
            products = exponents * (height.square() * logit.sigmoid() * (-logit).sigmoid())[:, None]
            roots = (sides.square() + 4 * products).sqrt_()
            return torch.where(sides > 0, (sides + roots) / 2, 2 * products / (roots - sides)), products, roots

        def equation(logit: Tensor) -> tuple[Tensor, Tensor]:
            moved, products, roots = moved_sides(logit)
            share = logit.sigmoid()
            values = (height * share).log() - (exponents * moved.log()).sum(1)
            slopes = (-logit).sigmoid() - (1 - 2 * share) * (exponents * products / (roots * moved)).sum(1)
            return values, slopes

        # A trivial point gets an empty bracket, which costs no steps.
        high = torch.full_like(height, _MAX_LOGIT).masked_fill_(is_trivial, 0)
        logit = self._logits = bracketed_newton(equation, -high, high, self._logits)
        out[:, :2] = torch.where(is_trivial[:, None], sides.clamp(min=0), moved_sides(logit)[0])
        out[:, 2] = point[:, 2] * torch.where(is_trivial, is_inside.to(point), logit.sigmoid())

    def derivative(self, point: Tensor) -> LinearMap:
        nearest = torch.empty_like(point)
        self.project(point, nearest, 0.0)
        point = point.view(self.count, 3)
        nearest = nearest.view(self.count, 3)
        x, y, z = nearest.unbind(1)
        scale = (self._exponents.prod(1) * z.abs() * (point[:, 2] - z).abs()).sqrt()
        bend = scale[:, None] * torch.stack([1 / x, -1 / y, torch.zeros_like(x)], dim=1)
        # On an edge of the cone, the boundary is flat in z if the positive side's exponent is over a half.
        is_positive = point[:, :2] > 0
        exponent = (self._exponents * is_positive).sum(1)
        at_half = point[:, :2].amax(1) / (point[:, :2].amax(1) - 2 * point[:, :2].amin(1))
        height = torch.where(exponent == 0.5, at_half, (exponent > 0.5).to(point.dtype))
        return surface_derivative(point, nearest, bend, x * y == 0, torch.cat([is_positive, height[:, None]], dim=1))
