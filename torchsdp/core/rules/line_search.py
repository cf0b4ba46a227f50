"""What Newton and L-BFGS share: a line search with one trial per Trainer step, projected at inequalities."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Generic, TypeVar

from torch import Tensor

from ...optim.line_search import LineSearch
from ..evaluation import Iterate
from ..problem import Problem
from .base import PaperStep, Rule

ModelT = TypeVar("ModelT")


@dataclass(frozen=True, eq=False)
class SearchMemory(Generic[ModelT]):
    search: LineSearch | None  # None after a search has failed, which calls for the paper's step
    model: ModelT | None  # This is what the rule knows of the curvature.
    is_fallback: bool = False  # The search is along the paper's step.


class LineSearchRule(Rule[SearchMemory[ModelT]]):
    takes_trial_steps = True

    @abstractmethod
    def direction(
        self, problem: Problem, point: Iterate, residual: Tensor, last: LineSearch | None, model: ModelT | None
    ) -> tuple[Tensor | None, ModelT | None]:
        """A descent direction where the `last` search ended, or None for the paper's step; and the next model."""

    def update(
        self, problem: Problem, point: Iterate, memory: SearchMemory[ModelT] | None
    ) -> tuple[Tensor | None, SearchMemory[ModelT]]:
        dual = point.dual.detach()
        gradient = point.gradient.detach()
        objective = point.objective.detach().sum()
        last, model = (None, None) if memory is None else (memory.search, memory.model)
        scale = 1 / point.beta if point.evaluation.exact else math.inf
        if memory is not None and last is not None and not last.accepts(dual, objective, gradient, scale=scale):
            if not last.has_failed:
                return problem.project(last.trial), memory
            return (None, memory) if memory.is_fallback else (last.base, SearchMemory(None, None))

        direction = None
        if memory is None or last is not None:
            direction, model = self.direction(problem, point, problem.residual(dual, gradient), last, model)
        if direction is not None and problem.inequality is not None:
            direction = direction.masked_fill(problem.inequality & (dual >= 0) & ((direction > 0) | (gradient < 0)), 0)
        is_fallback = direction is None or not float((direction * gradient).sum()) < 0
        if direction is None or is_fallback:
            direction = PaperStep().update(problem, point, None)[0] - dual
        search = LineSearch(dual, gradient, float(objective), direction)
        return problem.project(dual + direction), SearchMemory(search, model, is_fallback)
