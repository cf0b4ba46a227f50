"""Solves a conic model in the smaller of its two forms."""

import sys
import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from ..general.result import SolveResult
from ..general.solve import solve
from ..methods import costs
from ..methods.drive import MOST_STEPS
from ..runtime import checks
from ..runtime.budget import Budget
from ..runtime.status import ConvergenceWarning, Status
from .cones import Conic
from .dual_form import DualForm
from .primal_form import PrimalForm

Form = PrimalForm | DualForm

# With no tolerance given, a small model aims at the first and is content with the second. A large one gets the third.
_FINE, _ENOUGH, _USUAL = 1e-9, 1e-6, 1e-4
_LARGEST_SMALL_BLOCK = 300
_GIVEN_UP = Status.STALLED, Status.TRACE_BOUND
NEAR = 1e-3  # a run that stalls with a larger error has failed
_CLEAR_GAIN = 1e-2  # of the largest cost; along a direction with no interior, errors reach the tolerance's root


@dataclass(frozen=True, kw_only=True)
class Options:
    tol: float | None = None
    method: str | None = None
    time_limit: float | None = None
    max_steps: int = MOST_STEPS
    seed: int = 0
    device: checks.Device = None


class Answer(NamedTuple):
    status: Status  # of the model
    result: SolveResult  # of the program
    x: np.ndarray | None = None
    multipliers: np.ndarray | None = None  # which prove it, if the model is infeasible
    value: float | None = None
    is_open: bool = False  # whether the model may yet be infeasible or unbounded


def solve_conic(conic: Conic, options: Options, start: SolveResult | None, is_verbose: bool) -> Answer:
    """Where the answer leaves it open, two further models tell whether this one is infeasible or unbounded."""
    with Budget(options.time_limit) as budget:
        answer = _attempt(conic, options, start, is_verbose, budget)
        if not (answer.is_open and conic.c.any()):
            return answer
        if (
            feasible := _attempt(conic.without_cost(), options, None, is_verbose, budget)
        ).status is not Status.CONVERGED:
            return feasible if feasible.status is Status.INFEASIBLE else answer
        if answer.status is not Status.UNBOUNDED:
            best = _attempt(conic.directions(), options, None, is_verbose, budget)
            if best.status is not Status.CONVERGED or (best.value or 0) > -_CLEAR_GAIN * np.abs(conic.c).max():
                return answer
        return Answer(Status.UNBOUNDED, answer.result)


def _attempt(conic: Conic, options: Options, start: SolveResult | None, is_verbose: bool, budget: Budget) -> Answer:
    """A form with no interior may stall where the other does not, so a small model gets both."""
    device = checks.resolve_device(options.device) or torch.device("cpu")
    primal = PrimalForm(conic, device)
    first = DualForm(conic, device) if _prefers_dual(primal, conic) else primal
    answer = _in_form(conic, first, options, start, is_verbose, budget)
    if answer.status not in _GIVEN_UP or not _is_small(other := DualForm(conic, device) if first is primal else primal):
        return answer
    second = _in_form(conic, other, options, None, is_verbose, budget)
    is_decided = second.status in (Status.CONVERGED, Status.INFEASIBLE, Status.UNBOUNDED)
    return second if is_decided or error_of(second.result) < error_of(answer.result) else answer


def _is_small(form: Form) -> bool:
    program = form.standard.problem.program
    return program.cones.blocks.largest <= _LARGEST_SMALL_BLOCK and costs.of_interior(program).work <= costs.QUICK


def _in_form(
    conic: Conic, form: Form, options: Options, start: SolveResult | None, is_verbose: bool, budget: Budget
) -> Answer:
    problem, tol = form.standard.problem, options.tol
    if tol is None:
        tol = _FINE if options.method in (None, "interior") and _is_small(form) else _USUAL
    if is_verbose:
        print(f"torchsdp takes the {form.name} form: {problem}, to {tol}", file=sys.stderr)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # the caller has a status for it
        result = solve(
            problem,
            tol=tol,
            method=options.method,
            init=start if start is not None and form.standard.fits(start) else None,
            max_steps=options.max_steps,
            time_limit=budget.remaining(),
            seed=options.seed,
            progress=is_verbose,
        )
    if result.status is form.infeasible and result.certificate is not None:
        return Answer(Status.INFEASIBLE, result, multipliers=form.certificate(result.certificate))
    if result.status is form.unbounded:  # the dual form shows only that the model's dual is infeasible
        return Answer(Status.UNBOUNDED, result, is_open=isinstance(form, DualForm))
    has_given_up, error = result.status in _GIVEN_UP, error_of(result)
    status = Status.CONVERGED if has_given_up and options.tol is None and error <= _ENOUGH else result.status
    x, multipliers = form.solution(result)
    return Answer(status, result, x, multipliers, float(conic.c @ x) + conic.offset, has_given_up and not error <= NEAR)


def _prefers_dual(primal: PrimalForm, conic: Conic) -> bool:
    """Whether that form has fewer constraints."""
    return len(conic.c) < len(primal.standard.b)


def error_of(result: SolveResult) -> float:
    return max(result.gap, result.feasibility)
