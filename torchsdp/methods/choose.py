"""The one place where methods are picked for a reduced program.

The cheapest that is sure to end well and fits in memory is taken. The low-rank method is often far quicker, but its
steps cannot be foretold, so it goes first with a share of that method's time.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from ..certify.judge import Candidate
from ..certify.loop import Method
from ..core.free_energy import Estimator
from ..program.cones import Start
from ..program.program import Program
from ..runtime.bar import IterationLog
from ..runtime.memory import total_memory
from . import costs
from .entropic.method import Entropic
from .interior.method import Interior
from .low_rank.method import LowRankMethod
from .mixing.fixed_diagonal import FixedDiagonal

_HEAD_START = 0.5  # of the sure method's time


class ProgramMethod(Method[Program, Any, Candidate], Protocol):
    @property
    def name(self) -> str:
        """What the result calls it."""


@dataclass(frozen=True, kw_only=True)
class Wishes:
    """The options of `solve` that concern a method."""

    tol: float = 1e-4
    estimator: Estimator | None = None
    start: Start | None = None
    seed: int = 0
    progress: bool = False
    log: IterationLog = field(default_factory=IterationLog)


class Offer(NamedTuple):
    method: ProgramMethod
    cost: costs.Cost


def _maxcut(program: Program, wishes: Wishes) -> Offer | str:
    method = FixedDiagonal.of(program, wishes.estimator, wishes.seed, wishes.progress, wishes.start)
    return method if isinstance(method, str) else Offer(method, costs.of_maxcut(program))


def _interior(program: Program, wishes: Wishes) -> Offer | str:
    if wishes.estimator is not None:
        return "takes no estimator"
    return Offer(Interior(seed=wishes.seed, log=wishes.log), costs.of_interior(program))


def _low_rank(program: Program, wishes: Wishes) -> Offer | str:
    if wishes.estimator is not None:
        return "takes no estimator"
    if program.free is not None:
        return "takes no free variables"
    if program.cost.operator is not None:
        return "takes no matrix-free cost"
    return Offer(LowRankMethod(seed=wishes.seed, start=wishes.start, log=wishes.log), costs.of_low_rank_step(program))


def _entropic(program: Program, wishes: Wishes) -> Offer | str:
    if program.free is not None:
        return "takes no free variables"
    method = Entropic.of(program, wishes.estimator, wishes.seed, wishes.progress)
    return Offer(method, costs.of_entropic(program, method.estimator, wishes.tol))


# Each gives the method with its settings, or the reason why it cannot serve. The first that is quick is taken.
METHODS: dict[str, Callable[[Program, Wishes], Offer | str]] = {
    "maxcut": _maxcut,
    "interior": _interior,
    "low_rank": _low_rank,
    "entropic": _entropic,
}


class Unfit(ValueError):
    """No method that was allowed can take the program."""


def choose(program: Program, name: str | None, wishes: Wishes) -> list[ProgramMethod]:
    """In the order in which to try them."""
    reasons, sure, hopeful, available = [], None, None, total_memory(program.b.device)
    for each in METHODS if name is None else (name,):
        offer = METHODS[each](program, wishes)
        if isinstance(offer, str):
            reasons.append(f"method={each!r} {offer}")
        elif objection := offer.cost.objection(available):
            reasons.append(f"method={each!r} {objection}")
        elif isinstance(offer.method, LowRankMethod):
            hopeful = offer.method, offer.cost.work
        elif sure is None or offer.cost.work < sure.cost.work:
            sure = offer
        if sure is not None and sure.cost.work <= (costs.QUICK if hopeful else 0.0):
            break
    if sure is None:
        if hopeful is None:
            raise Unfit("; ".join(reasons))
        return [hopeful[0]]
    if hopeful is None or (steps := _HEAD_START * sure.cost.work / hopeful[1]) < costs.low_rank_steps(
        program, wishes.tol, wishes.start is not None
    ):
        return [sure.method]
    return [dataclasses.replace(hopeful[0], most_steps=steps), sure.method]
