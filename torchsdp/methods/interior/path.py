"""Follows the central path X S = μ I towards μ = 0, by the predictor and corrector of Mehrotra (1992).

The start need not be feasible. Each step, as in SDPT3 (Toh, Todd and Tütüncü, 1999):

1. Factors the Newton equations (`direction`).
2. Predicts: finds the direction towards μ = 0, and how far X and S could each go along it.
3. Sets the centring σ from how much that would shrink X•S.
4. Corrects: aims at σμ, less the second-order term of the last direction.
5. Moves X and S most of the way to the cone's boundary.
"""

import math
from dataclasses import replace

from torch import Tensor

from . import cone
from .direction import Direction, Linearization
from .iterate import PathData, PathPoint, starting_point
from .settings import SETTINGS


class Path:
    """`tol` is the relative error that is wanted in the end. A pair of lengths is for X and for S.

    A path that `is_balanced` shrinks both residuals no faster than the gap. It takes more steps and proves less, but
    stays bounded where one side has no interior.
    """

    def __init__(self, data: PathData, tol: float, is_balanced: bool) -> None:
        self.point = starting_point(data, may_be_feasible=not is_balanced)
        self._blocks = data.form.blocks
        self._accuracy = SETTINGS.refinement_floor * tol * data.b_norm
        self._is_balanced = is_balanced
        self._correctors = _affordable_correctors(data)
        self._workspace = data.cost.new_empty(0)
        self._predictor_share = SETTINGS.min_boundary_share

    def release_memory(self) -> None:
        """Give up the Schur matrix's until the next step."""
        self._workspace = self._workspace.new_empty(0)

    def change_b(self, b: Tensor) -> None:
        point = self.point
        self.point = PathPoint(replace(point.data, b=b), point.pair, point.dual, point.free, point.factors)

    def step(self) -> None:
        """Raises ArithmeticError if rounding allows no step."""
        point = self.point
        count = len(point.dual)
        equations = Linearization(point, self._workspace.resize_(count, count), self._accuracy)
        predictor = equations.direction(-point.pair[0], 1.0, is_refined=equations.system.has_ridge)
        lengths = self._lengths(predictor, self._predictor_share)
        centring = self._centring(predictor, lengths)
        direction, lengths = self._corrected(equations, predictor, centring, _boundary_share(lengths))
        lengths = self._move(direction, lengths)
        self._predictor_share = _boundary_share(lengths)

    def _lengths(self, direction: Direction, boundary_share: float) -> list[float]:
        longest = cone.longest_steps(self._blocks, self.point.factors, direction.pair)
        if self._is_balanced:
            longest = [min(longest)] * 2
        return [min(1.0, boundary_share * length) for length in longest]

    def _moved_pair(self, direction: Direction, lengths: list[float]) -> Tensor:
        pair = self.point.pair
        return pair.addcmul(pair.new_tensor(lengths)[:, None], direction.pair)

    def _centring(self, predictor: Direction, lengths: list[float]) -> float:
        """Mehrotra's cube after a long prediction. A lower power centres more after a short one."""
        X, S = self._moved_pair(predictor, lengths)
        shrinkage = max(float(X @ S) / self.point.complementarity, 0.0)
        power = max(1, 3 * min(lengths) ** 2)
        return min(1.0, shrinkage**power)

    def _corrected(
        self, equations: Linearization, direction: Direction, centring: float, boundary_share: float
    ) -> tuple[Direction, list[float]]:
        """Each corrector takes out the second-order term of the last direction, for as long as the step grows."""
        point = self.point
        target_mu = centring * point.complementarity / self._blocks.size
        target = (equations.slack_inverse * target_mu).sub_(point.pair[0])
        residual_share = 1 - centring if self._is_balanced else 1.0
        lengths = [0.0, 0.0]
        for _ in range(self._correctors):
            second_order = cone.product(self._blocks, direction.pair[0], direction.relative_slack)
            trial = equations.direction(target - second_order, residual_share, is_refined=True)
            trial_lengths = self._lengths(trial, boundary_share)
            if math.prod(trial_lengths) < math.prod(lengths):
                break
            direction = trial
            lengths = trial_lengths
            if min(lengths) == 1:
                break
        return direction, lengths

    def _move(self, direction: Direction, lengths: list[float]) -> list[float]:
        """Returns the lengths that were taken. They are estimates, so one that leaves the cone is shortened."""
        point = self.point
        for _ in range(SETTINGS.max_backtracks):
            pair = self._moved_pair(direction, lengths)
            factors, failures = cone.factorize(self._blocks, pair)
            if not any(failures):
                primal_length, dual_length = lengths
                dual = point.dual.add(direction.dual, alpha=dual_length)
                free = point.free.add(direction.free, alpha=primal_length)
                self.point = PathPoint(point.data, pair, dual, free, factors)
                return lengths
            lengths = [
                length * SETTINGS.backtracking if has_failed else length
                for length, has_failed in zip(lengths, failures, strict=True)
            ]
        raise ArithmeticError("no step stays in the cone")


def _boundary_share(last_lengths: list[float]) -> float:
    return SETTINGS.min_boundary_share + SETTINGS.extra_boundary_share * min(last_lengths)


def _affordable_correctors(data: PathData) -> int:
    """Beyond the first, as many as cost half of a factorization."""
    count = len(data.b)
    factoring = count**3 / 3 + data.form.schur_work
    # A corrector is six block products, triangular solves at the speed of memory, and a fitted overhead.
    correcting = 12 * data.form.blocks.cubes + 100 * count**2 + 5e7
    return min(SETTINGS.max_correctors, 1 + int(factoring / correcting / 2))
