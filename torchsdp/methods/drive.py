"""From a program to a judged answer: reduce it, choose its methods, and run them under the certifying loop."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

from ..certify import loop
from ..certify.answer import Answer
from ..certify.judge import ProgramJudge
from ..certify.verdict import Goal, Verdict
from ..program.magnitude import require_moderate_magnitudes
from ..program.program import Program
from ..program.reductions import Reduced, reduce
from ..runtime import deadline
from ..runtime.budget import Budget
from ..runtime.status import Status
from .choose import NoSuitableMethod, ProgramMethod, choose
from .options import MethodOptions

# A solve that sets no limit takes at most this many steps. Every method detects a stall long before.
DEFAULT_MAX_STEPS = 10_000


class Outcome(NamedTuple):
    verdict: Verdict[Answer]
    status: Status
    bound: float  # It is proved to lie below the optimum.
    method: str
    judge: ProgramJudge


def drive(
    program: Program,
    goal: Goal,
    method: str | None,
    options: MethodOptions,
    budget: Budget,
    make_judge: Callable[[Reduced, Goal, int], ProgramJudge] = ProgramJudge,
) -> Outcome:
    """For a minimization. A method that gives up hands over to the next.

    Raises `Overdue` if the budget does not reach as far as a first point.
    """
    with deadline.enforced(budget):
        require_moderate_magnitudes(program)
        reduced, methods = _prepared(program, method, options)
        judge = make_judge(reduced, goal, options.seed)
    if judge.certificate is not None:
        # The reductions found a contradiction, so any point will do.
        budget.forbid_steps()

    def attempt(each: ProgramMethod) -> loop.Trial[Answer]:
        first_step = budget.steps + 1
        # The point after one step is of little worth. A later one is always waited for.
        with deadline.enforced(budget, lambda: budget.steps <= first_step):
            return loop.Trial(each.name, *loop.run(each, reduced.program, judge, budget, options.log))

    best = loop.in_turn([functools.partial(attempt, each) for each in methods], goal, budget)
    verdict, bound = judge.finish(best.verdict, best.status, budget)
    return Outcome(verdict, loop.conclude([verdict], goal, budget, best.status), bound, best.method, judge)


def _prepared(program: Program, method: str | None, options: MethodOptions) -> tuple[Reduced, list[ProgramMethod]]:
    """Free variables that were kept are eliminated after all if no allowed method can take them."""

    def chosen(reduced: Reduced) -> list[ProgramMethod]:
        start = options.start and reduced.reduce_start(options.start)
        return choose(reduced.program, method, dataclasses.replace(options, start=start))

    reduced = reduce(program, may_keep_free=True)
    try:
        return reduced, chosen(reduced)
    except NoSuitableMethod:
        if reduced.program.free is None:
            raise
    reduced = reduce(program)
    return reduced, chosen(reduced)
