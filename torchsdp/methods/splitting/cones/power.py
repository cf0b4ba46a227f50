"""The power cone x^α · y^(1−α) ≥ |z| with x, y ≥ 0, by the method of Hien (2015).

Unless the projection is trivial, it has |z| = r for the one r in (0, |z₀|) at which x(r)^α · y(r)^(1−α) = r. Here x(r)
is the positive root of x (x − x₀) = α r (|z₀| − r), and y(r) is alike.
"""

import torch
from torch import Tensor

from .base import Projector
from .roots import bracketed_newton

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
