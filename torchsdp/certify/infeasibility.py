"""Farkas's lemma: a y with b·y > Tr[(y·A) X] for every allowed X shows that none is feasible.

With no limit on the trace that needs −y·A ⪰ 0. With one, it is enough that b·y + Tr X · λ_min(−y·A) > 0.

It must hold by more than the data's own rounding, or float32 numbers that merely fail to add up would pass. And its
terms must cancel on the data as given, whatever its dtype, or rows that are nearly parallel would pass.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..kernels import LowRank, Pattern
from ..linalg.lanczos import Lanczos
from ..linalg.operators import SparseOperator
from ..linalg.proofs.dense import is_definite
from ..linalg.proofs.eigenvalue import EigenvalueProver
from ..linalg.proofs.settings import SETTINGS as PROOF_SETTINGS
from ..program.precision import LEAST_PRECISION, ROUNDINGS
from ..program.program import Program
from ..program.trace import TraceRange
from ..runtime.arithmetic import EPSILON
from ..runtime.status import Status

# Multipliers below this share of the largest may be what the cost left in a ray, so it is also tried without them.
_STRAY = 1e-5
# This many Lanczos steps find most rays hopeless before any proof is paid for.
_SCREENING_STEPS = 30
# A ray whose proof needs more steps than this will be followed by a clearer one.
_MAX_PROOF_STEPS = 2000
# An eigenvalue within this share of the norm, for each row, cannot be told from zero.
_ZERO_EIGENVALUE = 32 * EPSILON
# A sum within this share of its terms has cancelled, as far as our own arithmetic can tell.
_CANCELLED = ROUNDINGS * LEAST_PRECISION


class Certificate(NamedTuple):
    ray: Tensor
    status: Status  # It is TRACE_BOUND if the ray rules out only the X within the user's bound.
    failure_probability: float


class InfeasibilityProver:
    def __init__(self, program: Program, seed: int) -> None:
        self._program = program
        self._eigenvalue_prover = EigenvalueProver(program.cones.blocks, seed)
        _, rows, columns = program.constraints.index
        self._pattern, self._slots = Pattern.merge(rows, columns, (program.size, program.size))
        self._b_uncertainty = program.allowance

    def check(self, ray: Tensor) -> Certificate | None:
        """The certificate that these multipliers give, if any."""
        constraints = self._program.constraints
        ray = constraints.with_right_signs(ray)
        sizes = ray.abs() * constraints.scales
        if not (len(ray) and 0 < sizes.max() < math.inf):
            return None
        ray = ray / ray.abs().max()
        certificate = self._certificate(ray)
        if certificate is not None and certificate.status is Status.INFEASIBLE:
            return certificate
        is_stray = (sizes < _STRAY * sizes.max()) & (sizes > 0)
        if is_stray.any():
            return self._certificate(ray.masked_fill(is_stray, 0)) or certificate
        return certificate

    def _certificate(self, ray: Tensor) -> Certificate | None:
        program = self._program
        if not self._cancels_free_variables(ray):
            return None
        gain = float(ray @ program.b - ray.abs() @ self._b_uncertainty)
        slack = self._slack(ray)
        if program.trace_range.high == math.inf and program.cones.blocks.cubes <= PROOF_SETTINGS.small_cubes:
            is_proved = gain > 0 and self._is_semidefinite(slack, ray)
            return Certificate(ray, Status.INFEASIBLE, 0.0) if is_proved else None
        return self._by_eigenvalue(ray, slack, gain)

    def _by_eigenvalue(self, ray: Tensor, slack: SparseOperator, gain: float) -> Certificate | None:
        program = self._program
        traces = program.trace_range
        zero = _ZERO_EIGENVALUE * (program.cones.blocks.largest + 4) * max(map(abs, slack.enclosure()))

        def rules_out(traces: TraceRange, lowest: float) -> bool:
            return gain + traces.least_product(0.0 if -zero <= lowest < 0 else lowest) > 0

        estimate = Lanczos(slack).advance(_SCREENING_STEPS).lowest
        if not rules_out(traces, estimate):
            return None
        # The proof may lose a quarter of the distance to the eigenvalue at which the ray would fail.
        is_trace_implied = not traces.is_claim and 0 < traces.high < math.inf
        room = abs(gain / traces.high + estimate) if is_trace_implied else abs(estimate)
        proof = self._eigenvalue_prover.bound(slack, max(room / 4, zero / 2, 1e-300), _MAX_PROOF_STEPS)
        if not rules_out(traces, proof.value):
            return None
        needs_trace_bound = traces.is_claim and not rules_out(program.implied_traces, proof.value)
        status = Status.TRACE_BOUND if needs_trace_bound else Status.INFEASIBLE
        return Certificate(ray, status, proof.failure_probability)

    def _is_semidefinite(self, slack: SparseOperator, ray: Tensor) -> bool:
        """Whether the slack is, once each diagonal entry has moved by the rounding of its own terms.

        Against the matrix's norm, a problem whose solutions are merely huge in one row would pass.
        """
        constraints = self._program.constraints
        blocks = self._program.cones.blocks
        owners, rows, columns = constraints.index
        entry_sizes = (ray[owners] * constraints.values).abs() * (rows == columns)
        diagonal_sizes = ray.new_zeros(blocks.size).index_add_(0, rows, entry_sizes)
        terms = constraints.rank_ones
        term_sizes = (ray[constraints.owners] * terms.weights).abs()
        diagonal_sizes += terms.pattern.column_sums(term_sizes[terms.pattern.rows] * terms.values**2)

        # A row of zeros is semidefinite, and gets a 1 so that it factors.
        flat = slack.to_blocks(blocks)
        is_empty = blocks.matmul(flat.abs(), torch.ones_like(diagonal_sizes)[:, None])[:, 0] == 0
        flat[blocks.diagonal_position] += _CANCELLED * diagonal_sizes + is_empty
        return is_definite(flat, torch.zeros_like(flat), blocks)

    def _slack(self, ray: Tensor) -> SparseOperator:
        """−y·A, with zeros for the entries that cancel."""
        constraints = self._program.constraints
        products = -ray[constraints.index[0]] * constraints.values
        zeros = ray.new_zeros(len(self._pattern))
        values = zeros.index_add(0, self._slots, products)
        rounding = zeros.index_add(0, self._slots, _CANCELLED * products.abs())
        values.masked_fill_(values.abs() <= rounding, 0)
        terms = constraints.rank_ones
        if not len(terms.weights):
            return SparseOperator(self._pattern, values)
        weighted_terms = LowRank(terms.pattern, terms.values, -ray[constraints.owners] * terms.weights)
        return SparseOperator(self._pattern, values, None, weighted_terms)

    def _cancels_free_variables(self, ray: Tensor) -> bool:
        """Whether Bᵀy = 0."""
        free = self._program.free
        if free is None:
            return True
        y = ray.cpu().numpy()
        rounding = _CANCELLED * (abs(free.columns).T @ np.abs(y))
        return bool((np.abs(free.columns.T @ y) <= rounding).all())
