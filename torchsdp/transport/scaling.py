"""Accelerated scaling of a balanced problem on the CPU, by the steps that the Trainer takes with `Anderson`.

A sweep over a million pairs takes some 40 µs, and the Trainer's tensor operations around it three times as long.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import kernels
from ..core.evaluation import Context
from ..core.rules.anderson import OBJECTIVE_ROUNDINGS
from ..core.schedule import Annealing
from ..optim.anderson import LEAST_RIDGE
from ..runtime.arithmetic import EPSILON
from ..runtime.bar import progress_bar
from ..runtime.budget import Budget
from ..runtime.status import Status
from .absorbed import RANGES, AbsorbedCost
from .problem import Coupling, SemiDual, SymmetricDual
from .settings import SETTINGS


class Reached(NamedTuple):
    """The best point of a run at its last β, and why the run ended if that point is not good enough."""

    gibbs: Coupling
    dual: Tensor
    feasibility: float
    stopped_by: Status | None


@functools.cache
def _compiled() -> Any:
    from . import compiled_scaling

    return compiled_scaling


def is_served(problem: SemiDual) -> bool:
    instance = problem.instance
    return isinstance(instance.cost, AbsorbedCost) and instance.soft is None and kernels.has_cpu_kernel(instance.mu)


def _as_rows(tensor: Tensor) -> np.ndarray:
    """It shares a contiguous tensor's memory."""
    return tensor.detach().contiguous().numpy().reshape(-1, tensor.shape[-1])


class _Stage:
    """The steps at one β."""

    def __init__(self, problem: SemiDual, start: Tensor, beta: float, context: Context) -> None:
        self._problem = problem
        self._context = context
        self._row_masses = problem.instance.mu.detach().contiguous()
        self._mu = _as_rows(self._row_masses)
        self._nu = _as_rows(problem.instance.nu)
        self._psi = _as_rows(start).copy()
        self._range = RANGES[problem.instance.cost.precision]
        noise = SETTINGS.single_rounding if problem.instance.cost.precision == torch.float32 else EPSILON
        self._rounding = OBJECTIVE_ROUNDINGS * EPSILON, OBJECTIVE_ROUNDINGS * noise / beta
        self.beta = beta
        self.steps = 0
        self.error = math.inf
        self._least_error = math.inf

        members, n = self._psi.shape
        depth = SETTINGS.anderson_depth
        self._objectives = np.empty(members)
        self._ceilings = np.full(members, math.inf)
        self._memory = np.empty((members, 2, n)), np.zeros((members, 2, depth, n)), np.zeros((members, depth, depth))
        self._absorb()
        self._evaluate()
        self._weights = np.sqrt(np.maximum(np.maximum(self._nu, _as_rows(self._columns)), self._range.smallest_mass))

    def _as_dual(self, psi: np.ndarray) -> Tensor:
        return torch.from_numpy(psi).view_as(self._problem.target)

    def _absorb(self) -> None:
        instance = self._problem.instance
        assert isinstance(instance.cost, AbsorbedCost)
        self._anchor = self._psi.copy()
        self._context.anchor = None
        g = instance.log_nu.add(self._as_dual(self._anchor), alpha=self.beta).contiguous()
        self._kernel, self._scaling = instance.cost.absorbed(g, self.beta, self._context)
        self._factors = _as_rows(self._kernel.peaks), _as_rows(self._scaling)

    def _evaluate(self) -> None:
        self._log_sums, self._columns = self._kernel.sweep(self._scaling, self._row_masses, -1)
        self._sums = self._log_sums.numpy().reshape(self._mu.shape), self._columns.numpy().reshape(self._nu.shape)
        point = self._mu, self._nu, self._psi, self.beta
        self.error = _compiled().measure(*point, *self._factors, *self._sums, self._objectives)
        if self.error <= self._least_error:
            self._least_error = self.error
            self._best = self._psi.copy(), self._log_sums, self._columns

    def step(self) -> None:
        compiled = _compiled()
        beta = self.beta
        log_sums, columns = self._sums
        if isinstance(self._problem, SymmetricDual):
            steps = (log_sums / -beta - self._psi) / 2
        else:
            steps = compiled.fit_columns(self._nu, columns, self._range.smallest_mass, beta)
        merits = self._objectives, self._ceilings, self._rounding
        compiled.extrapolate(self._psi, steps, self._weights, *merits, *self._memory, self.steps, LEAST_RIDGE)
        self.steps += 1
        if not compiled.rescale(self._psi, self._anchor, beta, self._factors[1]) <= self._range.largest_drift:
            self._absorb()
        self._evaluate()

    @property
    def best_dual(self) -> Tensor:
        return self._as_dual(self._best[0])

    def reached(self, stopped_by: Status | None) -> Reached:
        instance = self._problem.instance
        _, log_sums, columns = self._best
        dual = self.best_dual
        g = instance.log_nu.add(dual, alpha=self.beta)
        gibbs = Coupling(instance.mu, columns, instance, log_sums, g, dual[..., :0], self.beta, self._context)
        return Reached(gibbs, dual, self._least_error, stopped_by)


def scale(
    problem: SemiDual,
    start: Tensor | None,
    schedule: Annealing | None,
    *,
    beta: float,
    tol: float,
    max_steps: int,
    budget: Budget,
    progress: bool,
) -> Reached:
    context = Context()
    start = torch.zeros_like(problem.target) if start is None else start
    stage = _Stage(problem, start, min(schedule.start, beta) if schedule else beta, context)
    if stage.error == math.inf:
        raise ValueError("the problem's values are not finite at the starting point; rescale it or use float64")
    last_step = budget.steps + max_steps
    with progress_bar(progress, "ascent", max_steps) as advance:
        while stage.beta < beta or stage.error > tol:
            if stage.error == math.inf:
                return stage.reached(Status.DIVERGED)
            if reason := budget.expired() or (Status.MAX_STEPS if budget.steps >= last_step else None):
                return stage.reached(reason)
            next_beta = schedule.next_beta(stage.beta, beta, stage.steps + 1, stage.error) if schedule else beta
            if next_beta > stage.beta:
                stage = _Stage(problem, stage.best_dual, next_beta, context)
            else:
                stage.step()
            budget.steps += 1
            advance(1, feasibility=stage.error, beta=stage.beta)
    return stage.reached(None)
