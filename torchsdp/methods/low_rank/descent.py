"""Minimizes the augmented Lagrangian over the factor: preconditioned L-BFGS, with the exact step along a quartic."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from ... import kernels
from ...kernels.factor import empty_like
from ...optim.quartic import first_minimum
from .form import Form
from .fused import Fused
from .precondition import Diagonal, Preconditioner

_DEPTH = 2
_MOST_FUSED_WORK = 2e6  # of a step; beyond, the threads of the two products gain more than the calls cost
LONGEST = 1.0  # times the factor's own length: a step on the kept constraints turns it by 45° at most
SHORTEST = 1.0  # the squared length that a factor near zero counts as
_NOISE = 64  # machine epsilons of the value's terms
RETREAT, MOST_RETREATS = 0.3, 8


def dot(left: Tensor, right: Tensor) -> float:
    return float(torch.dot(left.view(-1), right.view(-1)))


def squared_length(gradient: Tensor, sizes: Tensor) -> float:
    return float(torch.linalg.vector_norm(gradient, dim=1).square_().div_(sizes).sum())


class Stop(NamedTuple):
    """A round ends once the gradient's squared length is `balance` times that of the multipliers' change."""

    least: int  # steps
    most: int
    balance: float
    size: float  # of the value's terms, beyond which it ends too
    sizes: Tensor  # of the rows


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
    precondition: Preconditioner = torch.clone  # it may change its argument
    shifts: Tensor | None = None  # what the cost lacks on the diagonal
    scale: float = 1.0  # of the preconditioner
    pairs: deque[tuple[Tensor, Tensor, float]] = field(default_factory=lambda: deque(maxlen=_DEPTH))
    fused: Fused | None = None

    @classmethod
    def of(cls, form: Form, dual: Tensor, weight: float) -> "Descent":
        return cls(form, form.base, form.prices(form.base), dual, torch.ones_like(dual), weight)

    def lower_cost(self, shifts: Tensor) -> None:
        self.cost, self.shifts = self.form.base.index_add(0, self.form.diagonal_slots, shifts, alpha=-1), shifts
        self.prices = self.form.prices(self.cost)

    @property
    def noise(self) -> float:
        return _NOISE * torch.finfo(self.form.dtype).eps

    def forget(self) -> None:
        self.pairs.clear()
        if self.fused is not None:
            self.fused.forget()

    def run(self, here: Position, stop: Stop, is_late: Callable[[], object]) -> tuple[Position, int]:
        """A round, and the steps that it took."""
        width, count = here.block.shape[1], 0
        is_small = kernels.has_cpu_kernel(here.block) and self.form.step_work(width) <= _MOST_FUSED_WORK
        if is_small and isinstance(self.precondition, Diagonal) and not is_late():
            self.fused = self.fused if self.fused and self.fused.width == width else Fused(self, width)
            block, count = self.fused.run(self, here.block, self.precondition.inverse, stop)
            return self.at(block), count
        while count < stop.most and (there := self.step(here)) is not None:
            here, count = there, count + 1
            if here.size > stop.size or is_late():
                break
            if len(self.dual) and count >= stop.least:
                change = here.dual - self.dual
                if squared_length(here.gradient, stop.sizes) <= stop.balance * dot(change, change / self.penalties):
                    break
        return here, count

    def at(self, block: Tensor, values: Tensor | None = None) -> Position:
        form, kept = self.form, self.form.kept
        images = form.images(block)
        values = form.constraint_values(block, images) if values is None else values
        unclamped = torch.addcmul(self.dual, self.penalties, form.b - values)
        dual = torch.minimum(unclamped, form.ceiling) if form.has_inequalities else unclamped
        slack = form.slack(self.cost, dual)
        gradient = form.times(slack, block, images)
        product, priced, penalty = dot(block, gradient), dot(dual, values), dot(dual, dual / self.penalties) / 2
        if form.face is not None:
            form.face.project(gradient)
        kept_dual = form.b[:0] if kept is None else kept.project(block, gradient)
        numbers = product + priced, product + priced + penalty, abs(product) + abs(priced) + penalty
        return Position(block, images, values, unclamped, dual, slack, gradient, kept_dual, *numbers)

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
            kept.project(here.block, direction)
        linear, square, readings = form.along(here.block, here.images, direction)
        slope, curvature = 2 * sign * dot(here.gradient, direction), dot(self.prices, readings)
        if kept is not None:  # what moving back onto the constraints will cost
            curvature += dot(
                kept.values(here.kept_dual), readings.index_select(0, form.kept_readings).mul_(form.kept_repeats)
            )
        if not (reach := dot(direction, direction)) > 0:
            return None, 0.0
        longest = LONGEST * math.sqrt(max(dot(here.block, here.block), SHORTEST) / reach)
        length = self._length(here, sign, linear, square, slope, curvature, longest)
        is_exact = kept is None and not form.has_inequalities
        for _ in range(MOST_RETREATS if length > 0 else 0):
            block = torch.add(here.block, direction, alpha=sign * length, out=empty_like(direction))
            if kept is None:
                there = self.at(
                    block, torch.add(here.values, linear, alpha=sign * length).add_(square, alpha=length**2)
                )
            else:
                there = self.at(kept.retract(block))
            if there.value <= here.value + self.noise * (here.size + self.weight) or (
                is_exact and math.isfinite(there.value)
            ):
                return there, sign * length
            length *= RETREAT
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
