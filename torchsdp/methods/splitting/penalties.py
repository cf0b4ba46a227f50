"""The penalty of each row, and how it follows the steps.

A step goes furthest if the penalty R makes the slack s and the multipliers y move alike, with ‖Δy‖ = R ‖Δs‖. That rule
is the primal weight of PDLP (Applegate et al., 2021). Here each cone has a weight of its own, and all linear
inequalities share one. Among those, an active row gets more, which brings it nearer to an equality, and an idle one
less.
"""

import math

import numpy as np
import torch
from torch import Tensor

from .cones import NonnegativeProjector, ZeroProjector
from .matrices import squared_entries
from .problem import SplitPoint, SplitProblem
from .settings import SETTINGS

Array = np.ndarray

# Equilibration ends once no column's weight changes by more than this logarithm.
_SETTLED = 0.1


class Penalties:
    """A *group* is a cone, or all the linear inequalities. `values` has the penalty of each row."""

    def __init__(self, problem: SplitProblem, start: SplitPoint) -> None:
        device = problem.device
        row_weights, column_weights = _equilibration(problem)
        self._row_weights = torch.from_numpy(row_weights).to(device)
        self._inequalities = slice(0, 0)
        self._groups: list[tuple[slice, int]] = []
        for cone, rows in problem.parts():
            if isinstance(cone, NonnegativeProjector):
                self._inequalities = rows
                self._groups.append((rows, 1))
            elif not isinstance(cone, ZeroProjector):
                self._groups.append((rows, cone.count))
        self._counts = [count for _, count in self._groups]
        self._activities = torch.ones_like(self._row_weights[self._inequalities])

        self._first = _first_penalty(problem, row_weights, column_weights)
        self._overall = self._first
        self._lean = 1.0
        self._by_group = self._row_weights.new_full((sum(self._counts),), self._first)
        self._limits = torch.from_numpy(problem.b[self._inequalities]).to(device)
        self._last = start.s.clone(), start.y.clone()
        if start.y.any() and (suggested := self._by_size(start)) is not None:
            self._by_group.fill_(suggested[0])
            self._overall = suggested[0]
        self.values = self._spread()

    def lean(self, primal_error: float, other_error: float) -> None:
        """A judge has found the residual and the gap this many times too large. A lower penalty favours the gap."""
        is_lopsided = primal_error < min(1.0, other_error / SETTINGS.lopsided_errors)
        self._lean = self._lean * SETTINGS.lean_factor if is_lopsided else min(self._lean / SETTINGS.lean_factor, 1.0)

    def revise(self, point: SplitPoint, min_change: float) -> bool:
        """Returns whether the values have changed, which they do only if some would by that factor."""
        last_s, last_y = self._last
        suggested = self._suggested(last_s.sub_(point.s), last_y.sub_(point.y))
        del last_s, last_y
        self._last = point.s, point.y
        if suggested is None:
            return False
        overall, by_group = suggested
        by_size = self._by_size(point) or suggested
        pull = self._lean * (by_size[0] / overall) ** SETTINGS.size_weight
        overall *= pull
        by_group = by_group * pull
        # The geometric mean with the old value damps the rule, which would otherwise swing.
        changes = (by_group / self._by_group).sqrt_().clamp_(1 / SETTINGS.max_change, SETTINGS.max_change)
        is_active = point.y[self._inequalities] > 0
        targets = torch.where(is_active, SETTINGS.activity_factor, 1 / SETTINGS.activity_factor)
        activity_changes = (targets / self._activities).sqrt_()
        if not float(torch.cat([changes, activity_changes]).log_().abs_().max()) > math.log(min_change):
            return False
        self._overall = math.sqrt(self._overall * overall)
        self._by_group *= changes
        self._activities *= activity_changes
        self.values = self._spread()
        return True

    def _by_size(self, point: SplitPoint) -> tuple[float, Tensor] | None:
        """An inequality's slack counts without its limit, which may be idle and huge."""
        slack = point.s.clone()
        slack[self._inequalities] -= self._limits
        return self._suggested(slack, point.y)

    def _suggested(self, slack: Tensor, dual: Tensor) -> tuple[float, Tensor] | None:
        """‖y‖/‖s‖ for all the groups together, and for each. None if either has not moved."""
        if not self._groups:
            return None
        slack_squares = self._group_sums(slack.square().mul_(self._row_weights))
        dual_squares = self._group_sums(dual.square().div_(self._row_weights))
        overall = math.sqrt(float(dual_squares.sum() / slack_squares.sum()))
        if math.isnan(overall):
            return None
        # If only one of the two has moved, the penalty changes by as much as it may.
        overall = min(max(overall, self._overall / SETTINGS.max_change**2), self._overall * SETTINGS.max_change**2)
        overall = min(max(overall, self._first / SETTINGS.max_drift), self._first * SETTINGS.max_drift)
        by_group = (dual_squares / slack_squares).sqrt_().nan_to_num_(overall)
        return overall, by_group.clamp_(overall / SETTINGS.cone_spread, overall * SETTINGS.cone_spread)

    def _group_sums(self, values: Tensor) -> Tensor:
        return torch.cat([values[rows].view(count, -1).sum(1) for rows, count in self._groups])

    def _spread(self) -> Tensor:
        values = torch.full_like(self._row_weights, SETTINGS.equality_factor * self._overall)
        for (rows, count), own in zip(self._groups, self._by_group.split(self._counts), strict=True):
            values[rows].view(count, -1).copy_(own[:, None])
        values[self._inequalities] *= self._activities
        return values.mul_(self._row_weights)


def _equilibration(problem: SplitProblem) -> tuple[Array, Array]:
    """Squared scales that give each row a norm of 1, and each column a largest entry of 1 (Ruiz, 2001).

    The rows of a cone share one scale. The columns' scales serve only to compare rows, since the steps solve for x
    exactly.
    """
    A = problem.A
    squares = squared_entries(A)
    lengths = np.diff(A.indptr)
    column_weights = np.ones(A.shape[1])
    for _ in range(SETTINGS.equilibration_passes):
        norms = squares @ column_weights
        for cone, rows in problem.parts():
            if cone.length > 1:
                own = norms[rows].reshape(cone.count, cone.length)
                used_rows = np.count_nonzero(lengths[rows].reshape(own.shape), axis=1, keepdims=True)
                own[:] = own.sum(1, keepdims=True) / used_rows.clip(min=1)
        row_weights = 1 / np.where(norms > 0, norms, 1)
        largest = np.zeros(A.shape[1])
        np.maximum.at(largest, A.indices, squares.data * np.repeat(row_weights, lengths))
        changes = np.where(largest > 0, largest * column_weights, 1) ** -0.5
        if np.abs(np.log(changes)).max() < _SETTLED:
            break
        column_weights *= changes
    return row_weights, column_weights


def _first_penalty(problem: SplitProblem, row_weights: Array, column_weights: Array) -> float:
    """y is about as large as c, and s as b. An inequality that x = 0 meets may be idle, and says nothing of s."""
    squares = row_weights * np.square(problem.b)
    demands = squares.copy()
    for cone, rows in problem.parts():
        if isinstance(cone, NonnegativeProjector):
            demands[rows] *= problem.b[rows] < 0
    slack_size = math.sqrt(demands.sum() or (np.median(squares[squares > 0]) if squares.any() else 1.0))
    dual_size = math.sqrt((column_weights * np.square(problem.c)).sum())
    return max(dual_size / slack_size, float((column_weights * problem.P.diagonal()).max())) or 1.0
