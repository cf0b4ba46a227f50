"""The augmented Lagrangian as a function of the factor V, and its exact line search.

With inequalities it takes the form of Rockafellar (1973). For the multipliers ŷ = min(y − σ(A(X) − b), ceiling), where
the ceiling is 0 for an inequality and ∞ for an equality, it is C•X + Σ ŷ_i²/(2σ_i) up to a constant. Its gradient is
2 (C − ŷ·A) V. Along a line it is a quartic polynomial, or a piecewise one if inequalities change sides.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels.factor import empty_like
from ...optim.quartic import first_minimum
from .form import ScaledProgram
from .settings import SETTINGS


def dot(left: Tensor, right: Tensor) -> float:
    return float(torch.dot(left.view(-1), right.view(-1)))


def squared_row_lengths(block: Tensor) -> Tensor:
    return torch.linalg.vector_norm(block, dim=1).square_()


def squared_gradient(gradient: Tensor, sizes: Tensor) -> float:
    """Its squared length, with each row measured against its size."""
    return float(squared_row_lengths(gradient).div_(sizes).sum())


class RoundLimits(NamedTuple):
    """A round ends once the squared gradient is below `squared_balance` times the multipliers' squared change."""

    min_steps: int
    max_steps: int
    squared_balance: float
    max_magnitude: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Position:
    """A factor V, and what the augmented Lagrangian gives there."""

    block: Tensor
    images: Tensor | None  # These are uᵀV for the rank-one terms.
    values: Tensor  # This is A(X) for the penalized constraints.
    unclamped_dual: Tensor  # This is y − σ(A(X) − b).
    dual: Tensor  # This is ŷ.
    slack: Tensor  # These are the values of C − ŷ·A.
    gradient: Tensor  # This is half of it, made tangent to the kept constraints.
    kept_dual: Tensor
    objective: float
    value: float
    magnitude: float  # This is the size of the value's terms, which sets its rounding error.


class _Line(NamedTuple):
    """Along V + t·sign·D, A(X) gains sign·linear·t + square·t²."""

    sign: float
    linear: Tensor
    square: Tensor
    slope: float  # This is the value's derivative at t = 0.
    curvature: float  # This is the coefficient of t² from the cost and the kept constraints.
    longest: float


class AugmentedLagrangian:
    """At the multipliers `dual` and the `penalties`.

    Attributes:
        cost: its values, less `shifts` on the diagonal.
        reading_costs: what each reading of X adds to that cost.
        weight: about the size of what cancels in the value.
    """

    def __init__(self, form: ScaledProgram, dual: Tensor, weight: float) -> None:
        self.form = form
        self.dual = dual
        self.penalties = torch.ones_like(dual)
        self.weight = weight
        self.shifts: Tensor | None = None
        self.cost = form.cost
        self.reading_costs = form.reading_costs(form.cost)

    @property
    def noise(self) -> float:
        """The value's rounding error, as a share of its terms."""
        return SETTINGS.value_noise * torch.finfo(self.form.dtype).eps

    def lower_cost(self, shifts: Tensor) -> None:
        form = self.form
        self.shifts = shifts
        self.cost = form.cost.index_add(0, form.diagonal_slots, shifts, alpha=-1)
        self.reading_costs = form.reading_costs(self.cost)

    def at(self, block: Tensor, values: Tensor | None = None) -> Position:
        """`values` are A(X), if they are known."""
        form = self.form
        images = form.images(block)
        if values is None:
            values = form.constraint_values(block, images)
        unclamped_dual = torch.addcmul(self.dual, self.penalties, form.b - values)
        dual = torch.minimum(unclamped_dual, form.ceiling) if form.has_inequalities else unclamped_dual
        slack = form.slack(self.cost, dual)
        gradient = form.times(slack, block, images)

        # The cost is read off the gradient, as C•X = S•X + ŷ·A(X).
        slack_part = dot(block, gradient)
        constraint_part = dot(dual, values)
        penalty = dot(dual, dual / self.penalties) / 2
        kept_dual = form.make_tangent(block, gradient)
        return Position(
            block=block,
            images=images,
            values=values,
            unclamped_dual=unclamped_dual,
            dual=dual,
            slack=slack,
            gradient=gradient,
            kept_dual=kept_dual,
            objective=slack_part + constraint_part,
            value=slack_part + constraint_part + penalty,
            magnitude=abs(slack_part) + abs(constraint_part) + penalty,
        )

    def line_search(self, here: Position, direction: Tensor, sign: float) -> tuple[Position | None, float]:
        """Along sign·direction, which is made tangent in place. It also gives the multiple that was taken."""
        form = self.form
        form.make_tangent(here.block, direction)
        line = self._line(here, direction, sign)
        length = 0.0 if line is None else self._best_length(here, line)
        if line is None or not length > 0:
            return None, 0.0
        highest_value = here.value + self.noise * (here.magnitude + self.weight)
        is_quartic_exact = form.kept is None and not form.has_inequalities
        for _ in range(SETTINGS.max_backtracks):
            block = torch.add(here.block, direction, alpha=sign * length, out=empty_like(direction))
            if form.kept is None:
                values = torch.add(here.values, line.linear, alpha=sign * length).add_(line.square, alpha=length**2)
                there = self.at(block, values)
            else:
                there = self.at(form.kept.retract(block))
            if there.value <= highest_value or (is_quartic_exact and math.isfinite(there.value)):
                return there, sign * length
            length *= SETTINGS.backtracking
        return None, 0.0

    def _line(self, here: Position, direction: Tensor, sign: float) -> _Line | None:
        form = self.form
        squared_direction = dot(direction, direction)
        if not squared_direction > 0:
            return None
        linear, square, readings = form.along(here.block, here.images, direction)
        curvature = dot(self.reading_costs, readings)
        if form.kept is not None:
            # Moving back onto the kept constraints will cost this much.
            kept_readings = readings.index_select(0, form.kept_readings).mul_(form.kept_repeats)
            curvature += dot(form.kept.values(here.kept_dual), kept_readings)
        squared_factor = max(dot(here.block, here.block), SETTINGS.min_squared_length)
        longest = SETTINGS.max_step_length * math.sqrt(squared_factor / squared_direction)
        return _Line(sign, linear, square, 2 * sign * dot(here.gradient, direction), curvature, longest)

    def _best_length(self, here: Position, line: _Line) -> float:
        form = self.form
        if not form.count:
            return first_minimum((line.slope, line.curvature, 0.0, 0.0), line.longest)
        if not form.has_inequalities:
            return _quartic_minimum(line, line.slope, here.dual, self.penalties)

        # The first pass takes the inequalities that are active here, and the second those active at its length.
        is_active = here.unclamped_dual < form.ceiling
        length = _quartic_minimum(line, line.slope, here.unclamped_dual * is_active, self.penalties * is_active)
        step = line.sign * length
        dual_ahead = here.unclamped_dual.addcmul(self.penalties, line.linear.add(line.square, alpha=step), value=-step)
        is_active = dual_ahead < form.ceiling
        dual = here.unclamped_dual * is_active
        slope = line.slope + line.sign * dot(here.dual - dual, line.linear)
        return _quartic_minimum(line, slope, dual, self.penalties * is_active) or length / 2


def _quartic_minimum(line: _Line, slope: float, dual: Tensor, penalties: Tensor) -> float:
    weighted = penalties * line.square
    quadratic = line.curvature - dot(dual, line.square) + dot(penalties * line.linear, line.linear) / 2
    cubic = line.sign * dot(weighted, line.linear)
    quartic = dot(weighted, line.square) / 2
    return first_minimum((slope, quadratic, cubic, quartic), line.longest)
