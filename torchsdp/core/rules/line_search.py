"""A weak Wolfe line search that takes one trial per Trainer step, shared by Newton and L-BFGS."""

import math
from abc import abstractmethod

import torch
from torch import Tensor

from ..problem import Iterate, Memory, Problem
from .base import PaperStep, Rule

_DECREASE, _FLATTENING = 1e-4, 0.9
_MOST_TRIALS = 25


class LineSearchRule(Rule):
    takes_trial_steps = True

    @abstractmethod
    def direction(self, problem: Problem, point: Iterate, residual: Tensor, memory: Memory) -> Tensor | None:
        """A descent direction at an accepted point, or None for the paper's step, which always descends."""

    def update(self, problem: Problem, point: Iterate, memory: Memory) -> Tensor | None:
        if "base" in memory and not self._accepts(point, memory):
            memory["trials"] += 1
            if memory["trials"] < _MOST_TRIALS:
                return problem.project(memory["base"] + memory["length"] * memory["direction"])
            if memory["is_fallback"]:
                return None
            base = memory["base"]
            memory.clear()
            memory["failed"] = True
            return base

        dual, gradient = point.dual.detach(), point.gradient.detach()
        residual = problem.residual(dual, gradient)
        direction = None if memory.pop("failed", False) else self.direction(problem, point, residual, memory)
        if direction is not None and problem.inequality is not None:
            direction = direction.masked_fill(problem.inequality & (dual >= 0) & ((direction > 0) | (gradient < 0)), 0)
        is_fallback = direction is None or not float((direction * gradient).sum()) < 0
        if direction is None or is_fallback:
            direction = PaperStep().update(problem, point, memory) - dual
        memory.update(base=dual, gradient=gradient, objective=float(point.objective.detach().sum()))
        memory.update(direction=direction, is_fallback=is_fallback, length=1.0, low=0.0, high=math.inf, trials=0)
        return problem.project(dual + direction)

    def _accepts(self, point: Iterate, memory: Memory) -> bool:
        """Judge the trial point. If it fails, set the next length."""
        step, length = point.dual.detach() - memory["base"], memory["length"]
        slopes = (memory["gradient"] * step).sum(), (point.gradient.detach() * step).sum()
        first, last, objective = torch.stack([*slopes, point.objective.detach().sum()]).tolist()
        change = objective - memory["objective"]
        rounding = 1000 * torch.finfo(step.dtype).eps * (abs(objective) + 1 / point.beta)
        if not point.evaluation.exact or abs(change) < rounding:
            change = (first + last) / 2  # slopes stay meaningful where differences of the objective don't
        if not (first < 0 and change <= _DECREASE * first):
            memory["high"] = length
            share = -first / (2 * (change - first)) if change > first else 0.5
            memory["length"] = memory["low"] + (length - memory["low"]) * min(max(share, 0.05), 0.5)
            return False
        if last < _FLATTENING * first and memory["high"] == math.inf and memory["trials"] < 8:
            memory["low"], memory["length"] = length, 4 * length
            return False
        return True
