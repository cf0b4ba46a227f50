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
from .settings import SETTINGS
from .sparse import SparseCost

# It solves an instance to an accuracy.
Runner = Callable[[Instance, float], tuple[Bracket, Status]]


class Staged(NamedTuple):
    bracket: Bracket
    status: Status
    accuracy: float  # This is what was sought.


class _Offsets(NamedTuple):
    """Taking `rows` and `columns` off the cost leaves `instance`. Its optimum is measured from the entry `origin`."""

    instance: Instance
    rows: Tensor
    columns: Tensor
    origin: Tensor


def is_too_fine(largest_entry: float, mass: Tensor, accuracy: float) -> bool:
    """Whether a single run would not reach that accuracy."""
    return accuracy < SETTINGS.single_run_accuracy * largest_entry * float(mass.max())


def in_stages(given: Instance, accuracy: float | None, run: Runner, budget: Budget) -> Staged:
    if accuracy is not None and not is_too_fine(max(map(abs, given.cost.extent)), given.mass, accuracy):
        return Staged(*run(given, accuracy), accuracy)
    plan = _StagePlan(given, accuracy)
    best = None
    while True:
        found, status = run(plan.instance, plan.aim)
        bracket = plan.on_given_cost(found)
        if best is None or _gap(bracket) <= _gap(best):
            best = bracket
        if end := plan.next_stage(best, _gap(bracket), status, budget):
            return Staged(best, end, float(plan.wanted(best).min()))


class _StagePlan:
    """The next stage solves `instance` to the accuracy `aim`."""

    def __init__(self, given: Instance, accuracy: float | None) -> None:
        offsets = _offsets(given)
        self._given = given
        self._accuracy = accuracy
        self._mass = float(given.mass.max())
        self._huge_entry = SETTINGS.huge_entry
        # This one has lost only its offsets, and forbids nothing.
        self._whole = offsets.instance
        self._column_offsets = offsets.columns
        mean_offset = torch.linalg.vecdot(given.mu, offsets.rows) + torch.linalg.vecdot(given.nu, offsets.columns)
        self._offset_cost = given.mass * mean_offset
        self._origin = self._offset_cost + given.mass * offsets.origin
        self._stray_cost = SETTINGS.stray_mass * self._mass * _lowest_step(self._whole)
        self.instance = self._whole
        self.aim = max(SETTINGS.relative_accuracy * self._whole.span * self._mass, accuracy or 0)

    def on_given_cost(self, found: Bracket) -> Bracket:
        given = self._given
        if self.instance is given:
            return found
        psi = (found.potentials[1] + self._column_offsets).masked_fill(given.nu == 0, LOG_ZERO)
        bound, phi, psi = given.proof(psi, found.theta)
        # An infinite bound stands for a proof of infeasibility, and stays.
        bound = bound.where(found.bound < math.inf, math.inf)
        rounded = found.rounded._replace(cost=found.rounded.cost + self._offset_cost)
        return found._replace(rounded=rounded, bound=bound, potentials=(phi, psi))

    def wanted(self, best: Bracket) -> Tensor:
        """The accuracy for each member of a batch."""
        size = best.rounded.cost - self._origin
        if self._accuracy:
            return size.new_tensor(self._accuracy)
        return (SETTINGS.relative_accuracy * size).clamp(min=self._floor)

    def next_stage(self, best: Bracket, last_gap: float, status: Status, budget: Budget) -> Status | None:
        """Set it up, or say why there is none."""
        if status is Status.INFEASIBLE:
            return status
        has_converged = status is Status.CONVERGED
        forbids_entries = self.instance is not self._whole
        size = (best.rounded.cost - self._origin).clamp(min=0)
        wanted = self.wanted(best)
        narrower = self._narrower(float(size.max()) / self._mass)

        is_met = has_converged and bool(((best.rounded.cost - best.bound).abs() <= wanted).all())
        # The default accuracy has a floor, which a narrower range would lower.
        if is_met and (self._accuracy or narrower is None):
            return status
        if spent := budget.exhausted():
            return spent
        if not (has_converged or narrower or forbids_entries):
            return status

        holds_on_given_cost = has_converged and last_gap <= 2 * self.aim
        if forbids_entries and not holds_on_given_cost:
            self._widen()
            return None
        if narrower is None and self.aim <= SETTINGS.aim_share * float(wanted.min()) / 2:
            # The stage was accurate enough, so the given cost's rounding hides the rest.
            return Status.STALLED
        self.instance = narrower or self.instance
        self._sharpen_aim(torch.maximum(best.bound - self._origin, size / SETTINGS.max_cost_fall))
        return None

    @property
    def _floor(self) -> float:
        of_range = SETTINGS.accuracy_floor * self.instance.span * self._mass
        return max(of_range, self._stray_cost, SETTINGS.rounding_floor * float(self._origin.abs().max()))

    def _sharpen_aim(self, likely_size: Tensor) -> None:
        accuracy = self._accuracy
        if accuracy and not is_too_fine(self.instance.span, self._given.mass, accuracy):
            aim = accuracy
        else:
            aim = max(SETTINGS.relative_accuracy * float(likely_size.min()), accuracy or self._floor)
        self.aim = min(self.aim / 2, SETTINGS.aim_share * aim)

    def _narrower(self, size: float) -> Instance | None:
        """An instance without the entries that are huge beside an optimum of this size, if that gains much."""
        if self.instance.span <= self._huge_entry * SETTINGS.max_cost_fall * size:
            return None
        found = _without_entries_above(self._whole, self._huge_entry * size)
        return found if found and found.span < self.instance.span else None

    def _widen(self) -> None:
        """Allow more entries, since some forbidden one has proved necessary."""
        wider = _without_entries_above(self._whole, self.instance.span * SETTINGS.widening)
        self.instance = wider if wider and wider.span > self.instance.span else self._whole
        self._huge_entry *= SETTINGS.widening


def _lowest_step(instance: Instance) -> float:
    """From the lowest entry to the next higher one, or 0 where that is not known."""
    cost = instance.cost
    lowest, highest = cost.extent
    if not isinstance(cost, StoredCost) or instance.mass.ndim or lowest == highest:
        return 0.0
    return float(cost.values.masked_fill(cost.values == lowest, highest).min()) - lowest


def _gap(bracket: Bracket) -> float:
    return float((bracket.rounded.cost - bracket.bound).abs().max())


def _offsets(given: Instance) -> _Offsets:
    """The rows' and columns' minima are taken out if they are most of the cost. That moves every plan's cost alike."""
    cost = given.cost
    no_rows = torch.zeros_like(given.mu)
    no_columns = torch.zeros_like(given.nu)
    if given.mass.ndim:
        return _Offsets(given, no_rows, no_columns, cost.row_minima(no_columns).amin(-1))
    if isinstance(cost, StoredCost) and cost.values.numel():
        rows = cost.row_minima(no_columns)
        columns = cost.column_minima(rows)
        rest = cost.with_values((cost.values - cost.from_rows(rows)).sub_(cost.from_columns(columns)))
        positive = rest.values[rest.values > 0]
        largest_offset = float(torch.cat([rows, columns]).abs().max())
        if len(positive) and largest_offset > SETTINGS.offset_ratio * float(positive.median()):
            # The optimum may now be 0, so it is measured from one small entry below.
            small_entry = positive.kthvalue(min(len(rows), len(positive)) // 2 + 1).values
            return _Offsets(dataclasses.replace(given, cost=rest), rows, columns, -small_entry)
    return _Offsets(given, no_rows, no_columns, given.mass.new_tensor(cost.extent[0]))


def _without_entries_above(whole: Instance, excess: float) -> Instance | None:
    """Without those that exceed the lowest by more than that, or by as much more as the marginals need."""
    cost = whole.cost
    if not isinstance(cost, StoredCost) or whole.constraints is not None or whole.mass.ndim:
        return None
    lowest, _ = cost.extent
    was_dense = whole.was_dense or not isinstance(cost, SparseCost)
    while excess < whole.span:
        is_allowed = cost.values <= lowest + excess
        rows, columns = cost.pattern.index[:, is_allowed] if isinstance(cost, SparseCost) else is_allowed.nonzero().T
        fewer = SparseCost(Pattern(rows, columns, cost.shape), cost.values[is_allowed])
        found = dataclasses.replace(whole, cost=fewer, was_dense=was_dense)
        if not found.is_blocked:
            return found
        excess = float(cost.values[~is_allowed].min() - lowest) * SETTINGS.widening
    return None
