"""Judges the candidates of any method for a `Program`, on the problem that the user gave.

For each candidate it takes these steps:

1. Undo the reductions, and measure the objective and the residual A(X) − b.
2. Check any ray that came with it. One that holds proves infeasibility or unboundedness, and ends the run.
3. Seek a better lower bound from its multipliers (`bound_search`).
4. Report the gap between the objective and the best bound so far.
"""

import contextlib
import math
from dataclasses import replace
from functools import cached_property

from torch import Tensor

from ..linalg.psd import DenseGibbs
from ..program.maps import ConstraintMap
from ..program.reductions import Reduced
from ..runtime import deadline
from ..runtime.budget import Budget
from ..runtime.status import Status
from .answer import Answer
from .bound import Bound
from .bound_search import BoundSearch
from .candidate import Candidate, FarkasRay, Ray
from .infeasibility import Certificate, InfeasibilityProver
from .residuals import Residuals
from .unboundedness import improving_ray
from .verdict import Goal, Verdict


def fills_trace_limit(trace: float, limit: float, size: int) -> bool:
    """Whether X presses against a limit on its trace: it leaves less than a tenth of one row's share, or of a tenth."""
    return trace > limit * (1 - 0.1 / max(size, 10))


class ProgramJudge:
    """It keeps the best `bound` so far, and a `certificate` of infeasibility or an `improving_ray` if one is found."""

    def __init__(self, reduced: Reduced, goal: Goal, seed: int) -> None:
        self.reduced = reduced
        self.goal = goal
        self.certificate: Certificate | None = None
        self.improving_ray: DenseGibbs | None = None
        self._seed = seed
        self._residuals = Residuals(reduced.original)
        self._constraint_map = ConstraintMap(reduced.original.constraints, reduced.original.size)
        self._search = BoundSearch(reduced, goal, seed)
        # The reductions may have found rows that contradict each other.
        for ray in reduced.rays:
            self.certificate = self.certificate or self._infeasibility_prover.check(ray)

    @cached_property
    def _infeasibility_prover(self) -> InfeasibilityProver:
        return InfeasibilityProver(self.reduced.rewritten, self._seed + 1)

    @property
    def bound(self) -> Bound:
        return self._search.best

    def best_dual(self, answer: Answer) -> Tensor:
        """The multipliers behind the bound, or the point's own where nothing is proved."""
        return self.bound.dual if self._search.has_bound else answer.dual

    def assess(self, candidate: Candidate, budget: Budget) -> Verdict[Answer]:
        verdict = self._measured(candidate)
        for ray in candidate.rays:
            self._check(ray, verdict)
        if self.certificate is not None:
            return replace(verdict, finding=self.certificate.status)
        if self.improving_ray is not None:
            return replace(verdict, finding=Status.UNBOUNDED)

        # If the proof has no time, the point can do without a bound.
        with deadline.enforced(budget), contextlib.suppress(deadline.Overdue):
            self._search.improve(candidate, verdict, budget)
        holds_unproved = self._search.unproved is not None and not self._search.has_bound
        return replace(self._against(self.bound.value, verdict), holds_unproved=holds_unproved)

    def finish(self, best: Verdict[Answer], reason: Status, budget: Budget) -> tuple[Verdict[Answer], float]:
        """The last verdict on the best point, after a run that ended for `reason`, and the bound to report."""
        search = self._search
        with deadline.enforced(budget), contextlib.suppress(deadline.Overdue):
            search.finish(budget)
        if self.certificate is not None:
            return replace(best, gap=math.inf), math.inf
        if reason is Status.STALLED and not search.has_bound and search.unproved is not None:
            return search.unproved, -math.inf
        bound = self.bound.value if reason is Status.CONVERGED else search.discounted(self.bound)
        return self._against(bound, best), bound

    def _measured(self, candidate: Candidate) -> Verdict[Answer]:
        """A verdict with no bound yet."""
        program = self.reduced.original
        matrix = self.reduced.restore_point(candidate.point).matrix
        dual = self.reduced.restore_dual(candidate.dual)
        residual = self._constraint_map(matrix) - program.b
        trace = float(matrix.diagonal().sum())
        feasibility = self._residuals.feasibility(residual)
        if program.trace is not None:
            feasibility = max(feasibility, abs(trace / program.trace - 1))
        price = float(dual @ residual)
        answer = Answer(matrix=matrix, trace=trace, dual=dual, residual=residual, price=price, beta=candidate.beta)
        objective = program.cost.value(matrix) + program.offset
        return Verdict(answer=answer, objective=objective, gap=math.inf, feasibility=feasibility)

    def _check(self, ray: Ray, verdict: Verdict[Answer]) -> None:
        if isinstance(ray, FarkasRay):
            self.certificate = self.certificate or self._infeasibility_prover.check(self.reduced.restore_ray(ray.dual))
        elif verdict.feasibility <= self.goal.feasibility:
            # A direction of descent shows unboundedness only beside a feasible point.
            grown = self.reduced.restore_point(ray.point).matrix
            self.improving_ray = improving_ray(self.reduced.original, grown) if isinstance(grown, DenseGibbs) else None

    def _against(self, bound: float, verdict: Verdict[Answer]) -> Verdict[Answer]:
        gap = self.goal.gap_between(verdict.objective, bound, verdict.answer.price)
        return replace(verdict, gap=gap, if_met=self._status_if_met(verdict))

    def _status_if_met(self, verdict: Verdict[Answer]) -> Status | None:
        """Under the user's trace bound, an optimum may be the bound's doing. None says that this cannot be told yet."""
        traces = self.reduced.rewritten.trace_range
        if not traces.is_claim:
            return Status.CONVERGED
        trace = verdict.answer.trace
        is_within = trace <= traces.high * (1 + self.goal.feasibility)
        owed_to_trace_bound = self.bound.value - self._search.bound_with_headroom
        if is_within and owed_to_trace_bound <= self.goal.gap * self.goal.scale(verdict.objective):
            return Status.CONVERGED
        return Status.TRACE_BOUND if fills_trace_limit(trace, traces.high, self.reduced.original.size) else None
