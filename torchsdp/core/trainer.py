"""The one loop: update, evaluate, record, and decide whether to stop."""

import contextlib
import copy
import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from . import ranks
from .deadline import Deadline
from .free_energy import Estimator, choose_estimator, evaluate
from .problem import Context, Iterate, Problem, inner
from .progress import progress_bar
from .rules.base import PaperStep, Rule
from .sampled import Sampled
from .schedule import Annealing
from .state import Callback, Fit, Progress, TrainerState
from .status import ConvergenceWarning, Status, warn, warn_short

# The paper's step settles at about 1.2 times the noise of one estimate, and scaling at √2 times.
_NOISE_MARGIN, _NOISY_STEPS = 1.6, 20
_OUTSIDE_STOPS = (None, Status.STOPPED, Status.TIME_LIMIT, Status.INTERRUPTED)


@dataclass(frozen=True, kw_only=True)
class Trainer:
    """Dual ascent on any `Problem` at inverse temperature `beta`, by the paper's step unless `rule` says otherwise.

    It stops when the feasibility error (the gradient's dual norm) is at most `tol` or is lost in sampling
    noise, after `max_steps` steps or `time_limit` seconds, when a callback returns True, or at Ctrl-C.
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
        _checks.positive("beta", self.beta)
        _checks.integer("max_steps", self.max_steps, minimum=0)
        _checks.integer("seed", self.seed, minimum=0)
        for name in ("tol", "time_limit"):
            if getattr(self, name) is not None:
                _checks.positive(name, getattr(self, name), or_zero=True)
        if not isinstance(self.rule, Rule):
            raise ValueError(f"rule must be a rule such as PaperStep() or Scaling(), not {self.rule!r}")
        if not isinstance(self.schedule, Annealing | None):
            raise ValueError(f"schedule must be Annealing(start=...), not {self.schedule!r}")
        if not isinstance(self.callbacks, Sequence) or not all(map(callable, self.callbacks)):
            raise ValueError("callbacks must be a list of functions")

    def fit(self, problem: Problem, *, init: Any = None, resume: TrainerState | None = None, warn: bool = True) -> Fit:
        """Run from λ = 0, from `init` (a dual point or an earlier fit), or on from the state `resume`.

        `max_steps` counts a resumed run's earlier steps. `warn=False` silences the ConvergenceWarning.
        """
        with Deadline(self.time_limit) as deadline, torch.no_grad():
            run = _Run(self, problem, init, resume)
            with torch.autocast(problem.target.device.type, enabled=False):
                fit = run.finish(deadline)
            for callback in self.callbacks:
                if hasattr(callback, "finish"):
                    callback.finish(fit)
        if warn:
            self._warn_if_short(fit)
        return fit

    def _warn_if_short(self, fit: Fit) -> None:
        if self.tol is not None and fit.status not in (Status.CONVERGED, Status.STOPPED):
            warn_short("The Trainer", fit.status, "feasibility error", fit.feasibility, self.tol)
        elif fit.status in (Status.DIVERGED, Status.INTERRUPTED):
            warn(f"The Trainer stopped after {fit.steps} steps: {fit.status.advice}", ConvergenceWarning)


def _total(objective: Tensor) -> float:
    return (objective.sum() if objective.ndim else objective).item()


class _Run:
    def __init__(self, trainer: Trainer, problem: Problem, init: Any, resume: TrainerState | None) -> None:
        self.trainer, self.problem, self.rule = trainer, problem, trainer.rule
        self.estimator = choose_estimator(problem, trainer.estimator, fixed=self.rule.takes_trial_steps)
        is_noisy = isinstance(self.estimator, Sampled) and not self.estimator.is_deterministic
        if is_noisy and self.rule.takes_trial_steps:
            raise ValueError(f"{type(self.rule).__name__} needs Exact() or Sampled(probes, fixed=True)")
        self.keeps_best = problem.keeps_best_iterate or self.rule.takes_trial_steps
        self.state = self._fresh_state(init) if resume is None else self._resumed_state(resume, init)
        self.context = Context(int(trainer.seed), 0, is_noisy and trainer.tol is not None, self.state.problem_memory)
        self.state.is_distributed = isinstance(self.estimator, Sampled) and self.estimator.distributed
        self.best: Iterate | None = None

    def _settings(self) -> dict[str, Any]:
        """What decides the course of a run, as plain values."""
        settings: dict[str, Any] = {"beta": float(self.trainer.beta), "seed": int(self.trainer.seed)}
        for role, part in (("rule", self.rule), ("estimator", self.estimator), ("schedule", self.trainer.schedule)):
            settings[role] = type(part).__name__
            for name, value in getattr(part, "__dict__", {}).items():
                if name not in ("memory", "distributed") and isinstance(value, int | float | None):
                    settings[f"{role}.{name}"] = value
        return settings

    def _fresh_state(self, init: Any) -> TrainerState:
        problem, trainer = self.problem, self.trainer
        if init is None:
            dual = torch.zeros_like(problem.target)
        else:
            dual = problem.project(problem.as_dual(init.dual if isinstance(init, Fit | TrainerState) else init))
        beta = min(trainer.schedule.start, trainer.beta) if trainer.schedule else trainer.beta
        loop = {"stage_steps": 0, "noisy_steps": 0}
        dual = dual.detach().clone()
        return TrainerState(0, float(beta), dual, problem.fingerprint, settings=self._settings(), loop_memory=loop)

    def _resumed_state(self, saved: TrainerState, init: Any) -> TrainerState:
        if init is not None or not isinstance(saved, TrainerState):
            raise ValueError("resume takes fit.state or load_checkpoint(path), and cannot be combined with init")
        if saved.fingerprint() != self.problem.fingerprint() or saved.dual.shape != self.problem.target.shape:
            raise ValueError("this checkpoint was written for another problem")
        settings = self._settings()
        for name, value in saved.settings.items():
            if settings.get(name) != value:
                raise ValueError(
                    f"this checkpoint was written with {name}={value}, not {settings.get(name)}; "
                    "pass it as init= to start a new run from its dual"
                )
        state, device = copy.deepcopy(dataclasses.replace(saved, fingerprint=str)), self.problem.target.device
        state.dual, state.fingerprint = state.dual.to(device), self.problem.fingerprint
        for memory in (state.loop_memory, state.rule_memory, state.problem_memory):
            memory.update({name: value.to(device) for name, value in memory.items() if isinstance(value, Tensor)})
        return state

    def finish(self, deadline: Deadline) -> Fit:
        state, trainer = self.state, self.trainer
        earlier = state.history.seconds[-1] if len(state.history) else 0.0
        point = self._evaluate(state.dual, state.beta)
        if not math.isfinite(point.feasibility):
            raise ValueError("the problem's values are not finite at the starting point; rescale it or use float64")
        self._note_best(point)
        status = Status.CONVERGED if state.step and self._has_converged(point) else None
        with progress_bar(trainer.progress, "ascent", trainer.max_steps - state.step) as advance:
            while status is None and state.step < trainer.max_steps:
                dual, beta = self._next(point)
                if dual is None:
                    status = Status.STALLED
                    break
                trial = self._evaluate(dual, beta, state.step + 1) if math.isfinite(dual.sum().item()) else None
                objective = _total(trial.objective) if trial else math.nan
                if trial is None or not math.isfinite(trial.feasibility + objective):
                    status = Status.DIVERGED
                    break
                point = trial
                self._record(point, objective, earlier + deadline.elapsed)
                advance(1, feasibility=point.feasibility, beta=beta)
                status = self._verdict(point, self._stop_request(point, objective, deadline))
        return self._result(point, status or Status.MAX_STEPS)

    def _evaluate(self, dual: Tensor, beta: float, step: int | None = None, with_graph: bool = True) -> Iterate:
        self.context.step = self.state.step if step is None else step
        with_graph = with_graph and self.rule.needs_curvature and not self.problem.has_own_hessian
        with torch.enable_grad() if with_graph else contextlib.nullcontext():
            dual = dual.detach().requires_grad_() if with_graph else dual
            evaluation = evaluate(self.problem, dual, beta, self.estimator, self.context)
            gradient = evaluation.values - self.problem.target
        objective = evaluation.free_energy - inner(self.problem.target, dual)
        error = self.problem.feasibility(self.problem.residual(dual, gradient))
        return Iterate(dual, beta, evaluation, gradient, objective, (error.max() if error.ndim else error).item())

    def _next(self, point: Iterate) -> tuple[Tensor | None, float]:
        state, schedule, beta = self.state, self.trainer.schedule, point.beta
        if schedule and beta < self.trainer.beta:
            stage_steps = state.loop_memory["stage_steps"] + 1
            beta = float(schedule.next_beta(beta, self.trainer.beta, stage_steps, point.feasibility))
        if beta > point.beta and self.rule.takes_trial_steps:
            return state.loop_memory["best_dual"], beta
        return self.rule.update(self.problem, point, state.rule_memory), beta

    def _record(self, point: Iterate, objective: float, seconds: float) -> None:
        state = self.state
        state.loop_memory["stage_steps"] += 1
        if point.beta != state.beta:
            state.rule_memory.clear()
            state.loop_memory = {"stage_steps": 0, "noisy_steps": 0}
        state.step, state.beta, state.dual = state.step + 1, point.beta, point.dual.detach()
        self._note_best(point)
        if (noise := point.evaluation.noise) is not None:
            is_lost = point.feasibility <= _NOISE_MARGIN * float(self.problem.feasibility(noise))
            state.loop_memory["noisy_steps"] += 1 if is_lost else -min(state.loop_memory["noisy_steps"], 2)
        state.history.feasibility.append(point.feasibility)
        state.history.objective.append(objective)
        state.history.beta.append(point.beta)
        state.history.seconds.append(seconds)

    def _note_best(self, point: Iterate) -> None:
        loop = self.state.loop_memory
        if self.keeps_best and point.feasibility <= loop.get("best_feasibility", math.inf):
            loop.update(best_dual=point.dual.detach(), best_feasibility=point.feasibility)
            self.best = point

    def _stop_request(self, point: Iterate, objective: float, deadline: Deadline) -> Status | None:
        request, state = None, self.state
        if self.trainer.callbacks:
            gibbs = point.evaluation.gibbs
            view = Progress(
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
        request = deadline.expired() or request
        if state.is_distributed:  # all ranks must stop together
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
        if point.beta >= self.trainer.beta and self.state.loop_memory["noisy_steps"] >= _NOISY_STEPS:
            return Status.NOISE_FLOOR
        return request

    def _result(self, last: Iterate, status: Status) -> Fit:
        state, point = self.state, last
        self.context = dataclasses.replace(self.context, memory=dict(state.problem_memory))  # the state is final
        if self.keeps_best:
            point = self.best or self._evaluate(state.loop_memory["best_dual"], state.beta)
        if status in (Status.STALLED, Status.MAX_STEPS) and self._has_converged(point):
            status = Status.CONVERGED
        dual, beta, gibbs = point.dual.detach(), point.beta, point.evaluation.gibbs

        @torch.no_grad()
        def without_graph() -> Any:
            return self._evaluate(dual, beta, with_graph=False).evaluation.gibbs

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
            without_graph if self.rule.needs_curvature else lambda: gibbs,
        )
