"""Entropic transport under the certifying loop: at a given β, or at rising ones until the bound is close enough."""

import math
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from ..certify.verdict import Goal, Verdict
from ..core.rules.base import PaperStep, Scaling
from ..core.state import Callback
from ..runtime.budget import Budget
from ..runtime.status import Status
from .fit import Fitter
from .instance import Instance
from .judge import refutes
from .problem import SemiDual, Transport, TransportProblem
from .scaling import Reached
from .settings import SETTINGS


@dataclass(eq=False)
class TransportState:
    problem: TransportProblem
    goal: Goal
    beta: float
    tol: float  # This limits the marginal error at each β.
    fit: Reached | None = None


def _marginal_tolerance(instance: Instance, gap: float) -> float:
    """An error that takes at most half of that gap."""
    share = gap / float(instance.mass.max()) / 2
    # Rounding costs at most the marginal error times the range, and a penalty about ρ times its square.
    limits = [math.sqrt(share / rho) / SETTINGS.penalty_margin for rho in instance.penalties if rho < math.inf]
    return min(share / instance.span, SETTINGS.roughest_marginal_error, *limits)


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
        if self.rule == "paper" and problem.soft is not None:
            raise ValueError("the paper's step cannot handle unbalanced marginals; use method='auto' or 'sinkhorn'")
        form = Transport(problem) if self.rule == "paper" else SemiDual(problem)
        if problem.is_blocked:
            # No plan exists, so any point will do.
            budget.forbid_steps()
            return TransportState(form, goal, 1 / problem.span, goal.feasibility)
        if self.beta is not None:
            return TransportState(form, goal, self.beta, goal.feasibility)

        mass = float(problem.mass.max())
        # A relative gap is first taken of the most that a plan can cost.
        gap = goal.gap * goal.scale(mass * problem.span)
        beta = min(SETTINGS.first_beta_share * mass / gap, SETTINGS.max_beta_range / problem.span)
        if problem.constraints is not None:
            return TransportState(form, goal, beta, goal.feasibility)
        return TransportState(form, goal, beta, _marginal_tolerance(problem, gap))

    def advance(self, state: TransportState, last: Verdict[object] | None, budget: Budget) -> Reached | Status:
        instance = state.problem.instance
        min_growth, max_growth = SETTINGS.beta_growth
        if state.fit is None or last is None:
            state.fit = self._fit(state, None, budget)
            return state.fit

        if state.fit.stopped_by is not None:
            return state.fit.stopped_by
        largest_cost = max(instance.span, *map(abs, instance.cost.extent))
        if self.beta is not None or state.beta * largest_cost >= SETTINGS.max_beta_range:
            return Status.STALLED
        state.beta *= min(max(SETTINGS.beta_overshoot * last.gap / state.goal.gap, min_growth), max_growth)
        if not state.goal.is_absolute:
            state.tol = _marginal_tolerance(instance, state.goal.gap * state.goal.scale(last.objective))
        state.fit = self._fit(state, state.fit.dual, budget)
        return state.fit

    def _fit(self, state: TransportState, start: Tensor | None, budget: Budget) -> Reached:
        problem = state.problem
        callbacks: list[Callback] = []
        if problem.instance.constraints is not None:
            every = SETTINGS.steps_between_refutations
            callbacks.append(lambda report: report.step % every == 0 and refutes(report.gibbs))
        if not isinstance(problem, SemiDual):
            # The paper's norm of the rows' and columns' errors may be as small as half their sum.
            return Fitter(state.beta, state.tol / 2, budget, callbacks, self.progress).run(problem, PaperStep(), start)
        fitter = Fitter(state.beta, state.tol, budget, callbacks, self.progress)
        return fitter.run(problem, Scaling(), start) if self.rule == "sinkhorn" else fitter.fit(problem, start)
