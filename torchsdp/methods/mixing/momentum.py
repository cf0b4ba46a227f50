"""The device's form of the sweeps: every row moves at once, with momentum in place of over-relaxation.

Two such steps do about what one sweep over the colours does, in a few launches however many colours there are. Moving
neighbours together would overshoot along the weights' largest eigenvalue, so each row gets inertia to match.
"""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...kernels import Pattern
from ...kernels.device import with_best_backend
from ...kernels.factor import product, spectral_radius
from ...kernels.portable import Backend
from .sweeps import Sweeper, unit_rows

# A few power steps underestimate the spectral radius by up to this factor.
_UNDERESTIMATE = 1.15
# The inertia is this many times what is just stable. Without that, a bipartite graph would swing for ever.
_MARGIN = 1.1


class MomentumSweeper(Sweeper):
    def __init__(self, pattern: Pattern, values: Tensor, degrees: Tensor, generator: torch.Generator) -> None:
        super().__init__(pattern, values, degrees)
        self._generator = generator
        # While a round lasts, this is the factor of one step ago.
        self._previous: Tensor | None = None

    @cached_property
    def _top(self) -> Tensor:
        """A little more than the largest eigenvalue of the weights over their degrees."""
        radius = spectral_radius(self._pattern, self._normalized_weights(torch.float32), self._degrees, self._generator)
        return _MARGIN * (_UNDERESTIMATE * radius).clamp(1e-6, 1)

    def sweep(self, factor: Tensor, omegas: np.ndarray) -> Tensor:
        weights = self._normalized_weights(factor.dtype)
        top = self._top.to(factor.dtype)
        previous = factor.clone() if self._previous is None else self._previous

        def run(backend: Backend) -> None:
            for omega in omegas[omegas > 0].tolist():
                for current, other in ((factor, previous), (previous, factor)):
                    backend.turn(backend.product(self._pattern, weights, current), current, other, top, omega)

        with_best_backend(factor, run)
        if omegas[-1]:
            # The round goes on, so the result is not read.
            self._previous = previous
            return self._degrees
        self._previous = None
        return torch.linalg.vecdot(factor, product(self._pattern, weights, factor)) * self._degrees

    def settle(self, block: Tensor, diagonal: Tensor, omegas: np.ndarray) -> Tensor:
        weights = self._normalized_weights(block.dtype)
        diagonal = diagonal.to(block.dtype)[:, None]
        previous = block.clone()
        inertia = ((self._top.to(block.dtype) - diagonal) / 2).clamp(min=0)
        kept = inertia / (diagonal + inertia)
        step = -1 / (diagonal + inertia)
        for omega in omegas.tolist():
            for current, other in ((block, previous), (previous, block)):
                other.lerp_(product(self._pattern, weights, current).mul_(step).addcmul_(kept, current), omega)
                other.div_(torch.linalg.vector_norm(other, dim=1, keepdim=True).clamp_(min=1))
        return torch.linalg.vector_norm(product(self._pattern, weights, block), dim=1)

    def value(self, factor: Tensor) -> float:
        vectors = unit_rows(factor, torch.float64)
        return float(self._weights.sum() - product(self._pattern, self._weights, vectors).mul_(vectors).sum()) / 4
