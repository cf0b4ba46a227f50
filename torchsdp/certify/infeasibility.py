"""Farkas's lemma: a y with b·y > Tr[(y·A) X] for every allowed X shows that none is feasible.

It must hold by more than the data's own rounding, or float32 numbers that merely fail to add up would pass. And its
terms must cancel on the data as given, whatever its dtype, or rows that are nearly parallel would pass.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..kernels import LowRank, Pattern
from ..linalg.certificate import CHEAP_FACTORIZATION, EPSILON, Certifier, is_definite
from ..linalg.lanczos import Lanczos
from ..linalg.operators import SparseOperator
from ..program.precision import LEAST_PRECISION, ROUNDINGS
from ..program.program import Program
from ..program.trace import TraceRange
from ..runtime.status import Status

_STRAY = 1e-5  # of the largest multiplier; smaller ones are what the cost left in a ray
_SCREENING_STEPS = 30  # of Lanczos, which finds most rays hopeless before any proof is paid for
_MOST_STEPS = 2000  # a ray that needs more will be followed by a clearer one
_ZERO = 32  # machine epsilons for each row: an eigenvalue this near zero cannot be told from it


class Certificate(NamedTuple):
    ray: Tensor
    status: Status  # TRACE_BOUND if it rules out only the X within the user's bound
    failure_probability: float


class Refuter:
    def __init__(self, program: Program, seed: int) -> None:
        self._program, self._certifier = program, Certifier(program.cones.blocks, seed)
        _, rows, columns = program.constraints.index
        self._pattern, self._slots = Pattern.merge(rows, columns, (program.size, program.size))
        self._uncertainty = program.allowance

    def check(self, ray: Tensor) -> Certificate | None:
        constraints = self._program.constraints
        ray = constraints.with_right_signs(ray)
        sizes = ray.abs() * constraints.scales
        if not (len(ray) and 0 < sizes.max() < math.inf):
            return None
        found = self._check(ray / ray.abs().max())
        is_stray = (sizes < _STRAY * sizes.max()) & (sizes > 0)
        if (found is None or found.status is not Status.INFEASIBLE) and is_stray.any():
            return self._check(ray.masked_fill(is_stray, 0) / ray.abs().max()) or found
        return found

    def _check(self, ray: Tensor) -> Certificate | None:
        program, traces = self._program, self._program.trace_range
        gain = float(ray @ program.b - ray.abs() @ self._uncertainty)
        if not self._cancels_free(ray):
            return None
        operator = self._negated_sum(ray)
        if traces.high == math.inf and program.cones.blocks.cubes <= CHEAP_FACTORIZATION:
            is_proved = gain > 0 and self._is_semidefinite(operator, ray)
            return Certificate(ray, Status.INFEASIBLE, 0.0) if is_proved else None
        zero = _ZERO * (program.cones.blocks.largest + 4) * EPSILON * max(map(abs, operator.enclosure()))

        def rules_out(traces: TraceRange, lowest: float) -> bool:
            return gain + traces.least_product(0.0 if -zero <= lowest < 0 else lowest) > 0

        estimate = Lanczos(operator).advance(_SCREENING_STEPS).lowest
        if not rules_out(traces, estimate):
            return None
        room = (
            abs(estimate) if traces.is_claim or not 0 < traces.high < math.inf else abs(gain / traces.high + estimate)
        )
        proof = self._certifier.bound(operator, max(room / 4, zero / 2, 1e-300), most_steps=_MOST_STEPS)
        if not rules_out(traces, proof.value):
            return None
        is_general = not traces.is_claim or rules_out(program.implied_traces, proof.value)
        return Certificate(ray, Status.INFEASIBLE if is_general else Status.TRACE_BOUND, proof.failure_probability)

    def _is_semidefinite(self, operator: SparseOperator, ray: Tensor) -> bool:
        """Once each diagonal entry has moved by the rounding of its own terms.

        Against the matrix's norm, a problem whose solutions are merely huge in one row would pass.
        """
        constraints, blocks, ones = (
            self._program.constraints,
            self._program.cones.blocks,
            self._program.constraints.rank_ones,
        )
        (owners, rows, columns), flat = constraints.index, operator.to_blocks(blocks)
        sizes = ray.new_zeros(blocks.size).index_add_(
            0, rows, (ray[owners] * constraints.values).abs() * (rows == columns)
        )
        sizes += ones.pattern.column_sums(
            (ray[constraints.owners] * ones.weights).abs()[ones.pattern.rows] * ones.values**2
        )
        is_empty = blocks.matmul(flat.abs(), torch.ones_like(sizes)[:, None])[:, 0] == 0
        flat[blocks.diagonal_position] += ROUNDINGS * LEAST_PRECISION * sizes + is_empty
        return is_definite(flat, torch.zeros_like(flat), blocks)

    def _negated_sum(self, ray: Tensor) -> SparseOperator:
        """−y·A, without the entries that cancel to our own arithmetic's rounding."""
        constraints, ones = self._program.constraints, self._program.constraints.rank_ones
        owners, zeros = constraints.index[0], ray.new_zeros(len(self._pattern))
        terms = -ray[owners] * constraints.values
        rounding = ROUNDINGS * LEAST_PRECISION * terms.abs()
        values = zeros.index_add(0, self._slots, terms)
        values.masked_fill_(values.abs() <= zeros.index_add(0, self._slots, rounding), 0)
        rank_ones = LowRank(ones.pattern, ones.values, -ray[constraints.owners] * ones.weights)
        return SparseOperator(self._pattern, values, None, rank_ones if len(ones.weights) else None)

    def _cancels_free(self, ray: Tensor) -> bool:
        if (free := self._program.free) is None:
            return True
        y = ray.cpu().numpy()
        rounding = ROUNDINGS * LEAST_PRECISION * (abs(free.columns).T @ np.abs(y))
        return bool((np.abs(free.columns.T @ y) <= rounding).all())
