"""The methods of a `Program`, run on a lowered model.

The program's judge proves bounds and picks the best multipliers. Whenever it is content, the model's judge is asked
too, and the run goes on if that one is not.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

from torch import Tensor

from ...certify import loop
from ...certify.answer import Answer
from ...certify.candidate import Candidate, FarkasRay
from ...certify.judge import ProgramJudge
from ...certify.residuals import goal_for
from ...certify.stall import StallDetector
from ...certify.verdict import Goal, Verdict
from ...general.result import SolveResult
from ...general.solve import result_of
from ...general.warm import start_from
from ...linalg.psd import Gibbs
from ...methods.drive import drive
from ...methods.options import MethodOptions
from ...program.reductions import Reduced
from ...runtime.budget import Budget
from ...runtime.status import Status
from ..judge import ModelJudge
from ..lowering import DualForm, Lowering
from ..model import Proposal
from ..reductions.base import Form
from ..reductions.idle_limits import WithoutFarLimits
from .base import Findings

# A run goes on after a refusal while the model's errors fall to this share each time.
_PROGRESS = 0.99
# With more rows, the model's look at a ray costs more than all the steps between two rays.
_MOST_REVIEWED_ROWS = 50_000


@dataclass(frozen=True, eq=False)
class Lowered:
    lowering: Lowering
    method: str | None
    options: MethodOptions
    start: SolveResult | None  # It is ignored unless it fits the program.

    def run(self, form: Form, model_judge: ModelJudge, budget: Budget) -> Findings:
        lowering = self.lowering
        program = self.lowering.program
        options = self.options
        if self.start is not None and self.start.certificate is None and isinstance(self.start.solution, Gibbs):
            with contextlib.suppress(ValueError):
                options = dataclasses.replace(options, start=start_from(self.start, program))
        make_judge = functools.partial(_ReviewedJudge, lowering, form, model_judge)
        # The run has a budget of its own, since it spends all of that if the reductions find a contradiction.
        with Budget(budget.remaining(), budget.steps_left) as own:
            outcome = drive(program, goal_for(program, options.tol), self.method, options, own, make_judge)
        budget.steps += own.steps

        judge = outcome.judge
        assert isinstance(judge, _ReviewedJudge)
        if judge.accepted_ray is not None:
            return Findings(outcome.method, [judge.accepted_ray])
        proposals: list[Proposal] = []
        if judge.certificate is not None:
            proposals.append(form.restore(lowering.restore_farkas_ray(judge.certificate.ray)))
        if judge.improving_ray is not None:
            proposals.append(form.restore(lowering.restore_improving_ray(judge.improving_ray)))
        if judge.accepted is not None:
            proposals.append(judge.accepted)
        else:
            proposals.extend(judge.points(outcome.verdict.answer))
        reason = Status.STALLED if outcome.status is Status.TRACE_BOUND else outcome.status
        return Findings(
            outcome.method, proposals, reason, self._in_given_units(result_of(outcome, program, budget), form)
        )

    def _in_given_units(self, result: SolveResult, form: Form) -> SolveResult:
        """A dual form's bound comes from an x, so it holds only if no limit on x was dropped."""
        unit = form.objective_unit
        is_void = isinstance(self.lowering, DualForm) and any(isinstance(step, WithoutFarLimits) for step in form.steps)
        return dataclasses.replace(
            result,
            objective=unit * result.objective,
            bound=-math.inf if is_void else unit * result.bound,
            dual_objective=unit * result.dual_objective,
        )


class _ReviewedJudge(ProgramJudge):
    """`accepted` is a point that both judges are content with. `accepted_ray` is one that only the model's is."""

    def __init__(
        self, lowering: Lowering, form: Form, model_judge: ModelJudge, reduced: Reduced, goal: Goal, seed: int
    ) -> None:
        super().__init__(reduced, goal, seed)
        self.accepted: Proposal | None = None
        self.accepted_ray: Proposal | None = None
        self._lowering = lowering
        self._form = form
        self._model_judge = model_judge
        self._stall = StallDetector(_PROGRESS)

    def assess(self, candidate: Candidate, budget: Budget) -> Verdict[Answer]:
        verdict = super().assess(candidate, budget)
        if verdict.finding is None and (finding := self._review_rays(candidate, budget)):
            return dataclasses.replace(verdict, finding=finding)
        # The method may aim beyond the model's tolerance. A point that it offers need not be proved that far.
        goal = self._model_judge.goal
        tolerated = dataclasses.replace(self.goal, gap=goal.gap, feasibility=goal.feasibility)
        if loop.decision(verdict, tolerated) is not Status.CONVERGED:
            return verdict
        point = next(self.points(verdict.answer))
        review = self._model_judge.assess(point, budget)
        # These say how many times too large each error is. A form with no cost is there only to find a feasible point.
        gap = review.gap / goal.gap if self._form.model.has_cost else 0.0
        feasibility = review.feasibility / goal.feasibility
        if review.finding is not None or max(gap, feasibility) <= 1:
            self.accepted = point
            return dataclasses.replace(verdict, gap=0.0, feasibility=0.0)

        # An error that does not fall comes from the form, such as a limit that was dropped. More steps cannot mend it.
        if not self._stall.note("shortfall", max(gap, feasibility)):
            return verdict
        return dataclasses.replace(
            verdict,
            gap=max(gap * self.goal.gap, verdict.gap),
            feasibility=max(feasibility * self.goal.feasibility, verdict.feasibility),
        )

    def _review_rays(self, candidate: Candidate, budget: Budget) -> Status | None:
        """The model's judge corrects a ray before it checks it, so it may accept one that the program's has refused."""
        if len(self._form.model.b) > _MOST_REVIEWED_ROWS:
            return None
        for ray in candidate.rays:
            if isinstance(ray, FarkasRay):
                proposal = self._form.restore(self._lowering.restore_farkas_ray(self.reduced.restore_ray(ray.dual)))
                review = self._model_judge.assess(proposal, budget)
                if review.finding is not None:
                    self.accepted_ray = review.answer.proposal
                    return review.finding
        return None

    def points(self, answer: Answer) -> Iterator[Proposal]:
        """For the given model: with the multipliers that prove the bound, and then with the point's own."""
        if self.bound.value > -math.inf:
            yield self._form.restore(self._lowering.restore(answer.matrix, self._feasible_dual()))
        yield self._form.restore(self._lowering.restore(answer.matrix, answer.dual))

    def _feasible_dual(self) -> Tensor:
        """Where the trace is fixed, a bound holds for any slack. The model needs the y that makes it semidefinite."""
        dual = self.bound.dual
        lowest = self.bound.lowest
        weights = self.reduced.rewritten.trace_weights if lowest else None
        return dual if weights is None else dual + lowest * weights.weights
