"""Repairs the multipliers of a fixed diagonal, so that a few bad spots don't hold back the whole proof.

The least Σ τ_i X_ii with S + diag(τ) ⪰ 0 is the dual of lowering S's quadratic form over rows no longer than the
factor's. What survives that descent sits where S is negative, and the pull on those rows is τ. This is only a guess at
better multipliers, and a proof follows it.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .form import ScaledProgram
from .settings import SETTINGS as METHOD_SETTINGS
from .spectrum import upper_end


@dataclass(frozen=True)
class RepairSettings:
    # The descent has this many columns, which is one cache line in float32.
    columns: int = 16
    # It counts on this share of the margin, so that harmless directions die out.
    assumed_margin: float = 0.3
    # Beside τ, a share of the margin in this range stays for the proof. It is as high as the gap allows.
    kept_margin: tuple[float, float] = (0.6, 1.2)
    # τ is an underestimate, so it is multiplied by a number in this range, likewise as high as the gap allows.
    overshoot: tuple[float, float] = (1.5, 4.0)
    # The steps are this over the margin's root, as for any accelerated method.
    sharpness: float = 3.0
    # This many are added, for large margins.
    min_steps: int = 20
    # Beyond this many, a repair would cost more than a proof.
    max_steps: int = 1000
    # Momentum starts as if after this many steps, since the form is convex but for a few directions.
    head_start: int = 10
    # Random rows of this length are added to the start, so that new bad spots are found.
    noise: float = 0.3


SETTINGS = RepairSettings()


class RepairedDual(NamedTuple):
    change: Tensor  # It is added to all the multipliers.
    margin: float  # The slack should then be definite by this much.


@dataclass(eq=False)
class DualRepairer:
    generator: torch.Generator
    directions: Tensor | None = None  # They take long to grow and change little, so each repair starts from the last.

    def repair(
        self,
        form: ScaledProgram,
        slack: Tensor,
        sizes: Tensor,
        shifts: Tensor,
        block: Tensor,
        margin: float,
        allowed_loss: float,
    ) -> RepairedDual | None:
        """None if the bound would lose more than is allowed. The slack is that of the cost less `shifts`."""
        assert form.row_spheres is not None
        owners, coefficients, b = form.row_spheres
        raised_slack = slack.index_add(0, form.diagonal_slots, sizes, alpha=SETTINGS.assumed_margin * margin)
        pulls = self._pulls(form, raised_slack, sizes, block, margin)

        def change(overshoot: float, kept_margin: float) -> Tensor:
            wanted = (overshoot * pulls + kept_margin * margin * sizes - shifts) / coefficients.abs()
            return -b.sign() * torch.zeros_like(b).scatter_reduce_(0, owners, wanted, "amax", include_self=False)

        cheapest, safest = map(change, SETTINGS.overshoot, SETTINGS.kept_margin)
        spare = allowed_loss + float(cheapest @ b)
        if not spare >= 0:
            return None
        share = min(spare / float((cheapest - safest) @ b), 1.0)
        least, most = SETTINGS.kept_margin
        margin_left = (least + share * (most - least) - SETTINGS.assumed_margin) * margin
        return RepairedDual(cheapest.lerp(safest, share), margin_left)

    def _pulls(self, form: ScaledProgram, slack: Tensor, sizes: Tensor, block: Tensor, margin: float) -> Tensor:
        """τ, by Nesterov's accelerated projected descent."""
        radii = torch.linalg.vector_norm(block, dim=1, keepdim=True).square_()
        radii = radii.add_(METHOD_SETTINGS.min_row_length * radii.mean()).sqrt_()
        rates = (1 / upper_end(form, slack, sizes) / sizes)[:, None]
        here = self._start(block, radii)
        ahead = here.clone()
        steps = int(min(SETTINGS.sharpness / math.sqrt(margin), SETTINGS.max_steps)) + SETTINGS.min_steps
        for step in range(SETTINGS.head_start, SETTINGS.head_start + steps):
            ahead.addcmul_(form.times(slack, ahead, form.images(ahead)), rates, value=-1)
            if form.face is not None:
                form.face.project(ahead)
            excess = torch.linalg.vector_norm(ahead, dim=1, keepdim=True).div_(radii).clamp_(min=1)
            projected = ahead.div_(excess)
            ahead = here.lerp_(projected, 1 + step / (step + 3))
            here = projected
        self.directions = here
        return ((excess - 1) / rates)[:, 0]

    def _start(self, block: Tensor, radii: Tensor) -> Tensor:
        """It lies mostly in the factor's own span, where the slack is already near zero."""

        def noise(rows: int) -> Tensor:
            return radii.new_empty(rows, SETTINGS.columns).normal_(0, SETTINGS.columns**-0.5, generator=self.generator)

        start = noise(len(block)).mul_(SETTINGS.noise * radii)
        mixture = noise(block.shape[1])
        if self.directions is None:
            return start.addmm_(block, mixture)
        return start.addmm_(block, mixture, alpha=SETTINGS.noise).add_(self.directions)
