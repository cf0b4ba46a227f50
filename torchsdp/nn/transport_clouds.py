"""One call of `TransportLayer` on point clouds, in memory that is linear in the points."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.envelope import zero_with_slope
from ..core.evaluation import Context, inner
from ..core.exact import Exact
from ..transport.cloud_passes import Slopes
from ..transport.clouds import PointClouds, embedded
from ..transport.costs import softened
from ..transport.instance import Instance, checked_inputs, make_instance
from ..transport.problem import SemiDual, SymmetricDual
from ..transport.unbalanced import checked_penalties
from . import modes
from .lazy_plan import RowShares
from .opaque import Opaque
from .settings import Settings
from .transport_task import Solution, TransportTask

# This is the default tolerance in float32. The gradient's relative error is usually within a few times that.
_SINGLE_TOL = 1e-4
# In float64 the layers' default serves `gradcheck`. Clouds of more pairs than this are too large for that.
_MOST_CHECKED_PAIRS = 2**16
# They get the default of `solve_transport`, which takes a fraction of the steps.
_DOUBLE_TOL = 1e-6


class CloudOptions(NamedTuple):
    name: str
    metric: str
    beta: float
    tol: float | None
    max_steps: int
    is_symmetric: bool = False  # If so, x is y and mu is nu.
    wants_plan: bool = True


def scaled_points(points: Tensor, metric: str, scale: Tensor | None) -> Tensor:
    """Points whose distances are `scale` times the metric's."""
    points = embedded(points, metric)
    if scale is None:
        return points
    return points * (scale.double() if metric in ("euclidean", "cityblock") else scale.double().sqrt())


def _default_tol(clouds: PointClouds) -> float | None:
    if clouds.dtype == torch.float32:
        return _SINGLE_TOL
    return _DOUBLE_TOL if math.prod(clouds.shape) > _MOST_CHECKED_PAIRS else None


class _RecordedDual(SemiDual):
    """Where a gradient is wanted, its sums are recorded in the points `x` and `y`."""

    def __init__(self, instance: Instance, x: Tensor, y: Tensor) -> None:
        super().__init__(instance)
        self._points = x, y

    def _sums(
        self, dual: Tensor, g: Tensor, theta: Tensor, beta: float, context: Context
    ) -> tuple[Tensor, Tensor, list[Tensor]]:
        instance = self.instance
        if not instance.is_recorded(dual, *self._points):
            return super()._sums(dual, g, theta, beta, context)
        assert isinstance(instance.cost, PointClouds)
        shares = RowShares(*self._points, g, beta, instance.cost.distance)
        log_sums, _ = shares.log_sums_and_costs()
        rows = softened(instance.mu, log_sums, instance.row_softness(beta))
        return log_sums, shares.transposed_product(rows[..., None]).squeeze(-1), []


class CloudTask(TransportTask):
    """The outputs are in float64: the value and, if the plan is wanted, its cost, its row sums and g.

    The dual holds the polished ψ, and then ψ and its log sums, which save the gradient two passes.
    """

    VALUE = 0

    def __init__(
        self,
        x: Tensor,
        y: Tensor,
        mu: Tensor | None,
        nu: Tensor | None,
        scale: Tensor | None,
        penalties: Tensor | None,
        options: CloudOptions,
    ) -> None:
        clouds = PointClouds(x.detach(), y.detach(), metric=options.metric)
        inputs = checked_inputs(clouds, mu, nu, None, checked_penalties(penalties))
        batch = inputs.mu.shape[:-1]
        self._x, self._y = (scaled_points(each, options.metric, scale).expand(*batch, -1, -1) for each in (x, y))
        if scale is not None:
            inputs = inputs._replace(cost=PointClouds(self._x.detach(), self._y.detach(), metric=clouds.distance))
        given = make_instance(inputs, batches_clouds=True)
        assert isinstance(given.cost, PointClouds)
        self._clouds = given.cost
        self._is_single = given.dtype == torch.float32
        tol = _default_tol(clouds) if options.tol is None else options.tol
        settings = Settings(options.name, options.beta, Exact(), tol, options.max_steps)
        super().__init__(given, penalties, settings.resolved(0, given.dtype, x.device))
        self._wants_plan = options.wants_plan
        if options.is_symmetric:
            self.form = SymmetricDual

    @classmethod
    def call(cls, *arguments: Any) -> Sequence[Tensor]:
        count = len(arguments)

        def pullback(wanted: list[int], *given: Any) -> list[Tensor]:
            return cls.pullback(wanted, given[:count], given[count:])

        solver = Opaque(modes.isolated(cls.solve), cls.recorded, is_solver=True, pullback=modes.isolated(pullback))
        return solver(*map(modes.saveable, arguments))

    def _plan_slopes(self, solution: Solution, *, with_y: bool) -> Slopes:
        clouds = (self._is_single and self._clouds.in_single_precision(self._beta)) or self._clouds
        return clouds.passes().slopes(solution.g, self._beta, solution.log_sums, solution.rows, with_y=with_y)

    def solved(self, start: Tensor | None) -> Sequence[Tensor]:
        m, n = self._clouds.shape
        start = start[..., :n] if start is not None and start.shape[-1] == m + 2 * n else None
        solution = self._solve(start, may_end_in_single=self._is_single)[0]
        value, mass = self._totals(self._constant, solution)
        dual = torch.cat([solution.polished, solution.psi, solution.log_sums], dim=-1)
        if not self._wants_plan:
            return value, dual
        g = self._constant.log_nu + self._beta * solution.polished
        return value, mass * self._plan_slopes(solution, with_y=False).cost, mass[..., None] * solution.rows, g, dual

    def _solution_at(self, dual: Tensor) -> tuple[Solution, Tensor]:
        m, n = self._clouds.shape
        polished, psi, log_sums = dual.split([n, n, m], dim=-1)
        solution = self._completed(psi, log_sums, self._constant)._replace(polished=polished)
        is_symmetric = self.form is SymmetricDual
        with torch.no_grad():
            slopes = self._plan_slopes(solution, with_y=self._y.requires_grad and not is_symmetric)
        terms = zero_with_slope(self._x, slopes.x), zero_with_slope(self._y, slopes.x if is_symmetric else slopes.y)
        return solution, terms[0].sum((-2, -1)) + terms[1].sum((-2, -1))

    def _problem(self, x: Tensor, y: Tensor, *parameters: Tensor) -> SemiDual:
        return _RecordedDual(self._instance(self._clouds, *parameters), x, y)

    def outputs(self, dual: Tensor) -> Sequence[Tensor]:
        parameters = self._given.mu, self._nu, *self._penalties
        psi = self._solver.attach(self._problem, dual[..., : self._clouds.shape[1]], self._x, self._y, *parameters)
        instance = self._instance(self._clouds, *parameters)
        shares = RowShares(self._x, self._y, instance.log_nu + self._beta * psi, self._beta, self._clouds.distance)
        log_sums, row_costs = shares.log_sums_and_costs()
        solution = self._completed(psi, log_sums, instance)
        value, mass = self._totals(instance, solution)
        if not self._wants_plan:
            return (value,)
        return value, mass * inner(solution.rows, row_costs), mass[..., None] * solution.rows, solution.g
