"""Keeps a time limit, and answers Ctrl-C, where a single pass over two point clouds takes long."""

import dataclasses
import itertools
from collections.abc import Callable

from ..runtime import clock
from ..runtime.budget import LEAST_GRACE, Budget
from ..runtime.deadline import Overdue
from ..runtime.status import Status
from .clouds import PointClouds, watched
from .costs import LOWEST_EXPONENT
from .instance import Instance
from .judge import Bracket
from .settings import SETTINGS
from .sketch import sketch
from .stages import Staged

# It takes this many passes to finish a step, round its plan and prove its bound.
_CLOSING_PASSES = 6
# The time of a pass is estimated from this many tiles.
_TIMED_TILES = 8
# No pass is begun if one would take this many times the time that is left. The margin is for the estimate's error.
_HOPELESS_RATIO = 3


class CloudDeadline:
    """It does nothing for a stored cost, whose passes are short."""

    def __init__(self, instance: Instance, budget: Budget) -> None:
        self._instance = instance
        self._budget = budget
        self._is_hopeless = False
        self._latest: list[Bracket] = []

    def time_for_steps(self) -> float | None:
        remaining = self._budget.remaining()
        cost = self._instance.cost
        if remaining is None or not isinstance(cost, PointClouds):
            return remaining
        one_pass = _seconds_for_a_pass(cost)
        # The sketch will then be all there is, and it takes time too.
        self._is_hopeless = one_pass > _HOPELESS_RATIO * (remaining + LEAST_GRACE)
        return max(remaining - _CLOSING_PASSES * one_pass, 0.0)

    def note(self, bracket: Bracket) -> None:
        if isinstance(self._instance.cost, PointClouds):
            self._latest = [bracket]

    def keep(self, work: Callable[[Instance], Staged], beta: float | None, accuracy: float | None) -> Staged:
        """What `work` finds, unless it is cut short and a sketch does better."""
        instance = self._instance
        cost = instance.cost
        if not isinstance(cost, PointClouds):
            return work(instance)
        status: Status
        try:
            with watched(cost, self._watch) as twin:
                found = work(dataclasses.replace(instance, cost=twin))
            if found.status not in (Status.TIME_LIMIT, Status.INTERRUPTED):
                return found
            brackets = [found.bracket]
            status = found.status
        except Overdue:
            brackets = self._latest
            status = self._budget.why_cut_short()
        # A sketch is no regularized plan, so with a β it serves only if there is nothing else.
        if beta is None or not brackets:
            brackets = [*brackets, sketch(instance, cost)]
        cheapest = min(brackets, key=lambda bracket: float(bracket.rounded.objective))
        highest = max(brackets, key=lambda bracket: float(bracket.bound))
        best = cheapest._replace(bound=highest.bound, potentials=highest.potentials)
        return Staged(best, status, accuracy or SETTINGS.relative_accuracy * float(best.rounded.objective))

    def _watch(self) -> None:
        if self._is_hopeless or not self._budget.has_time_for(0.0):
            raise Overdue


def _seconds_for_a_pass(cost: PointClouds) -> float:
    start = clock.now()
    tiles = itertools.islice(cost.tiles(scale=-1.0), _TIMED_TILES)
    # Counting the rows from their sums makes a device finish the work before the clock is read.
    rows = sum(int(tile.clamp_(min=LOWEST_EXPONENT).exp_().sum(1).count_nonzero()) for _, tile in tiles)
    return (clock.now() - start) * cost.shape[0] / max(rows, 1)
