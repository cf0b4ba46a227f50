"""Runs the Trainer on a `MaxEntropy` problem, with the Newton steps of `rules`, and measures where it ends.

With probes, the same ones serve every step, which makes the fit a smooth problem. It meets the values on those probes
however few they are, so the result is measured on fresh ones.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..certify.verdict import Goal
from ..core.exact import Exact
from ..core.free_energy import Estimator
from ..core.rules.lbfgs import LBFGS
from ..core.sampled import Sampled
from ..core.state import Fit, TrainerState
from ..core.trainer import Trainer
from ..runtime.budget import Budget
from ..runtime.status import Status
from .estimates import Estimates, accurate_enough, exact_estimates, probes_for, sampled_estimates
from .infeasibility import Certificate, InfeasibilityWatch
from .problem import MaxEntropy
from .rules import ExactNewton, SampledNewton
from .settings import SETTINGS
from .spectrum import SpectralGibbs, state_of, step_seconds
from .uncertainty import exact_errors, sampled_errors

# After one of these the user wants the result at once.
_CUT_SHORT = Status.TIME_LIMIT, Status.INTERRUPTED


class Fitted(NamedTuple):
    dual: Tensor
    reason: Status  # The Trainer ended for this reason.
    steps: int
    estimates: Estimates
    coefficient_errors: Tensor
    certificate: Certificate | None


@dataclass(frozen=True, eq=False)
class Fitting:
    """`trainer` has the user's options."""

    problem: MaxEntropy
    trainer: Trainer
    tol: float
    budget: Budget

    def run(self, estimator: Estimator | None, resume: TrainerState | None) -> Fitted:
        """Without an estimator, it takes the probes that the tolerance needs."""
        return self._exact(resume) if isinstance(estimator, Exact) else self._sampled(estimator, resume)

    def _exact(self, resume: TrainerState | None) -> Fitted:
        problem = self.problem
        watch = InfeasibilityWatch(problem, True, self.tol, self.trainer.seed)
        trainer = replace(self.trainer, estimator=Exact(), rule=ExactNewton(goal=_goal(self.tol)), tol=self.tol)
        trainer = self._limited(trainer, watch, 1.0)
        # The Trainer learns how long a step takes only from the first one.
        has_time = self.budget.has_time_for(step_seconds(problem.terms))
        fit = (trainer if has_time else replace(trainer, max_steps=0)).fit(problem, resume=resume, warn=False)
        gibbs = fit.gibbs
        assert isinstance(gibbs, SpectralGibbs)
        estimates = exact_estimates(problem.terms, gibbs.spectrum)
        if fit.status in (Status.STALLED, Status.MAX_STEPS):
            # The values may be out of reach by less than the tolerance.
            watch.seek(fit.dual, estimates.expectations[: problem.count], 0.0)
        errors = exact_errors(problem, gibbs.spectrum, estimates, fit.feasibility) if fit.converged else self._unknown()
        if problem.prior is not None and (support := problem.prior.support) is not None:
            factor = gibbs.spectrum.factor
            estimates = replace(estimates, state=state_of(support.to(factor.dtype) @ factor))
        reason = fit.status if has_time else self.budget.why_cut_short()
        return Fitted(fit.dual, reason, self.budget.steps + fit.steps, estimates, errors, watch.certificate)

    def _sampled(self, given: Sampled | None, resume: TrainerState | None) -> Fitted:
        """A rough fit on few probes shows how many the tolerance needs."""
        problem = self.problem
        if problem.prior is not None and problem.prior.support is not None:
            raise ValueError("a singular prior needs estimator=Exact()")
        watch = InfeasibilityWatch(problem, False, self.tol, self.trainer.seed)
        estimator = accurate_enough(replace(given or Sampled(_probes_of(resume)), fixed=True), problem.terms.size)
        rough_tol = max(SETTINGS.rough_tol, SETTINGS.fit_share * self.tol)
        fit = self._sampled_fit(estimator, rough_tol, watch, resume=resume)

        if fit.converged:
            noise = self._estimates(fit.dual, estimator).largest_error(problem.scales)
            probes = estimator.count
            if given is None and probes == SETTINGS.first_probes:
                probes = probes_for(self.tol, noise, probes, problem.terms.size)
            start: dict[str, Any] = {"resume": fit.state}
            if probes > estimator.count:
                noise *= math.sqrt(estimator.count / probes)
                estimator = replace(estimator, probes=probes)
                start = {"init": fit.dual}
                self.budget.steps += fit.steps
            del fit  # It holds its probes, which are large.
            tol = SETTINGS.fit_share * max(self.tol, SETTINGS.aimed_errors * noise)
            fit = self._sampled_fit(estimator, tol, watch, **start)

        if fit.status in _CUT_SHORT or watch.certificate is not None:
            estimator = replace(estimator, probes=min(estimator.count, SETTINGS.probe_multiple))
        estimates = self._estimates(fit.dual, estimator)
        errors = self._unknown()
        if fit.converged:
            errors = sampled_errors(problem, fit.dual, estimates, fit.feasibility, self.trainer.seed)
        return Fitted(fit.dual, fit.status, self.budget.steps + fit.steps, estimates, errors, watch.certificate)

    def _limited(self, trainer: Trainer, watch: InfeasibilityWatch, time_share: float) -> Trainer:
        seconds = self.budget.remaining(time_share)
        return replace(
            trainer, callbacks=[*trainer.callbacks, watch], max_steps=self.budget.steps_left, time_limit=seconds
        )

    def _sampled_fit(self, estimator: Sampled, tol: float, watch: InfeasibilityWatch, **start: Any) -> Fit:
        newton = SampledNewton(goal=_goal(tol), seed=self.trainer.seed, distributed=estimator.distributed)
        rule = newton if self.problem.count <= SETTINGS.max_formed else LBFGS()
        trainer = replace(self.trainer, estimator=estimator, rule=rule, tol=tol)
        return self._limited(trainer, watch, SETTINGS.fit_time_share).fit(self.problem, **start, warn=False)

    def _estimates(self, dual: Tensor, estimator: Sampled) -> Estimates:
        problem = self.problem
        return sampled_estimates(
            problem.terms, problem.of_terms(problem.coefficients(dual)), estimator, self.trainer.seed
        )

    def _unknown(self) -> Tensor:
        return torch.full_like(self.problem.scales, math.inf)


def _goal(tol: float) -> Goal:
    return Goal(gap=math.inf, feasibility=tol)


def _probes_of(resume: TrainerState | None) -> int:
    """A checkpoint from after the rough fit has the number that was chosen then."""
    settings = dict(resume.settings) if isinstance(resume, TrainerState) else {}
    return int(settings.get("estimator.probes") or SETTINGS.first_probes)
