"""Mehrotra's predictor and corrector along the HKM direction, from a start that need not be feasible."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from . import cone
from .form import FlatProgram
from .system import NewtonSystem

_LEAST_SHARE, _BOLD_SHARE = 0.9, 0.09  # of the way to the boundary; the second is added after long steps
_CUT, _MOST_CUTS = 0.8, 30  # of a step whose end fails to factor
_ROUNDING = 1e-15  # of the slack's terms; a smaller residual is left alone, which saves two products
_FEASIBLE = 1e-12  # likewise; a smaller one is what rounding has left
_REFINED, _MOST_REFINEMENTS = 0.03, 6  # of the primal residual that a direction may miss by
_PRECISION = 0.01  # of the tolerance; a direction may always miss by that much
_FIRST_SIZE, _FIRST_SLACK, _FEASIBLE_SLACK = 10, 100.0, 1.5  # at least b times the first for X; the cost's norm for S
_MOST_CORRECTORS = 4  # further ones are tried where they cost far less than the factorization


class Direction(NamedTuple):
    pair: Tensor  # ΔX and ΔS
    dual: Tensor
    free: Tensor
    pulled: Tensor  # ΔS S⁻¹


@dataclass(frozen=True, eq=False)
class Data:
    form: FlatProgram
    b: Tensor
    cost: Tensor
    columns: Tensor
    free_cost: Tensor

    @cached_property
    def cost_norm(self) -> float:
        return math.hypot(float(self.cost.norm()), float(self.free_cost.norm()))

    @cached_property
    def b_norm(self) -> float:
        return float(self.b.norm()) or self.form.program.typical_trace / math.sqrt(self.form.program.size)


class Iterate:
    """X ≻ 0 and S ≻ 0 with y and z, and how far they are from optimal."""

    def __init__(self, data: Data, pair: Tensor, dual: Tensor, free: Tensor, factors: cone.Factors) -> None:
        self.data, self.pair, self.dual, self.free, self.factors = data, pair, dual, free, factors
        form, (X, S) = data.form, pair
        self.residual, self.free_residual = data.b - form.measure(X), data.free_cost
        self.slack_residual = (data.cost - S).sub_(form.adjoint(dual))
        if len(free):
            self.residual -= data.columns @ free
            self.free_residual = data.free_cost - dual @ data.columns
        products = [(data.cost, X), (data.b, dual), (X, S), (self.slack_residual, X), (dual, self.residual)]
        products += [(each, each) for each in (X, dual, self.residual, self.slack_residual)]
        numbers = torch.stack([torch.dot(*each) for each in products]).tolist()
        if not math.isfinite(sum(numbers)):
            raise ArithmeticError("the iterate has overflowed")
        self.objective, self.dual_objective, self.complementarity, self.dual_price, self.price = numbers[:5]
        self.norm, self.dual_norm, self.primal_error, self.dual_error = map(math.sqrt, numbers[5:])
        if len(free):
            self.objective += float(data.free_cost @ free)
            self.dual_price += float(self.free_residual @ free)
            self.dual_error = math.hypot(self.dual_error, float(self.free_residual.norm()))

    @property
    def is_dual_feasible(self) -> bool:
        return self.dual_error <= _FEASIBLE * (self.data.cost_norm + self.dual_norm)


def start(data: Data, is_plain: bool) -> Iterate:
    """Large multiples of I, in the units that the constraints suggest.

    Where the trace is fixed, and unless the start `is_plain`, X has that trace and y makes S feasible.
    """
    form, program = data.form, data.form.program
    identity, size = form.blocks.identity(form.b), form.blocks.size
    dual, (units, factors) = torch.zeros_like(form.b), form.natural_units()
    scales = form.blocks.join(batch * batch.mT for batch in form.blocks.gather(units[:, None]))
    largest = float((data.b * factors).abs().max()) if data.b.any() else data.b_norm
    cost_norm = math.hypot(float((data.cost * scales).norm()), float(data.free_cost.norm()))
    X, S = identity * scales * (max(_FIRST_SIZE, size) * largest), identity / scales * (_FIRST_SLACK * cost_norm or 1.0)
    weights = program.trace_weights if size == program.size and program.free is None else None
    if size == program.size and (program.trace or weights is not None) and program.trace_range.low and not is_plain:
        shift = _FEASIBLE_SLACK * (data.cost_norm or 1.0)
        if program.trace:
            dual[-1] = -shift * math.sqrt(size)
        else:
            assert weights is not None
            dual = form.from_multipliers(-shift * weights.weights)
        X, S = identity * (program.trace_range.high / size), data.cost + shift * identity
    pair = torch.stack([X, S])
    return Iterate(data, pair, dual, torch.zeros_like(data.free_cost), cone.factorize(form.blocks, pair)[0])


class _Linearization:
    def __init__(self, point: Iterate, room: Tensor, first_ridge: int, precision: float) -> None:
        data, form = point.data, point.data.form
        self._point, self._form, self._X = point, form, point.pair[0]
        self.inverse = cone.slack_inverse(form.blocks, point.factors)
        self.system = NewtonSystem(lambda: form.schur(self._X, self.inverse, room), data.columns, first_ridge)
        self._allowed, self._right = _REFINED * max(point.primal_error, precision), point.residual
        self._is_feasible = point.dual_error <= _ROUNDING * (data.cost_norm + point.dual_norm)
        if not self._is_feasible:
            self._right = self._right + form.measure(self._scaled(point.slack_residual)[0])

    def _scaled(self, change: Tensor) -> tuple[Tensor, Tensor]:
        """X Δ S⁻¹, and Δ S⁻¹."""
        pulled = cone.product(self._form.blocks, change, self.inverse)
        return cone.product(self._form.blocks, self._X, pulled), pulled

    def direction(self, target: Tensor, removed: float, is_refined: bool) -> Direction:
        """With ΔX + X ΔS S⁻¹ = target, before it is made symmetric. It takes the share `removed` off the residuals."""
        point, form = self._point, self._form
        dual, free = self.system.solve(removed * self._right - form.measure(target), removed * point.free_residual)
        slack = form.adjoint(-dual)
        slack = slack if self._is_feasible else slack.add_(point.slack_residual, alpha=removed)
        scaled, pulled = self._scaled(slack)
        change = target - scaled
        if is_refined:
            self._refine(removed * point.residual, change, slack, dual, free)
        return Direction(torch.stack([cone.symmetric_part(form.blocks, change), slack]), dual, free, pulled)

    def _refine(self, wanted: Tensor, change: Tensor, slack: Tensor, dual: Tensor, free: Tensor) -> None:
        """In place, by conjugate residuals. M is far worse conditioned than the products that it stands for."""
        form, columns = self._form, self._point.data.columns
        miss = wanted - form.measure(change) - columns @ free
        earlier: list[list[Tensor]] = []
        for _ in range(_MOST_REFINEMENTS):
            if not float(miss.norm()) > self._allowed:
                break
            more_dual, more_free = self.system.solve(miss, torch.zeros_like(free))
            pushed = form.adjoint(more_dual)
            scaled = self._scaled(pushed)[0]
            parts = [form.measure(scaled) + columns @ more_free, scaled, -pushed, more_dual, more_free]
            for others in earlier:
                overlap = float(parts[0] @ others[0])
                parts = [part.sub(other, alpha=overlap) for part, other in zip(parts, others, strict=True)]
            if not (length := float(parts[0].norm())) > 0:
                break
            earlier.append([part / length for part in parts])
            share = float(earlier[-1][0] @ miss)
            miss.sub_(earlier[-1][0], alpha=share)
            for total, part in zip((change, slack, dual, free), earlier[-1][1:], strict=True):
                total.add_(part, alpha=share)


class Path:
    """`tol` is the relative error that is wanted in the end.

    A path that `is_balanced` shrinks both residuals no faster than the gap. It takes more steps and proves less, but
    stays bounded where one side has no interior.
    """

    def __init__(self, data: Data, tol: float, is_balanced: bool) -> None:
        self.point, self._precision = start(data, is_balanced), _PRECISION * tol * data.b_norm
        self._is_balanced = is_balanced
        count, blocks = len(data.form.b), data.form.blocks
        self._room, self._ridge, self._share = data.cost.new_empty(0), 0, _LEAST_SHARE
        self.lengths = [1.0, 1.0]
        factoring, solving = count**3 / 3 + data.form.schur_work, 12 * blocks.cubes + 100 * count**2 + 5e7
        self._correctors = min(_MOST_CORRECTORS, 1 + int(factoring / solving / 2))

    def _lengths(self, direction: Direction, share: float) -> list[float]:
        longest = cone.longest_steps(self.point.data.form.blocks, self.point.factors, direction.pair)
        return [min(1.0, share * (min(longest) if self._is_balanced else length)) for length in longest]

    def rest(self) -> None:
        """Give up the Schur matrix's memory until the next step."""
        self._room = self._room.new_empty(0)

    def move_target(self, b: Tensor) -> None:
        point = self.point
        self.point = Iterate(replace(point.data, b=b), point.pair, point.dual, point.free, point.factors)

    def step(self) -> None:
        """Raises ArithmeticError if rounding allows no step."""
        point, blocks = self.point, self.point.data.form.blocks
        equations = _Linearization(
            point, self._room.resize_(len(point.dual), len(point.dual)), max(self._ridge - 1, 0), self._precision
        )
        self._ridge, X = equations.system.ridge, point.pair[0]
        direction = equations.direction(-X, 1.0, self._ridge > 0)
        lengths = self._lengths(direction, self._share)
        ahead = point.pair.addcmul(X.new_tensor(lengths)[:, None], direction.pair)
        shortest = min(lengths)
        power = max(1, 3 * shortest**2)  # Mehrotra's cube after a long step, and more centring after a short one
        centring = min(1.0, max(float(ahead[0] @ ahead[1]) / point.complementarity, 0.0) ** power)
        target = (equations.inverse * (centring * point.complementarity / blocks.size)).sub_(X)
        share, kept = _LEAST_SHARE + _BOLD_SHARE * shortest, centring if self._is_balanced else 0.0
        for number in range(self._correctors):  # each takes out the second-order term of the last direction
            curvature = cone.product(blocks, direction.pair[0], direction.pulled)
            trial = equations.direction(target - curvature, 1 - kept, True)
            trial_lengths = self._lengths(trial, share)
            if number and math.prod(trial_lengths) < math.prod(lengths):
                break
            direction, lengths = trial, trial_lengths
            if min(lengths) == 1:
                break
        self._move(direction, lengths)
        self._share = _LEAST_SHARE + _BOLD_SHARE * min(self.lengths)

    def _move(self, direction: Direction, lengths: list[float]) -> None:
        point = self.point
        for _ in range(_MOST_CUTS):
            pair = point.pair.addcmul(point.pair.new_tensor(lengths)[:, None], direction.pair)
            factors, faults = cone.factorize(point.data.form.blocks, pair)
            if not any(faults):
                dual = point.dual.add(direction.dual, alpha=lengths[1])
                free = point.free.add(direction.free, alpha=lengths[0])
                self.point, self.lengths = Iterate(point.data, pair, dual, free, factors), lengths
                return
            lengths = [length * _CUT if fault else length for length, fault in zip(lengths, faults, strict=True)]
        raise ArithmeticError("no step stays in the cone")
