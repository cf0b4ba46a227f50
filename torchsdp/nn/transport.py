"""Entropic optimal transport as a layer."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..runtime import checks
from ..runtime.types import MatrixLike
from ..transport.clouds import PointClouds
from ..transport.instance import batch_shape, plan_dtype
from ..transport.unbalanced import BALANCED, checked_penalties
from . import modes, operators, sparse
from .host import on_host_if_needed
from .layer import SolverLayer, optional_tensor
from .lazy_plan import LazyPlan, RowShares
from .learnable import is_learnable, present_beta
from .transport_clouds import CloudOptions, CloudTask, scaled_points
from .transport_task import StoredTask


class TransportOutput(NamedTuple):
    plan: Tensor | LazyPlan
    value: Tensor  # This is the regularized optimum.
    cost: Tensor  # ⟨c, π⟩


def _shapes(
    cost: Tensor, mu: Tensor | None, nu: Tensor | None, index: Tensor | None, shape: list[int] | None, *_: object
) -> tuple[Tensor, ...]:
    *batch, m, n = shape or cost.shape
    batch = list(batch_shape(batch, mu, nu))
    dtype = torch.promote_types(cost.dtype, torch.float32)
    plan = cost.new_empty([*batch, m, n] if index is None else cost.shape, dtype=dtype)
    return plan, plan.new_empty(batch), plan.new_empty(batch), plan.new_empty([*batch, n], dtype=torch.float64)


def _register(name: str, schema: str) -> Any:
    count = len(TransportOutput._fields)
    return operators.register(
        name,
        schema,
        TransportOutput._fields,
        solve=StoredTask.solve,
        recorded=StoredTask.recorded,
        fake=_shapes,
        pullback=lambda wanted, *given: StoredTask.pullback(wanted, given[:-count], given[-count:]),
    )


# Exported programs name the first operator's arguments, so the penalties have an operator of their own.
_transport = _register("transport", StoredTask.SCHEMA)
_unbalanced_transport = _register("unbalanced_transport", StoredTask.SCHEMA + ", Tensor penalties")


class TransportLayer(SolverLayer):
    """π = argmin ⟨c, π⟩ + KL(π ‖ μνᵀ/mass)/β over plans with marginals μ and ν, differentiable in all three.

    The plan is that of `solve_transport` at the same β. ν is scaled to the mass of μ, so a change in ν's
    total has no effect. Unbalanced, π = argmin ⟨c, π⟩ + KL(π ‖ μνᵀ)/β + ρ KL(π1 ‖ μ) + ρ KL(πᵀ1 ‖ ν).

    Args:
        beta, tol, max_steps, warm_start: as for `MaxCutLayer`.
        unbalanced: ρ, as for `solve_transport`. Like β, it may be learned.

    Example:
        >>> ts.nn.TransportLayer(beta=1.0)(torch.zeros(2, 2), torch.tensor([0.2, 0.8])).plan
        tensor([[0.1000, 0.1000],
                [0.4000, 0.4000]])
    """

    def __init__(
        self,
        beta: float | Tensor,
        *,
        unbalanced: float | tuple[float, float] | Tensor | None = None,
        tol: float | None = None,
        max_steps: int = 1000,
        warm_start: bool = False,
    ) -> None:
        super().__init__(beta, tol=tol, max_steps=max_steps, warm_start=warm_start)
        self.unbalanced: Any = unbalanced
        if not is_learnable(unbalanced):
            penalties = checked_penalties(unbalanced)
            self.unbalanced = None if penalties == BALANCED else tuple(penalties)
        elif not modes.is_transformed():
            checked_penalties(unbalanced)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "unbalanced"):
            # An earlier release pickled it.
            self.unbalanced = None

    def extra_repr(self) -> str:
        rho = "learnable" if isinstance(self.unbalanced, Tensor) else self.unbalanced
        return super().extra_repr() + ("" if rho is None else f", unbalanced={rho}")

    def _penalties(self, device: torch.device) -> Tensor | None:
        """The two that the solver sees. They scale with the cost."""
        if self.unbalanced is None:
            return None
        rho = self.unbalanced
        rho = rho if isinstance(rho, Tensor) else torch.tensor(rho, dtype=torch.float64, device=device)
        return self._times_beta(rho.to(device, torch.float64).flatten().expand(2))

    def _scale(self, like: Tensor) -> Tensor | None:
        """A learnable β, by which the task multiplies the cost."""
        return present_beta(self.beta, like) if isinstance(self.beta, Tensor) else None

    def _cloud_options(self, name: str, metric: str) -> CloudOptions:
        return CloudOptions(name, metric, self._solver_beta, self.tol, self.max_steps)

    @on_host_if_needed
    def forward(
        self, cost: MatrixLike | PointClouds, mu: Tensor | None = None, nu: Tensor | None = None
    ) -> TransportOutput:
        """`cost` is (..., m, n) dense, (m, n) sparse or `PointClouds`, for which the plan is lazy.

        Batch axes broadcast, and marginals default to uniform.
        """
        mu = optional_tensor("mu", mu)
        nu = optional_tensor("nu", nu)
        if isinstance(cost, PointClouds):
            return self._between_clouds(cost, mu, nu)
        matrix = checks.as_tensor("the cost", cost)
        if not matrix.is_floating_point():
            matrix = matrix.to(plan_dtype(matrix, mu, nu))
        if not matrix.is_sparse:
            return TransportOutput(*self._on_entries(matrix, mu, nu, None, None))
        index, values = sparse.entries_of(matrix)
        index = index[:, values != math.inf]
        plan, *optima = self._on_entries(values[values != math.inf], mu, nu, index, list(matrix.shape))
        return TransportOutput(sparse.matrix_of(index, plan, matrix.shape), *optima)

    def _on_entries(self, values: Tensor, *arguments: Any) -> list[Tensor]:
        arguments = self._times_beta(values), *arguments, self._solver_beta, self.tol, self.max_steps
        if self.unbalanced is None:
            plan, value, cost = self._solve(_transport, *arguments)
        else:
            plan, value, cost = self._solve(_unbalanced_transport, *arguments, self._penalties(values.device))
        return [plan, self._over_beta(value), self._over_beta(cost)]

    @torch.compiler.disable
    def _between_clouds(self, clouds: PointClouds, mu: Tensor | None, nu: Tensor | None) -> TransportOutput:
        x, y = clouds.given_points
        scale = self._scale(x)
        options = self._cloud_options(type(self).__name__, clouds.metric)
        arguments = x, y, mu, nu, scale, self._penalties(x.device), options
        value, cost, row_sums, g = self._solve(CloudTask.call, *arguments)
        x, y = (scaled_points(points, clouds.metric, scale) for points in (x, y))
        plan = LazyPlan(RowShares(x, y, g, options.beta, clouds.distance), row_sums, clouds.dtype)
        return TransportOutput(plan, self._over_beta(value).to(clouds.dtype), self._over_beta(cost).to(clouds.dtype))
