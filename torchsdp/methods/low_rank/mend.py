"""Mends the multipliers of a fixed diagonal, so that a few bad spots don't hold back the whole proof.

The least Σ τ_i X_ii with S + diag(τ) ⪰ 0 is the dual of lowering S's quadratic form over rows no longer than the
factor's. What survives that descent sits where S is negative, and the pull on those rows is τ. A proof follows.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from . import rank
from .form import Form

_COLUMNS = 16
_GIVEN, _LEAST_KEPT, _MOST_KEPT = 0.3, 0.6, 1.2  # of the margin: what the descent counts on, and what stays beside τ
_LEAST_OVERSHOOT, _MOST_OVERSHOOT = 1.5, 4.0  # of τ. Both rise from their least as far as the gap allows
_SHARPNESS, _LEAST_STEPS, _MOST_STEPS = 3.0, 20, 1000  # the first is the steps times √margin
_HEAD_START = 10  # steps of momentum; the form is convex but for a few directions
_SHORTEST = 1e-2  # of the mean squared length of a row
_FRESH = 0.3  # the length of the random rows that are added to the start


class Mending(NamedTuple):
    change: Tensor  # of all the multipliers
    margin: float  # that should be left


@dataclass(eq=False)
class Mender:
    generator: torch.Generator
    directions: Tensor | None = None  # they take long to grow, and last

    def mend(
        self, form: Form, slack: Tensor, sizes: Tensor, shifts: Tensor, block: Tensor, margin: float, spare: float
    ) -> Mending | None:
        """None if the bound would lose more than `spare`. The slack is that of the cost less `shifts`."""
        assert form.levers is not None
        owners, coefficients, b = form.levers
        pulls = self._pulls(
            form, slack.index_add(0, form.diagonal_slots, sizes, alpha=_GIVEN * margin), sizes, block, margin
        )

        def change(overshoot: float, kept: float) -> Tensor:
            wanted = (overshoot * pulls + kept * margin * sizes - shifts) / coefficients.abs()
            return -b.sign() * torch.zeros_like(b).scatter_reduce_(0, owners, wanted, "amax", include_self=False)

        least, most = change(_LEAST_OVERSHOOT, _LEAST_KEPT), change(_MOST_OVERSHOOT, _MOST_KEPT)
        if not (room := spare + float(least @ b)) >= 0:
            return None
        share = min(room / float((least - most) @ b), 1.0)
        return Mending(least.lerp(most, share), (_LEAST_KEPT + share * (_MOST_KEPT - _LEAST_KEPT) - _GIVEN) * margin)

    def _pulls(self, form: Form, slack: Tensor, sizes: Tensor, block: Tensor, margin: float) -> Tensor:
        """By accelerated projected descent, from the factor's own span, where the slack is already near zero."""
        radii = torch.linalg.vector_norm(block, dim=1, keepdim=True).square_()
        radii = radii.add_(_SHORTEST * radii.mean()).sqrt_()
        rates = (1 / rank.upper_end(form, slack, sizes) / sizes)[:, None]
        here, mix = (
            radii.new_empty(rows, _COLUMNS).normal_(0, _COLUMNS**-0.5, generator=self.generator) for rows in block.shape
        )
        here.mul_(_FRESH * radii).addmm_(block, mix, alpha=1 if self.directions is None else _FRESH)
        here = here if self.directions is None else here.add_(self.directions)
        ahead, steps = here.clone(), int(min(_SHARPNESS / math.sqrt(margin), _MOST_STEPS)) + _LEAST_STEPS
        for step in range(_HEAD_START, _HEAD_START + steps):
            ahead.addcmul_(form.times(slack, ahead, form.images(ahead)), rates, value=-1)
            if form.face is not None:
                form.face.project(ahead)
            excess = torch.linalg.vector_norm(ahead, dim=1, keepdim=True).div_(radii).clamp_(min=1)
            here, ahead = ahead.div_(excess), here.lerp_(ahead, 1 + step / (step + 3))
        self.directions = here
        return ((excess - 1) / rates)[:, 0]
