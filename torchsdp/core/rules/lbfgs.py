"""Limited-memory BFGS in its compact form, projected where there are inequalities."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ... import _checks
from ..problem import Iterate, Memory, Problem
from .line_search import LineSearchRule


@dataclass(frozen=True, kw_only=True)
class LBFGS(LineSearchRule):
    """Quasi-Newton steps from the last `depth` gradients. It needs exact gradients or fixed probes."""

    depth: int = 30

    def __post_init__(self) -> None:
        _checks.integer("depth", self.depth)

    def direction(self, problem: Problem, point: Iterate, residual: Tensor, memory: Memory) -> Tensor | None:
        if "base" in memory:
            step = (point.dual - memory["base"]).flatten()
            change = ((point.gradient - memory["gradient"]) * (residual == point.gradient)).flatten()
            if torch.dot(step, change) > 1e-10 * step.norm() * change.norm():
                for name, vector in (("steps", step[None]), ("changes", change[None])):
                    kept = memory.get(name, vector[:0])
                    memory[name] = torch.cat([kept[max(0, len(kept) + 1 - self.depth) :], vector])
        if "steps" not in memory:
            return None
        steps, changes, gradient = memory["steps"], memory["changes"], residual.reshape(-1, 1)
        curvature = problem.curvature(point)
        inverse = torch.ones_like(gradient) if curvature is None else 1 / curvature.reshape(-1, 1)
        overlaps = (steps @ changes.T).triu()
        inverse = inverse * (overlaps[-1, -1] / (changes[-1].square() @ inverse))
        first = torch.linalg.solve_triangular(overlaps, steps @ gradient, upper=True)
        inner = inverse * (gradient - changes.T @ first)
        second = overlaps.diagonal()[:, None] * first - changes @ inner
        return -(inner + steps.T @ torch.linalg.solve_triangular(overlaps.T, second, upper=False)).view_as(residual)
