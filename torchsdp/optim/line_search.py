"""A weak Wolfe line search, one trial at a time."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

_DECREASE, _FLATTENING = 1e-4, 0.9  # Wolfe's constants, at their usual values for quasi-Newton methods
_SHORTEST_CUT, _LONGEST_CUT = 0.05, 0.5  # of the bracket; interpolation alone may barely move
_EXTENSION, _MOST_EXTENSIONS = 4, 8  # a step that is still steep grows, up to 65,000 times
_MOST_TRIALS = 25  # by then the step has shrunk below what float32 resolves
_ROUNDING = 1000  # machine epsilons that an objective may be off by


@dataclass(eq=False)
class LineSearch:
    """Along `direction` from `base`, where the function has the given `objective` and `gradient`."""

    base: Tensor
    gradient: Tensor
    objective: float
    direction: Tensor
    length: float = 1.0
    low: float = 0.0
    high: float = math.inf
    trials: int = 0

    @property
    def trial(self) -> Tensor:
        return self.base.add(self.direction, alpha=self.length)

    @property
    def has_failed(self) -> bool:
        return self.trials >= _MOST_TRIALS

    def accepts(self, point: Tensor, objective: Tensor, gradient: Tensor, *, scale: float = 0.0) -> bool:
        """Judge `point`, which is the trial or its projection. If it fails, set the next length.

        The objective's rounding error is relative to its size plus `scale`. With an infinite one, only slopes count.
        """
        step, length = point - self.base, self.length
        first, last, value = torch.stack([(self.gradient * step).sum(), (gradient * step).sum(), objective]).tolist()
        change = value - self.objective
        if abs(change) < _ROUNDING * torch.finfo(step.dtype).eps * (abs(value) + scale):
            change = (first + last) / 2  # slopes stay meaningful where differences of the objective don't
        if not (first < 0 and change <= _DECREASE * first):
            share = -first / (2 * (change - first)) if change > first else _LONGEST_CUT
            self.high, self.length = (
                length,
                self.low + (length - self.low) * min(max(share, _SHORTEST_CUT), _LONGEST_CUT),
            )
        elif last < _FLATTENING * first and self.high == math.inf and self.trials < _MOST_EXTENSIONS:
            self.low, self.length = length, _EXTENSION * length
        else:
            return True
        self.trials += 1
        return False
