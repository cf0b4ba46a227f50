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

    def _remember(self, step: Tensor, change: Tensor, memory: Memory) -> None:
        """Append a pair, and its column of the upper triangle of steps · changesᵀ."""
        dropped = int(len(memory.get("steps", ())) == self.depth)
        for name, vector in (("steps", step[None]), ("changes", change[None])):
            memory[name] = torch.cat([memory.get(name, vector[:0])[dropped:], vector])
        overlaps = memory.get("overlaps", step.new_zeros(0, 0))[dropped:, dropped:]
        memory["overlaps"] = torch.nn.functional.pad(overlaps, (0, 1, 0, 1))
        memory["overlaps"][:, -1] = memory["steps"] @ change

    def _precondition(self, problem: Problem, point: Iterate, columns: Tensor, memory: Memory) -> Tensor:
        """Apply the first guess at the inverse Hessian, whose scale does not matter."""
        curvature = problem.curvature(point)
        return columns if curvature is None else columns / curvature.reshape(-1, 1)

    def direction(self, problem: Problem, point: Iterate, residual: Tensor, memory: Memory) -> Tensor | None:
        if "base" in memory:
            step = (point.dual - memory["base"]).flatten()
            change = ((point.gradient - memory["gradient"]) * (residual == point.gradient)).flatten()
            if torch.dot(step, change) > 1e-10 * step.norm() * change.norm():
                self._remember(step, change, memory)
        if "steps" not in memory:
            return None
        steps, changes, gradient = memory["steps"], memory["changes"], residual.reshape(-1, 1)
        overlaps = memory["overlaps"]
        first = torch.linalg.solve_triangular(overlaps, steps @ gradient, upper=True)
        columns = torch.cat([gradient - changes.T @ first, changes[-1:].T], dim=1)
        inner, last = self._precondition(problem, point, columns, memory).split(1, dim=1)
        inner = inner * (overlaps[-1, -1] / (changes[-1] @ last))
        second = overlaps.diagonal()[:, None] * first - changes @ inner
        return -(inner + steps.T @ torch.linalg.solve_triangular(overlaps.T, second, upper=False)).view_as(residual)
