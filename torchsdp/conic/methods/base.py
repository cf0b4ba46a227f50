"""What a method found for a model, and how that reaches the loop."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from ...certify.verdict import Goal, Verdict
from ...general.result import SolveResult
from ...runtime.budget import Budget
from ...runtime.status import Status
from ..model import Proposal


@dataclass(frozen=True, eq=False)
class Findings:
    method: str
    proposals: list[Proposal]  # They are for the given model, and the most promising comes first.
    reason: Status = Status.STALLED  # The method ended for this reason.
    program_result: SolveResult | None = None  # There is one if the model was lowered.


@dataclass(frozen=True)
class Replay:
    """Offers the proposals of a finished run to the judge, one at a time."""

    time_share: ClassVar[float] = 1.0

    def init(self, problem: Findings, goal: Goal, budget: Budget) -> Iterator[Proposal | Status]:
        return iter([*problem.proposals, problem.reason])

    def advance(
        self, state: Iterator[Proposal | Status], last: Verdict[object] | None, budget: Budget
    ) -> Proposal | Status:
        return next(state)
