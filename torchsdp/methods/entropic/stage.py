"""One stage of the entropic method: the Trainer at one β, with the rule that suits the problem."""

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
from .settings import SETTINGS


class StageResult(NamedTuple):
    """The numbers are of the fit's Gibbs state, at the program's scale."""

    fit: Fit[Gibbs, None]
    objective: float
    price: float  # This is λ·(A(X) − b).
    trace: float
    has_run_off: bool  # The dual objective has passed the cost's ceiling, which hints that no X is feasible.


class Stages:
    """Runs the stages of one solve, and remembers which rule has served."""

    def __init__(self, problem: UnitTrace, estimator: Estimator, goal: Goal, seed: int, progress: bool) -> None:
        self.problem = problem
        self.goal = goal
        self.cost = problem.hamiltonian(torch.zeros_like(problem.target))
        self._estimator = estimator
        self._seed = seed
        self._progress = progress
        self._residuals = Residuals(problem.program)
        self._uses_newton = False
        self._model = HessianModel.if_affordable(problem) if isinstance(estimator, Exact) else None
        # An easy stage ends before the model would have paid for itself, so it is first factored after this many steps.
        self._model_delay = 0 if self._model is None else self._model.cost_in_steps
        trace = problem.program.typical_trace if problem.has_slack else problem.trace
        self._inward = inward.way_inward(problem.program, trace, goal.feasibility)
        self._objective_scale = goal.floor

    def run(
        self, beta: float, dual: Tensor, aim: Goal, ceiling: float, budget: Budget, time_share: float
    ) -> StageResult:
        """Step until infeasibility matters less than this stage's `aim`, or the dual objective passes `ceiling`."""
        problem = self._moved_inward(dual, inward.SHARE * aim.gap * self._objective_scale)
        target_shift = problem.target - self.problem.target

        def is_done(report: StepReport[Gibbs]) -> bool:
            if -report.objective > ceiling:
                return True
            if report.feasibility > report.state.stage.best_feasibility:
                # The fit would not return this point.
                return False
            if self._feasibility(report.gradient + target_shift) > aim.feasibility:
                return False
            price = problem.trace * float(report.dual @ report.gradient)
            return abs(price) <= SETTINGS.price_share * aim.gap * self.goal.scale(self._objective(report.gibbs))

        def fit_from(start: Tensor) -> Fit[Gibbs, None]:
            fit = Trainer(
                beta=beta,
                max_steps=min(budget.steps_left, SETTINGS.steps_before_switching) if len(start) else 0,
                estimator=self._estimator,
                rule=self._rule(),
                time_limit=budget.remaining(time_share),
                callbacks=[is_done],
                progress=self._progress,
                seed=self._seed,
            ).fit(problem, init=start, warn=False)
            budget.steps += fit.steps
            if 2 * fit.steps > self._model_delay:
                # The next stage will be harder, so waiting would save nothing.
                self._model_delay = 0
            return fit

        fit = fit_from(dual)
        is_unfinished = fit.status in (Status.MAX_STEPS, Status.STALLED)
        if is_unfinished and isinstance(self._estimator, Exact) and budget.steps_left:
            self._uses_newton = not self._uses_newton
            fit = fit_from(fit.state.dual)
        return self._result(fit, ceiling)

    def _result(self, fit: Fit[Gibbs, None], ceiling: float) -> StageResult:
        problem = self.problem
        objective = self._objective(fit.gibbs)
        self._objective_scale = self.goal.scale(objective)
        gradient = problem.constraint_values(fit.gibbs) - problem.target
        return StageResult(
            fit=fit,
            objective=objective,
            price=problem.trace * float(fit.dual @ gradient),
            trace=problem.trace * float(fit.gibbs.diagonal()[: problem.size].sum()),
            has_run_off=len(fit.history) > 0 and -fit.history.objective[-1] > ceiling,
        )

    def _moved_inward(self, dual: Tensor, allowed: float) -> UnitTrace:
        """The problem, moved no further than changes the objective by `allowed`."""
        problem = self.problem
        if self._inward is None:
            return problem
        change = abs(float(dual @ (problem.signs * self._inward)))
        share = allowed / change if change > allowed else 1
        return problem.with_data(problem.program.cost.values, problem.program.b + self._inward * share)

    def _objective(self, gibbs: Gibbs) -> float:
        return self.problem.trace * float(gibbs.trace_with(self.cost)) + self.problem.program.offset

    def _feasibility(self, gradient: Tensor) -> float:
        return self._residuals.feasibility(gradient * (self.problem.trace * self.problem.signs))

    def _rule(self) -> Rule:
        if self._uses_newton:
            return Newton(max_products=SETTINGS.newton_products)
        least, most = SETTINGS.lbfgs_depth
        depth = min(most, max(least, SETTINGS.lbfgs_numbers // (len(self.problem.target) + 1)))
        if self._model is None:
            return LBFGS(depth=depth)
        return PreconditionedLBFGS(depth=depth, model=self._model, delay=self._model_delay)
