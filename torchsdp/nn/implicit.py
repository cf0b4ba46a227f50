"""Implicit differentiation: backward solves the linearized optimality condition, and unrolls nothing."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..core import abilities
from ..core.evaluation import Context, Evaluation, Iterate, inner
from ..core.free_energy import Estimator, evaluate
from ..core.problem import Problem
from ..linalg.krylov import conjugate_gradients, gmres
from ..runtime.status import Status, warn_short

_MOST_PRODUCTS = 2000  # ten times what a forward Newton step may take
_FLAT_CURVATURE = 100  # machine epsilons, so that rounding error along flat directions stays small
_ROUNDING_MARGIN = 100  # a residual this close to the tolerance is rounding error, not a solve cut short


@dataclass(frozen=True)
class OptimalityCondition:
    """Tr[A X(λ, θ)] = b(θ), for the problem that `build` makes of the parameters θ."""

    build: Callable[..., Problem]
    beta: float
    estimator: Estimator
    seed: int
    tol: float
    name: str

    def at(self, dual: Tensor, *parameters: Tensor) -> tuple[Problem, Evaluation]:
        problem = self.build(*parameters)
        return problem, evaluate(problem, dual, self.beta, self.estimator, Context(self.seed))

    def attach(self, dual: Tensor, *parameters: Tensor) -> Tensor:
        """The solution `dual` as a differentiable function of the parameters."""
        return _Solution.apply(self, dual, *parameters)

    def adjoint(self, dual: Tensor, parameters: list[Tensor], gradient: Tensor) -> Tensor:
        """The u with (∂ residual/∂λ)ᵀ u = gradient. Inequalities with a zero multiplier take no part."""
        leaf = dual.detach().requires_grad_(not abilities.offers(self.build(*parameters), abilities.OwnHessian))
        problem, evaluation = self.at(leaf, *parameters)
        free = 1.0 if problem.inequality is None else ~(problem.inequality & (dual >= 0))
        point = Iterate(leaf, self.beta, evaluation, evaluation.values - problem.target, evaluation.free_energy, 0.0)
        diagonal, hessian = abilities.curvature(problem, point), abilities.hessian(problem, point)
        gauge = problem.gauge() if abilities.offers(problem, abilities.Gauged) else None

        def product(vector: Tensor) -> Tensor:
            return (hessian @ vector if isinstance(hessian, Tensor) else hessian(vector)) * free

        with torch.no_grad():
            size = gradient.abs().max()
            right = gradient * free / size
            if gauge is not None:  # outputs don't depend on the gauge, so this part is rounding error
                right = right - diagonal * gauge * (inner(gauge, right) / inner(gauge, diagonal * gauge))[..., None]
            if evaluation.exact:  # the Hessian: symmetric and positive semidefinite
                damping = _FLAT_CURVATURE * torch.finfo(dual.dtype).eps * self.beta * diagonal
                solution, residual = conjugate_gradients(
                    lambda vector: product(vector) + damping * vector,
                    right,
                    tol=self.tol,
                    max_steps=_MOST_PRODUCTS,
                    diagonal=diagonal,
                )
            else:
                solution, residual = gmres(
                    lambda vector: product(vector / diagonal), right, tol=self.tol, max_steps=_MOST_PRODUCTS
                )
                solution = solution / diagonal
        if not residual * float(right.abs().max()) <= _ROUNDING_MARGIN * self.tol:
            warn_short(f"{self.name}'s backward solve", Status.STALLED, "a relative residual of", residual, self.tol)
        return solution * size


class _Solution(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, condition: OptimalityCondition, dual: Tensor, *parameters: Tensor) -> Tensor:
        ctx.condition = condition
        ctx.save_for_backward(dual, *parameters)
        return dual.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        dual, *parameters = (tensor.detach() for tensor in ctx.saved_tensors)
        wanted = ctx.needs_input_grad[2:]
        if not gradient.any():
            return (None,) * (2 + len(parameters))
        with torch.enable_grad(), torch.autocast(dual.device.type, enabled=False):
            # A gradient scaler detects overflow by seeing it arrive, so it is passed on.
            is_finite = bool(gradient.isfinite().all())
            adjoint = ctx.condition.adjoint(dual, parameters, gradient) if is_finite else gradient
            leaves = [tensor.requires_grad_() for tensor, want in zip(parameters, wanted, strict=True) if want]
            problem, evaluation = ctx.condition.at(dual, *parameters)
            residual = evaluation.values - problem.target
            gradients = iter(torch.autograd.grad(residual, leaves, -adjoint, allow_unused=True))
        return None, None, *(next(gradients) if want else None for want in wanted)
