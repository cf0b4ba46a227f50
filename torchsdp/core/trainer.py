"""The paper's loop: update, evaluate, record, and decide whether to stop."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..runtime import checks, clock, deadline
from ..runtime.arithmetic import full_precision
from ..runtime.bar import progress_bar
from ..runtime.budget import Budget
from ..runtime.status import ConvergenceWarning, Status, warn, warn_short
from ..runtime.types import ArrayLike
from . import ranks
from .abilities import OwnHessian, offers
from .evaluation import Context, Iterate, inner
from .free_energy import Estimator, choose_estimator, evaluate
from .problem import Problem, RoundedT, StateT
from .rules.base import PaperStep, Rule
from .sampled import Sampled
from .schedule import Annealing
from .state import Callback, Fingerprint, Fit, Setting, Stage, StepReport, TrainerState, copied_to, settings_of

# The paper's step settles at about 1.2 times the noise of one estimate, and scaling at √2 times.
_NOISE_MARGIN = 1.6
# After this many steps within that margin, the run has reached its noise floor.
_NOISY_STEPS = 20
Start = ArrayLike | Fit | TrainerState | None
# A step of fewer seconds is always taken, so that a small run does not depend on how busy the machine is.
_LONG_STEP = 0.5
_OUTSIDE_STOPS = (None, Status.STOPPED, Status.TIME_LIMIT, Status.INTERRUPTED)


@dataclass(frozen=True, kw_only=True)
class Trainer:
    """Dual ascent on any `Problem`: it minimizes f(λ) = Ω(λ) − b·λ, whose gradient is Tr[A X(λ)] − b.

    Args:
        beta: the inverse temperature. The entropy moves the optimal value by at most ln n/β.
        max_steps: the most updates to take.
        estimator: `Exact()` or `Sampled(probes)`. By default exact up to 500 rows, then ⌈25 ln n⌉ probes.
        rule: how λ moves; by default, the paper's step.
        schedule: an `Annealing` that raises β in stages.
        tol: stop when the feasibility error, the gradient's dual norm, is this small or is lost in sampling noise.
        time_limit: seconds. Ctrl-C ends a run in the same way.
        callbacks: functions that get a report after each step, and stop the run by returning True.
        progress: draw a bar on stderr.
        seed: of the probes.

    Example:
        >>> problem = ts.MaxCut(networkx.petersen_graph())
        >>> fit = ts.Trainer(beta=10, estimator=ts.Sampled(probes=64)).fit(problem)
        >>> fit.rounded.best_cut().cut <= 12 <= problem.upper_bound(fit.dual).value
        True
    """

    beta: float
    max_steps: int = 200
    estimator: Estimator | None = None
    rule: Rule = field(default_factory=PaperStep)
    schedule: Annealing | None = None
    tol: float | None = None
    time_limit: float | None = None
    callbacks: Sequence[Callback] = ()
    progress: bool = False
    seed: int = 0

    def __post_init__(self) -> None:
        checks.positive("beta", self.beta)
        checks.integer("max_steps", self.max_steps, minimum=0)
        checks.integer("seed", self.seed, minimum=0)
        for name in ("tol", "time_limit"):
            if getattr(self, name) is not None:
                checks.positive(name, getattr(self, name), or_zero=True)
        if not isinstance(self.rule, Rule):
            raise ValueError(f"rule must be a rule such as PaperStep() or Scaling(), not {self.rule!r}")
        if not isinstance(self.schedule, Annealing | None):
            raise ValueError(f"schedule must be Annealing(start=...), not {self.schedule!r}")
        if not isinstance(self.callbacks, Sequence) or not all(map(callable, self.callbacks)):
            raise ValueError("callbacks must be a list of functions")

    def fit(
        self,
        problem: Problem[StateT, RoundedT],
        *,
        init: Start = None,
        resume: TrainerState | None = None,
        warn: bool = True,
    ) -> Fit[StateT, RoundedT]:
        """Run from λ = 0, from `init` (a dual point or an earlier fit), or on from the state `resume`.

        `max_steps` counts a resumed run's earlier steps. `warn=False` silences the ConvergenceWarning.
        """
        with Budget(self.time_limit) as budget, torch.no_grad():
            with full_precision():
                fit = _Run(self, problem, init, resume).finish(budget)
            for callback in self.callbacks:
                if hasattr(callback, "finish"):
                    callback.finish(fit)
        if warn:
            self._warn_if_short(fit)
        return fit

    def _warn_if_short(self, fit: Fit) -> None:
        if self.tol is not None and fit.status not in (Status.CONVERGED, Status.STOPPED):
            warn_short("The Trainer", fit.status, "feasibility error", fit.feasibility, self.tol)
        elif fit.status in (Status.DIVERGED, Status.INTERRUPTED) or fit.feasibility == math.inf:
            warn(f"The Trainer stopped after {fit.steps} steps: {fit.status.advice}", ConvergenceWarning)


def _total(objective: Tensor) -> float:
    return (objective.sum() if objective.ndim else objective).item()


class _Run:
    def __init__(self, trainer: Trainer, problem: Problem, init: Start, resume: TrainerState | None) -> None:
        self.trainer = trainer
        self.problem = problem
        self.rule = trainer.rule
        self.estimator = choose_estimator(problem, trainer.estimator, fixed=self.rule.takes_trial_steps)
        is_noisy = isinstance(self.estimator, Sampled) and not self.estimator.is_deterministic
        if is_noisy and self.rule.takes_trial_steps:
            raise ValueError(f"{type(self.rule).__name__} needs Exact() or Sampled(probes, fixed=True)")
        self.keeps_best = problem.keeps_best_iterate or self.rule.takes_trial_steps
        self.state = self._fresh_state(init) if resume is None else self._resumed_state(resume, init)
        self.context = Context(int(trainer.seed), 0, is_noisy and trainer.tol is not None, self.state.anchor)
        self.state.is_distributed = isinstance(self.estimator, Sampled) and self.estimator.distributed
        self.best: Iterate | None = None
        # The last evaluation took this long.
        self._last_seconds = 0.0

    def _settings(self) -> tuple[Setting, ...]:
        return (
            Setting("beta", float(self.trainer.beta)),
            Setting("seed", int(self.trainer.seed)),
            *settings_of("rule", self.rule),
            *settings_of("estimator", self.estimator),
            *settings_of("schedule", self.trainer.schedule),
        )

    def _fresh_state(self, init: Start) -> TrainerState:
        problem = self.problem
        trainer = self.trainer
        if init is None:
            dual = torch.zeros_like(problem.target)
        else:
            dual = problem.project(problem.as_dual(init.dual if isinstance(init, Fit | TrainerState) else init))
        beta = min(trainer.schedule.start, trainer.beta) if trainer.schedule else trainer.beta
        return TrainerState(0, float(beta), dual.detach().clone(), Fingerprint(problem), self._settings())

    def _resumed_state(self, saved: TrainerState, init: Start) -> TrainerState:
        if init is not None or not isinstance(saved, TrainerState):
            raise ValueError("resume takes fit.state or load_checkpoint(path), and cannot be combined with init")
        fingerprint = Fingerprint(self.problem)
        if saved.fingerprint() != fingerprint() or saved.dual.shape != self.problem.target.shape:
            raise ValueError("this checkpoint was written for another problem")
        settings = dict(self._settings())
        for name, value in saved.settings:
            if settings.get(name) != value:
                raise ValueError(
                    f"this checkpoint was written with {name}={value}, not {settings.get(name)}; "
                    "pass it as init= to start a new run from its dual"
                )
        return copied_to(dataclasses.replace(saved, fingerprint=fingerprint), self.problem.target.device)

    def finish(self, budget: Budget) -> Fit:
        state = self.state
        trainer = self.trainer
        earlier = state.history.seconds[-1] if len(state.history) else 0.0
        if (point := self._evaluate_in_time(state.dual, state.beta, state.step, budget)) is None:
            return self._unevaluated(budget.why_cut_short())
        if not math.isfinite(point.feasibility):
            raise ValueError("the problem's values are not finite at the starting point; rescale it or use float64")
        self._note(point)
        status = Status.CONVERGED if state.step and self._has_converged(point) else None
        with progress_bar(trainer.progress, "ascent", trainer.max_steps - state.step) as advance:
            while status is None and state.step < trainer.max_steps:
                if not self._has_time_for_a_step(budget):
                    status = budget.why_cut_short()
                    break
                dual, beta = self._next(point)
                if dual is None:
                    status = Status.STALLED
                    break
                is_finite = math.isfinite(dual.sum().item())
                trial = self._evaluate_in_time(dual, beta, state.step + 1, budget) if is_finite else None
                if is_finite and trial is None:
                    status = budget.why_cut_short()
                    break
                objective = _total(trial.objective) if trial else math.nan
                if trial is None or not math.isfinite(trial.feasibility + objective):
                    status = Status.DIVERGED
                    break
                point = trial
                self._record(point, objective, earlier + budget.elapsed)
                advance(1, feasibility=point.feasibility, beta=beta)
                status = self._verdict(point, self._stop_request(point, objective, budget))
        return self._result(point, status or Status.MAX_STEPS)

    def _has_time_for_a_step(self, budget: Budget) -> bool:
        """Ranks must stop together, so they never skip a step on their own."""
        is_long = self._last_seconds > _LONG_STEP and not self.state.is_distributed
        return not is_long or budget.has_time_for(self._last_seconds)

    def _evaluate_in_time(self, dual: Tensor, beta: float, step: int, budget: Budget) -> Iterate | None:
        """None if it would overrun the budget. A step that a rule remembers is finished, so that the run can resume."""
        may_abandon = not self.state.is_distributed and (step == self.state.step or self.state.stage.memory is None)
        began = clock.now()
        try:
            with deadline.enforced(budget, lambda: may_abandon):
                point = self._evaluate(dual, beta, step)
        except deadline.Overdue:
            self.context.anchor = self.state.anchor
            return None
        self._last_seconds = clock.now() - began
        return point

    def _unevaluated(self, status: Status) -> Fit:
        """The starting point. Its Gibbs state is computed only if it is read."""
        state = self.state
        gibbs = functools.partial(self._gibbs_at, state.dual, state.beta)
        return Fit(
            status, state.step, state.beta, math.inf, math.nan, state.dual, state.history, self.problem, state, gibbs
        )

    @torch.no_grad()
    def _gibbs_at(self, dual: Tensor, beta: float) -> object:
        """With no autograd graph."""
        return self._evaluate(dual, beta, with_graph=False).evaluation.gibbs

    def _evaluate(self, dual: Tensor, beta: float, step: int | None = None, with_graph: bool = True) -> Iterate:
        self.context.step = self.state.step if step is None else step
        with_graph = with_graph and self.rule.needs_curvature and not offers(self.problem, OwnHessian)
        with torch.enable_grad() if with_graph else contextlib.nullcontext():
            dual = dual.detach().requires_grad_() if with_graph else dual
            evaluation = evaluate(self.problem, dual, beta, self.estimator, self.context)
            gradient = evaluation.values - self.problem.target
        objective = evaluation.free_energy - inner(self.problem.target, dual)
        error = self.problem.feasibility(self.problem.residual(dual, gradient))
        return Iterate(dual, beta, evaluation, gradient, objective, (error.max() if error.ndim else error).item())

    def _next(self, point: Iterate) -> tuple[Tensor | None, float]:
        stage = self.state.stage
        schedule = self.trainer.schedule
        beta = point.beta
        if schedule and beta < self.trainer.beta:
            beta = float(schedule.next_beta(beta, self.trainer.beta, stage.steps + 1, point.feasibility))
        if beta > point.beta and self.rule.takes_trial_steps:
            return stage.best_dual, beta
        dual, stage.memory = self.rule.update(self.problem, point, stage.memory)
        return dual, beta

    def _record(self, point: Iterate, objective: float, seconds: float) -> None:
        state = self.state
        state.stage.steps += 1
        if point.beta != state.beta:
            state.stage = Stage()
        state.step = state.step + 1
        state.beta = point.beta
        state.dual = point.dual.detach()
        self._note(point)
        if (noise := point.evaluation.noise) is not None:
            is_lost = point.feasibility <= _NOISE_MARGIN * float(self.problem.feasibility(noise))
            state.stage.noisy_steps += 1 if is_lost else -min(state.stage.noisy_steps, 2)
        state.history.feasibility.append(point.feasibility)
        state.history.objective.append(objective)
        state.history.beta.append(point.beta)
        state.history.seconds.append(seconds)

    def _note(self, point: Iterate) -> None:
        stage = self.state.stage
        self.state.anchor = self.context.anchor
        if self.keeps_best and point.feasibility <= stage.best_feasibility:
            stage.best_dual = point.dual.detach()
            stage.best_feasibility = point.feasibility
            self.best = point

    def _stop_request(self, point: Iterate, objective: float, budget: Budget) -> Status | None:
        request = None
        state = self.state
        if self.trainer.callbacks:
            gibbs = point.evaluation.gibbs
            view = StepReport(
                state.step,
                point.beta,
                point.feasibility,
                objective,
                state.dual,
                point.gradient.detach(),
                gibbs,
                self.problem,
                state,
            )
            answers = [callback(view) for callback in self.trainer.callbacks]
            # Only a truth value stops the run, not the count that `file.write` happens to return.
            if any(bool(answer) for answer in answers if type(answer) is not int):
                request = Status.STOPPED
        request = budget.expired() or request
        if state.is_distributed:
            # All ranks must stop together.
            request = _OUTSIDE_STOPS[ranks.largest(_OUTSIDE_STOPS.index(request), state.dual.device)]
        return request

    def _has_converged(self, point: Iterate) -> bool:
        tol = self.trainer.tol
        return tol is not None and point.beta >= self.trainer.beta and point.feasibility <= tol

    def _verdict(self, point: Iterate, request: Status | None) -> Status | None:
        if request is Status.INTERRUPTED:
            return request
        if self._has_converged(point):
            return Status.CONVERGED
        if point.beta >= self.trainer.beta and self.state.stage.noisy_steps >= _NOISY_STEPS:
            return Status.NOISE_FLOOR
        return request

    def _result(self, last: Iterate, status: Status) -> Fit:
        state = self.state
        point = last
        if state.stage.best_dual is not None:
            point = self.best or self._evaluate(state.stage.best_dual, state.beta)
        if status in (Status.STALLED, Status.MAX_STEPS) and self._has_converged(point):
            status = Status.CONVERGED
        dual = point.dual.detach()
        beta = point.beta
        gibbs = point.evaluation.gibbs
        return Fit(
            status,
            state.step,
            beta,
            point.feasibility,
            _total(point.objective),
            dual,
            state.history,
            self.problem,
            state,
            functools.partial(self._gibbs_at, dual, beta) if self.rule.needs_curvature else lambda: gibbs,
        )
