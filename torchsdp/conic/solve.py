"""Solves a conic model: routes are tried in turn under the one loop, and each answer is judged on the given model."""

import dataclasses
import functools
import itertools
import math
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from ..certify import loop
from ..certify.verdict import Verdict
from ..general.result import SolveResult
from ..methods import costs
from ..methods.choose import METHODS, NoSuitableMethod
from ..methods.drive import DEFAULT_MAX_STEPS
from ..methods.options import MethodOptions
from ..runtime import checks
from ..runtime.arithmetic import full_precision
from ..runtime.bar import IterationLog
from ..runtime.budget import Budget
from ..runtime.deadline import Overdue
from ..runtime.status import Status
from .bound import proved_bound
from .forms import forms
from .judge import Assessed, ModelJudge
from .methods.base import Findings, Replay
from .methods.clarabel import Clarabel
from .methods.lowered import Lowered
from .methods.splitting import ModelSplitting
from .model import ConicModel, ImprovingRay, ModelFarkasRay, ModelPoint
from .plan import (
    CLARABEL,
    PRECISE_TOL,
    SPLITTING,
    USUAL_TOL,
    ClarabelRoute,
    LoweredRoute,
    Request,
    Route,
    SplittingRoute,
    routes,
)
from .reductions.base import Form
from .reductions.recession import recession_directions
from .reductions.scaling import scale
from .units import REACHED, natural_units, shares_of_limits

METHOD_NAMES = (*METHODS, CLARABEL)

# Interior-point methods measure their errors in norms, and gain digits cheaply, so they aim at this share of `tol`.
_AIM = 1e-3
# Once an answer has been refused, Clarabel goes on for as long as it makes progress.
_FINEST_AIM = 1e-13
# All routes after the first may take this many times its work, or that of a quick solve if that is more.
_RETRY_WORK = 3.0
# Clarabel takes a model of more rows only if it is sparse. A proof is dense, and would take as long as the solve.
_MOST_PROVED_ROWS = 20_000


@dataclass(frozen=True, kw_only=True)
class ModelOptions:
    tol: float | None = None
    method: str | None = None
    time_limit: float | None = None
    max_steps: int = DEFAULT_MAX_STEPS
    seed: int = 0
    device: checks.Device = None


class ModelOutcome(NamedTuple):
    verdict: Verdict[Assessed]
    result: SolveResult
    tol: float
    tried: list[str]  # These methods ran.


@torch.inference_mode(False)  # Newton's method uses autograd inside.
@torch.no_grad()
@full_precision()
def solve_model(
    model: ConicModel, options: ModelOptions, start: SolveResult | None = None, is_verbose: bool = False
) -> ModelOutcome:
    """Raises `NoSuitableMethod` if no allowed method can take the model."""
    if options.method is not None:
        checks.one_of("method", options.method, METHOD_NAMES)
    with Budget(options.time_limit, checks.integer("max_steps", options.max_steps)) as budget:
        search = _Search(model, options, start, is_verbose, budget)
        best = loop.in_turn(search.attempts(), search.judge.goal, budget)
    if not search.runs:
        raise search.objections[0]
    findings = search.runs.get(best.verdict) or next(iter(search.runs.values()))
    tried = list(dict.fromkeys(each.method for each in search.runs.values()))
    return ModelOutcome(best.verdict, _result(model, best, findings, budget), search.judge.goal.gap, tried)


class _Search:
    """`runs` has the findings behind each verdict, and `objections` the reasons why routes could not be taken."""

    def __init__(
        self, model: ConicModel, options: ModelOptions, start: SolveResult | None, is_verbose: bool, budget: Budget
    ) -> None:
        self._model = model
        self._options = options
        self._start = start
        self._is_verbose = is_verbose
        self._budget = budget
        self._seed = checks.integer("seed", options.seed, minimum=0)
        self._device = checks.resolve_device(options.device) or torch.device("cpu")
        self._units = natural_units(model)
        self.runs: dict[Verdict[Assessed], Findings] = {}
        self.objections: list[NoSuitableMethod] = []

        tol = None if options.tol is None else checks.positive("tol", options.tol)
        self._request = Request(method=options.method, device=self._device, tol=tol, is_warm=start is not None)
        self._has_split = False
        self._routes = self._routes_for(model)
        self._first = next(self._routes)
        self.judge = ModelJudge(model, self._units, tol or (PRECISE_TOL if self._first.is_precise else USUAL_TOL))

    def attempts(self) -> Iterator[Callable[[], loop.Trial[Assessed]]]:
        for route in self._all_routes():
            yield functools.partial(self._try, route)

    def _all_routes(self) -> Iterator[Route]:
        """For the optimum. If that is not found, for an improving ray, and for a feasible point or a proof of none."""
        model = self._model
        judge = self.judge
        for route in _affordable(itertools.chain([self._first], self._routes)):
            yield route
            if judge.improving_ray is not None:
                break
        if not self.runs or not model.has_cost:
            return
        if not judge.has_feasible_point:
            for route in _affordable(self._routes_for(model.without_cost())):
                yield route
                if judge.has_feasible_point:
                    break
        if judge.has_feasible_point and judge.improving_ray is None and self._first.is_precise:
            directions = Form(model).then(recession_directions(model, self._units))
            scaled = directions.then(scale(directions.model, natural_units(directions.model)))
            yield from _affordable(routes(scaled.model, iter([scaled]), self._request))

    def _routes_for(self, model: ConicModel) -> Iterator[Route]:
        return routes(model, forms(model, self._units, self._latest), self._request)

    def _latest(self) -> ModelPoint | ImprovingRay | None:
        proposals = (verdict.answer.proposal for verdict in reversed(self.runs))
        return next((each for each in proposals if not isinstance(each, ModelFarkasRay)), None)

    def _try(self, route: Route) -> loop.Trial[Assessed]:
        try:
            findings = _with_origin(self._run(route), self._model)
        except NoSuitableMethod as objection:
            self.objections.append(objection)
            return loop.Trial(
                "", self.judge.assess(ModelFarkasRay(np.zeros_like(self._model.b)), self._budget), Status.STALLED
            )
        verdict, status = loop.run(Replay(), findings, self.judge, self._budget)
        self.runs[verdict] = findings
        if self._is_verbose:
            errors = f"residual {verdict.feasibility:.2g} and gap {verdict.gap:.2g}"
            print(f"torchsdp: {findings.method} ended {status}, with {errors} on the given model", file=sys.stderr)
        return loop.Trial(findings.method, verdict, status)

    def _run(self, route: Route) -> Findings:
        tol = self.judge.goal.gap
        log = IterationLog(self._is_verbose)
        if self._is_verbose:
            steps = ", ".join(type(step).__name__ for step in route.form.steps) or "none"
            print(f"torchsdp takes {_described(route)}, to {tol:g}; reductions: {steps}", file=sys.stderr)
        if isinstance(route, ClarabelRoute):
            aim = _FINEST_AIM if self._has_refused_an_answer() else max(_AIM * tol, _FINEST_AIM)
            return Clarabel(aim=aim, log=log).run(route.form, self._budget)
        try:
            if isinstance(route, SplittingRoute):
                self._has_split = True
                method = ModelSplitting(judge=self.judge, max_work=route.max_work, start=self._start_point(), log=log)
                return method.run(route.split, self._budget)
            return self._lowered(route, log).run(route.form, self.judge, self._budget)
        except Overdue:
            origin = ModelPoint(np.zeros_like(self._model.c), np.zeros_like(self._model.b))
            return Findings(self._options.method or "none", [origin], self._budget.why_cut_short())

    def _has_refused_an_answer(self) -> bool:
        """A first try at splitting says nothing about how many digits the model needs."""
        return any(findings.method != SPLITTING for findings in self.runs.values())

    def _lowered(self, route: LoweredRoute, log: IterationLog) -> Lowered:
        tol = self.judge.goal.gap
        options = MethodOptions(
            tol=_AIM * tol if route.is_precise and self._options.tol is None else tol,
            seed=self._seed,
            progress=self._is_verbose,
            # Where splitting has crawled, the low-rank method would too.
            excluded=(SPLITTING, "low_rank") if self._has_split else (),
            log=log,
        )
        return Lowered(route.lowering, self._options.method, options, None if self.runs else self._start)

    def _start_point(self) -> ModelPoint | None:
        """The earlier result, if it is a point of a model of these sizes."""
        start = self._start
        if self.runs or start is None or not isinstance(start.solution, torch.Tensor):
            return None
        x = start.solution.numpy()
        y = start.dual.numpy()
        fits = x.shape == self._model.c.shape and y.shape == self._model.b.shape
        return ModelPoint(x, y) if fits and np.isfinite(x).all() and np.isfinite(y).all() else None


def _described(route: Route) -> str:
    if isinstance(route, LoweredRoute):
        return f"the {route.lowering.name} form"
    return "Clarabel" if isinstance(route, ClarabelRoute) else "the splitting method"


def _with_origin(findings: Findings, model: ConicModel) -> Findings:
    """If all constants are limits and none is reached, x = 0 is as good. It is exact, where no size is known for x."""
    first = findings.proposals[0]
    if not isinstance(first, ModelPoint) or model.P.nnz or not model.has_cost or model.b[~model.is_limit].any():
        return findings
    if shares_of_limits(model, first.x).max(initial=0.0) >= REACHED:
        return findings
    origin = ModelPoint(np.zeros_like(first.x), first.y * ~model.is_limit)
    return dataclasses.replace(findings, proposals=[origin, *findings.proposals])


def _affordable(candidates: Iterator[Route]) -> Iterator[Route]:
    """The first, and those that are worth their cost after it."""
    first = next(candidates)
    yield first
    if isinstance(first, SplittingRoute) and first.max_work < math.inf:
        # That was only a head start, so the surer method comes whatever it costs.
        first = next(candidates)
        yield first
    allowance = _RETRY_WORK * max(first.work, costs.MODEL.quick)
    for route in candidates:
        if route.work <= allowance:
            allowance -= route.work
            yield route


def _result(model: ConicModel, best: loop.Trial[Assessed], findings: Findings, budget: Budget) -> SolveResult:
    """The status and the errors are the model's. The rest is the program's, if there was one."""
    verdict = best.verdict
    proposal = best.verdict.answer.proposal
    result = findings.program_result
    if result is None:
        x = np.zeros(0) if isinstance(proposal, ModelFarkasRay) else proposal.x
        y = np.zeros(0) if isinstance(proposal, ImprovingRay) else proposal.y
        ray = None if isinstance(proposal, ModelPoint) or verdict.finding is None else np.concatenate([x, y])
        result = SolveResult(
            objective=verdict.objective,
            bound=_bound(model, verdict, findings.method, budget),
            dual_objective=verdict.answer.dual_objective,
            gap=verdict.gap,
            feasibility=verdict.feasibility,
            status=best.status,
            converged=False,
            method=findings.method,
            solution=torch.from_numpy(x),
            dual=torch.from_numpy(y),
            certificate=None if ray is None else torch.from_numpy(ray),
            trace=math.nan,
            failure_probability=0.0,
            beta=0.0,
            steps=0,
            seconds=0.0,
        )
    return dataclasses.replace(
        result,
        gap=verdict.gap,
        feasibility=verdict.feasibility,
        status=best.status,
        converged=best.status is Status.CONVERGED,
        steps=budget.steps,
        seconds=budget.elapsed,
    )


def _bound(model: ConicModel, verdict: Verdict[Assessed], method: str, budget: Budget) -> float:
    proposal = verdict.answer.proposal
    is_too_dear = method == CLARABEL and len(model.b) > _MOST_PROVED_ROWS
    if not isinstance(proposal, ModelPoint) or is_too_dear or not budget.has_time_for(0.0):
        return -math.inf
    return proved_bound(model, proposal, verdict.objective)
