"""The regularized problem at one β, for the solver and the layer alike.

The plan is π_ij = exp(β(φ_i + ψ_j − c_ij)). Sinkhorn's method fits φ and ψ in turn (Cuturi, 2013). Here:

1. β is annealed from a small value, since scaling is quick from a good start (Schmitzer, 2019).
2. At each β, Anderson's method accelerates the scaling (Walker and Ni, 2011).
3. A large kernel is held in float32 for as long as that resolves the error.
4. If scaling crawls, or there are extra constraints, Newton's method on the semi-dual takes over.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.rules.anderson import Anderson
from ..core.rules.base import Rule
from ..core.rules.newton import Newton
from ..core.schedule import Annealing
from ..core.state import Callback, Fit
from ..core.trainer import Trainer
from ..runtime.budget import Budget
from .problem import SemiDual, TransportProblem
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


@dataclass(frozen=True, eq=False)
class Fitter:
    """Runs of the Trainer towards the marginal error `tol` at `beta`, whose steps count against one budget."""

    beta: float
    tol: float
    budget: Budget
    callbacks: Sequence[Callback] = ()
    progress: bool = False

    def run(
        self,
        problem: TransportProblem,
        rule: Rule,
        start: Tensor | None,
        schedule: Annealing | None = None,
        *,
        max_steps: float = math.inf,
        tol: float | None = None,
    ) -> Fit:
        budget = self.budget
        fit = Trainer(
            beta=self.beta,
            max_steps=0 if budget.expired() else int(min(max_steps, budget.steps_left)),
            rule=rule,
            schedule=schedule,
            tol=self.tol if tol is None else tol,
            time_limit=budget.remaining(),
            callbacks=self.callbacks,
            progress=self.progress,
        ).fit(problem, init=start, warn=False)
        budget.steps += fit.steps
        return fit

    def fit(self, problem: SemiDual, start: Tensor | None, *, may_end_in_single: bool = False) -> Fit:
        """Without a `start`, β is annealed. The result is evaluated in float64, unless it need not be."""
        instance = problem.instance
        budget = self.budget
        first_beta = SETTINGS.first_beta_range / instance.span
        is_annealed = start is None and SETTINGS.beta_growth[0] * first_beta < self.beta
        schedule = _annealing(first_beta) if is_annealed else None

        if instance.constraints is None:
            # If the kernel is recomputed, a Hessian product costs as much as a step, and Newton's method gains nothing.
            share = min(SETTINGS.steps_before_newton, math.ceil(SETTINGS.scaling_share * budget.steps_left))
            last_step = budget.steps + (budget.steps_left if instance.cost.is_recomputed else share)
            if (single := problem.in_single_precision(self.beta)) is not None:
                rule: Rule = _SingleAnderson(depth=SETTINGS.anderson_depth)
                tol = max(self.tol, SETTINGS.single_tol)
                fit = self.run(single, rule, start, schedule, max_steps=last_step - budget.steps, tol=tol)
                is_done = fit.converged and fit.feasibility <= self.tol
                if may_end_in_single and (is_done or budget.exhausted()):
                    return fit
                start = fit.dual
                schedule = _annealing(fit.beta)
                # The kernel goes before the next is made.
                del fit
            rule = Anderson(depth=SETTINGS.anderson_depth)
            fit = self.run(problem, rule, start, schedule, max_steps=last_step - budget.steps)
            if fit.converged or budget.exhausted() or budget.steps < last_step:
                return fit
            start = fit.dual
            schedule = _annealing(fit.beta)
            del fit
        least, most = SETTINGS.newton_products
        return self.run(problem, Newton(max_products=max(least, min(problem.target.shape[-1], most))), start, schedule)
