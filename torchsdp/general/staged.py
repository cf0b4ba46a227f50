"""Quasi-Newton ascent in stages of rising β, until the objective and its bound agree."""

import dataclasses
import math
from functools import cached_property

import torch
from torch import Tensor

from ..core.evaluation import Context
from ..core.exact import Exact
from ..core.free_energy import Estimator, evaluate
from ..core.gibbs import DenseGibbs, FactorGibbs, Gibbs
from ..core.rules.base import Rule
from ..core.rules.lbfgs import LBFGS
from ..core.rules.newton import Newton
from ..core.sampled import Sampled
from ..core.state import Fit, StepReport
from ..core.trainer import Trainer
from ..linalg.blocks import Blocks
from ..linalg.certificate import Certifier
from ..runtime.budget import Budget
from ..runtime.status import Status
from .assess import Assessor, Measures
from .linear import LP
from .preconditioned import HessianModel, PreconditionedLBFGS
from .problem import SDP
from .result import SolveResult

LARGEST_EXACT = 1500
_PROBES = 128
_GROWTH = 4.0
_PATIENCE = 800  # steps in a stage before L-BFGS and Newton's method change places
_HIGHEST_RANGE = {True: 1e14, False: 1e6}  # of β · spectrum: float64's limit if exact, else the degree's
_CHECK_EVERY = 3
_TRACE_HEADROOM = 10  # a converged result holds for a trace bound this many times as large


class StagedSolve:
    def __init__(
        self,
        problem: SDP,
        tol: float,
        estimator: Estimator | None,
        max_steps: int,
        seed: int,
        budget: Budget,
        progress: bool,
    ) -> None:
        self.problem, self.tol, self.max_steps, self.seed = problem, tol, max_steps, seed
        self.budget, self.progress = budget, progress
        if estimator is None or isinstance(problem, LP):
            estimator = Exact() if problem.blocks.largest <= LARGEST_EXACT else Sampled(_PROBES)
        self.is_exact = isinstance(estimator, Exact)
        self.estimator = (
            estimator if isinstance(estimator, Exact) else dataclasses.replace(estimator, fixed=True, tol=1e-9)
        )
        self.assessor = Assessor(problem, seed)
        self.steps, self.bound, self.failure_probability = 0, -math.inf, 0.0
        self.best_dual = torch.zeros_like(problem.target)
        self.certificate: Tensor | None = None
        self._uses_newton = False
        self._model = HessianModel.if_affordable(problem) if self.is_exact else None
        self._delay = 0 if self._model is None else self._model.steps_worth

    def run(self) -> SolveResult:
        assessor = self.assessor
        spread = assessor.spread or assessor.ceiling or 1.0
        beta, dual, previous, gap = 4 / spread, self.best_dual, None, 1.0
        if assessor.ceiling == 0:
            self.bound = gap = 0.0
        best: tuple[float, Fit, Measures] | None = None
        idle = 0
        while True:
            goal = max(gap / _GROWTH**2, self.tol)
            fit = self._stage(beta, dual, goal)
            measures = assessor.measure(fit.dual, fit.gibbs)
            # The path λ(β) is nearly linear in 1/β, which predicts both its end and the next stage.
            change = torch.zeros_like(dual) if previous is None else fit.dual - previous
            for candidate in (fit.dual, fit.dual + change / (_GROWTH - 1))[: 1 if previous is None else 2]:
                self._tighten(self.problem.project(candidate), goal * assessor.scale(measures) / 10)
            gap = assessor.gap(measures, self.bound)
            error = max(gap, measures.feasibility)
            idle = 0 if best is None or error < 0.9 * best[0] or fit.status is Status.STOPPED else idle + 1
            best = (error, fit, measures) if best is None or error <= best[0] else best
            if self.certificate is not None:
                return self._result(fit, measures, self._infeasibility_status(self.certificate))
            if error <= self.tol and (verdict := self._verdict(measures, beta)) is not None:
                return self._result(fit, measures, verdict)
            status = self.budget.expired(0.9) or (Status.MAX_STEPS if self.steps >= self.max_steps else None)
            if status is None and (idle >= 3 or beta * spread > _HIGHEST_RANGE[self.is_exact]):
                status = Status.STALLED
            if status is not None:
                return self._result(*best[1:], status)
            beta, dual = beta * _GROWTH, self.problem.project(fit.dual + change / _GROWTH)
            if self.is_exact and previous is not None and self._objective(dual, beta) > self._objective(fit.dual, beta):
                dual = fit.dual  # the last change was mostly error along flat directions
            previous, gap = fit.dual, min(gap, 1.0)

    def _objective(self, dual: Tensor, beta: float) -> float:
        return float(
            evaluate(self.problem, dual, beta, self.estimator, Context()).free_energy - dual @ self.problem.target
        )

    def _verdict(self, measures: Measures, beta: float) -> Status | None:
        """For a solved problem: whether its trace bound presses, or None if only a higher β can tell."""
        problem = self.problem
        if not problem.has_slack:
            return Status.CONVERGED
        unused = 1 - measures.trace / problem.trace
        if unused < 0.1 / max(problem.size, 10):
            return Status.TRACE_BOUND
        # The slack's Gibbs weight limits the multiplier of the trace bound, and so what a larger trace could gain.
        gain = _TRACE_HEADROOM * problem.trace * math.log(max(1 / unused - 1, 1)) / beta
        return (
            Status.CONVERGED if gain <= self.tol * self.assessor.scale(measures) or not self.assessor.ceiling else None
        )

    def _stage(self, beta: float, dual: Tensor, goal: float) -> Fit:
        """Minimize at one β until infeasibility matters less than the gap `goal` that this β can reach."""
        assessor = self.assessor

        def is_done(progress: StepReport) -> bool:
            is_suspect = progress.step % _CHECK_EVERY == 0 and -progress.objective > assessor.ceiling
            if is_suspect and self._proves_infeasibility(progress.dual):
                return True
            if progress.feasibility > progress.state.stage.best_feasibility:
                return False  # the fit would not return this point
            measures = assessor.measure(progress.dual, progress.gibbs, progress.gradient)
            is_priced = assessor.ceiling == 0 or abs(measures.violation_cost) <= goal * assessor.scale(measures) / 8
            return is_priced and measures.feasibility <= min(goal, 1e-2)

        def run(start: Tensor) -> Fit:
            fit = Trainer(
                beta=beta,
                max_steps=min(self.max_steps - self.steps, _PATIENCE),
                estimator=self.estimator,
                rule=self._rule(),
                time_limit=self.budget.remaining(0.9),
                callbacks=[is_done],
                progress=self.progress,
                seed=self.seed,
            ).fit(self.problem, init=start, warn=False)
            self.steps += fit.steps
            if 2 * fit.steps > self._delay:  # the next stage will be harder, so waiting would save nothing
                self._delay = 0
            return fit

        fit = run(dual)
        if self.is_exact and fit.status in (Status.MAX_STEPS, Status.STALLED) and self.steps < self.max_steps:
            self._uses_newton = not self._uses_newton
            fit = run(fit.state.dual)
        return fit

    def _rule(self) -> Rule:
        if self._uses_newton:
            return Newton(max_products=500)
        depth = min(100, max(10, 10**7 // (len(self.best_dual) + 1)))  # a long memory pays: a step costs far more
        if self._model is None:
            return LBFGS(depth=depth)
        return PreconditionedLBFGS(depth=depth, model=self._model, delay=self._delay)

    def _tighten(self, dual: Tensor, slack: float) -> None:
        limits = {"highest_degree": 200} if self.budget.expired() else {}
        bound, probability = self.assessor.bound(dual, slack, **limits)
        if bound > self.bound:
            self.bound, self.failure_probability, self.best_dual = bound, probability, dual

    @cached_property
    def _zero_cost(self) -> Assessor:
        return Assessor(SDP.of(self.problem.program.without_cost(), torch.float64), self.seed + 1)

    def _proves_infeasibility(self, dual: Tensor) -> bool:
        """Farkas's lemma: with a zero cost, a positive lower bound leaves no room for any X."""
        direction = dual / dual.abs().max().clamp(min=1e-300)
        rounding = 1e-9 * self.problem.trace * float(direction.abs() @ self.problem.target.abs())  # b's own error
        bound, probability = self._zero_cost.bound(direction, 1e4 * rounding)
        if bound > rounding:
            self.certificate, self.failure_probability = direction, probability
        return self.certificate is not None

    def _infeasibility_status(self, certificate: Tensor) -> Status:
        """Under a trace bound, only a certificate with y·A ⪯ 0 rules out larger traces too."""
        problem, program = self.problem, self.problem.program
        weights = program.constraints.trace_weights
        if not problem.has_slack or (weights is not None and weights @ program.b <= problem.trace):
            return Status.INFEASIBLE
        free = SDP.of(dataclasses.replace(program.without_cost(), trace=1.0, trace_bound=None), torch.float64)
        operator = free.hamiltonian(certificate)
        return (
            Status.INFEASIBLE
            if Certifier(free.blocks, self.seed + 2).bound(operator, 1e-9).value >= 0
            else Status.TRACE_BOUND
        )

    def _solution(self, gibbs: Gibbs) -> Gibbs | Tensor:
        size, trace = self.problem.size, self.problem.trace
        if isinstance(self.problem, LP):
            return trace * gibbs.diagonal()[:size]
        if isinstance(gibbs, FactorGibbs):
            return FactorGibbs.of(gibbs.factor[:size] * math.sqrt(trace))
        blocks = Blocks(self.problem.blocks.labels[:size])
        return DenseGibbs(blocks, trace * gibbs.block_entries(blocks))

    def _result(self, fit: Fit, measures: Measures, status: Status) -> SolveResult:
        problem = self.problem
        bound = self.bound if self.certificate is None else math.inf
        return SolveResult(
            objective=problem.cost_sign * measures.objective,
            bound=problem.cost_sign * bound,
            gap=self.assessor.gap(measures, bound) if self.certificate is None else math.inf,
            feasibility=measures.feasibility,
            status=status,
            converged=status is Status.CONVERGED,
            method="exact" if self.is_exact else "sampled",
            solution=self._solution(fit.gibbs),
            dual=problem.cost_sign * problem.signs * self.best_dual,
            certificate=None if self.certificate is None else problem.signs * self.certificate,
            trace=measures.trace,
            failure_probability=self.failure_probability,
            beta=fit.beta,
            steps=self.steps,
            seconds=self.budget.elapsed,
        )
