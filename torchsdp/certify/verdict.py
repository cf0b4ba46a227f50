"""What a solve aims at, and how a point measures up. Everything here is minimized."""

import math
from dataclasses import dataclass
from typing import Generic, TypeVar

from ..runtime.status import Status

AnswerT_co = TypeVar("AnswerT_co", covariant=True)


@dataclass(frozen=True, kw_only=True)
class Goal:
    """The largest gap and relative residual that count as solved."""

    gap: float
    feasibility: float = math.inf
    floor: float = 0.0  # An optimum nearer to zero than this has no relative error.
    is_absolute: bool = False

    @property
    def has_cost(self) -> bool:
        """Without a cost any feasible point is optimal, which an infinite floor expresses."""
        return self.floor < math.inf

    def scale(self, objective: float, bound: float = 0.0) -> float:
        """What errors in the objective are relative to."""
        return 1.0 if self.is_absolute else max(abs(objective), abs(bound), self.floor)

    def gap_between(self, objective: float, bound: float, price: float = 0.0) -> float:
        """The one definition of the gap. It is never less than the two numbers' own relative distance.

        `price` is y·(A(X) − b): to first order, what infeasibility moved the objective by. It counts twice,
        since without a strictly feasible point the objective moves like the residual's square root.
        """
        error = abs(objective - price - bound) + 2 * abs(price)
        if not math.isfinite(error):
            return math.inf
        return error / max(self.scale(objective, bound), math.ulp(0))

    def verdict_on(self, objective: float, bound: float) -> "Verdict[None]":
        """For a point that is exactly feasible, such as a cut."""
        return Verdict(answer=None, objective=objective, gap=self.gap_between(objective, bound))


@dataclass(frozen=True, eq=False, kw_only=True)
class Verdict(Generic[AnswerT_co]):
    """A judge's findings on one candidate.

    Attributes:
        answer: the candidate in the user's terms.
        if_met: the status that meeting the goal earns, or None while that would not be enough.
        holds_unproved: whether a point has met the goal against an estimate, while no bound exists.
        finding: what ends the run whatever the goal, such as a proof of infeasibility.
    """

    answer: AnswerT_co
    objective: float
    gap: float
    feasibility: float = 0.0
    if_met: Status | None = Status.CONVERGED
    holds_unproved: bool = False
    finding: Status | None = None

    def shortfall(self, goal: Goal) -> float:
        """How many times too large the worse of the two errors is."""
        pairs = (self.gap, goal.gap), (self.feasibility, goal.feasibility)
        ratios = [error / limit for error, limit in pairs if limit < math.inf]
        return math.inf if any(map(math.isnan, ratios)) else max(ratios)
