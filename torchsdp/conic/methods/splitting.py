"""The splitting method, run on a model as it is: with every cone, and with its quadratic cost."""

import math
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import torch
from scipy import sparse

from ...certify import loop
from ...certify.verdict import Goal, Verdict
from ...methods.splitting.cones import SemidefiniteProjector
from ...methods.splitting.problem import SplitPoint, SplitProblem
from ...methods.splitting.run import SplittingRun
from ...runtime import deadline
from ...runtime.bar import IterationLog
from ...runtime.budget import Budget
from ...runtime.status import Status
from ..judge import ModelJudge
from ..matrix_entries import MatrixEntries
from ..model import ImprovingRay, ModelFarkasRay, ModelPoint, Proposal
from ..reductions.base import forward_multipliers
from .base import Findings
from .split_form import SplitForm


@dataclass(eq=False)
class _State:
    split: SplitForm
    run: SplittingRun
    goal: Goal
    entries: MatrixEntries
    waiting: list[Proposal] = field(default_factory=list)  # These rays go to the judge next.
    verdict: Verdict[object] | None = None  # It is on the last point, and None until that has been judged.


@dataclass(frozen=True, kw_only=True)
class ModelSplitting:
    """It gives up after `max_work`, for a caller that has a surer method. `start` is a point of the given model."""

    judge: ModelJudge
    max_work: float = math.inf
    start: ModelPoint | None = None
    log: IterationLog = field(default_factory=IterationLog)
    name: ClassVar[str] = "splitting"
    time_share: ClassVar[float] = 0.95

    def run(self, split: SplitForm, budget: Budget) -> Findings:
        first_step = budget.steps
        with deadline.enforced(budget, lambda: budget.steps == first_step):
            verdict, reason = loop.run(self, split, self.judge, budget, self.log)
        return Findings(self.name, [verdict.answer.proposal], reason)

    def init(self, problem: SplitForm, goal: Goal, budget: Budget) -> _State:
        start = None if self.start is None else _split_point(problem, self.start)
        run = SplittingRun.of(problem.problem, start, goal.gap, self.max_work, budget)
        return _State(problem, run, goal, _matrix_variables(problem.problem))

    def advance(self, state: _State, last: Verdict[object] | None, budget: Budget) -> Proposal | Status:
        state.verdict = state.verdict or last
        if state.waiting:
            return state.waiting.pop()
        # Only a feasible point is still wanted, and points that run off along the ray are too large to be one.
        if state.run.rays.primal is not None and self.judge.improving_ray is not None:
            return Status.STALLED
        if state.verdict is not None and (reason := state.run.note_verdict(state.verdict, state.goal)):
            return reason
        state.verdict = None
        state.run.advance(budget, self.time_share)

        form = state.split.form
        back = state.split.change.T
        dual, primal = state.run.rays
        if dual is not None:
            state.waiting.append(form.restore(ModelFarkasRay(back @ dual.cpu().numpy())))
        if primal is not None:
            state.waiting.append(form.restore(ImprovingRay(primal.cpu().numpy())))
        found = state.run.iteration.point()
        x, y = _tidied(state.split.problem, state.entries, found)
        return form.restore(ModelPoint(x, back @ y))


def _matrix_variables(problem: SplitProblem) -> MatrixEntries:
    """Those that occur once in all the matrices. Moving any other would spoil as much as it mends."""
    is_matrix = [isinstance(cone, SemidefiniteProjector) for cone in problem.cones]
    is_matrix_row = np.repeat(is_matrix, [cone.size for cone in problem.cones])
    A = problem.A
    pattern = sparse.csr_array((np.ones(A.nnz), A.indices, A.indptr), shape=A.shape)
    is_repeated = is_matrix_row @ pattern > 1
    return MatrixEntries(A, is_matrix_row & (pattern @ is_repeated == 0))


def _tidied(problem: SplitProblem, entries: MatrixEntries, found: SplitPoint) -> tuple[np.ndarray, np.ndarray]:
    """x and y, with each matrix variable as it was projected, and with the slack of the other multipliers."""
    x, s, y = (each.cpu().numpy() for each in found)
    x = entries.matching(x, problem.b - problem.A @ x - s)
    return x, entries.absorbing(y, problem.P @ x + problem.c + problem.A.T @ y)


def _split_point(split: SplitForm, given: ModelPoint) -> SplitPoint:
    problem = split.problem
    point = split.form.reduce(given)
    arrays = point.x, problem.b - problem.A @ point.x, forward_multipliers(split.change, point.y)
    return SplitPoint(*(torch.from_numpy(each).to(problem.device) for each in arrays))
