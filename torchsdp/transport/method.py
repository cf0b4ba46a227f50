"""Transport under the certifying loop: the Trainer at a given β, or at rising ones until the bound is close enough."""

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

_FIRST_RANGE = 100.0  # annealing starts where β times the range of the costs is this
_LARGEST_RANGE = 1e14  # of β · cost, beyond which float64 exponents mean nothing
_FIRST_SHARE = 0.05  # of mass/accuracy for the first β; the entropy's gap is usually far below its bound
_LEAST_GROWTH, _MOST_GROWTH, _OVERSHOOT = 1.5, 4.0, 1.2  # of β, which aims a little past where 1/β predicts
_ROUGHEST, _FINEST = 1e-2, 1e-14  # marginal errors worth asking for
_SCALING_PATIENCE = 800  # steps of accelerated scaling before Newton's method takes over
_DEPTH = 16  # of Anderson's mixing; more saves fewer steps than it costs
_LEAST_PRODUCTS, _MOST_PRODUCTS = 200, 1000  # of a Newton step; between them, one for each unknown
_CHECK_EVERY = 5  # steps between tries at a proof of infeasibility, each of which costs about one


def _annealing(start: float) -> Annealing:
    """Long jumps and rough stages, since each stage only gives the next one its start."""
    return Annealing(start=start, factor=4, steps=50, tol=0.02)


@dataclass(eq=False)
class TransportState:
    problem: TransportProblem
    goal: Goal
    beta: float
    tol: float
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
            budget.forbid_steps()
            return TransportState(form, goal, 1 / problem.span, goal.feasibility)
        if self.beta is not None:
            return TransportState(form, goal, self.beta, goal.feasibility)
        mass = float(problem.mass.max())
        # Rounding costs at most the marginal error times the range, and much less in practice.
        tol = min(goal.gap / (mass * problem.span), _ROUGHEST) / 2 if problem.constraints is None else goal.feasibility
        return TransportState(form, goal, min(_FIRST_SHARE * mass / goal.gap, _LARGEST_RANGE / problem.span), tol)

    def advance(self, state: TransportState, last: Verdict[object] | None, budget: Budget) -> Fit | Status:
        instance = state.problem.instance
        if state.fit is None or last is None:
            start = _FIRST_RANGE / instance.span
            state.fit = self._fit(
                state, None if _LEAST_GROWTH * start >= state.beta else _annealing(start), None, budget
            )
            return state.fit
        if not state.fit.converged:
            return state.fit.status
        if self.beta is not None or state.beta * max(instance.span, *map(abs, instance.cost.extent)) >= _LARGEST_RANGE:
            return Status.STALLED
        state.beta *= min(max(_OVERSHOOT * last.gap / state.goal.gap, _LEAST_GROWTH), _MOST_GROWTH)
        if instance.constraints is None:
            state.tol = max(state.tol / _LEAST_GROWTH, _FINEST)
        state.fit = self._fit(state, None, state.fit.dual, budget)
        return state.fit

    def _fit(self, state: TransportState, schedule: Annealing | None, init: Tensor | None, budget: Budget) -> Fit:
        problem, instance = state.problem, state.problem.instance
        callbacks: list[Callback] = []
        if instance.constraints is not None:
            callbacks.append(lambda report: report.step % _CHECK_EVERY == 0 and refutes(report.gibbs))

        def run(rule: Rule, schedule: Annealing | None, init: Tensor | None, steps: int, share: float = 1.0) -> Fit:
            fit = Trainer(
                beta=state.beta,
                max_steps=min(steps, budget.steps_left),
                rule=rule,
                schedule=schedule,
                tol=share * state.tol,
                time_limit=budget.remaining(),
                callbacks=callbacks,
                progress=self.progress,
            ).fit(problem, init=init, warn=False)
            budget.steps += fit.steps
            return fit

        if self.rule == "paper":  # its norm of the two errors is at least half their sum
            return run(PaperStep(), None, init, budget.steps_left, share=0.5)
        if self.rule == "sinkhorn":
            return run(Scaling(), None, init, budget.steps_left)
        if instance.constraints is None:
            steps = budget.steps_left if isinstance(instance.cost, PointClouds) else _SCALING_PATIENCE
            fit = run(Anderson(depth=_DEPTH), schedule, init, steps)
            if fit.status is not Status.MAX_STEPS or not budget.steps_left:
                return fit
            schedule, init = _annealing(fit.beta), fit.dual
        newton = Newton(max_products=max(_LEAST_PRODUCTS, min(len(problem.target), _MOST_PRODUCTS)))
        return run(newton, schedule, init, budget.steps_left)
