"""Implicit differentiation: each derivative solves the linearized optimality condition, and nothing is unrolled."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import torch
from torch import Tensor

from ..core import abilities
from ..core.evaluation import Context, Evaluation, Iterate, inner
from ..core.free_energy import Estimator, evaluate
from ..core.problem import Problem
from ..linalg.autodiff import Function, places, pull_back, spread
from ..linalg.krylov import LinearMap, conjugate_gradients, gmres
from ..runtime.status import Status, warn_short

# A backward solve gets ten times the products that a forward Newton step may take.
_MOST_PRODUCTS = 2000
# This many machine epsilons of curvature are added, so that rounding error along flat directions stays small.
_FLAT_CURVATURE = 100
# A residual within this many times the tolerance is rounding error, and not a solve cut short.
_ROUNDING_MARGIN = 100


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

    def residual(self, dual: Tensor, *parameters: Tensor) -> list[Tensor]:
        problem, evaluation = self.at(dual, *parameters)
        return [evaluation.values - problem.target]

    def attach(self, dual: Tensor, *parameters: Tensor) -> Tensor:
        """The solution `dual` as a function of the parameters, which reverse mode can differentiate to any order."""
        jacobian = _Jacobian(self, dual.detach(), [parameter.detach() for parameter in parameters])
        return attached_root(self.residual, jacobian, dual, parameters)


class Jacobian(Protocol):
    """Of a residual in its first argument, at a root."""

    def solve(self, right: Tensor, transposed: bool) -> Tensor: ...

    def release(self) -> None:
        """Drop what was kept for further solves."""


def attached_root(residual: Function, jacobian: Jacobian, root: Tensor, parameters: Sequence[Tensor]) -> Tensor:
    """The x with residual(x, *parameters) = 0, as a function of the parameters."""
    return _Root.apply(residual, jacobian, False, root.detach(), *parameters)


@dataclass(eq=False)
class _Jacobian:
    """J = ∂ residual/∂λ at a solution. Inequalities with a zero multiplier take no part."""

    condition: OptimalityCondition
    dual: Tensor
    parameters: Sequence[Tensor]

    @cached_property
    def _evaluated(self) -> tuple[Problem, Iterate]:
        needs_graph = not abilities.offers(self.condition.build(*self.parameters), abilities.OwnHessian)
        with torch.enable_grad():
            leaf = self.dual.detach().requires_grad_(needs_graph)
            problem, evaluation = self.condition.at(leaf, *self.parameters)
        gradient = evaluation.values.detach() - problem.target
        return problem, Iterate(leaf, self.condition.beta, evaluation, gradient, evaluation.free_energy, 0.0)

    def release(self) -> None:
        vars(self).pop("_evaluated", None)

    def _product(self, transposed: bool) -> LinearMap:
        problem, point = self._evaluated
        if transposed or point.evaluation.exact:
            hessian = abilities.hessian(problem, point)
            return hessian.matmul if isinstance(hessian, Tensor) else hessian
        with torch.enable_grad():
            weights = torch.zeros_like(self.dual, requires_grad=True)
            image = torch.autograd.grad(point.evaluation.values, point.dual, weights, create_graph=True)
        return lambda vector: torch.autograd.grad(image, weights, vector, retain_graph=True)[0]

    @torch.no_grad()
    def solve(self, right: Tensor, transposed: bool) -> Tensor:
        if not right.isfinite().all():
            # A gradient scaler detects overflow by seeing it arrive.
            return right
        if not (size := right.abs().max() if right.numel() else 0):
            return torch.zeros_like(right)
        problem, point = self._evaluated
        tol = self.condition.tol
        free = 1.0 if problem.inequality is None else ~(problem.inequality & (self.dual >= 0))
        product = self._product(transposed)
        diagonal = abilities.curvature(problem, point)
        right = right * free / size
        gauge = problem.gauge() if abilities.offers(problem, abilities.Gauged) else None
        if gauge is not None:
            # Outputs don't depend on the gauge, so this part is rounding error.
            right = right - diagonal * gauge * (inner(gauge, right) / inner(gauge, diagonal * gauge))[..., None]
        if point.evaluation.exact:
            # It is then the Hessian, which is symmetric and positive semidefinite.
            damping = _FLAT_CURVATURE * torch.finfo(right.dtype).eps * point.beta * diagonal
            solution, residual = conjugate_gradients(
                lambda vector: product(vector) * free + damping * vector,
                right,
                tol=tol,
                max_steps=_MOST_PRODUCTS,
                diagonal=diagonal,
            )
        else:
            inverse = problem.preconditioner(point) if abilities.offers(problem, abilities.Preconditioned) else None
            inverse = inverse or (lambda vector: vector / diagonal)
            solution, residual = gmres(
                lambda vector: product(inverse(vector)) * free, right, tol=tol, max_steps=_MOST_PRODUCTS
            )
            solution = inverse(solution)
        if not residual * float(right.abs().max()) <= _ROUNDING_MARGIN * tol:
            name = f"{self.condition.name}'s backward solve"
            warn_short(name, Status.STALLED, "a relative residual of", residual, tol)
        return solution * size


class _Root(torch.autograd.Function):
    """The x with residual(x, *parameters) = 0, where the residual's Jacobian in x is J or its transpose.

    The adjoint that backward finds is such a root too, of the transposed equation. That gives every order.
    """

    @staticmethod
    def forward(
        ctx: Any, residual: Function, jacobian: Jacobian, transposed: bool, root: Tensor, *parameters: Tensor
    ) -> Tensor:
        ctx.equation = (residual, jacobian, transposed)
        root = root.clone()
        ctx.save_for_backward(root, *parameters)
        ctx.set_materialize_grads(False)
        return root

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None) -> tuple[Tensor | None, ...]:
        residual, jacobian, transposed = ctx.equation
        point = ctx.saved_tensors
        if gradient is None:
            return (None,) * len(ctx.needs_input_grad)

        def adjoint_residual(adjoint: Tensor, gradient: Tensor, *point: Tensor) -> list[Tensor]:
            return [pull_back(residual, point, [0], [adjoint])[0] - gradient]

        adjoint = jacobian.solve(gradient.detach(), not transposed)
        adjoint = _Root.apply(adjoint_residual, jacobian, not transposed, adjoint, gradient, *point)
        wanted = places(ctx.needs_input_grad[3:])
        if not torch.is_grad_enabled():
            # Its graph is as large as the one that comes next.
            jacobian.release()
        return None, None, None, *spread(pull_back(residual, point, wanted, [-adjoint]), wanted, len(point))
