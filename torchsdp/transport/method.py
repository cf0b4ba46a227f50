"""Transport under the certifying loop: the Trainer at a given β, or at rising ones until the bound is close enough.

The regularized plan is π_ij = exp(β(φ_i + ψ_j − c_ij)). Sinkhorn's method fits φ and ψ in turn (Cuturi, 2013). Here:

1. β is annealed from a small value, since scaling is quick from a good start (Schmitzer, 2019).
2. At each β, Anderson's method accelerates the scaling (Walker and Ni, 2011).
3. If that crawls, or there are extra constraints, Newton's method on the semi-dual takes over.
"""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from ..certify.verdict import Goal, Verdict
from ..core.rules.anderson import Anderson
from ..core.rules.base import PaperStep, Rule, Scaling
from ..core.rules.newton import Newton
from ..core.schedule import Annealing
from ..core.state import Callback, Fit
from ..core.trainer import Trainer
from ..runtime.budget import Budget
from ..runtime.status import Status
from .clouds import PointClouds
from .instance import Instance
from .judge import refutes
from .problem import SemiDual, Transport, TransportProblem
from .settings import SETTINGS


def _annealing(start: float) -> Annealing:
    return Annealing(
        start=start, factor=SETTINGS.annealing_factor, steps=SETTINGS.annealing_steps, tol=SETTINGS.annealing_tol
    )


@dataclass(eq=False)
class TransportState:
    problem: TransportProblem
    goal: Goal
    beta: float
    tol: float  # This limits the marginal error at each β.
    fit: Fit | None = None


@dataclass(frozen=True, kw_only=True)
class TransportMethod:
    """`rule` is "auto", "sinkhorn" or "paper". Without a `beta`, it rises until the goal's gap is met."""

    rule: str
    beta: float | None
    progress: bool = False
    time_share: ClassVar[float] = 1.0

    def init(self, problem: Instance, goal: Goal, budget: Budget) -> TransportState:
        if self.rule == "sinkhorn" and problem.constraints is not None:
            raise ValueError("Sinkhorn's method cannot handle extra constraints; use method='auto' or 'paper'")
        form = Transport(problem) if self.rule == "paper" else SemiDual(problem)
        if problem.is_blocked:
            # No plan exists, so any point will do.
            budget.forbid_steps()
            return TransportState(form, goal, 1 / problem.span, goal.feasibility)
        if self.beta is not None:
            return TransportState(form, goal, self.beta, goal.feasibility)

        mass = float(problem.mass.max())
        beta = min(SETTINGS.first_beta_share * mass / goal.gap, SETTINGS.max_beta_range / problem.span)
        if problem.constraints is not None:
            return TransportState(form, goal, beta, goal.feasibility)
        # Rounding costs at most the marginal error times the range. It gets half of the gap.
        tol = min(goal.gap / (mass * problem.span) / 2, SETTINGS.roughest_marginal_error)
        return TransportState(form, goal, beta, tol)

    def advance(self, state: TransportState, last: Verdict[object] | None, budget: Budget) -> Fit | Status:
        instance = state.problem.instance
        min_growth, max_growth = SETTINGS.beta_growth
        if state.fit is None or last is None:
            first_beta = SETTINGS.first_beta_range / instance.span
            schedule = _annealing(first_beta) if min_growth * first_beta < state.beta else None
            state.fit = self._fit(state, schedule, None, budget)
            return state.fit

        if not state.fit.converged:
            return state.fit.status
        largest_cost = max(instance.span, *map(abs, instance.cost.extent))
        if self.beta is not None or state.beta * largest_cost >= SETTINGS.max_beta_range:
            return Status.STALLED
        state.beta *= min(max(SETTINGS.beta_overshoot * last.gap / state.goal.gap, min_growth), max_growth)
        state.fit = self._fit(state, None, state.fit.dual, budget)
        return state.fit

    def _fit(self, state: TransportState, schedule: Annealing | None, start: Tensor | None, budget: Budget) -> Fit:
        problem = state.problem
        instance = problem.instance
        callbacks: list[Callback] = []
        if instance.constraints is not None:
            every = SETTINGS.steps_between_refutations
            callbacks.append(lambda report: report.step % every == 0 and refutes(report.gibbs))

        def run(rule: Rule, schedule: Annealing | None, start: Tensor | None, steps: int, tol: float) -> Fit:
            fit = Trainer(
                beta=state.beta,
                max_steps=min(steps, budget.steps_left),
                rule=rule,
                schedule=schedule,
                tol=tol,
                time_limit=budget.remaining(),
                callbacks=callbacks,
                progress=self.progress,
            ).fit(problem, init=start, warn=False)
            budget.steps += fit.steps
            return fit

        if self.rule == "paper":
            # The paper's norm of the rows' and columns' errors may be as small as half their sum.
            return run(PaperStep(), None, start, budget.steps_left, state.tol / 2)
        if self.rule == "sinkhorn":
            return run(Scaling(), None, start, budget.steps_left, state.tol)
        if instance.constraints is None:
            # Between clouds a Hessian product costs a whole pass, so Newton's method would gain nothing.
            steps = budget.steps_left if isinstance(instance.cost, PointClouds) else SETTINGS.steps_before_newton
            fit = run(Anderson(depth=SETTINGS.anderson_depth), schedule, start, steps, state.tol)
            if fit.status is not Status.MAX_STEPS or not budget.steps_left:
                return fit
            schedule = _annealing(fit.beta)
            start = fit.dual
        least, most = SETTINGS.newton_products
        newton = Newton(max_products=max(least, min(len(problem.target), most)))
        return run(newton, schedule, start, budget.steps_left, state.tol)
