"""Judges the candidates of any method for a `Program`, on the problem that the user gave."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..core.gibbs import Gibbs
from ..linalg.certificate import MOST_STEPS
from ..program.cones import Point
from ..program.maps import ConstraintMap
from ..program.reductions import Reduced
from ..runtime.budget import Budget
from ..runtime.status import Status
from .bound import Bound, FeasibleDual, Prover
from .infeasibility import Certificate, Refuter
from .residuals import Residuals, goal_for
from .verdict import Verdict

_HEADROOM = 10  # a converged result holds for a trace bound this many times as large
_PROOF_SHARE = 1 / 160  # of the last gap that a proof may lose: a tenth of the sixteenth that a round may reach
_HURRIED_STEPS = 200  # once the time is up


@dataclass(frozen=True, eq=False, kw_only=True)
class Candidate:
    """What a method proposes, for the reduced program. Multipliers are those of its slack C − y·A."""

    point: Point
    dual: Tensor  # the multipliers that go with the point
    guesses: tuple[Tensor, ...] = ()  # others that may prove more
    proof: FeasibleDual | None = None
    ray: Tensor | None = None  # one that may prove infeasibility
    beta: float = 0.0


@dataclass(frozen=True, eq=False)
class Answer:
    matrix: Gibbs
    trace: float
    price: float
    beta: float


def fills(trace: float, limit: float, size: int) -> bool:
    """Whether X presses against a limit on its trace: it leaves far less over than an even share."""
    return trace > limit * (1 - 0.1 / max(size, 10))


class ProgramJudge:
    """It keeps the best `bound` so far, and a `certificate` once there is one."""

    def __init__(self, reduced: Reduced, tol: float, seed: int) -> None:
        self._reduced, self._seed, program = reduced, seed, reduced.original
        self.goal, self._residuals = goal_for(program, tol), Residuals(program)
        self._map, self._prover = ConstraintMap(program.constraints, program.size), Prover(reduced.rewritten, seed)
        has_cost = bool(program.cost.row_norms.any())
        self.bound = Bound(-math.inf if has_cost else 0.0, torch.zeros_like(program.b))
        self._wide_bound, self._gap = self.bound.value, 1.0
        self.certificate: Certificate | None = None
        for ray in reduced.rays:
            self.certificate = self.certificate or self._refuter.check(ray)

    @cached_property
    def _refuter(self) -> Refuter:
        return Refuter(self._reduced.rewritten, self._seed + 1)

    @cached_property
    def _reduced_prover(self) -> Prover:
        return Prover(self._reduced.program, self._seed + 2)

    def doubt(self, bound: Bound) -> float:
        """What the data's rounding could have added to a bound.

        If rounding alone has made the problem infeasible, every bound is true of it, and the multipliers
        can run off to prove any. A point that meets the bound shows that they have not.
        """
        program = self._reduced.original
        return float(bound.dual.abs() @ program.uncertainty(program.precision))

    def assess(self, candidate: Candidate, budget: Budget) -> Verdict[Answer]:
        reduced, program = self._reduced, self._reduced.original
        matrix, dual = reduced.restore_point(candidate.point).matrix, reduced.restore_dual(candidate.dual)
        residual, objective = self._map(matrix) - program.b, program.cost.value(matrix)
        answer = Answer(matrix, float(matrix.diagonal().sum()), float(dual @ residual), candidate.beta)
        feasibility = self._residuals.feasibility(residual)
        if program.trace is not None:
            feasibility = max(feasibility, abs(answer.trace / program.trace - 1))
        if self.certificate is None and candidate.ray is not None:
            self.certificate = self._refuter.check(reduced.restore_ray(candidate.ray))
        if self.certificate is not None:
            finding = self.certificate.status
            return Verdict(answer=answer, objective=objective, gap=math.inf, feasibility=feasibility, finding=finding)

        if candidate.proof is not None and reduced.rewritten.free is None:
            self._keep(
                self._prover.from_feasible(candidate.proof._replace(dual=reduced.restore_dual(candidate.proof.dual)))
            )
        elif self.goal.floor < math.inf:
            loss = max(_PROOF_SHARE * min(self._gap, 1.0), self.goal.gap / 10) * self.goal.scale(objective)
            for guess in (candidate.dual, *candidate.guesses):
                self._prove(guess, loss, answer.trace, _HURRIED_STEPS if budget.expired() else MOST_STEPS)
        self._gap = self.goal.gap_between(objective, self.bound.value, answer.price)
        if_met = self._meaning(objective, answer)
        return Verdict(answer=answer, objective=objective, gap=self._gap, feasibility=feasibility, if_met=if_met)

    def _prove(self, dual: Tensor, loss: float, trace: float, most_steps: int) -> None:
        """Bound from the reduced program's multipliers, losing about `loss` of the objective to the proof."""
        reduced, traces = self._reduced, self._reduced.rewritten.trace_range
        slack = loss / max(trace if traces.is_claim or traces.high == math.inf else traces.high, 1e-300)
        if not traces.low and (implied := reduced.program.trace_weights) is not None:
            # Only the reductions have shown what the trace is, so the slack is made definite before it goes back.
            lowest = self._reduced_prover.from_any(dual, slack / 4, most_steps).lowest
            dual, slack = dual + (lowest - slack / 2 - 2 * abs(lowest) * implied.error) * implied.weights, slack / 4
        self._keep(self._prover.from_any(reduced.restore_dual(dual), slack, most_steps))

    def _keep(self, bound: Bound) -> None:
        traces = self._reduced.rewritten.trace_range
        loss = (_HEADROOM - 1) * traces.high * max(-bound.lowest, 0.0) if traces.is_claim else 0.0
        self._wide_bound = max(self._wide_bound, bound.value - loss)
        if bound.value - self.doubt(bound) > self.bound.value - self.doubt(self.bound):
            self.bound = bound

    def _meaning(self, objective: float, answer: Answer) -> Status | None:
        """Of a point that meets the goal: whether a trace bound shaped it, or None if that cannot be told yet."""
        traces = self._reduced.rewritten.trace_range
        if not traces.is_claim:
            return Status.CONVERGED
        is_within = answer.trace <= traces.high * (1 + self.goal.feasibility)
        if is_within and self.bound.value - self._wide_bound <= self.goal.gap * self.goal.scale(objective):
            return Status.CONVERGED
        return Status.TRACE_BOUND if fills(answer.trace, traces.high, self._reduced.original.size) else None
