"""The one place where methods are picked for a reduced program.

A *sure* method is one whose work can be foretold. The cheapest sure method that fits in memory is taken. The low-rank
method is often far quicker, but its steps cannot be foretold, so it goes first with a share of the sure method's work.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from ..certify.candidate import Candidate
from ..certify.loop import Method
from ..program.program import Program
from ..runtime.memory import total_memory
from . import costs
from .costs import Requirements
from .entropic.method import Entropic
from .interior.method import Interior
from .low_rank.method import LowRankMethod
from .mixing.fixed_diagonal import FixedDiagonal
from .options import MethodOptions

# The low-rank method may spend this share of the sure method's work, so a failed try costs at most half as much again.
_HEAD_START = 0.5


class ProgramMethod(Method[Program, Any, Candidate], Protocol):
    @property
    def name(self) -> str:
        """What the result calls it."""


class Offer(NamedTuple):
    method: ProgramMethod
    requirements: Requirements


class NoSuitableMethod(ValueError):
    """No method that was allowed can take the program."""


def _maxcut(program: Program, options: MethodOptions) -> Offer | str:
    method = FixedDiagonal.of(program, options)
    return method if isinstance(method, str) else Offer(method, costs.of_maxcut(program))


def _interior(program: Program, options: MethodOptions) -> Offer | str:
    if options.estimator is not None:
        return "takes no estimator"
    return Offer(Interior(seed=options.seed, log=options.log), costs.of_interior(program))


def _low_rank(program: Program, options: MethodOptions) -> Offer | str:
    if options.estimator is not None:
        return "takes no estimator"
    if program.free is not None:
        return "takes no free variables"
    if program.cost.operator is not None:
        return "takes no matrix-free cost"
    method = LowRankMethod(seed=options.seed, start=options.start, log=options.log)
    return Offer(method, costs.of_low_rank_step(program))


def _entropic(program: Program, options: MethodOptions) -> Offer | str:
    if program.free is not None:
        return "takes no free variables"
    method = Entropic.of(program, options)
    return Offer(method, costs.of_entropic(program, method.estimator, options.tol))


# Each gives the method with what it needs, or the reason why it cannot serve.
METHODS: dict[str, Callable[[Program, MethodOptions], Offer | str]] = {
    "maxcut": _maxcut,
    "interior": _interior,
    "low_rank": _low_rank,
    "entropic": _entropic,
}


def choose(program: Program, name: str | None, options: MethodOptions) -> list[ProgramMethod]:
    """The methods in the order in which to try them. A `name` allows only that one."""
    memory = total_memory(program.b.device)
    reasons = []
    sure: Offer | None = None
    low_rank: Offer | None = None
    for each in METHODS if name is None else (name,):
        offer = METHODS[each](program, options)
        if isinstance(offer, str):
            reasons.append(f"method={each!r} {offer}")
        elif objection := offer.requirements.objection(memory):
            reasons.append(f"method={each!r} {objection}")
        elif isinstance(offer.method, LowRankMethod):
            low_rank = offer
        elif sure is None or offer.requirements.work < sure.requirements.work:
            sure = offer
        # Pricing a method takes time too, so the search ends once a later one could save little.
        good_enough = 0.0 if low_rank is None else costs.MODEL.quick
        if sure is not None and sure.requirements.work <= good_enough:
            break

    if sure is not None and low_rank is not None:
        return [*_head_start(program, options, low_rank, sure), sure.method]
    only = sure or low_rank
    if only is None:
        raise NoSuitableMethod("; ".join(reasons))
    return [only.method]


def _head_start(program: Program, options: MethodOptions, low_rank: Offer, sure: Offer) -> list[ProgramMethod]:
    """The low-rank method with a limit on its steps, unless that limit is too low to be worth a try."""
    assert isinstance(low_rank.method, LowRankMethod)
    steps = _HEAD_START * sure.requirements.work / low_rank.requirements.work
    if steps < costs.low_rank_steps(program, options.tol, is_warm=options.start is not None):
        return []
    return [dataclasses.replace(low_rank.method, max_steps=steps)]
