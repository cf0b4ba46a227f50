"""Minimizes the augmented Lagrangian over the factor, by preconditioned L-BFGS (Nocedal and Wright, 2006, §7.2)."""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ... import kernels
from ...kernels.factor import empty_like
from .fused import FusedDescent
from .lagrangian import AugmentedLagrangian, Position, RoundLimits, dot, squared_gradient
from .precondition import DiagonalPreconditioner, Preconditioner
from .settings import SETTINGS

# Each pair costs four passes over the factor, and rounds are short. The compiled twin is written for this number.
_PAIRS = 2


class _Pair(NamedTuple):
    step: Tensor
    gradient_change: Tensor
    overlap: float


class Descent:
    """`precondition` may change its argument."""

    def __init__(self, lagrangian: AugmentedLagrangian) -> None:
        self.lagrangian = lagrangian
        self.precondition: Preconditioner = torch.clone
        # The preconditioner is multiplied by this running geometric mean of the steps' lengths.
        self._scale = 1.0
        self._pairs: deque[_Pair] = deque(maxlen=_PAIRS)
        self._fused: FusedDescent | None = None

    def forget(self) -> None:
        """Drop the pairs, after a change that makes them meaningless."""
        self._pairs.clear()
        if self._fused is not None:
            self._fused.forget()

    def run(
        self, here: Position, limits: RoundLimits, sizes: Tensor, is_late: Callable[[], object]
    ) -> tuple[Position, int]:
        """One round, and the steps that it took."""
        width = here.block.shape[1]
        is_small = self.lagrangian.form.step_work(width) <= SETTINGS.max_fused_work
        may_fuse = is_small and kernels.has_cpu_kernel(here.block) and not is_late()
        if may_fuse and isinstance(self.precondition, DiagonalPreconditioner):
            return self._run_fused(here, limits, sizes, self.precondition)

        steps = 0
        while steps < limits.max_steps and (there := self._step(here)) is not None:
            here = there
            steps += 1
            if here.magnitude > limits.max_magnitude or is_late():
                break
            if steps >= limits.min_steps and self._is_balanced(here, limits, sizes):
                break
        return here, steps

    def _run_fused(
        self, here: Position, limits: RoundLimits, sizes: Tensor, precondition: DiagonalPreconditioner
    ) -> tuple[Position, int]:
        width = here.block.shape[1]
        if self._fused is None or self._fused.width != width:
            self._fused = FusedDescent(self.lagrangian, width, self._scale)
        block, steps = self._fused.run(here.block, precondition.inverse, limits, sizes)
        self._scale = self._fused.scale
        return self.lagrangian.at(block), steps

    def _is_balanced(self, here: Position, limits: RoundLimits, sizes: Tensor) -> bool:
        """Whether an update of the multipliers would now gain more than further steps."""
        lagrangian = self.lagrangian
        if not len(lagrangian.dual):
            return False
        change = here.dual - lagrangian.dual
        squared_change = dot(change, change / lagrangian.penalties)
        return squared_gradient(here.gradient, sizes) <= limits.squared_balance * squared_change

    def _step(self, here: Position) -> Position | None:
        """The next position, unless no progress is possible."""
        direction = self._ascent_direction(here)
        there, multiple = self.lagrangian.line_search(here, direction, -1.0)
        if there is None:
            if not self._pairs:
                return None
            self.forget()
            return self._step(here)
        change = torch.sub(there.gradient, here.gradient, out=empty_like(direction))
        overlap = multiple * dot(direction, change)
        if overlap > 0:
            self._scale = math.sqrt(self._scale * -multiple) if self._pairs else -multiple
            self._pairs.append(_Pair(direction.mul_(multiple), change, overlap))
        return there

    def _ascent_direction(self, here: Position) -> Tensor:
        """By the two-loop recursion. Dividing the pairs by the scale saves a pass that would multiply by it."""
        vector = here.gradient
        result = empty_like(vector)
        shares = []
        for pair in reversed(self._pairs):
            shares.append(dot(pair.step, vector) / pair.overlap)
            vector = torch.add(vector, pair.gradient_change, alpha=-shares[-1], out=result)
        if not self._pairs:
            result.copy_(vector)
        result = self.precondition(result)
        for pair, share in zip(self._pairs, reversed(shares), strict=True):
            result.add_(pair.step, alpha=share / self._scale - dot(pair.gradient_change, result) / pair.overlap)
        return result
