"""Turns each candidate's multipliers into a lower bound, by the proof that suits its evidence, and keeps the best."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..linalg.proofs.settings import SETTINGS as PROOF_SETTINGS
from ..program.reductions import Reduced
from ..runtime.budget import Budget
from .answer import Answer
from .bound import Bound, BoundProver
from .candidate import Candidate, InteriorSlack, ProvedSlack, SlackWithMargin, UnknownSlack
from .residuals import cost_size
from .verdict import Goal, Verdict


@dataclass(frozen=True)
class BoundSearchSettings:
    # An eigenvalue proof may lose this share of the allowed gap. Its steps grow only as the root of the accuracy.
    proof_loss: float = 0.1
    # Once the time is up, a Krylov proof gets this many steps, which give a rough bound.
    hurried_steps: int = 200
    # A result counts as converged only if its bound would hold for a trace bound this many times the user's.
    trace_headroom: float = 10
    # The first move towards an anchor spends this share of the gap that is left. The rest is for rounding.
    anchor_spending: float = 0.9
    # A move that proves nothing is made this many times longer.
    anchor_growth: float = 8
    # It is tried this many times, which spans seven decades.
    anchor_tries: int = 8


SETTINGS = BoundSearchSettings()


class BoundSearch:
    """Bounds are proved on the original constraints, so a wrong reduction cannot make one false.

    Attributes:
        best: the best bound so far.
        bound_with_headroom: the best that would hold if the user's trace bound were several times larger.
        unproved: a point that meets the goal against b·y, for a y that is nearly feasible but proves nothing.
    """

    def __init__(self, reduced: Reduced, goal: Goal, seed: int) -> None:
        self._reduced = reduced
        self._goal = goal
        self._seed = seed
        self._prover = BoundProver(reduced.rewritten, seed)
        program = reduced.original
        has_cost = bool(program.cost.row_norms.any())
        self.best = Bound(-math.inf if has_cost else program.offset, torch.zeros_like(program.b))
        self.bound_with_headroom = self.best.value
        self.unproved: Verdict[Answer] | None = None
        self._postponed: tuple[Tensor, Verdict[Answer]] | None = None

    @cached_property
    def _reduced_prover(self) -> BoundProver:
        return BoundProver(self._reduced.program, self._seed + 2)

    @property
    def has_bound(self) -> bool:
        return self.best.value > -math.inf

    def discounted(self, bound: Bound) -> float:
        """The bound, less what the data's rounding could have added to it.

        If rounding alone has made the problem infeasible, every bound is true of it, and the multipliers can run off to
        prove any. Only a point that meets the bound shows that they have not.
        """
        program = self._reduced.original
        return bound.value - float(bound.dual.abs() @ program.uncertainty(program.precision))

    def improve(self, candidate: Candidate, verdict: Verdict[Answer], budget: Budget) -> None:
        """`verdict` is the candidate's measure on the original program."""
        evidence = candidate.slack
        if isinstance(evidence, ProvedSlack):
            if self._reduced.rewritten.free is None:
                self._keep(self._prover.from_proved(verdict.answer.dual, evidence))
                return
            # The method's proof knows nothing of the free variables that were eliminated.
            evidence = UnknownSlack()
        if not self._goal.has_cost:
            return
        self._postponed = None
        if isinstance(evidence, SlackWithMargin):
            self._use_margin(candidate.dual, evidence, verdict, budget)
        elif isinstance(evidence, InteriorSlack):
            self._use_interior(candidate.dual, evidence, verdict, budget)
        else:
            self._use_unknown(candidate.dual, evidence, verdict, budget)

    def finish(self, budget: Budget) -> None:
        """If the last candidate's margin failed, find out what its multipliers do prove."""
        if self._postponed is not None:
            dual, verdict = self._postponed
            self._use_unknown(dual, UnknownSlack(), verdict, budget)

    def _use_margin(self, dual: Tensor, evidence: SlackWithMargin, verdict: Verdict[Answer], budget: Budget) -> None:
        bound = self._prover.from_margin(verdict.answer.dual, evidence.level, evidence.margin, budget.expired)
        if bound is None:
            # A search for the least eigenvalue is costly, and a better candidate is likely to come.
            self._postponed = dual, verdict
        else:
            self._keep(bound)

    def _use_interior(self, dual: Tensor, evidence: InteriorSlack, verdict: Verdict[Answer], budget: Budget) -> None:
        program = self._reduced.rewritten
        bound = self._prover.from_interior(verdict.answer.dual, evidence.level)
        # With a known trace, the slack's least eigenvalue raises the bound, and on small blocks it is cheap to find.
        is_eigenvalue_worthwhile = (
            program.trace_range.low > 0 and program.cones.blocks.largest <= PROOF_SETTINGS.small_block
        )
        if bound is None or is_eigenvalue_worthwhile:
            by_eigenvalue = self._by_eigenvalue(dual, verdict, budget)
            if bound is None or by_eigenvalue.value >= bound.value:
                bound = by_eigenvalue
        self._keep(bound)
        if bound.lowest < 0 and evidence.anchor is not None:
            self._move_towards(self._reduced.restore_dual(evidence.anchor), bound.dual, verdict)
        if not self.has_bound:
            self._note_unproved(verdict, bound)

    def _use_unknown(self, dual: Tensor, evidence: UnknownSlack, verdict: Verdict[Answer], budget: Budget) -> None:
        own = self._by_eigenvalue(dual, verdict, budget)
        self._keep(own)
        for other in evidence.other_duals:
            self._keep(self._by_eigenvalue(other, verdict, budget))
        if not self.has_bound:
            self._note_unproved(verdict, own)

    def _by_eigenvalue(self, dual: Tensor, verdict: Verdict[Answer], budget: Budget) -> Bound:
        """The bound from any multipliers of the reduced program, by a proof of their slack's least eigenvalue."""
        reduced = self._reduced
        traces = reduced.rewritten.trace_range
        trace = verdict.answer.trace if traces.is_claim or traces.high == math.inf else traces.high
        allowed_loss = SETTINGS.proof_loss * self._goal.gap * self._goal.scale(verdict.objective)
        slack = allowed_loss / max(trace, 1e-300)
        max_steps = SETTINGS.hurried_steps if budget.expired() else PROOF_SETTINGS.max_krylov_steps

        identity = None if traces.low else reduced.program.trace_weights
        if identity is not None:
            # Only the reductions have shown what the trace is, so the slack is made definite before it goes back.
            # Half of the allowed slack becomes its margin, and each of the two proofs gets a quarter.
            lowest = self._reduced_prover.from_any(dual, slack / 4, max_steps).lowest
            dual = dual + (lowest - slack / 2 - 2 * abs(lowest) * identity.error) * identity.weights
            slack /= 4
        return self._prover.from_any(reduced.restore_dual(dual), slack, max_steps)

    def _move_towards(self, anchor: Tensor, dual: Tensor, verdict: Verdict[Answer]) -> None:
        """Move a y that is too near the boundary towards the anchor: by what the gap can spare, or else further."""
        goal = self._goal
        program = self._reduced.original
        objective = verdict.objective
        price = verdict.answer.price
        if goal.gap_between(objective, self.best.value, price) <= goal.gap:
            return
        own_gap = goal.gap_between(objective, float(dual @ program.b) + program.offset, price)
        spare_gap = max(goal.gap - own_gap, SETTINGS.proof_loss * goal.gap)
        loss_at_anchor = max(float((dual - anchor) @ program.b), math.ulp(0))
        share = SETTINGS.anchor_spending * spare_gap * goal.scale(objective) / loss_at_anchor
        for _ in range(SETTINGS.anchor_tries):
            bound = self._prover.from_interior(dual.lerp(anchor, min(share, 1.0)), 0.0)
            if bound is not None:
                self._keep(bound)
                return
            if share >= 1:
                return
            share *= SETTINGS.anchor_growth

    def _note_unproved(self, verdict: Verdict[Answer], bound: Bound) -> None:
        """Keep the point if its y is nearly feasible, and b·y is near its objective.

        The slack's negative part counts twice over: against the cost's size, and times this X's trace in the gap.
        """
        program = self._reduced.original
        goal = self._goal
        answer = verdict.answer
        estimate = float(bound.dual @ program.b) + program.offset
        negative_part = max(-bound.lowest, 0.0)
        gap = goal.gap_between(verdict.objective, estimate, answer.price)
        gap += negative_part * answer.trace / goal.scale(verdict.objective, estimate)
        verdict = replace(verdict, gap=gap, answer=replace(answer, dual=bound.dual))
        shortfall_to_beat = 1.0 if self.unproved is None else self.unproved.shortfall(goal)
        if negative_part <= goal.gap * cost_size(program) and verdict.shortfall(goal) <= shortfall_to_beat:
            self.unproved = verdict

    def _keep(self, bound: Bound) -> None:
        if bound.value == -math.inf:
            bound = self._prover.towards_zero(bound)
        traces = self._reduced.rewritten.trace_range
        loss = (SETTINGS.trace_headroom - 1) * traces.high * max(-bound.lowest, 0.0) if traces.is_claim else 0.0
        self.bound_with_headroom = max(self.bound_with_headroom, bound.value - loss)
        if self.discounted(bound) > self.discounted(self.best):
            self.best = bound
