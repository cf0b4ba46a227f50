"""Minimizes the augmented Lagrangian over the factor: preconditioned L-BFGS, with the exact step along a quartic."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ...kernels.factor import empty_like
from ...optim.quartic import first_minimum
from .form import Form

_DEPTH = 2
_LONGEST = 1.0  # times the factor's own length: a step on the kept constraints turns it by 45° at most
_SHORTEST = 1.0  # the squared length that a factor near zero counts as
_NOISE = 64  # machine epsilons of the value's terms
_RETREAT, _MOST_RETREATS = 0.3, 8


def dot(left: Tensor, right: Tensor) -> float:
    return float(torch.dot(left.view(-1), right.view(-1)))


@dataclass(frozen=True, eq=False)
class Position:
    """A factor, and what the augmented Lagrangian gives there."""

    block: Tensor
    images: Tensor | None
    values: Tensor  # A(X), of the constraints that are not kept
    unclamped: Tensor  # y − σ(A(X) − b)
    dual: Tensor  # the same with the signs that inequalities ask for
    slack: Tensor  # the values of C − dual·A
    gradient: Tensor  # S V, which is half of it, with the kept constraints' multipliers in S
    kept_dual: Tensor
    kept_values: Tensor  # their part of S
    kept_weights: Tensor
    objective: float
    value: float
    size: float  # of the value's terms


@dataclass(eq=False)
class Descent:
    form: Form
    cost: Tensor  # values on the form's pattern
    prices: Tensor  # the same for its readings
    dual: Tensor
    penalties: Tensor
    weight: float  # about the size of what cancels in the value
    precondition: Callable[[Tensor], Tensor] = torch.clone  # it may change its argument
    shifts: Tensor | None = None  # what the cost lacks on the diagonal
    scale: float = 1.0  # of the preconditioner
    pairs: deque[tuple[Tensor, Tensor, float]] = field(default_factory=lambda: deque(maxlen=_DEPTH))

    @classmethod
    def of(cls, form: Form, dual: Tensor, weight: float) -> "Descent":
        return cls(form, form.base, form.prices(form.base), dual, torch.ones_like(dual), weight)

    def lower_cost(self, shifts: Tensor) -> None:
        self.cost, self.shifts = self.form.base.index_add(0, self.form.diagonal_slots, shifts, alpha=-1), shifts
        self.prices = self.form.prices(self.cost)

    def forget(self) -> None:
        self.pairs.clear()

    def at(self, block: Tensor, values: Tensor | None = None) -> Position:
        form, kept = self.form, self.form.kept
        images = form.images(block)
        values = form.constraint_values(block, images) if values is None else values
        unclamped = torch.addcmul(self.dual, self.penalties, form.b - values)
        dual = torch.minimum(unclamped, form.ceiling) if form.has_inequalities else unclamped
        slack = form.slack(self.cost, dual)
        gradient = form.times(slack, block, images)
        product, priced, penalty = dot(block, gradient), dot(dual, values), dot(dual, dual / self.penalties) / 2
        weights = kept_dual = kept_values = form.b[:0]
        if form.face is not None:
            form.face.project(gradient)
        if kept is not None:
            weights = kept.weights(block)
            kept_dual, kept_values = kept.project(block, weights, gradient)
        numbers = product + priced, product + priced + penalty, abs(product) + abs(priced) + penalty
        return Position(
            block, images, values, unclamped, dual, slack, gradient, kept_dual, kept_values, weights, *numbers
        )

    def _direction(self, here: Position) -> Tensor:
        """By the two-loop recursion, negated. Dividing the pairs by the scale saves a pass that would multiply."""
        vector, shares = here.gradient, []
        for step, change, overlap in reversed(self.pairs):
            shares.append(dot(step, vector) / overlap)
            vector = torch.add(
                vector, change, alpha=-shares[-1], out=empty_like(vector) if vector is here.gradient else vector
            )
        vector = self.precondition(vector if self.pairs else empty_like(vector).copy_(vector))
        for (step, change, overlap), share in zip(self.pairs, reversed(shares), strict=True):
            vector.add_(step, alpha=share / self.scale - dot(change, vector) / overlap)
        return vector

    def step(self, here: Position) -> Position | None:
        """The next position, unless no progress is possible."""
        direction = self._direction(here)
        there, length = self.move(here, direction, -1.0)
        if there is None:
            had_pairs = bool(self.pairs)
            self.forget()
            return self.step(here) if had_pairs else None
        change = torch.sub(there.gradient, here.gradient, out=empty_like(direction))
        if (overlap := length * dot(direction, change)) > 0:
            self.scale = math.sqrt(self.scale * -length) if self.pairs else -length
            self.pairs.append((direction.mul_(length), change, overlap))
        return there

    def move(self, here: Position, direction: Tensor, sign: float) -> tuple[Position | None, float]:
        """Along sign · direction, which is made tangent in place. Also gives the multiple that was taken."""
        form, kept = self.form, self.form.kept
        if form.face is not None:
            form.face.project(direction)
        if kept is not None:
            kept.project(here.block, here.kept_weights, direction)
        linear, square, readings = form.along(here.block, here.images, direction)
        slope, curvature = 2 * sign * dot(here.gradient, direction), dot(self.prices, readings)
        if kept is not None:  # what moving back onto the constraints will cost
            curvature += dot(here.kept_values, readings.index_select(0, form.kept_readings).mul_(form.kept_repeats))
        if not (reach := dot(direction, direction)) > 0:
            return None, 0.0
        longest = _LONGEST * math.sqrt(max(dot(here.block, here.block), _SHORTEST) / reach)
        length = self._length(here, sign, linear, square, slope, curvature, longest)
        is_exact = kept is None and not form.has_inequalities
        for _ in range(_MOST_RETREATS if length > 0 else 0):
            block = torch.add(here.block, direction, alpha=sign * length, out=empty_like(direction))
            if kept is None:
                there = self.at(
                    block, torch.add(here.values, linear, alpha=sign * length).add_(square, alpha=length**2)
                )
            else:
                there = self.at(kept.retract(block))
            noise = _NOISE * torch.finfo(form.dtype).eps * (here.size + self.weight)
            if there.value <= here.value + noise or (is_exact and math.isfinite(there.value)):
                return there, sign * length
            length *= _RETREAT
        return None, 0.0

    def _length(
        self,
        here: Position,
        sign: float,
        linear: Tensor,
        square: Tensor,
        slope: float,
        curvature: float,
        longest: float,
    ) -> float:
        """Inequalities make the quartic piecewise. Each pass takes those that are active at the last one's length."""
        if not len(linear):
            return first_minimum((slope, curvature, 0.0, 0.0), longest)
        form, penalties, dual, length, start = self.form, self.penalties, here.dual, 0.0, slope
        for turn in range(2 if form.has_inequalities else 1):
            if form.has_inequalities:
                ahead = here.unclamped
                if turn:
                    ahead = ahead.addcmul(self.penalties, linear.add(square, alpha=sign * length), value=-sign * length)
                is_active = ahead < form.ceiling
                penalties, dual = self.penalties * is_active, here.unclamped * is_active
                start = slope + sign * dot(here.dual - dual, linear) if turn else slope
            weighted = penalties * square
            quadratic = curvature - dot(dual, square) + dot(penalties * linear, linear) / 2
            found = first_minimum((start, quadratic, sign * dot(weighted, linear), dot(weighted, square) / 2), longest)
            length = found or length / 2
        return length
