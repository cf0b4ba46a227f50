"""From a program to a judged answer: reduce it, choose its methods, and run them under the certifying loop."""

import dataclasses
import math
from typing import NamedTuple

from ..certify import loop
from ..certify.judge import Answer, ProgramJudge
from ..certify.verdict import Goal, Verdict
from ..program.program import Program
from ..program.reductions import Reduced, reduce
from ..runtime.budget import Budget
from ..runtime.status import Status
from .choose import ProgramMethod, Unfit, Wishes, choose

MOST_STEPS = 10_000
_GIVEN_UP = Status.STALLED, Status.TRACE_BOUND


class Outcome(NamedTuple):
    verdict: Verdict[Answer]
    status: Status
    bound: float  # proved, below the optimum
    gap: float
    method: str
    judge: ProgramJudge
    reduced: Reduced


def drive(program: Program, goal: Goal, method: str | None, wishes: Wishes, budget: Budget) -> Outcome:
    """For a minimization. A method that gives up hands over to the next."""
    reduced, methods = _prepared(program, method, wishes)
    judge = ProgramJudge(reduced, goal, wishes.seed)
    if judge.certificate is not None:  # the reductions found a contradiction, so any point will do
        budget.forbid_steps()
    best: tuple[Verdict[Answer], str] | None = None
    for each in methods:
        verdict, status = loop.run(each, reduced.program, judge, budget, wishes.log)
        is_decided = verdict.finding is not None or verdict.shortfall(goal) <= 1
        if best is None or is_decided or loop.standing(verdict, goal) <= loop.standing(best[0], goal):
            best = verdict, each.name
        if status not in _GIVEN_UP or is_decided:
            break
        if each is not methods[-1] and (spent := budget.exhausted()):
            status = spent
            break
    assert best is not None
    judge.finish(budget, status is Status.STALLED)

    verdict, bound = best[0], judge.bound
    value = bound.value if status is Status.CONVERGED else bound.value - judge.doubt(bound)
    value = value if judge.certificate is None else math.inf
    gap = goal.gap_between(verdict.objective, value, verdict.answer.price)
    if status is Status.STALLED and value == -math.inf and judge.unproved is not None:
        verdict, status, gap = judge.unproved, Status.CONVERGED, judge.unproved.gap
    return Outcome(verdict, status, value, gap, best[1], judge, reduced)


def _prepared(program: Program, method: str | None, wishes: Wishes) -> tuple[Reduced, list[ProgramMethod]]:
    """Free variables that were kept are eliminated after all if no allowed method can take them."""

    def chosen(reduced: Reduced) -> list[ProgramMethod]:
        start = wishes.start and reduced.reduce_start(wishes.start)
        return choose(reduced.program, method, dataclasses.replace(wishes, start=start))

    reduced = reduce(program, may_keep_free=True)
    try:
        return reduced, chosen(reduced)
    except Unfit:
        if reduced.program.free is None:
            raise
    reduced = reduce(program)
    return reduced, chosen(reduced)
