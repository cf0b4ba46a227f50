"""Tells when a path has stalled. No one number falls at every step, and on a ray the objectives run off instead."""

import math
from dataclasses import dataclass, field

from ...certify.verdict import Goal
from .path import Iterate

_EARLY_PATIENCE, _LATE_PATIENCE, _LATE = 12, 4, 1e-3  # steps without a gain, before and after the error is this small
_MOST_STEPS = 200  # three times the most that any path was seen to need
_GAIN, _GROWTH = 0.8, 2.0  # what counts as one: of an error, and of an objective that runs off
_IRRELEVANT = 0.01  # of the tolerance; an error below it may fall further, to no purpose
_OVERFLOWING = 1e60


@dataclass(eq=False)
class Progress:
    _records: list[float] = field(default_factory=lambda: [math.inf] * 3)
    _farthest: float = 0.0
    _least_verdict: float = math.inf
    _strictness: float = 1.0  # of the judge's measure against the method's
    _latest: float = math.inf
    _is_late: bool = False
    _steps: int = 0
    _idle: int = 0

    def note(self, point: Iterate, shortfall: float, errors: tuple[float, float, float], goal: Goal) -> None:
        """`errors` are relative: the primal and dual infeasibility, and the complementarity."""
        self._steps, self._idle, self._latest = self._steps + 1, self._idle + 1, shortfall
        self._is_late = self._is_late or shortfall * goal.gap < _LATE
        least = _IRRELEVANT * self._strictness * min(goal.gap, goal.feasibility)
        absolute = (
            point.primal_error,
            point.dual_error,
            point.complementarity,
        )  # the objective's own size changes on the way
        for kind, (error, size) in enumerate(zip(errors, absolute, strict=True)):
            if size < _GAIN * self._records[kind] and error > least:
                self._records[kind], self._idle = size, 0
        reach = max(point.dual_objective, -point.objective)
        if self._farthest * _GROWTH < reach < _OVERFLOWING:
            self._farthest, self._idle = reach, 0

    def note_verdict(self, shortfall: float) -> None:
        if 1 < shortfall < math.inf:
            self._strictness = min(self._strictness, self._latest / shortfall)
        if shortfall < _GAIN * self._least_verdict:
            self._least_verdict, self._idle = shortfall, 0

    @property
    def has_stalled(self) -> bool:
        return self._idle >= (_LATE_PATIENCE if self._is_late else _EARLY_PATIENCE) or self._steps >= _MOST_STEPS
