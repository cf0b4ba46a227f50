"""Reaches an accuracy that is small beside the costs' range or offset, or that depends on the cost itself.

Rough stages show the size of the optimum. Offsets are taken out first, and entries far above that size are forbidden.
Every stage's bound is proved on the cost as it was given.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels import Pattern
from ..runtime.budget import Budget
from ..runtime.status import Status
from .costs import LOG_ZERO, StoredCost
from .instance import Instance
from .judge import Bracket
from .sparse import SparseCost

RELATIVE = 1e-3  # the default accuracy, of the plan's cost above the lowest entry
_FLOOR = 1e-9  # of the range of the entries in use, for an optimum at the lowest entry
_ROUNDING = 1e-13  # of the cost
_FINEST = 1e-8  # of the largest entry: an accuracy that one run reaches without help
_OFFSET = 100  # times the typical entry that is left without it
_HUGE, _WIDENING = 1e4, 1e3  # times the cost found, and again whenever such entries prove necessary
_HIGHEST_FALL = 100  # of the cost from one stage to the next that the aim allows for
_SAFETY = 0.9

Run = Callable[[Instance, float], tuple[Bracket, Status]]


class Staged(NamedTuple):
    bracket: Bracket
    status: Status
    accuracy: float  # that was sought


def is_too_fine(largest_entry: float, mass: Tensor, accuracy: float) -> bool:
    return accuracy < _FINEST * largest_entry * float(mass.max())


def in_stages(given: Instance, accuracy: float | None, run: Run, budget: Budget) -> Staged:
    if accuracy is not None and not is_too_fine(max(map(abs, given.cost.extent)), given.mass, accuracy):
        return Staged(*run(given, accuracy), accuracy)
    stages, best = _Stages(given, accuracy), None
    while True:
        found, status = run(stages.work, stages.aim)
        bracket = stages.lifted(found)
        best = bracket if best is None or _gap(bracket) <= _gap(best) else best
        if end := stages.plan(best, _gap(bracket), status, budget):
            return Staged(best, end, float(stages.wanted(best).min()))


class _Stages:
    """`whole` is the given instance without its offsets, and `work` the next stage's, with some entries forbidden."""

    def __init__(self, given: Instance, accuracy: float | None) -> None:
        self._given, self._accuracy, self._mass, self._huge = given, accuracy, float(given.mass.max()), _HUGE
        self._whole, rows, self._columns, lowest = _without_offsets(given)
        self._base = given.mass * (torch.linalg.vecdot(given.mu, rows) + torch.linalg.vecdot(given.nu, self._columns))
        self._zero = self._base + given.mass * lowest  # from which the cost is measured
        self.work, self.aim = self._whole, max(RELATIVE * self._whole.span * self._mass, accuracy or 0)

    def lifted(self, found: Bracket) -> Bracket:
        if self.work is self._given:
            return found
        given = self._given
        psi = (found.potentials[1] + self._columns).masked_fill(given.nu == 0, LOG_ZERO)
        bound, phi, psi = given.lower_bound(psi, found.theta, 1.0)
        rounded = found.rounded._replace(cost=found.rounded.cost + self._base)
        return found._replace(
            rounded=rounded, bound=(bound * given.mass).where(found.bound < math.inf, math.inf), potentials=(phi, psi)
        )

    @property
    def _floor(self) -> float:
        return max(_FLOOR * self.work.span * self._mass, _ROUNDING * float(self._zero.abs().max()))

    def wanted(self, best: Bracket) -> Tensor:
        size = best.rounded.cost - self._zero
        return size.new_tensor(self._accuracy) if self._accuracy else (RELATIVE * size).clamp(min=self._floor)

    def plan(self, best: Bracket, last_gap: float, status: Status, budget: Budget) -> Status | None:
        """Set up the next stage, or say why there is none."""
        size, wanted, has_converged = (
            (best.rounded.cost - self._zero).clamp(min=0),
            self.wanted(best),
            status is Status.CONVERGED,
        )
        if status is Status.INFEASIBLE:
            return status
        narrower = self._narrower(float(size.max()) / self._mass)
        is_met = has_converged and bool(((best.rounded.cost - best.bound).abs() <= wanted).all())
        if is_met and (self._accuracy or narrower is None):  # a narrower range would lower the floor
            return status
        if (spent := budget.exhausted()) or not (has_converged or narrower or self.work is not self._whole):
            return spent or status
        if self.work is not self._whole and not (
            has_converged and last_gap <= 2 * self.aim
        ):  # a forbidden entry counts
            wider = _without_entries_above(self._whole, self.work.span * _WIDENING)
            self.work, self._huge = (
                wider if wider and wider.span > self.work.span else self._whole,
                self._huge * _WIDENING,
            )
            return None
        if (
            narrower is None and self.aim <= _SAFETY * float(wanted.min()) / 2
        ):  # the given cost's rounding hides the rest
            return Status.STALLED
        self.work, likely = narrower or self.work, torch.maximum(best.bound - self._zero, size / _HIGHEST_FALL)
        aim = max(RELATIVE * float(likely.min()), self._accuracy or self._floor)
        if self._accuracy and not is_too_fine(self.work.span, self._given.mass, self._accuracy):
            aim = self._accuracy
        self.aim = min(self.aim / 2, _SAFETY * aim)
        return None

    def _narrower(self, size: float) -> Instance | None:
        if self.work.span <= self._huge * _HIGHEST_FALL * size:
            return None
        found = _without_entries_above(self._whole, self._huge * size)
        return found if found and found.span < self.work.span else None


def _gap(bracket: Bracket) -> float:
    return float((bracket.rounded.cost - bracket.bound).abs().max())


def _without_offsets(given: Instance) -> tuple[Instance, Tensor, Tensor, Tensor]:
    """Less its rows' and columns' minima, if those are most of it; then those, and where to measure the cost from.

    Taking them out moves every plan's cost alike, and may leave an optimum of 0. So it counts from one entry below.
    """
    cost, zeros = given.cost, (torch.zeros_like(given.mu), torch.zeros_like(given.nu))
    if given.mass.ndim:
        return given, *zeros, cost.row_minima(zeros[1]).amin(-1)
    if isinstance(cost, StoredCost) and cost.values.numel():
        columns = cost.column_minima(rows := cost.row_minima(zeros[1]))
        reduced = cost.with_values((cost.values - cost.from_rows(rows)).sub_(cost.from_columns(columns)))
        positive, offset = reduced.values[reduced.values > 0], float(torch.cat([rows, columns]).abs().max())
        if len(positive) and offset > _OFFSET * float(positive.median()):
            step = positive.kthvalue(min(len(rows), len(positive)) // 2 + 1).values
            return dataclasses.replace(given, cost=reduced), rows, columns, -step
    return given, *zeros, given.mass.new_tensor(cost.extent[0])


def _without_entries_above(whole: Instance, excess: float) -> Instance | None:
    """Those that exceed the lowest by more than that, if the rest can still carry the marginals."""
    cost = whole.cost
    if not isinstance(cost, StoredCost) or whole.constraints is not None or whole.mass.ndim:
        return None
    is_dense = not isinstance(cost, SparseCost)
    while excess < whole.span:
        is_allowed = cost.values <= cost.extent[0] + excess
        rows, columns = cost.pattern.index[:, is_allowed] if isinstance(cost, SparseCost) else is_allowed.nonzero().T
        fewer = SparseCost(Pattern(rows, columns, cost.shape), cost.values[is_allowed])
        if not (found := dataclasses.replace(whole, cost=fewer, was_dense=whole.was_dense or is_dense)).is_blocked:
            return found
        excess = float(cost.values[~is_allowed].min() - cost.extent[0]) * _WIDENING
    return None
