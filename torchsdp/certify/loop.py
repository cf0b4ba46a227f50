"""The loop behind every solver that gives a bound: a method proposes, a judge measures, and the loop decides."""

from typing import Protocol, TypeVar

from ..runtime.bar import IterationLog
from ..runtime.budget import Budget
from ..runtime.status import Status
from .verdict import AnswerT_co, Goal, Verdict

_Problem = TypeVar("_Problem")
_Problem_contra = TypeVar("_Problem_contra", contravariant=True)
_State = TypeVar("_State")
_Candidate = TypeVar("_Candidate")
_Candidate_co = TypeVar("_Candidate_co", covariant=True)
_Candidate_contra = TypeVar("_Candidate_contra", contravariant=True)
_Answer = TypeVar("_Answer")


class Method(Protocol[_Problem_contra, _State, _Candidate_co]):
    """A frozen dataclass of settings. It never decides that it converged."""

    @property
    def time_share(self) -> float:
        """Of a time limit, after which no more work is begun. The rest is for the last proof."""

    def init(self, problem: _Problem_contra, goal: Goal, budget: Budget) -> _State:
        """The state that `advance` changes in place."""

    def advance(self, state: _State, last: Verdict[object] | None, budget: Budget) -> _Candidate_co | Status:
        """Work until a point is worth judging or the budget is spent, and count the steps in `budget`.

        The first call, which has no `last` verdict, always gives a candidate. A later one may say instead why
        nothing better will come. A candidate stays as it is once it has been given.
        """


class Judge(Protocol[_Candidate_contra, AnswerT_co]):
    goal: Goal

    def assess(self, candidate: _Candidate_contra, budget: Budget) -> Verdict[AnswerT_co]: ...


def run(
    method: Method[_Problem, _State, _Candidate],
    problem: _Problem,
    judge: Judge[_Candidate, _Answer],
    budget: Budget,
    log: IterationLog | None = None,
) -> tuple[Verdict[_Answer], Status]:
    """The best point, and why the run ended."""
    goal, state = judge.goal, method.init(problem, judge.goal, budget)
    best = last = status = None
    while status is None:
        candidate = method.advance(state, last, budget)
        if isinstance(candidate, Status):
            status = candidate
            break
        last = judge.assess(candidate, budget)
        if log is not None:
            log(budget.steps, last.objective, last.gap, last.feasibility)
        status = last.finding or (last.if_met if last.shortfall(goal) <= 1 else None)
        if best is None or status is not None or standing(last, goal) <= standing(best, goal):
            best = last
        status = status or budget.exhausted(method.time_share)
    assert best is not None
    return best, Status.INTERRUPTED if budget.expired() is Status.INTERRUPTED else status


def standing(verdict: Verdict[object], goal: Goal) -> tuple[float, float]:
    """Without any bound, the more feasible point is the better. Ties go to the later one."""
    return verdict.shortfall(goal), max(verdict.feasibility, goal.feasibility)
