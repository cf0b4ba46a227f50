"""The regularized problem at one β, for the solver and the layer alike.

The plan is π_ij = exp(β(φ_i + ψ_j − c_ij)). Sinkhorn's method fits φ and ψ in turn (Cuturi, 2013). Here:

1. β is annealed from a small value, since scaling is quick from a good start (Schmitzer, 2019). Large clouds start
   on a grid.
2. At each β, Anderson's method accelerates the scaling (Walker and Ni, 2011).
3. A large kernel is held in float32 for as long as that resolves the error.
4. If scaling crawls, or there are extra constraints, Newton's method on the semi-dual takes over.
"""

import dataclasses
import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.rules.anderson import Anderson
from ..core.rules.base import Rule
from ..core.rules.newton import Newton
from ..core.schedule import Annealing
from ..core.state import Callback
from ..core.trainer import Trainer
from ..runtime.budget import Budget
from ..runtime.status import Status
from . import scaling
from .coarse import coarsened, refined
from .instance import Instance
from .problem import FactoredDual, SemiDual, TransportProblem
from .scaling import Reached
from .settings import SETTINGS


@dataclass(frozen=True, kw_only=True)
class _SingleAnderson(Anderson):
    """For a float32 kernel. Its sums carry that rounding into an objective that is otherwise float64."""

    def _rounding_of(self, objective: Tensor, beta: float, dtype: torch.dtype) -> Tensor:
        return super()._rounding_of(objective, beta, dtype) + SETTINGS.single_rounding / beta


def _annealing(start: float) -> Annealing:
    return Annealing(
        start=start, factor=SETTINGS.annealing_factor, steps=SETTINGS.annealing_steps, tol=SETTINGS.annealing_tol
    )


def _steps_before_newton(instance: Instance, steps_left: int) -> int:
    if instance.cost.is_recomputed:
        # A Hessian product then costs as much as a step, so Newton's method would gain nothing.
        return steps_left
    least, most = SETTINGS.steps_before_newton
    if FactoredDual.serves(instance):
        most = min(most, max(least, round(SETTINGS.steps_per_column * instance.cost.shape[1])))
    return min(most, math.ceil(SETTINGS.scaling_share * steps_left))


@dataclass(frozen=True, eq=False)
class Fitter:
    """Runs towards the marginal error `tol` at `beta`, whose steps count against one budget."""

    beta: float
    tol: float
    budget: Budget
    callbacks: Sequence[Callback] = ()
    progress: bool = False
    max_newton_steps: int = sys.maxsize

    def run(self, problem: TransportProblem, rule: Rule, start: Tensor | None) -> Reached:
        """By one rule alone, and with no annealing."""
        return self._train(problem, rule, start, None, self.budget.steps_left)

    def _train(
        self, problem: TransportProblem, rule: Rule, start: Tensor | None, schedule: Annealing | None, max_steps: int
    ) -> Reached:
        budget = self.budget
        fit = Trainer(
            beta=self.beta,
            max_steps=0 if budget.expired() else max_steps,
            rule=rule,
            schedule=schedule,
            tol=self.tol,
            time_limit=budget.remaining(),
            callbacks=self.callbacks,
            progress=self.progress,
        ).fit(problem, init=start, warn=False)
        budget.steps += fit.steps
        stopped_by = (budget.expired() or fit.status) if fit.status is Status.MAX_STEPS else fit.status
        return Reached(fit.gibbs, fit.dual, fit.feasibility, None if fit.converged else stopped_by)

    def _scale(self, problem: SemiDual, start: Tensor | None, schedule: Annealing | None, last_step: int) -> Reached:
        budget = self.budget
        max_steps = last_step - budget.steps
        if scaling.is_served(problem):
            limits = {"beta": self.beta, "tol": self.tol}
            return scaling.scale(
                problem, start, schedule, **limits, max_steps=max_steps, budget=budget, progress=self.progress
            )
        rule = _SingleAnderson if problem.instance.cost.precision == torch.float32 else Anderson
        return self._train(problem, rule(depth=SETTINGS.anderson_depth), start, schedule, max_steps)

    def _cold_start(self, problem: SemiDual) -> tuple[Tensor | None, Annealing | None]:
        instance = problem.instance
        start = None
        first_beta = SETTINGS.first_beta_range / instance.span
        if (coarse := coarsened(instance, self.beta)) is not None:
            first_beta = coarse.beta
            # These steps are far shorter than the ones that count.
            with Budget(self.budget.remaining(), SETTINGS.coarse_steps) as budget:
                fitter = Fitter(coarse.beta, SETTINGS.coarse_tol, budget)
                reached = fitter.fit(type(problem)(coarse.instance), None, may_end_in_single=True)
            start = refined(instance, reached.gibbs)
        is_annealed = problem.needs_annealing and SETTINGS.beta_growth[0] * first_beta < self.beta
        return start, _annealing(first_beta) if is_annealed else None

    def fit(self, problem: SemiDual, start: Tensor | None, *, may_end_in_single: bool = False) -> Reached:
        """The result is evaluated in float64, unless it need not be."""
        instance = problem.instance
        budget = self.budget
        start, schedule = self._cold_start(problem) if start is None else (start, None)

        if instance.constraints is None:
            last_step = budget.steps + _steps_before_newton(instance, budget.steps_left)
            if (single := problem.in_single_precision(self.beta)) is not None:
                rough = dataclasses.replace(self, tol=max(self.tol, SETTINGS.single_tol))
                reached = rough._scale(single, start, schedule, last_step)
                is_done = reached.stopped_by is None and reached.feasibility <= self.tol
                if may_end_in_single and is_done:
                    return reached
                start = reached.dual
                schedule = _annealing(reached.gibbs.beta)
                # The kernel goes before the next is made.
                del reached
            reached = self._scale(problem, start, schedule, last_step)
            if reached.stopped_by is not Status.MAX_STEPS or not budget.steps_left:
                return reached
            start = reached.dual
            schedule = _annealing(reached.gibbs.beta)
            del reached
        return self._newton(problem, start, schedule)

    def _newton(self, problem: SemiDual, start: Tensor | None, schedule: Annealing | None) -> Reached:
        instance = problem.instance
        least, most = SETTINGS.newton_products
        rule = Newton(max_products=max(least, min(problem.target.shape[-1], most)))
        steps = min(self.budget.steps_left, self.max_newton_steps)
        if not FactoredDual.serves(instance):
            return self._train(problem, rule, start, schedule, steps)
        if instance.cost.shape[1] > SETTINGS.largest_factored_at_once:
            first_steps = min(steps, SETTINGS.steps_before_factoring)
            reached = self._train(problem, rule, start, schedule, first_steps)
            if reached.stopped_by is not Status.MAX_STEPS or steps == first_steps:
                return reached
            start = reached.dual
            schedule = _annealing(reached.gibbs.beta)
            steps -= first_steps
        return self._train(FactoredDual(instance), rule, start, schedule, steps)
