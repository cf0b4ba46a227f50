"""From a program to a judged answer: reduce it, choose its methods, and run them under the certifying loop."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

from ..certify import loop
from ..certify.judge import Answer, ProgramJudge
from ..certify.verdict import Goal, Verdict
from ..program.magnitude import require_moderate_magnitudes
from ..program.program import Program
from ..program.reductions import Reduced, reduce
from ..runtime import deadline
from ..runtime.budget import Budget
from ..runtime.status import Status
from .choose import ProgramMethod, Unfit, Wishes, choose

MOST_STEPS = 10_000


class Outcome(NamedTuple):
    verdict: Verdict[Answer]
    status: Status
    bound: float  # proved, below the optimum
    method: str
    judge: ProgramJudge


def drive(
    program: Program,
    goal: Goal,
    method: str | None,
    wishes: Wishes,
    budget: Budget,
    make_judge: Callable[[Reduced, Goal, int], ProgramJudge] = ProgramJudge,
) -> Outcome:
    """For a minimization. A method that gives up hands over to the next.

    Raises `Overdue` if the budget does not reach as far as a first point.
    """
    with deadline.enforced(budget):
        require_moderate_magnitudes(program)
        reduced, methods = _prepared(program, method, wishes)
        judge = make_judge(reduced, goal, wishes.seed)
    if judge.certificate is not None:  # The reductions found a contradiction, so any point will do.
        budget.forbid_steps()

    def attempt(each: ProgramMethod) -> loop.Trial[Answer]:
        first_step = budget.steps + 1
        # The point after one step is of little worth. A later one is always waited for.
        with deadline.enforced(budget, lambda: budget.steps <= first_step):
            return loop.Trial(each.name, *loop.run(each, reduced.program, judge, budget, wishes.log))

    best = loop.in_turn([functools.partial(attempt, each) for each in methods], goal, budget)
    verdict, bound = judge.finish(best.verdict, best.status, budget)
    return Outcome(verdict, loop.conclude([verdict], goal, budget, best.status), bound, best.method, judge)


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
