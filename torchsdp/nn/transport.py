"""Entropic optimal transport as a layer."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.envelope import zero_with_slope
from ..core.exact import Exact
from ..runtime import checks
from ..runtime.types import MatrixLike
from ..transport.clouds import PointClouds
from ..transport.costs import StoredCost, safe_log
from ..transport.dense import DenseCost
from ..transport.instance import Instance, batch_shape, checked_inputs, make_instance, plan_dtype
from ..transport.problem import SemiDual, log_ratio
from . import operators, sparse
from .host import on_host_if_needed
from .layer import SolverLayer, Task, optional_tensor
from .settings import Settings

# This stands in for a zero mass, so that its one-sided gradient arrives.
_TRACE = 1e-100
# While β times the costs' range is below this, Newton's method needs no annealing.
_FIRST_RANGE = 30


class TransportOutput(NamedTuple):
    plan: Tensor
    value: Tensor  # ⟨c, π⟩ + KL(π ‖ μνᵀ/mass)/β, the regularized optimum
    cost: Tensor  # ⟨c, π⟩


class _Transport(Task):
    """With an `index` and a `shape`, `cost` and the plan are the values of sparse matrices."""

    SCHEMA = "Tensor cost, Tensor? mu, Tensor? nu, Tensor? index, int[]? shape, float beta, float? tol, int max_steps"

    def __init__(
        self,
        cost: Tensor,
        mu: Tensor | None,
        nu: Tensor | None,
        index: Tensor | None,
        shape: list[int] | None,
        beta: float,
        tol: float | None,
        max_steps: int,
    ) -> None:
        matrix = cost.detach() if index is None else checks.sparse_coo(index, cost.detach(), shape, coalesced=True)
        given = self._given = make_instance(*checked_inputs(matrix, mu, nu, None))
        assert isinstance(given.cost, StoredCost)
        self._stored = given.cost
        self._nu = given.nu + _TRACE
        self._allowed = None if isinstance(given.cost, DenseCost) else cost < math.inf
        values = cost.double()
        self._values = values.expand(*given.mass.shape, -1, -1) if self._allowed is None else values[self._allowed]
        self._solver = Settings("TransportLayer", beta, Exact(), tol, max_steps).resolved(0, given.dtype, cost.device)

    def _problem(self, values: Tensor, mu: Tensor, nu: Tensor) -> SemiDual:
        return SemiDual(Instance(self._stored.with_values(values), mu, nu, self._given.mass.detach(), torch.float64))

    def dual(self, start: Tensor | None) -> Tensor:
        low, high = self._stored.extent
        problem = self._problem(self._values, self._given.mu, self._nu)
        fit = self._solver.fit(problem, start, (high - low) / _FIRST_RANGE)
        # The tolerance says nothing about the potentials of nearly empty columns, so one scaling step sets them.
        return fit.dual + log_ratio(problem.target, fit.gibbs.column_sums) / fit.beta

    def outputs(self, dual: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        given = self._given
        values = self._values
        mu = self._given.mu
        nu = self._nu
        beta = self._solver.beta
        stored = self._stored.with_values(values)
        psi = self._solver.attach(self._problem, dual, values, mu, nu)
        log_sums, shares = stored.conditional(safe_log(nu) + beta * psi, beta)
        unit_plan = shares * stored.from_rows(mu)

        # The optimum is μ·φ + ν·ψ, and its slopes are the plan and the potentials.
        phi = -log_sums / beta
        value = ((mu * phi).sum(-1) + (nu * psi).sum(-1)).detach()
        if torch.is_grad_enabled():
            value = value + zero_with_slope(mu, phi).sum(-1) + zero_with_slope(nu, psi).sum(-1)
            value = value + stored.marginals(zero_with_slope(values, unit_plan))[0].sum(-1)

        plan = unit_plan * stored.from_rows(given.mass[..., None].expand_as(mu))
        total = stored.marginals(plan * values)[0].sum(-1)
        plan = torch.where(stored.from_columns(given.nu > 0), plan, plan - plan.detach())
        if self._allowed is not None:
            plan = plan.new_zeros(self._allowed.shape).masked_scatter(self._allowed, plan)
        return plan.to(given.dtype), (value * given.mass).to(given.dtype), total.to(given.dtype)


def _shapes(
    cost: Tensor, mu: Tensor | None, nu: Tensor | None, index: Tensor | None, shape: list[int] | None, *_: object
) -> tuple[Tensor, ...]:
    *batch, m, n = shape or cost.shape
    batch = list(batch_shape(batch, mu, nu))
    dtype = torch.promote_types(cost.dtype, torch.float32)
    plan = cost.new_empty([*batch, m, n] if index is None else cost.shape, dtype=dtype)
    return plan, plan.new_empty(batch), plan.new_empty(batch), plan.new_empty([*batch, n], dtype=torch.float64)


_transport = operators.register(
    "transport",
    _Transport.SCHEMA,
    TransportOutput._fields,
    solve=_Transport.solve,
    recorded=_Transport.recorded,
    fake=_shapes,
)


class TransportLayer(SolverLayer):
    """π = argmin ⟨c, π⟩ + KL(π ‖ μνᵀ/mass)/β over plans with marginals μ and ν, differentiable in all three.

    The plan is that of `solve_transport` at the same β. ν is scaled to the mass of μ, so a change in ν's
    total has no effect.

    Args:
        beta, tol, max_steps, warm_start: as for `MaxCutLayer`.

    Example:
        >>> ts.nn.TransportLayer(beta=1.0)(torch.zeros(2, 2), torch.tensor([0.2, 0.8])).plan
        tensor([[0.1000, 0.1000],
                [0.4000, 0.4000]])
    """

    def __init__(
        self, beta: float | Tensor, *, tol: float | None = None, max_steps: int = 1000, warm_start: bool = False
    ) -> None:
        super().__init__(beta, tol=tol, max_steps=max_steps, warm_start=warm_start)

    @on_host_if_needed
    def forward(self, cost: MatrixLike, mu: Tensor | None = None, nu: Tensor | None = None) -> TransportOutput:
        """`cost` is (..., m, n) dense or (m, n) sparse. Batch axes broadcast, and marginals default to uniform."""
        if isinstance(cost, PointClouds):
            raise ValueError("the layer returns a whole plan and needs a cost tensor; torch.cdist makes one")
        matrix = checks.as_tensor("the cost", cost)
        mu = optional_tensor("mu", mu)
        nu = optional_tensor("nu", nu)
        options = self._solver_beta, self.tol, self.max_steps
        if not matrix.is_floating_point():
            matrix = matrix.to(plan_dtype(matrix, mu, nu))
        if not matrix.is_sparse:
            plan, *optima = self._solve(_transport, self._times_beta(matrix), mu, nu, None, None, *options)
            return TransportOutput(plan, *map(self._over_beta, optima))
        index, values = sparse.entries_of(matrix)
        index = index[:, values != math.inf]
        values = values[values != math.inf]
        plan, *optima = self._solve(_transport, self._times_beta(values), mu, nu, index, list(matrix.shape), *options)
        return TransportOutput(sparse.matrix_of(index, plan, matrix.shape), *map(self._over_beta, optima))
