"""One call of `TransportLayer`: what all costs share, and the task for a stored cost.

The value's gradient is known without differentiating the solution (Danskin's theorem): it is the plan for the cost, and
the potentials for the marginals. Everything else is differentiated implicitly.
"""

import dataclasses
import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from ..core.envelope import zero_with_slope
from ..core.evaluation import Context
from ..core.exact import Exact
from ..linalg.autodiff import pull_back
from ..runtime import checks
from ..runtime.budget import Budget
from ..runtime.status import Status
from ..transport.costs import StoredCost, TransportCost, softened
from ..transport.dense import DenseCost
from ..transport.fit import Fitter
from ..transport.instance import Instance, checked_inputs, make_instance
from ..transport.problem import SemiDual
from ..transport.rounding import row_scaling
from ..transport.scaling import Reached
from ..transport.unbalanced import Penalties, checked_penalties, weight_slopes
from .layer import Task
from .settings import Settings, Solver

# This stands in for a zero mass, so that its one-sided gradient arrives.
_TRACE = 1e-100
# A layer's `max_steps` are Newton steps. Scaling steps are far cheaper, so it may take this many for each.
_SCALINGS_PER_STEP = 10
# The kernel may not resolve a column with less mass.
_FAINT_MASS = 1e-12


class Solution(NamedTuple):
    """The plan of mass 1 is rows_i · exp(g_j − β c_ij − log_sums_i)."""

    psi: Tensor
    g: Tensor
    log_sums: Tensor
    rows: Tensor
    # The tolerance says nothing about the potentials of nearly empty columns. This is ψ after a step that sets them.
    polished: Tensor


class TransportTask(Task):
    """`given` is differentiable in its marginals only. `penalties` are its own, as a tensor."""

    VALUE: ClassVar[int]  # This is the value's place among the outputs.
    form: type[SemiDual] = SemiDual

    def __init__(self, given: Instance, penalties: Tensor | None, solver: Solver) -> None:
        self._given = given
        self._nu = given.nu + _TRACE
        self._penalties = () if penalties is None else (penalties.double(),)
        self._solver = solver
        self._beta = solver.beta

    @abstractmethod
    def _solution_at(self, dual: Tensor) -> tuple[Solution, Tensor]:
        """The solution, and a zero for each member whose gradient in the cost's inputs is the unit plan's."""

    def _instance(self, cost: TransportCost, mu: Tensor, nu: Tensor, *penalties: Tensor) -> Instance:
        """It is differentiable in the arguments."""
        soft = self._given.soft
        if soft is not None and penalties:
            pairs = zip(soft.penalties, penalties[0].unbind(), strict=True)
            held: list[Any] = [rho if rho == math.inf else tensor for rho, tensor in pairs]
            soft = dataclasses.replace(soft, penalties=Penalties(*held))
        return dataclasses.replace(self._given, cost=cost, mu=mu, nu=nu, soft=soft)

    @cached_property
    def _constant(self) -> Instance:
        return self._instance(self._given.cost, self._given.mu.detach(), self._nu.detach())

    def _completed(self, psi: Tensor, log_sums: Tensor, instance: Instance) -> Solution:
        rows = softened(instance.mu, log_sums, instance.row_softness(self._beta))
        return Solution(psi, instance.log_nu + self._beta * psi, log_sums, rows, psi)

    def _fit(self, problem: SemiDual, start: Tensor | None, may_end_in_single: bool) -> Reached:
        solver = self._solver
        with Budget(max_steps=_SCALINGS_PER_STEP * solver.max_steps) as budget:
            fitter = Fitter(self._beta, solver.tol, budget, max_newton_steps=solver.max_steps)
            fit = fitter.fit(problem, start, may_end_in_single=may_end_in_single)
        if budget.expired():
            # A training loop must stop, not carry on with half a solve.
            raise KeyboardInterrupt
        return fit

    def _solve(self, start: Tensor | None, *, may_end_in_single: bool = False) -> tuple[Solution, Context]:
        """The solution, and the context that holds its kernel."""
        instance = self._constant
        problem = self.form(instance)
        fit = None
        if start is not None and start.shape == problem.target.shape:
            fit = self._fit(problem, start, may_end_in_single)
        if fit is None or fit.stopped_by:
            fit = self._fit(problem, None, may_end_in_single)
        if fit.stopped_by:
            self._solver.warn_short(Status.INFEASIBLE if self._given.is_blocked else fit.stopped_by, fit.feasibility)
        gibbs = fit.gibbs

        wanted = instance.wanted_columns(fit.dual)
        log_ratios = (wanted / gibbs.column_sums).log()
        is_faint = torch.minimum(wanted, gibbs.column_sums) < _FAINT_MASS
        if is_faint.any():
            log_columns = gibbs.g + instance.cost.transposed().log_sums(gibbs.f, self._beta, Context())
            log_ratios = log_ratios.where(~is_faint, instance.log_wanted_columns(fit.dual) - log_columns)
        polished = fit.dual + log_ratios / (self._beta + 1 / instance.penalties.columns)
        return Solution(fit.dual, gibbs.g, gibbs.log_sums, gibbs.row_sums, polished), gibbs.context

    def _totals(self, instance: Instance, solution: Solution, added: Tensor | float = 0.0) -> tuple[Tensor, Tensor]:
        """The regularized optimum and the plan's mass."""
        unit_value = instance.unit_value(solution.log_sums, solution.psi, self._beta) + added
        if instance.soft is None:
            return instance.mass * unit_value, instance.mass
        return instance.soft.optimum(unit_value, self._beta), instance.soft.plan_mass(unit_value, self._beta)

    def _first_order_value(self, dual: Tensor) -> Tensor:
        """It has the right gradient, and no linear solve behind it."""
        solution, slopes = self._solution_at(dual)
        constant = self._constant
        rho_rows, rho_columns = constant.penalties
        row_slopes = weight_slopes(constant.mu, solution.log_sums / -self._beta, rho_rows + 1 / self._beta)
        # ν also weighs the entropy, which adds 1/β to its ρ.
        stretch = 1 + 1 / (self._beta * rho_columns)
        column_slopes = stretch * weight_slopes(constant.nu, solution.polished, rho_columns)
        slopes = slopes + zero_with_slope(self._given.mu, row_slopes).sum(-1)
        slopes = slopes + zero_with_slope(self._nu, column_slopes).sum(-1)
        instance = self._instance(constant.cost, constant.mu, constant.nu, *self._penalties)
        return self._totals(instance, solution, slopes)[0]

    @classmethod
    def pullback(cls, wanted: list[int], arguments: Sequence[Any], cotangents: Sequence[Tensor | None]) -> list[Tensor]:
        others = [each for place, each in enumerate(cotangents) if place != cls.VALUE and each is not None]
        # A compiler passes zeros for the outputs that are not used.
        if any(each.any() for each in others):
            return pull_back(cls.recorded, arguments, wanted, cotangents)

        def value(*arguments: Any) -> list[Tensor]:
            return [cls(*arguments[:-1])._first_order_value(arguments[-1])]  # type: ignore[call-arg]

        weight = cotangents[cls.VALUE]
        return pull_back(value, arguments, wanted, [None if weight is None else weight.double()])


class StoredTask(TransportTask):
    """The outputs are the plan, the value and the cost.

    With an `index` and a `shape`, `cost` and the plan are the values of sparse matrices.
    """

    SCHEMA = "Tensor cost, Tensor? mu, Tensor? nu, Tensor? index, int[]? shape, float beta, float? tol, int max_steps"
    VALUE = 1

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
        penalties: Tensor | None = None,
    ) -> None:
        matrix = cost.detach() if index is None else checks.sparse_coo(index, cost.detach(), shape, coalesced=True)
        given = make_instance(checked_inputs(matrix, mu, nu, None, checked_penalties(penalties)))
        solver = Settings("TransportLayer", beta, Exact(), tol, max_steps).resolved(0, given.dtype, cost.device)
        super().__init__(given, penalties, solver)
        assert isinstance(given.cost, StoredCost)
        self._stored = given.cost
        self._cost = cost
        self._allowed = None if isinstance(given.cost, DenseCost) else cost < math.inf

    def _values(self) -> Tensor:
        """The stored cost's entries, as a function of the input."""
        values = self._cost.double()
        return values.expand(*self._given.mass.shape, -1, -1) if self._allowed is None else values[self._allowed]

    def _problem(self, values: Tensor, *parameters: Tensor) -> SemiDual:
        return SemiDual(self._instance(self._stored.with_values(values), *parameters))

    def _as_outputs(self, plan: Tensor, value: Tensor, total: Tensor) -> tuple[Tensor, ...]:
        is_empty = self._given.nu == 0
        if is_empty.any():
            # The trace of mass goes, and its gradient stays.
            plan = torch.where(self._stored.from_columns(is_empty), plan - plan.detach(), plan)
        if self._allowed is not None:
            plan = plan.new_zeros(self._allowed.shape).masked_scatter(self._allowed, plan)
        return tuple(each.to(self._given.dtype) for each in (plan, value, total))

    def solved(self, start: Tensor | None) -> Sequence[Tensor]:
        solution, context = self._solve(start)
        value, mass = self._totals(self._constant, solution)
        f = row_scaling(solution.rows * mass[..., None], solution.log_sums)
        plan = self._stored.plan(f, solution.g, self._beta, context)
        return *self._as_outputs(plan.entries, value, plan.cost), solution.polished

    def _solution_at(self, dual: Tensor) -> tuple[Solution, Tensor]:
        instance = self._constant
        context = Context()
        with torch.no_grad():
            log_sums = self._stored.log_sums(instance.log_nu + self._beta * dual, self._beta, context)
            solution = self._completed(dual, log_sums, instance)
            plan = self._stored.plan(row_scaling(solution.rows, log_sums), solution.g, self._beta, context)
        return solution, self._stored.total(zero_with_slope(self._values(), plan.entries))

    def outputs(self, dual: Tensor) -> Sequence[Tensor]:
        values = self._values()
        parameters = self._given.mu, self._nu, *self._penalties
        psi = self._solver.attach(self._problem, dual, values, *parameters)
        stored = self._stored.with_values(values)
        instance = self._instance(stored, *parameters)
        log_sums, shares = stored.conditional(instance.log_nu + self._beta * psi, self._beta)
        solution = self._completed(psi, log_sums, instance)
        value, mass = self._totals(instance, solution)
        plan = shares * stored.from_rows(solution.rows * mass[..., None])
        return self._as_outputs(plan, value, stored.total(plan * values))
