"""The loop and the gap, driven by a scripted method."""

import math
from dataclasses import dataclass

import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchsdp.certify import loop
from torchsdp.certify.verdict import Goal, Verdict
from torchsdp.runtime.budget import Budget
from torchsdp.runtime.status import Status


@dataclass(frozen=True)
class Scripted:
    time_share = 1.0

    def init(self, problem, goal, budget):
        return enumerate(problem)

    def advance(self, state, last, budget):
        budget.steps += 1
        return next(state, Status.STALLED)


class Judge:
    goal = Goal(gap=0.1, feasibility=0.01)

    def assess(self, candidate, budget):
        return Verdict(answer=candidate[0], objective=0.0, **candidate[1])


@pytest.mark.parametrize(
    ("script", "steps", "expected"),
    [
        ([{"gap": 1}, {"gap": 0.1}, {"gap": 0}], 9, (1, "converged")),
        ([{"gap": 1}, {"gap": 0.2}, {"gap": 0.5}, {"gap": math.nan}], 9, (1, "stalled")),
        ([{"gap": 0.3}, {"gap": 0, "feasibility": 0.05}, {"gap": 0}], 2, (0, "max_steps")),
        ([{"gap": math.inf, "feasibility": 1}, {"gap": math.inf, "feasibility": 2}], 9, (0, "stalled")),
        ([{"gap": 0, "if_met": None}, {"gap": 0.1, "if_met": Status.TRACE_BOUND}], 9, (1, "trace_bound")),
        ([{"gap": 1}, {"gap": math.inf, "finding": Status.INFEASIBLE}, {"gap": 0}], 9, (1, "infeasible")),
    ],
)
def test_the_loop_keeps_the_best_point_and_names_the_end(script, steps, expected):
    verdict, status = loop.run(Scripted(), script, Judge(), Budget(max_steps=steps))
    assert (verdict.answer, status) == expected


@given(*[st.floats(-1e6, 1e6)] * 3)
def test_the_two_numbers_always_bear_the_gap_out(objective, bound, price):
    gap = Goal(gap=1, floor=1e-3).gap_between(objective, bound, price)
    assert gap * (1 + 1e-9) >= abs(objective - bound) / max(abs(objective), abs(bound), 1e-3)


def trial(gap, status, finding=None):
    return lambda: loop.Trial(str(gap), Verdict(answer=None, objective=0.0, gap=gap, finding=finding), Status(status))


@pytest.mark.parametrize(
    ("attempts", "expected"),
    [
        ([trial(1, "stalled"), trial(0, "converged"), None], ("0", "converged")),
        ([trial(0.2, "stalled"), trial(1, "trace_bound"), trial(2, "time_limit"), None], ("0.2", "time_limit")),
        ([trial(0.2, "stalled"), trial(9, "infeasible", Status.INFEASIBLE), None], ("9", "infeasible")),
    ],
)
def test_attempts_go_on_while_they_give_up_and_the_best_point_is_kept(attempts, expected):
    best = loop.in_turn(attempts, Judge.goal, Budget())
    assert (best.method, best.status) == expected


@pytest.mark.parametrize("claim", [Status.CONVERGED, Status.INFEASIBLE, Status.UNBOUNDED])
def test_a_claim_that_no_verdict_bears_out_is_a_stall(claim):
    short, met = (Judge.goal.verdict_on(1.0, bound) for bound in (0.5, 0.95))
    assert loop.conclude([short], Judge.goal, Budget(), claim) is Status.STALLED
    assert loop.conclude([short, met], Judge.goal, Budget(), Status.TIME_LIMIT) is Status.CONVERGED
