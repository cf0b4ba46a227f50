"""One stage of the entropic method: the Trainer at one β, with the rule that suits the problem."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...certify.residuals import Residuals
from ...certify.verdict import Goal
from ...core.exact import Exact
from ...core.free_energy import Estimator
from ...core.rules.base import Rule
from ...core.rules.lbfgs import LBFGS
from ...core.rules.newton import Newton
from ...core.state import Fit, StepReport
from ...core.trainer import Trainer
from ...linalg.psd import Gibbs
from ...runtime.budget import Budget
from ...runtime.status import Status
from .. import inward
from .preconditioned import HessianModel, PreconditionedLBFGS
from .problem import UnitTrace

_PATIENCE = 800  # steps in a stage before L-BFGS and Newton's method change places
_NEWTON_PRODUCTS = 500  # it takes over only where the problem is badly conditioned
_LEAST_DEPTH, _MOST_DEPTH, _PAIR_ENTRIES = 10, 100, 10**7  # a long memory pays, since a step costs far more
_PRICE_SHARE = 1 / 8  # of the gap; the price counts up to three times in it
_ROUGHEST = 1e-2  # a stage that ends less feasible than this misleads the next one's extrapolation


class Reading(NamedTuple):
    """Of a Gibbs state, at the program's scale."""

    objective: float
    price: float
    feasibility: float
    trace: float


@dataclass(eq=False)
class Stages:
    """Runs the stages of one solve, and remembers which rule has served."""

    problem: UnitTrace
    estimator: Estimator
    goal: Goal
    seed: int
    progress: bool
    uses_newton: bool = False

    def __post_init__(self) -> None:
        self.cost = self.problem.hamiltonian(torch.zeros_like(self.problem.target))
        self._residuals = Residuals(self.problem.program)
        self._model = HessianModel.if_affordable(self.problem) if isinstance(self.estimator, Exact) else None
        self._delay = 0 if self._model is None else self._model.steps_worth
        trace = self.problem.program.typical_trace if self.problem.has_slack else self.problem.trace
        self._inward, self._scale = (
            inward.way_inward(self.problem.program, trace, self.goal.feasibility),
            self.goal.floor,
        )

    def _moved_inward(self, dual: Tensor, allowed: float) -> UnitTrace:
        """The problem, moved no further than changes the objective by `allowed`."""
        problem, program = self.problem, self.problem.program
        if self._inward is None:
            return problem
        change = abs(float(dual @ (problem.signs * self._inward)))
        return problem.with_data(
            program.cost.values, program.b + self._inward * (allowed / change if change > allowed else 1)
        )

    def _objective(self, gibbs: Gibbs) -> float:
        return self.problem.trace * float(gibbs.trace_with(self.cost)) + self.problem.program.offset

    def _feasibility(self, gradient: Tensor) -> float:
        return self._residuals.feasibility(gradient * (self.problem.trace * self.problem.signs))

    def read(self, fit: Fit[Gibbs, None]) -> Reading:
        problem, gibbs = self.problem, fit.gibbs
        gradient, objective = problem.constraint_values(gibbs) - problem.target, self._objective(gibbs)
        share = float(gibbs.diagonal()[: problem.size].sum())
        self._scale = self.goal.scale(objective)
        price = problem.trace * float(fit.dual @ gradient)
        return Reading(objective, price, self._feasibility(gradient), problem.trace * share)

    def run(
        self, beta: float, dual: Tensor, aim: tuple[float, float], ceiling: float, budget: Budget, time_share: float
    ) -> Fit[Gibbs, None]:
        """Minimize until infeasibility matters less than `aim`, the gap and the residual that this β is for.

        It also stops once the dual objective passes `ceiling`, which hints that no X is feasible.
        """
        gap, feasibility = aim
        problem = self._moved_inward(dual, inward.SHARE * gap * self._scale)
        shift = problem.target - self.problem.target

        def is_done(report: StepReport[Gibbs]) -> bool:
            if -report.objective > ceiling:
                return True
            if report.feasibility > report.state.stage.best_feasibility:
                return False  # the fit would not return this point
            if self._feasibility(report.gradient + shift) > min(feasibility, _ROUGHEST):
                return False
            price = problem.trace * float(report.dual @ report.gradient)
            return abs(price) <= _PRICE_SHARE * gap * self.goal.scale(self._objective(report.gibbs))

        def fit_from(start: Tensor) -> Fit[Gibbs, None]:
            fit = Trainer(
                beta=beta,
                max_steps=min(budget.steps_left, _PATIENCE) if len(start) else 0,
                estimator=self.estimator,
                rule=self._rule(),
                time_limit=budget.remaining(time_share),
                callbacks=[is_done],
                progress=self.progress,
                seed=self.seed,
            ).fit(problem, init=start, warn=False)
            budget.steps += fit.steps
            if 2 * fit.steps > self._delay:  # the next stage will be harder, so waiting would save nothing
                self._delay = 0
            return fit

        fit = fit_from(dual)
        if isinstance(self.estimator, Exact) and fit.status in (Status.MAX_STEPS, Status.STALLED) and budget.steps_left:
            self.uses_newton = not self.uses_newton
            fit = fit_from(fit.state.dual)
        return fit

    def _rule(self) -> Rule:
        if self.uses_newton:
            return Newton(max_products=_NEWTON_PRODUCTS)
        depth = min(_MOST_DEPTH, max(_LEAST_DEPTH, _PAIR_ENTRIES // (len(self.problem.target) + 1)))
        if self._model is None:
            return LBFGS(depth=depth)
        return PreconditionedLBFGS(depth=depth, model=self._model, delay=self._delay)
