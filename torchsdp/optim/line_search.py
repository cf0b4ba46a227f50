"""A weak Wolfe line search, one trial at a time."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

# These are Wolfe's two constants, at their usual values for quasi-Newton methods.
_DECREASE = 1e-4
_FLATTENING = 0.9
# A new trial lies between these shares of the bracket, since interpolation alone may barely move.
_SHORTEST_CUT = 0.05
_LONGEST_CUT = 0.5
# A step whose end is still steep grows by this factor.
_EXTENSION = 4
# It grows at most this often, which is 65,000 times in all.
_MOST_EXTENSIONS = 8
# After this many trials the step has shrunk below what float32 resolves.
_MOST_TRIALS = 25
# An objective may be off by this many machine epsilons.
_ROUNDING = 1000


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
        step = point - self.base
        length = self.length
        first, last, value = torch.stack([(self.gradient * step).sum(), (gradient * step).sum(), objective]).tolist()
        change = value - self.objective
        if abs(change) < _ROUNDING * torch.finfo(step.dtype).eps * (abs(value) + scale):
            # Slopes stay meaningful where differences of the objective don't.
            change = (first + last) / 2
        if not (first < 0 and change <= _DECREASE * first):
            share = -first / (2 * (change - first)) if change > first else _LONGEST_CUT
            self.high = length
            self.length = self.low + (length - self.low) * min(max(share, _SHORTEST_CUT), _LONGEST_CUT)
        elif last < _FLATTENING * first and self.high == math.inf and self.trials < _MOST_EXTENSIONS:
            self.low = length
            self.length = _EXTENSION * length
        else:
            return True
        self.trials += 1
        return False
