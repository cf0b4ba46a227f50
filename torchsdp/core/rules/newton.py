"""Newton's method, with conjugate gradients on the exact Hessian."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ... import _checks
from ...linalg.krylov import conjugate_gradients
from ..problem import Iterate, Memory, Problem
from .line_search import LineSearchRule

_LONGEST_STEP = 30.0  # in units of 1/β; the quadratic model of an exponential means nothing further out
_FIRST_DAMPING = 0.1


@dataclass(frozen=True, kw_only=True)
class Newton(LineSearchRule):
    """Inexact Newton steps, each from at most `max_products` Hessian products. It needs exact gradients.

    Levenberg and Marquardt's damping, in proportion to the residual, keeps flat directions from running
    away. It falls after a full step and rises after a shortened one.
    """

    max_products: int = 200
    needs_curvature = True

    def __post_init__(self) -> None:
        _checks.integer("max_products", self.max_products)

    def direction(self, problem: Problem, point: Iterate, residual: Tensor, memory: Memory) -> Tensor:
        if not point.evaluation.exact:
            raise ValueError("Newton needs exact gradients; use Anderson with Sampled(probes, fixed=True)")
        curvature, hessian = problem.curvature(point), problem.hessian(point)
        diagonal = point.beta * (torch.ones_like(residual) if curvature is None else curvature.detach())
        free = 1.0 if problem.inequality is None else residual == point.gradient
        if "damping" in memory:
            memory["damping"] *= 0.25 if memory["length"] >= 1 else min(1 / memory["length"], 10.0)
        share = memory.setdefault("damping", _FIRST_DAMPING) * min(point.feasibility, 1.0)
        damping = diagonal * (share + 10 * torch.finfo(residual.dtype).eps)

        def product(vector: Tensor) -> Tensor:
            return hessian(vector).addcmul(damping, vector) * free

        tol = min(0.1, max(point.feasibility**0.5, 1e-4))
        step = conjugate_gradients(product, -residual, tol=tol, max_steps=self.max_products, diagonal=diagonal).solution
        excess = max(point.beta * float(problem.norm(step).max()) / _LONGEST_STEP, 1.0)
        memory["damping"] *= 4 * min(excess, 10.0) if excess > 1 else 1
        return step / excess
