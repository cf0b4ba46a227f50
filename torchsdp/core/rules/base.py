"""The rule interface, and the two rules that need no memory."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from ... import _checks
from ..problem import Iterate, Memory, Problem


class Rule(ABC):
    takes_trial_steps: ClassVar[bool] = False  # a step may be worse, so the Trainer keeps the best
    needs_curvature: ClassVar[bool] = False  # the iterate's gradient must carry its autograd graph

    @abstractmethod
    def update(self, problem: Problem, point: Iterate, memory: Memory) -> Tensor | None:
        """The next λ, or None if no progress is possible. `memory` is emptied whenever β changes."""


@dataclass(frozen=True, kw_only=True)
class PaperStep(Rule):
    """Cai and Lindsey's step: steepest descent in the problem's norm, with η = `step_size` or 1/β."""

    step_size: float | None = None

    def __post_init__(self) -> None:
        if self.step_size is not None:
            _checks.positive("step_size", self.step_size)

    def update(self, problem: Problem, point: Iterate, memory: Memory) -> Tensor:
        pull = point.gradient.detach() * (self.step_size or 1 / point.beta)
        dual = point.dual.detach()
        if problem.inequality is None:
            return problem.centre(dual + problem.norm.steepest(pull))
        room = (-dual).masked_fill(~problem.inequality, math.inf)
        return problem.project(problem.centre(dual + problem.norm.steepest_within(pull, room)))


@dataclass(frozen=True)
class Scaling(Rule):
    """λ += log(b / Tr[A X]) / β, with a matrix logarithm for blocks. For transport it is Sinkhorn's method."""

    def update(self, problem: Problem, point: Iterate, memory: Memory) -> Tensor:
        return problem.centre(point.dual + problem.scaling_step(point))
