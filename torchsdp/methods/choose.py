"""The one place where a method is picked for a reduced program: the cheapest of those that fit in memory."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from ..certify.judge import Candidate
from ..certify.loop import Method
from ..core.free_energy import Estimator
from ..program.program import Program
from ..runtime.bar import IterationLog
from ..runtime.memory import total_memory
from . import costs
from .entropic.method import Entropic
from .interior.method import Interior
from .mixing.fixed_diagonal import FixedDiagonal


class ProgramMethod(Method[Program, Any, Candidate], Protocol):
    @property
    def name(self) -> str:
        """What the result calls it."""


@dataclass(frozen=True, kw_only=True)
class Wishes:
    """The options of `solve` that concern a method."""

    tol: float = 1e-4
    estimator: Estimator | None = None
    seed: int = 0
    progress: bool = False
    log: IterationLog = field(default_factory=IterationLog)


class Offer(NamedTuple):
    method: ProgramMethod
    cost: costs.Cost


def _maxcut(program: Program, wishes: Wishes) -> Offer | str:
    method = FixedDiagonal.of(program, wishes.estimator, wishes.seed, wishes.progress)
    return method if isinstance(method, str) else Offer(method, costs.of_maxcut(program))


def _interior(program: Program, wishes: Wishes) -> Offer | str:
    if wishes.estimator is not None:
        return "takes no estimator"
    return Offer(Interior(seed=wishes.seed, log=wishes.log), costs.of_interior(program))


def _entropic(program: Program, wishes: Wishes) -> Offer | str:
    if program.free is not None:
        return "takes no free variables"
    method = Entropic.of(program, wishes.estimator, wishes.seed, wishes.progress)
    return Offer(method, costs.of_entropic(program, method.estimator, wishes.tol))


# Each gives the method with its settings, or the reason why it cannot serve. The first that is quick is taken.
METHODS: dict[str, Callable[[Program, Wishes], Offer | str]] = {
    "maxcut": _maxcut,
    "interior": _interior,
    "entropic": _entropic,
}


class Unfit(ValueError):
    """No method that was allowed can take the program."""


def choose(program: Program, name: str | None, wishes: Wishes) -> ProgramMethod:
    reasons, best, least, available = [], None, math.inf, total_memory(program.b.device)
    for each in METHODS if name is None else (name,):
        offer = METHODS[each](program, wishes)
        if isinstance(offer, str):
            reasons.append(f"method={each!r} {offer}")
        elif offer.cost.memory > available:
            needs = f"{offer.cost.memory / 1e9:,.1f} GB of memory, but there is {available / 1e9:,.1f} GB"
            reasons.append(f"method={each!r} needs about {needs}: {offer.cost.advice}")
        elif offer.cost.work <= costs.QUICK:
            return offer.method
        elif offer.cost.work < least:
            best, least = offer.method, offer.cost.work
    if best is None:
        raise Unfit("; ".join(reasons))
    return best
