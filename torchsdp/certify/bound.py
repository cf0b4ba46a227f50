"""Weak duality, with rounding error: no feasible X costs less than b·y + Tr X · λ_min(C − y·A)."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..linalg.certificate import EPSILON, MOST_STEPS, Certifier, is_definite
from ..linalg.definite import SparseDefinite
from ..program.maps import Slack
from ..program.program import Program

_ROUGH_MARGIN = 1e-8  # from here on, plain sums leave room even where terms cancel a millionfold
_ROUNDINGS = 16  # machine epsilons for forming the slack and b·y, both of which are summed in a cascade


class Bound(NamedTuple):
    value: float
    dual: Tensor
    failure_probability: float = 0.0
    lowest: float = 0.0  # the slack has no eigenvalue below this


class FeasibleDual(NamedTuple):
    """A y whose slack a specialized prover of this package has shown to be positive semidefinite."""

    dual: Tensor
    failure_probability: float
    rounding: float  # in the objective's units, of the way from that prover's form to this y


class Prover:
    def __init__(self, program: Program, seed: int) -> None:
        self._program, self._seed = program, seed

    @cached_property
    def _slack(self) -> Slack:
        return Slack(self._program.cost, self._program.constraints, self._program.size)

    @cached_property
    def _certifier(self) -> Certifier:
        return Certifier(self._program.cones.blocks, self._seed)

    @cached_property
    def _definite(self) -> SparseDefinite:
        return SparseDefinite(self._program.cones.blocks, self._certifier.proofs)

    def _dual_objective(self, dual: Tensor) -> float:
        b = self._program.b
        return self._program.offset + float(dual @ b) - _ROUNDINGS * EPSILON * float(dual.abs() @ b.abs())

    def from_feasible(self, proof: FeasibleDual) -> Bound:
        return Bound(self._dual_objective(proof.dual) - proof.rounding, proof.dual, proof.failure_probability)

    def from_any(self, dual: Tensor, slack: float, most_steps: int = MOST_STEPS) -> Bound:
        """The eigenvalue is proved to within about `slack`. With no limit on the trace, a negative one gives −∞."""
        program, constraints = self._program, self._program.constraints
        dual = constraints.with_right_signs(dual)
        if not dual.isfinite().all():
            return Bound(-math.inf, dual, lowest=-math.inf)
        moves = self._moves_for_free(dual)
        operator = self._slack(program.cost.values, dual)
        proof = self._certifier.bound(operator, max(slack, 1e-300), most_steps=most_steps)
        sizes = float(dual.abs() @ constraints.frobenius) + 2 * float(program.cost.row_norms.norm())
        lowest = proof.value - _ROUNDINGS * EPSILON * sizes - float(moves @ constraints.scales)
        return self._bound(dual, moves, lowest, proof.failure_probability)

    def from_interior(self, dual: Tensor, level: float) -> Bound | None:
        """For a y whose slack is believed to exceed level · I. That takes one factorization, and loses nothing."""
        program, blocks = self._program, self._program.cones.blocks
        dual = program.constraints.with_right_signs(dual)
        if program.cost.operator is not None or not dual.isfinite().all():
            return None
        moves = self._moves_for_free(dual)
        flat, errors = (each.to_blocks(blocks) for each in self._slack.with_errors(program.cost.values, dual, moves))
        return self._bound(dual, moves, level, 0.0) if is_definite(flat, errors, blocks, level) else None

    def from_margin(self, dual: Tensor, level: float, margin: float, is_late: Callable[[], object]) -> Bound | None:
        """As `from_interior` at any size, for a slack that is believed to exceed the level by `margin` of its rows."""
        program = self._program
        dual = program.constraints.with_right_signs(dual)
        if program.cost.operator is not None or not dual.isfinite().all():
            return None
        moves = self._moves_for_free(dual)
        slack, errors = self._slack.with_errors(program.cost.values, dual, moves, margin > _ROUGH_MARGIN)
        chance = self._definite.chance(slack, errors, level, margin, is_late)
        return None if chance is None else self._bound(dual, moves, level, chance)

    def towards_zero(self, bound: Bound) -> Bound:
        """Where C's diagonal dominates, y = 0 is strictly feasible, and a share of it makes up for a negative slack."""
        program, cost = self._program, self._program.cost
        if program.free is not None or not cost.is_sparse or not -math.inf < bound.lowest < 0:
            return bound
        (rows, columns), values = cost.index, cost.values.detach().double()
        discs = values.new_zeros(cost.size).index_add_(0, rows, torch.where(rows == columns, values, -values.abs()))
        if (
            not (room := float(discs.min()) - 2 * cost.size * EPSILON * float(values.abs().max() if len(values) else 0))
            > 0
        ):
            return bound
        miss = 2 * EPSILON * float(bound.dual.abs() @ program.constraints.frobenius) - bound.lowest
        dual = bound.dual * (room / (room + miss) * (1 - 4 * EPSILON))
        return Bound(self._dual_objective(dual), dual, bound.failure_probability)

    def _bound(self, dual: Tensor, moves: Tensor, lowest: float, failure_probability: float) -> Bound:
        program = self._program
        value = self._dual_objective(dual) - float(moves @ program.b.abs()) + program.trace_range.least_product(lowest)
        may_change_sign = bool((program.constraints.is_inequality & (moves > dual.abs())).any())
        return Bound(-math.inf if may_change_sign else value, dual, failure_probability, lowest)

    def _moves_for_free(self, dual: Tensor) -> Tensor:
        """Free variables ask for Bᵀy = c, which floating point meets only nearly. An exact y lies within this."""
        if (free := self._program.free) is None:
            return torch.zeros_like(dual)
        y, (rows, columns, inverse) = dual.cpu().numpy(), free.pivots
        rounding = _ROUNDINGS * EPSILON * (np.abs(free.cost) + abs(free.columns).T @ np.abs(y))
        misses, sizes = np.abs(free.cost - free.columns.T @ y) + rounding, np.zeros(len(y))
        sizes[rows] = 2 * (abs(inverse).T @ misses[columns])  # twice, for the error of the inverse
        return dual.new_tensor(sizes)
