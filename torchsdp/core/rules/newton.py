"""Newton's method on the exact Hessian: by conjugate gradients, or directly where the problem forms it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ... import _checks
from ...linalg.krylov import conjugate_gradients
from ..problem import Iterate, Memory, Problem
from .line_search import LineSearchRule

_LONGEST_STEP = 30.0  # in units of 1/β; the quadratic model of an exponential means nothing further out
_FIRST_DAMPING = 0.1
_RIDGE = 1e-13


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
        free = residual == point.gradient
        if "damping" in memory:
            memory["damping"] *= 0.25 if memory["length"] >= 1 else min(1 / memory["length"], 10.0)
        share = memory.setdefault("damping", _FIRST_DAMPING) * min(point.feasibility, 1.0)
        damping = diagonal * (share + 10 * torch.finfo(residual.dtype).eps)

        if isinstance(hessian, Tensor):
            step = _solve_directly(hessian, damping, free, -residual)
        else:
            step = conjugate_gradients(
                lambda vector: hessian(vector).addcmul(damping, vector) * free,
                -residual,
                tol=min(0.1, max(point.feasibility**0.5, 1e-4)),
                max_steps=self.max_products,
                diagonal=diagonal,
            ).solution
        excess = max(point.beta * float(problem.norm(step).max()) / _LONGEST_STEP, 1.0)
        memory["damping"] *= 4 * min(excess, 10.0) if excess > 1 else 1
        return step / excess


def _solve_directly(hessian: Tensor, damping: Tensor, free: Tensor, right: Tensor) -> Tensor:
    """A step of zero, which the line search replaces, if rounding leaves the matrix indefinite."""
    matrix = hessian * free * free[:, None]
    matrix.diagonal().add_(damping + _RIDGE * hessian.diagonal().abs())
    factor, failed = torch.linalg.cholesky_ex(matrix)
    return torch.zeros_like(right) if failed else torch.cholesky_solve(right[:, None], factor)[:, 0]
