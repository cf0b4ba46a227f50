"""The loop behind every solver that gives a bound: a method proposes, a judge measures, and the loop decides.

No other file grants `converged`, `infeasible` or `unbounded`. A solver that improves on the loop's point, by rounding
it or by a last proof, brings the new verdict to `conclude`.
"""

from collections.abc import Callable, Iterable
from typing import Generic, NamedTuple, Protocol, TypeVar

from ..runtime.bar import IterationLog
from ..runtime.budget import Budget
from ..runtime.deadline import Overdue
from ..runtime.status import Status
from .verdict import AnswerT_co, Goal, Verdict

_Problem = TypeVar("_Problem")
_Problem_contra = TypeVar("_Problem_contra", contravariant=True)
_State = TypeVar("_State")
_Candidate = TypeVar("_Candidate")
_Candidate_co = TypeVar("_Candidate_co", covariant=True)
_Candidate_contra = TypeVar("_Candidate_contra", contravariant=True)
_Answer = TypeVar("_Answer")

# Each of these is a claim about the problem, so a verdict must bear it out.
_CLAIMS = Status.CONVERGED, Status.INFEASIBLE, Status.UNBOUNDED
# After one of these, another method or form may still succeed.
_GIVEN_UP = Status.STALLED, Status.TRACE_BOUND


class Method(Protocol[_Problem_contra, _State, _Candidate_co]):
    """A frozen dataclass of settings. It never decides that it converged."""

    @property
    def time_share(self) -> float:
        """The share of a time limit after which no more work is begun. The rest is for the last proof."""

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


class Trial(NamedTuple, Generic[_Answer]):
    """The best point of one method, and why its run ended."""

    method: str
    verdict: Verdict[_Answer]
    status: Status


def run(
    method: Method[_Problem, _State, _Candidate],
    problem: _Problem,
    judge: Judge[_Candidate, _Answer],
    budget: Budget,
    log: IterationLog | None = None,
) -> tuple[Verdict[_Answer], Status]:
    """The best point, and why the run ended."""
    goal = judge.goal
    state = method.init(problem, goal, budget)
    best = last = status = None
    while status is None:
        candidate = method.advance(state, last, budget)
        if isinstance(candidate, Status):
            status = candidate
            break
        last = judge.assess(candidate, budget)
        if log is not None:
            log(budget.steps, last.objective, last.gap, last.feasibility)
        status = decision(last, goal)
        if best is None or status is not None or standing(last, goal) <= standing(best, goal):
            best = last
        status = status or budget.exhausted(method.time_share)
    assert best is not None
    return best, conclude([best], goal, budget, status)


def in_turn(attempts: Iterable[Callable[[], Trial[_Answer]]], goal: Goal, budget: Budget) -> Trial[_Answer]:
    """Try methods or forms until one settles the problem. The result is the best point, with the last status."""
    best = None
    for attempt in attempts:
        if best is not None and (spent := budget.exhausted()):
            return best._replace(status=spent)
        try:
            trial = attempt()
        except Overdue:
            if best is None:
                raise
            return best._replace(status=budget.why_cut_short())
        if trial.verdict.finding is not None or trial.verdict.shortfall(goal) <= 1:
            return trial
        if best is None or standing(trial.verdict, goal) <= standing(best.verdict, goal):
            best = trial
        best = best._replace(status=trial.status)
        if trial.status not in _GIVEN_UP:
            break
    assert best is not None
    return best


def decision(verdict: Verdict[object], goal: Goal) -> Status | None:
    """What a verdict settles, if anything."""
    return verdict.finding or (verdict.if_met if verdict.shortfall(goal) <= 1 else None)


def conclude(
    verdicts: Iterable[Verdict[object]], goal: Goal, budget: Budget, reason: Status = Status.STALLED
) -> Status:
    """The status of a run that ended for `reason`. It is enough that one of the verdicts settles the problem."""
    if budget.expired() is Status.INTERRUPTED:
        return Status.INTERRUPTED
    for verdict in verdicts:
        if status := decision(verdict, goal):
            return status
    return Status.STALLED if reason in _CLAIMS else reason


def conclude_items(errors: Iterable[float], tol: float, reasons: Iterable[Status]) -> list[Status]:
    """The status of each item of a layer's batch, from its best point's error and from why its steps ended."""
    return [Status.CONVERGED if error <= tol else reason for error, reason in zip(errors, reasons, strict=True)]


def standing(verdict: Verdict[object], goal: Goal) -> tuple[float, float]:
    """A key that is less for the better point. Without any bound, that is the more feasible one."""
    return verdict.shortfall(goal), max(verdict.feasibility, goal.feasibility)
