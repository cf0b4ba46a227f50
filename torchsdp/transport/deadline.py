"""Keeps a time limit, and answers Ctrl-C, where a single pass over two point clouds takes long."""

import dataclasses
import itertools
import math
from collections.abc import Callable

from ..runtime import clock
from ..runtime.budget import Budget
from ..runtime.status import Status
from .clouds import PointClouds, watched
from .costs import LOWEST_EXPONENT
from .instance import Instance
from .judge import Bracket
from .sketch import sketch
from .stages import RELATIVE, Staged

_CLOSING_PASSES = 6  # to finish a step, round its plan and prove its bound
_TIMED_TILES = 8
_HOPELESS = 3  # times the time that is left, for one pass; the margin is for the error of its estimate
_GRACE, _LEAST_GRACE = 0.1, 0.3  # of the time spent, and in seconds: long work is worth a wait for its proof


class _OutOfTime(Exception):
    pass


class Deadline:
    """Does nothing for a stored cost, whose passes are short."""

    def __init__(self, instance: Instance, budget: Budget) -> None:
        self._instance, self._budget, self._end = instance, budget, math.inf
        self._latest: list[Bracket] = []

    def time_to_work(self) -> float | None:
        remaining, cost = self._budget.remaining(), self._instance.cost
        if remaining is None or not isinstance(cost, PointClouds):
            return remaining
        start = clock.now()
        tiles = itertools.islice(cost.tiles(scale=-1.0), _TIMED_TILES)
        rows = sum(int(tile.clamp_(min=LOWEST_EXPONENT).exp_().sum(1).count_nonzero()) for _, tile in tiles)
        one_pass = (clock.now() - start) * cost.shape[0] / max(rows, 1)
        if one_pass > _HOPELESS * (remaining + _LEAST_GRACE):
            self._end = 0.0  # The sketch will be all there is, and it takes time too.
        return max(remaining - _CLOSING_PASSES * one_pass, 0.0)

    def note(self, bracket: Bracket) -> None:
        if isinstance(self._instance.cost, PointClouds):
            self._latest = [bracket]

    def _watch(self) -> None:
        if self._end == math.inf and (why := self._budget.expired()):
            grace = _GRACE * self._budget.elapsed
            self._end = self._budget.elapsed + (max(grace, _LEAST_GRACE) if why is Status.INTERRUPTED else grace)
        if self._budget.elapsed > max(self._end, _LEAST_GRACE):
            raise _OutOfTime

    def keep(self, work: Callable[[Instance], Staged], beta: float | None, accuracy: float | None) -> Staged:
        """What `work` finds, unless it is cut short and a sketch does better."""
        instance, cost = self._instance, self._instance.cost
        if not isinstance(cost, PointClouds):
            return work(instance)
        status: Status
        try:
            with watched(cost, self._watch) as twin:
                found = work(dataclasses.replace(instance, cost=twin))
            if found.status not in (Status.TIME_LIMIT, Status.INTERRUPTED):
                return found
            brackets, status = [found.bracket], found.status
        except _OutOfTime:
            brackets, status = self._latest, self._budget.why_cut_short()
        if beta is None or not brackets:  # a sketch is no regularized plan
            brackets = [*brackets, sketch(instance, cost)]
        cheapest = min(brackets, key=lambda bracket: float(bracket.rounded.cost))
        highest = max(brackets, key=lambda bracket: float(bracket.bound))
        best = cheapest._replace(bound=highest.bound, potentials=highest.potentials)
        return Staged(best, status, accuracy or RELATIVE * float(best.rounded.cost))
