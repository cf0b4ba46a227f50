"""Weak duality, with rounding error: no feasible X costs less than b·y + Tr X · λ_min(C − y·A).

That holds for any y with the right signs on the inequalities. If the slack C − y·A is positive semidefinite, no limit
on the trace is needed. Accounting for rounding in this way follows Jansson, Chaykin and Keil (2007).
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..linalg.proofs.definite import DefinitenessProver
from ..linalg.proofs.dense import is_definite
from ..linalg.proofs.eigenvalue import EigenvalueProver
from ..program.maps import Slack
from ..program.program import Program
from ..runtime.arithmetic import EPSILON
from .candidate import ProvedSlack

# Forming the slack or b·y errs by at most this share of the terms' sizes, since torch sums in a cascade.
_SUMMATION_ERROR = 16 * EPSILON


class Bound(NamedTuple):
    value: float
    dual: Tensor
    failure_probability: float = 0.0
    lowest: float = 0.0  # The slack has no eigenvalue below this.


class BoundProver:
    """Each `from_` method takes multipliers with a different kind of knowledge about their slack."""

    def __init__(self, program: Program, seed: int) -> None:
        self._program = program
        self._seed = seed

    @cached_property
    def _slack(self) -> Slack:
        return Slack(self._program.cost, self._program.constraints, self._program.size)

    @cached_property
    def _eigenvalue_prover(self) -> EigenvalueProver:
        return EigenvalueProver(self._program.cones.blocks, self._seed)

    @cached_property
    def _definiteness_prover(self) -> DefinitenessProver:
        return DefinitenessProver(self._program.cones.blocks, self._eigenvalue_prover.krylov_proofs)

    def from_proved(self, dual: Tensor, proof: ProvedSlack) -> Bound:
        return Bound(self._dual_objective(dual) - proof.rounding, dual, proof.failure_probability)

    def from_any(self, dual: Tensor, slack: float, max_steps: int) -> Bound:
        """The eigenvalue is proved to within about `slack`. With no limit on the trace, a negative one gives −∞."""
        cost = self._program.cost
        constraints = self._program.constraints
        dual = constraints.with_right_signs(dual)
        if not dual.isfinite().all():
            return Bound(-math.inf, dual, lowest=-math.inf)
        distances = self._distances_to_exact(dual)
        proof = self._eigenvalue_prover.bound(self._slack(cost.values, dual), max(slack, 1e-300), max_steps)
        term_sizes = float(dual.abs() @ constraints.frobenius) + 2 * float(cost.row_norms.norm())
        lowest = proof.value - _SUMMATION_ERROR * term_sizes - float(distances @ constraints.scales)
        return self._bound(dual, distances, lowest, proof.failure_probability)

    def from_interior(self, dual: Tensor, level: float) -> Bound | None:
        """For a y whose slack is believed to exceed level·I. That takes one dense factorization, and loses nothing."""
        program = self._program
        dual = program.constraints.with_right_signs(dual)
        if program.cost.operator is not None or not dual.isfinite().all():
            return None
        distances = self._distances_to_exact(dual)
        slack, errors = self._slack.with_errors(program.cost.values, dual, distances)
        blocks = program.cones.blocks
        if not is_definite(slack.to_blocks(blocks), errors.to_blocks(blocks), blocks, level):
            return None
        return self._bound(dual, distances, level, 0.0)

    def from_margin(self, dual: Tensor, level: float, margin: float, is_late: Callable[[], object]) -> Bound | None:
        """As `from_interior` at any size, for a slack that is believed to exceed the level by `margin` of its rows."""
        program = self._program
        dual = program.constraints.with_right_signs(dual)
        if program.cost.operator is not None or not dual.isfinite().all():
            return None
        distances = self._distances_to_exact(dual)
        slack, errors = self._slack.with_errors(program.cost.values, dual, distances)
        failure_probability = self._definiteness_prover.prove(slack, errors, level, margin, is_late)
        return None if failure_probability is None else self._bound(dual, distances, level, failure_probability)

    def towards_zero(self, bound: Bound) -> Bound:
        """Where C's diagonal dominates, y = 0 is strictly feasible, and a share of it makes up for a negative slack.

        If C ⪰ room·I and C − y·A ⪰ −miss·I, then the slack of y · room/(room + miss) is positive semidefinite.
        """
        program = self._program
        if program.free is not None or not program.cost.is_sparse or not -math.inf < bound.lowest < 0:
            return bound
        room = self._cost_lower_end()
        if not room > 0:
            return bound
        miss = 2 * EPSILON * float(bound.dual.abs() @ program.constraints.frobenius) - bound.lowest
        dual = bound.dual * (room / (room + miss) * (1 - 4 * EPSILON))
        return Bound(self._dual_objective(dual), dual, bound.failure_probability)

    def _cost_lower_end(self) -> float:
        """Gershgorin's bound on λ_min(C), less the rounding of its sums."""
        cost = self._program.cost
        rows, columns = cost.index
        values = cost.values.detach().double()
        if not len(values):
            return 0.0
        disc_ends = values.new_zeros(cost.size).index_add_(0, rows, torch.where(rows == columns, values, -values.abs()))
        return float(disc_ends.min()) - 2 * cost.size * EPSILON * float(values.abs().max())

    def _dual_objective(self, dual: Tensor) -> float:
        b = self._program.b
        return self._program.offset + float(dual @ b) - _SUMMATION_ERROR * float(dual.abs() @ b.abs())

    def _bound(self, dual: Tensor, distances: Tensor, lowest: float, failure_probability: float) -> Bound:
        program = self._program
        may_change_sign = bool((program.constraints.is_inequality & (distances > dual.abs())).any())
        if may_change_sign:
            return Bound(-math.inf, dual, failure_probability, lowest)
        value = self._dual_objective(dual) - float(distances @ program.b.abs())
        return Bound(value + program.trace_range.least_product(lowest), dual, failure_probability, lowest)

    def _distances_to_exact(self, dual: Tensor) -> Tensor:
        """Free variables ask for Bᵀy = c, which floating point meets only nearly. An exact y lies within this."""
        free = self._program.free
        if free is None:
            return torch.zeros_like(dual)
        y = dual.cpu().numpy()
        rounding = _SUMMATION_ERROR * (np.abs(free.cost) + abs(free.columns).T @ np.abs(y))
        misses = np.abs(free.cost - free.columns.T @ y) + rounding
        rows, columns, inverse = free.pivots
        distances = np.zeros(len(y))
        # The factor 2 covers the error of the computed inverse.
        distances[rows] = 2 * (abs(inverse).T @ misses[columns])
        return dual.new_tensor(distances)
