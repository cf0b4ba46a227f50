"""Entropic optimal transport as a layer."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..core.envelope import zero_with_slope
from ..core.exact import Exact
from ..core.state import Fit
from ..runtime.types import MatrixLike
from ..transport.clouds import PointClouds
from ..transport.costs import StoredCost, safe_log
from ..transport.dense import DenseCost
from ..transport.instance import Instance, checked_inputs, make_instance
from ..transport.problem import SemiDual, log_ratio
from .layer import SolverLayer, solver_call

_TRACE = 1e-100  # stands in for a zero mass, so that its one-sided gradient arrives
_FIRST_RANGE = 30  # of β times the costs; below it, Newton's method needs no annealing


class TransportOutput(NamedTuple):
    plan: Tensor
    value: Tensor  # ⟨c, π⟩ + KL(π ‖ μνᵀ/mass)/β, the regularized optimum
    cost: Tensor  # ⟨c, π⟩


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
        self, beta: float, *, tol: float | None = None, max_steps: int = 1000, warm_start: bool = False
    ) -> None:
        super().__init__(beta, tol=tol, max_steps=max_steps, warm_start=warm_start)

    def _final_dual(self, fit: Fit) -> Tensor:
        """The tolerance says nothing about the potentials of nearly empty columns, so one scaling step sets them."""
        return fit.dual + log_ratio(fit.problem.target, fit.gibbs.column_sums) / fit.beta

    @solver_call
    def forward(self, cost: MatrixLike, mu: Tensor | None = None, nu: Tensor | None = None) -> TransportOutput:
        """`cost` is (..., m, n) dense or (m, n) sparse. Batch axes broadcast, and marginals default to uniform."""
        if isinstance(cost, PointClouds):
            raise ValueError("the layer returns a whole plan and needs a cost tensor; torch.cdist makes one")
        given = make_instance(*checked_inputs(cost, mu, nu, None))
        stored, dtype = given.cost, given.dtype
        assert isinstance(stored, StoredCost)
        values = (
            stored.values.expand(*given.mass.shape, *stored.shape) if isinstance(stored, DenseCost) else stored.values
        )
        mu, nu = given.mu.clone(), given.nu + _TRACE

        def build(values: Tensor, mu: Tensor, nu: Tensor) -> SemiDual:
            return SemiDual(Instance(stored.with_values(values), mu, nu, given.mass.detach(), dtype))

        low, high = stored.extent
        psi, _ = self._solve(build, (values.clone(), mu, nu), Exact(), dtype, (high - low) / _FIRST_RANGE)
        log_sums, shares = stored.conditional(safe_log(nu) + self.beta * psi, self.beta)
        unit_plan = shares * stored.from_rows(mu)

        # The optimum is μ·φ + ν·ψ, and its slopes are the plan and the potentials.
        phi = -log_sums / self.beta
        value = ((mu * phi).sum(-1) + (nu * psi).sum(-1)).detach()
        value = value + zero_with_slope(mu, phi).sum(-1) + zero_with_slope(nu, psi).sum(-1)
        value = value + stored.marginals(zero_with_slope(values, unit_plan))[0].sum(-1)

        plan = unit_plan * stored.from_rows(given.mass[..., None].expand_as(mu))
        total = stored.marginals(plan * values)[0].sum(-1)
        plan = torch.where(stored.from_columns(given.nu > 0), plan, plan - plan.detach())
        return TransportOutput(given.as_output(plan), (value * given.mass).to(dtype), total.to(dtype))
