"""The one place where methods are picked for a reduced program.

A *sure* method is one whose work can be foretold. The cheapest sure method that fits in memory is taken. The low-rank
and splitting methods are often far quicker, but their steps cannot be foretold. So they go first, each with a share of
the work of what would follow. Splitting suits constraints on a good share of X's entries, and the low-rank method the
rest.
"""

import dataclasses
import math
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
from .splitting.method import Splitting

# A method that goes first may spend this share of the next one's work, so a failed try adds at most that share.
HEAD_START = 0.5

_NO_LIMITS = "takes no limits on entries; 'splitting' does, and so does 'interior' for a small problem"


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
    if program.limit_count:
        return _NO_LIMITS
    if program.cost.operator is not None:
        return "takes no matrix-free cost"
    method = LowRankMethod(seed=options.seed, start=options.start, log=options.log)
    return Offer(method, costs.of_low_rank_step(program))


def _splitting(program: Program, options: MethodOptions) -> Offer | str:
    if options.estimator is not None:
        return "takes no estimator"
    if program.cost.operator is not None:
        return "takes no matrix-free cost"
    return Offer(Splitting(start=options.start, log=options.log), costs.of_splitting_step(program))


def _entropic(program: Program, options: MethodOptions) -> Offer | str:
    if program.free is not None:
        return "takes no free variables"
    if program.limit_count:
        return _NO_LIMITS
    method = Entropic.of(program, options)
    return Offer(method, costs.of_entropic(program, method.estimator, options.tol))


# Each gives the method with what it needs, or the reason why it cannot serve.
METHODS: dict[str, Callable[[Program, MethodOptions], Offer | str]] = {
    "maxcut": _maxcut,
    "interior": _interior,
    "low_rank": _low_rank,
    "entropic": _entropic,
    "splitting": _splitting,
}


def choose(program: Program, name: str | None, options: MethodOptions) -> list[ProgramMethod]:
    """The methods in the order in which to try them. A `name` allows only that one."""
    offers = _Offers(program, options)
    methods = _in_order(offers) if name is None else [offer.method for offer in filter(None, [offers.get(name)])]
    if not methods:
        raise NoSuitableMethod("; ".join(offers.objections))
    return methods


class _Offers:
    """Pricing a method takes time too, so each is priced only when it is asked for."""

    def __init__(self, program: Program, options: MethodOptions) -> None:
        self.program = program
        self.options = options
        self.objections: list[str] = []
        self._memory = total_memory(program.b.device)

    def get(self, name: str) -> Offer | None:
        if name in self.options.excluded:
            return None
        offer = METHODS[name](self.program, self.options)
        objection = offer if isinstance(offer, str) else offer.requirements.objection(self._memory)
        if objection:
            self.objections.append(f"method={name!r} {objection}")
        return None if objection or isinstance(offer, str) else offer


def _in_order(offers: _Offers) -> list[ProgramMethod]:
    if maxcut := offers.get("maxcut"):
        return [maxcut.method]
    program = offers.program
    options = offers.options
    is_warm = options.start is not None
    is_linear = program.cones.is_linear
    is_dense = not is_linear and costs.has_dense_constraints(len(program.b), program.cones.blocks.length / 2)

    sure = offers.get("interior")
    is_quick = sure is not None and sure.requirements.work <= costs.MODEL.quick
    # On a linear program the entropic method's steps cost far less, and splitting seldom gets the last digits.
    splitting = offers.get("splitting") if is_dense or not (is_quick or is_linear) else None
    if not is_quick and (entropic := offers.get("entropic")):
        # An exact Gibbs state costs more than a splitting step, and takes more steps.
        is_beaten = splitting is not None and entropic.method.name == "exact"
        if not is_beaten and (sure is None or entropic.requirements.work < sure.requirements.work):
            sure = entropic

    methods = [] if sure is None else [sure.method]
    next_work = math.inf if sure is None else sure.requirements.work
    if splitting is not None:
        likely_work = costs.splitting_steps(options.tol, is_warm) * splitting.requirements.work
        if likely_work <= HEAD_START * next_work:
            assert isinstance(splitting.method, Splitting)
            methods.insert(0, dataclasses.replace(splitting.method, max_work=HEAD_START * next_work))
            if is_dense:
                return methods
            next_work = min(next_work, costs.MODEL.first_order_risk * likely_work)
    if low_rank := offers.get("low_rank"):
        steps = HEAD_START * next_work / low_rank.requirements.work
        if not methods or steps >= costs.low_rank_steps(program, options.tol, is_warm=is_warm):
            assert isinstance(low_rank.method, LowRankMethod)
            methods.insert(0, dataclasses.replace(low_rank.method, max_steps=steps))
    return methods
