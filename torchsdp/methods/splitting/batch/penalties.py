"""Each item's penalties, by the rules of the single problem's `penalties`. The cones of a group share one weight."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..cones import NonnegativeProjector, ZeroProjector
from ..settings import SETTINGS
from .equilibration import equilibration
from .problem import Batch, dots
from .settings import SETTINGS as BATCH


class Penalties(NamedTuple):
    """A row's penalty is its `row_weights` times its `levels`. `first` is each item's starting level, as a column."""

    row_weights: Tensor
    column_weights: Tensor
    first: Tensor
    levels: Tensor
    activities: Tensor  # They multiply the inequalities' levels.

    @classmethod
    def of(cls, batch: Batch) -> "Penalties":
        row_weights, column_weights = equilibration(batch)
        # y is about as large as c, and s as b. An inequality that x = 0 meets may be idle, and says nothing of s.
        squares = row_weights * batch.b.square()
        demands = squares.clone()
        rows = batch.rows_of(NonnegativeProjector)
        demands[:, rows] *= batch.b[:, rows] < 0
        limits = torch.nn.functional.pad(squares.where(squares > 0, torch.inf), (0, 1), value=torch.inf)
        nearest_limit = limits.amin(1, keepdim=True).nan_to_num(posinf=1.0)
        demand = demands.sum(1, keepdim=True)
        first = (dots(column_weights, batch.c.square()) / demand.where(demand > 0, nearest_limit)).sqrt()
        if batch.P is not None:
            first = torch.maximum(first, (column_weights * batch.P.diagonal()).amax(1, keepdim=True))
        first = first.where(first > 0, 1)
        levels = first.expand_as(batch.b).clone()
        levels[:, batch.rows_of(ZeroProjector)] *= SETTINGS.equality_factor
        return cls(row_weights, column_weights, first, levels, torch.ones_like(levels))

    @property
    def values(self) -> Tensor:
        return self.row_weights * self.levels * self.activities

    def revised(
        self, batch: Batch, s: Tensor, y: Tensor, s_change: Tensor, y_change: Tensor
    ) -> tuple["Penalties", Tensor]:
        """And which items' have changed. They do only where some would by enough to pay for a factorization."""
        equalities = batch.rows_of(ZeroProjector)
        inequalities = batch.rows_of(NonnegativeProjector)
        squares = torch.stack([s_change, s, y_change, y]).square_()
        squares[:2] *= self.row_weights
        squares[2:] /= self.row_weights
        squares[:, :, equalities] = 0
        slack_moves, slack_sizes, dual_moves, dual_sizes = squares.sum(2, keepdim=True)
        overall = (
            (dual_moves / slack_moves).sqrt().clamp(self.first / SETTINGS.max_drift, self.first * SETTINGS.max_drift)
        )
        by_size = (
            (dual_sizes / slack_sizes).sqrt().clamp(self.first / SETTINGS.max_drift, self.first * SETTINGS.max_drift)
        )
        pull = (by_size / overall).pow(SETTINGS.size_weight).nan_to_num(1.0)

        wanted = torch.empty_like(self.levels)
        for group in batch.groups:
            own = squares[::2, :, group.rows].sum(2, keepdim=True)
            ratio = ((own[1] / own[0]).sqrt() / overall).nan_to_num(1.0)
            wanted[:, group.rows] = pull * overall * ratio.clamp(1 / SETTINGS.cone_spread, SETTINGS.cone_spread)
        wanted[:, equalities] = SETTINGS.equality_factor * pull * overall
        # The geometric mean with the old value damps the rule, which would otherwise swing.
        changes = (wanted / self.levels).sqrt_().nan_to_num_(1.0).clamp_(1 / BATCH.max_change, BATCH.max_change)
        activities = self.activities.clone()
        targets = torch.where(y[:, inequalities] > 0, SETTINGS.activity_factor, 1 / SETTINGS.activity_factor)
        activities[:, inequalities] = (activities[:, inequalities] * targets).sqrt()

        largest = torch.maximum(changes.log().abs(), (activities / self.activities).log().abs())
        is_changed = (largest.exp() > SETTINGS.min_change).any(1, keepdim=True)
        levels = self.levels.where(~is_changed, self.levels * changes)
        return self._replace(levels=levels, activities=self.activities.where(~is_changed, activities)), is_changed
