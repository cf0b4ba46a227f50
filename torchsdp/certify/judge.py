"""Judges the candidates of any method for a `Program`, on the problem that the user gave."""

import contextlib
import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..linalg.certificate import MOST_STEPS, SMALL_BLOCK
from ..linalg.psd import DenseGibbs, Gibbs
from ..program.cones import Point
from ..program.maps import ConstraintMap
from ..program.reductions import Reduced
from ..runtime import deadline
from ..runtime.budget import Budget
from ..runtime.status import Status
from .bound import Bound, FeasibleDual, Prover
from .infeasibility import Certificate, Refuter
from .residuals import Residuals, cost_size
from .unboundedness import improving_ray
from .verdict import Goal, Verdict

_HEADROOM = 10  # a converged result holds for a trace bound this many times as large
_PROOF_SHARE = 1 / 160  # of the last gap that a proof may lose: a tenth of the sixteenth that a round may reach
_SPARED, _MIX_GROWTH, _MOST_MIXES = 0.9, 8, 8  # of the gap that is left; then of the share, and its tries
_HURRIED_STEPS = 200  # once the time is up


@dataclass(frozen=True, eq=False, kw_only=True)
class Candidate:
    """What a method proposes, for the reduced program. Multipliers are those of its slack C − y·A."""

    point: Point
    dual: Tensor  # the multipliers that go with the point
    guesses: tuple[Tensor, ...] = ()  # others that may prove more
    proof: FeasibleDual | None = None
    level: float | None = None  # what the slack's eigenvalues are believed to exceed
    margin: float | None = None  # and by what share of its rows' sizes, if a sparse proof should be tried
    anchor: Tensor | None = None  # a y whose slack is well inside the cone
    ray: Tensor | None = None  # one that may prove infeasibility
    direction: Point | None = None  # a point so far out that it may prove unboundedness
    beta: float = 0.0


@dataclass(frozen=True, eq=False)
class Answer:
    matrix: Gibbs
    trace: float
    price: float
    beta: float
    dual: Tensor
    residual: Tensor  # A(X) − b


def fills(trace: float, limit: float, size: int) -> bool:
    """Whether X presses against a limit on its trace: it leaves far less over than an even share."""
    return trace > limit * (1 - 0.1 / max(size, 10))


class ProgramJudge:
    """It keeps the best `bound` so far, and a `certificate` or an `improving_ray` once there is one.

    `unproved` is a point that meets the goal against b·y, for a y that is feasible to the tolerance but proves nothing.
    """

    def __init__(self, reduced: Reduced, goal: Goal, seed: int) -> None:
        self.reduced, self._seed, program = reduced, seed, reduced.original
        self.goal, self._residuals = goal, Residuals(program)
        self._map, self._prover = ConstraintMap(program.constraints, program.size), Prover(reduced.rewritten, seed)
        has_cost = bool(program.cost.row_norms.any())
        self.bound = Bound(-math.inf if has_cost else program.offset, torch.zeros_like(program.b))
        self._wide_bound, self._gap = self.bound.value, 1.0
        self.certificate: Certificate | None = None
        self.improving_ray: DenseGibbs | None = None
        self.unproved: Verdict[Answer] | None = None
        self._put_off: tuple[Tensor, Verdict[Answer]] | None = None
        for ray in reduced.rays:
            self.certificate = self.certificate or self._refuter.check(ray)

    @cached_property
    def _refuter(self) -> Refuter:
        return Refuter(self.reduced.rewritten, self._seed + 1)

    @cached_property
    def _reduced_prover(self) -> Prover:
        return Prover(self.reduced.program, self._seed + 2)

    def doubt(self, bound: Bound) -> float:
        """What the data's rounding could have added to a bound.

        If rounding alone has made the problem infeasible, every bound is true of it, and the multipliers
        can run off to prove any. A point that meets the bound shows that they have not.
        """
        program = self.reduced.original
        return float(bound.dual.abs() @ program.uncertainty(program.precision))

    def assess(self, candidate: Candidate, budget: Budget) -> Verdict[Answer]:
        reduced, program = self.reduced, self.reduced.original
        matrix, dual = reduced.restore_point(candidate.point).matrix, reduced.restore_dual(candidate.dual)
        residual, objective = self._map(matrix) - program.b, program.cost.value(matrix) + program.offset
        answer = Answer(matrix, float(matrix.diagonal().sum()), float(dual @ residual), candidate.beta, dual, residual)
        feasibility = self._residuals.feasibility(residual)
        if program.trace is not None:
            feasibility = max(feasibility, abs(answer.trace / program.trace - 1))
        if self.certificate is None and candidate.ray is not None:
            self.certificate = self._refuter.check(reduced.restore_ray(candidate.ray))
        if candidate.direction is not None and feasibility <= self.goal.feasibility:
            grown = reduced.restore_point(candidate.direction).matrix
            self.improving_ray = improving_ray(program, grown) if isinstance(grown, DenseGibbs) else None
        verdict = Verdict(answer=answer, objective=objective, gap=math.inf, feasibility=feasibility)
        if self.certificate is not None or self.improving_ray is not None:
            return replace(verdict, finding=self.certificate.status if self.certificate else Status.UNBOUNDED)

        with deadline.enforced(budget), contextlib.suppress(deadline.Overdue):  # The point can do without a bound.
            self._seek_bound(candidate, verdict, budget)
        self._gap = self.goal.gap_between(objective, self.bound.value, answer.price)
        holds = self.unproved is not None and self.bound.value == -math.inf
        return replace(verdict, gap=self._gap, if_met=self._meaning(objective, answer), holds_unproved=holds)

    def _seek_bound(self, candidate: Candidate, verdict: Verdict[Answer], budget: Budget) -> None:
        reduced = self.reduced
        if candidate.proof is not None and reduced.rewritten.free is None:
            proof = candidate.proof._replace(dual=reduced.restore_dual(candidate.proof.dual))
            return self._keep(self._prover.from_feasible(proof))
        if self.goal.floor == math.inf or self._keeps_sparse_proof(candidate, verdict.answer.dual, verdict, budget):
            return
        self._keep(own := self._bound(candidate.dual, candidate.level, verdict, budget))
        for guess in candidate.guesses:
            self._keep(self._bound(guess, candidate.level, verdict, budget))
        if own.lowest < 0 and candidate.anchor is not None:
            self._mix(own.dual, reduced.restore_dual(candidate.anchor), verdict)
        if self.bound.value == -math.inf:
            self._note_unproved(verdict, own)

    def _keeps_sparse_proof(self, candidate: Candidate, dual: Tensor, verdict: Verdict[Answer], budget: Budget) -> bool:
        """Whether the candidate is settled. If its proof fails, what it does prove is sought only at the end."""
        self._put_off = None
        if candidate.margin is None or candidate.level is None:
            return False
        if bound := self._prover.from_margin(dual, candidate.level, candidate.margin, budget.expired):
            self._keep(bound)
        else:
            self._put_off = candidate.dual, verdict
        return True

    def finish(self, best: Verdict[Answer], reason: Status, budget: Budget) -> tuple[Verdict[Answer], float]:
        """The last verdict on the best point, after a run that ended for `reason`, and the bound to report."""
        has_stalled = reason is Status.STALLED
        if self._put_off is not None:
            dual, verdict = self._put_off
            self._gap = 0.0 if has_stalled else self._gap
            with deadline.enforced(budget), contextlib.suppress(deadline.Overdue):
                self._keep(bound := self._bound(dual, None, verdict, budget))
                if self.bound.value == -math.inf:
                    self._note_unproved(verdict, bound)
        if self.certificate is not None:
            return replace(best, gap=math.inf), math.inf
        if has_stalled and self.bound.value == -math.inf and self.unproved is not None:
            return self.unproved, -math.inf
        value = self.bound.value if reason is Status.CONVERGED else self.bound.value - self.doubt(self.bound)
        gap = self.goal.gap_between(best.objective, value, best.answer.price)
        return replace(best, gap=gap, if_met=self._meaning(best.objective, best.answer)), value

    def best_dual(self, answer: Answer) -> Tensor:
        """The multipliers behind the bound, or the point's own where nothing is proved."""
        return answer.dual if self.bound.value == -math.inf else self.bound.dual

    def _bound(self, dual: Tensor, level: float | None, verdict: Verdict[Answer], budget: Budget) -> Bound:
        program = self.reduced.rewritten
        gains_from_slack = program.trace_range.low > 0 and program.cones.blocks.largest <= SMALL_BLOCK
        inside = None if level is None else self._prover.from_interior(self.reduced.restore_dual(dual), level)
        if inside is not None and not gains_from_slack:
            return inside
        share = max(_PROOF_SHARE * min(self._gap, 1.0) if level is None else 0.0, self.goal.gap / 10)
        most_steps = _HURRIED_STEPS if budget.expired() else MOST_STEPS
        bound = self._prove(dual, share * self.goal.scale(verdict.objective), verdict.answer.trace, most_steps)
        return inside if inside is not None and inside.value > bound.value else bound

    def _mix(self, dual: Tensor, anchor: Tensor, verdict: Verdict[Answer]) -> None:
        """Move a y that is too near the boundary towards the anchor: by what the gap can spare, or else further."""
        goal, b, objective = self.goal, self.reduced.original.b, verdict.objective
        if goal.gap_between(objective, self.bound.value, verdict.answer.price) <= goal.gap:
            return
        spare = max(
            goal.gap
            - goal.gap_between(objective, float(dual @ b) + self.reduced.original.offset, verdict.answer.price),
            goal.gap / 10,
        )
        share = _SPARED * spare * goal.scale(objective) / max(float((dual - anchor) @ b), math.ulp(0))
        for _ in range(_MOST_MIXES):
            if bound := self._prover.from_interior(dual.lerp(anchor, min(share, 1.0)), 0.0):
                return self._keep(bound)
            if share >= 1:
                return
            share *= _MIX_GROWTH

    def _note_unproved(self, verdict: Verdict[Answer], bound: Bound) -> None:
        """The slack's negative part counts twice over: against the cost's size, and times this X's trace in the gap."""
        program, answer, goal = self.reduced.original, verdict.answer, self.goal
        estimate, miss = float(bound.dual @ program.b) + program.offset, max(-bound.lowest, 0.0)
        gap = goal.gap_between(verdict.objective, estimate, answer.price)
        verdict = replace(verdict, gap=gap + miss * answer.trace / goal.scale(verdict.objective, estimate))
        least = 1.0 if self.unproved is None else self.unproved.shortfall(goal)
        if miss <= goal.gap * cost_size(program) and verdict.shortfall(goal) <= least:
            self.unproved = replace(verdict, answer=replace(answer, dual=bound.dual))

    def _prove(self, dual: Tensor, loss: float, trace: float, most_steps: int) -> Bound:
        """Bound from the reduced program's multipliers, losing about `loss` of the objective to the proof."""
        reduced, traces = self.reduced, self.reduced.rewritten.trace_range
        slack = loss / max(trace if traces.is_claim or traces.high == math.inf else traces.high, 1e-300)
        if not traces.low and (implied := reduced.program.trace_weights) is not None:
            # Only the reductions have shown what the trace is, so the slack is made definite before it goes back.
            lowest = self._reduced_prover.from_any(dual, slack / 4, most_steps).lowest
            dual, slack = dual + (lowest - slack / 2 - 2 * abs(lowest) * implied.error) * implied.weights, slack / 4
        return self._prover.from_any(reduced.restore_dual(dual), slack, most_steps)

    def _keep(self, bound: Bound) -> None:
        bound = self._prover.towards_zero(bound) if bound.value == -math.inf else bound
        traces = self.reduced.rewritten.trace_range
        loss = (_HEADROOM - 1) * traces.high * max(-bound.lowest, 0.0) if traces.is_claim else 0.0
        self._wide_bound = max(self._wide_bound, bound.value - loss)
        if bound.value - self.doubt(bound) > self.bound.value - self.doubt(self.bound):
            self.bound = bound

    def _meaning(self, objective: float, answer: Answer) -> Status | None:
        """Of a point that meets the goal: whether a trace bound shaped it, or None if that cannot be told yet."""
        traces = self.reduced.rewritten.trace_range
        if not traces.is_claim:
            return Status.CONVERGED
        is_within = answer.trace <= traces.high * (1 + self.goal.feasibility)
        if is_within and self.bound.value - self._wide_bound <= self.goal.gap * self.goal.scale(objective):
            return Status.CONVERGED
        return Status.TRACE_BOUND if fills(answer.trace, traces.high, self.reduced.original.size) else None
