"""Newton's method, with conjugate gradients on the exact Hessian."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ... import _checks
from ...linalg.krylov import conjugate_gradients
from ..problem import Iterate, Memory, Problem
from .line_search import LineSearchRule

_LONGEST_STEP = 8.0  # in units of 1/β; the quadratic model of an exponential means little further out


@dataclass(frozen=True, kw_only=True)
class Newton(LineSearchRule):
    """Inexact Newton steps, each from at most `max_products` Hessian products. It needs exact gradients."""

    max_products: int = 100
    needs_curvature = True

    def __post_init__(self) -> None:
        _checks.integer("max_products", self.max_products)

    def direction(self, problem: Problem, point: Iterate, residual: Tensor, memory: Memory) -> Tensor:
        if not point.evaluation.exact:
            raise ValueError("Newton needs exact gradients; use Anderson with Sampled(probes, fixed=True)")
        curvature = problem.curvature(point)
        diagonal = point.beta * (torch.ones_like(residual) if curvature is None else curvature.detach())
        free = residual == point.gradient
        # Damping that vanishes with the residual keeps flat directions from running away.
        damping = 1e-3 * min(point.feasibility, 1.0) + 10 * torch.finfo(residual.dtype).eps

        def product(vector: Tensor) -> Tensor:
            (exact,) = torch.autograd.grad(point.gradient, point.dual, vector, retain_graph=True)
            return (exact + damping * diagonal * vector) * free

        tol = min(0.1, max(point.feasibility**0.5, 1e-4))
        step = conjugate_gradients(product, -residual, tol=tol, max_steps=self.max_products, diagonal=diagonal).solution
        return step / (point.beta * problem.norm(step).max() / _LONGEST_STEP).clamp(min=1)
