"""The Trainer's rules for `max_entropy`: damped Newton steps with a line search.

The damping is in proportion to the residual (Li, Fukushima, Qi and Yamashita, 2004). So the steps stay bounded where
the Hessian is singular, as it is for dependent observables and near a pure state, and still converge quickly.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

from ..certify.verdict import Goal
from ..core.evaluation import Context, Iterate
from ..core.rules.base import Rule
from ..core.rules.line_search import SearchMemory
from ..core.sampled import Sampled
from ..optim.lbfgs import Pairs, remember
from ..optim.line_search import LineSearch
from .covariance import sampled_covariance
from .estimates import accurate_enough
from .hessian import AddedCurvature, ExactHessian, FormedHessian, Hessian, scaled
from .lasso import proximal_step
from .problem import MaxEntropy
from .settings import SETTINGS

_Model = TypeVar("_Model")


@dataclass(frozen=True, kw_only=True)
class _ProximalRule(Rule[SearchMemory[_Model]]):
    goal: Goal  # It is not a number, so a checkpoint may be resumed towards another.
    takes_trial_steps = True

    @abstractmethod
    def hessian(
        self, problem: MaxEntropy, point: Iterate, last: LineSearch | None, model: _Model | None
    ) -> tuple[Hessian, _Model | None]:
        """At the point where the `last` search ended, and what to remember for the next."""

    def update(  # type: ignore[override]
        self, problem: MaxEntropy, point: Iterate, memory: SearchMemory[_Model] | None
    ) -> tuple[Tensor | None, SearchMemory[_Model] | None]:
        dual = point.dual
        start = problem.coefficients(dual).double() * problem.scales
        last, model = (None, None) if memory is None else (memory.search, memory.model)
        # The objective is a difference of terms as large as θ. With probes, only its slopes are consistent.
        size = 1 + float(start.abs().sum()) if point.evaluation.exact else math.inf
        if last is not None and not last.accepts(dual, point.objective, point.gradient, scale=size):
            return None if last.has_failed else problem.project(last.trial), memory

        hessian, model = self.hessian(problem, point, last, model)
        gradient = (problem.values - point.evaluation.values[: problem.count]) / problem.scales
        errors = None if problem.errors is None else problem.errors / problem.scales
        # The last step need only reach the tolerance.
        enough = SETTINGS.last_step_margin * self.goal.feasibility / max(point.feasibility, 1e-300)
        tol = min(
            max(SETTINGS.solve_per_residual * point.feasibility, SETTINGS.tightest_solve, enough),
            SETTINGS.loosest_solve,
        )
        following = problem.dual_of(proximal_step(hessian, gradient, start, errors, tol) / problem.scales)
        search = LineSearch(dual, point.gradient, float(point.objective), following - dual)
        return following, SearchMemory(search, model)


def _added(problem: MaxEntropy, factor: float, point: Iterate) -> AddedCurvature:
    damping = max(factor * min(point.feasibility, 1.0), SETTINGS.min_damping)
    return AddedCurvature(damping, problem.added_curvature(point.dual))


@dataclass(frozen=True)
class ExactNewton(_ProximalRule[float]):
    """It remembers the damping's factor."""

    def hessian(
        self, problem: MaxEntropy, point: Iterate, last: LineSearch | None, model: float | None
    ) -> tuple[Hessian, float]:
        factor = SETTINGS.first_damping
        if last is not None and model is not None:
            is_full = last.length >= 1
            factor = model * (
                1 / SETTINGS.damping_relief if is_full else min(1 / last.length, SETTINGS.max_damping_rise)
            )
        return ExactHessian(problem, point.evaluation.gibbs.spectrum, _added(problem, factor, point)), factor


@dataclass(frozen=True, kw_only=True)
class SampledNewton(_ProximalRule[Pairs]):
    """For fixed probes. Its Hessian is their covariance, scaled to the last step and corrected by BFGS."""

    seed: int = 0
    distributed: bool = False

    def hessian(
        self, problem: MaxEntropy, point: Iterate, last: LineSearch | None, model: Pairs | None
    ) -> tuple[Hessian, Pairs | None]:
        expectations = problem.expectations(point.dual, point.gradient)
        if last is not None:
            step = problem.coefficients(point.dual - last.base).double() * problem.scales
            change = (problem.expectations(last.base, last.gradient) - expectations) / problem.scales
            model = remember(model, step, change, SETTINGS.secant_pairs)
        gibbs = point.evaluation.gibbs
        if self.distributed:
            # No rank holds the first probes of all, and computing just those again costs little.
            estimator = accurate_enough(Sampled(SETTINGS.sketch_columns, fixed=True), problem.terms.size)
            gibbs = problem.evaluate(point.dual, 1.0, estimator, Context(self.seed)).gibbs
        piece, _ = next(iter(gibbs.real.pieces()))
        matrix = scaled(problem, sampled_covariance(problem.terms, piece, problem.of_terms(expectations, prior=0.0)))
        return FormedHessian(_with_secants(matrix, model), _added(problem, SETTINGS.first_damping, point)), model


def hessian_share(covariance: Tensor, step: Tensor, change: Tensor) -> float:
    """The Hessian over the covariance, along a step that changed the gradient so."""
    share = float(step @ change / (step @ covariance @ step))
    return min(max(share, SETTINGS.least_hessian_share), 1.0) if math.isfinite(share) else 1.0


def _with_secants(covariance: Tensor, pairs: Pairs | None) -> Tensor:
    if pairs is None:
        return covariance
    matrix = hessian_share(covariance, pairs.steps[-1], pairs.changes[-1]) * covariance
    for step, change in zip(pairs.steps, pairs.changes, strict=True):
        image = matrix @ step
        if float(step @ image) > 0:
            matrix = matrix - torch.outer(image, image) / (step @ image) + torch.outer(change, change) / (step @ change)
    return matrix
