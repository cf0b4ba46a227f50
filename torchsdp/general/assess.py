"""What a dual point and its Gibbs state prove about a float64 program."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..linalg.certificate import EPSILON, Certifier
from ..linalg.lanczos import Lanczos
from .problem import SDP

_TRACE_ERROR = 1e-10  # of an inferred trace
_SCALE_FLOOR = 1e-3  # of trace · typical eigenvalue of C; an optimum near zero has no relative error


class Measures(NamedTuple):
    """Of the minimization that the Trainer sees, at the user's scale."""

    objective: float
    violation_cost: float  # λ·(Tr[A X] − b): to first order, what infeasibility moved the objective by
    feasibility: float
    trace: float


class Assessor:
    def __init__(self, problem: SDP, seed: int) -> None:
        self.problem, self._certifier = problem, Certifier(problem.blocks, seed)
        self._cost = problem.hamiltonian(torch.zeros_like(problem.target))
        lowest, highest = Lanczos(self._cost).advance(30)
        self.spread, self._cost_norm = highest - lowest, 2 * max(abs(lowest), abs(highest))
        probes = torch.randn(
            self._cost.size,
            8,
            generator=torch.Generator(self._cost.device).manual_seed(0),
            dtype=torch.float64,
            device=self._cost.device,
        )
        self._typical = float(self._cost.matmul(probes).norm() / probes.norm())

    def measure(self, dual: Tensor, gibbs: Any, gradient: Tensor | None = None) -> Measures:
        problem, sizes, trace = self.problem, self.problem.program.constraints.scales, self.problem.trace
        gradient = problem.constraint_values(gibbs) - problem.target if gradient is None else gradient
        violation = (
            gradient if problem.inequality is None else torch.where(problem.inequality, gradient.clamp(min=0), gradient)
        )
        share = float(gibbs.diagonal()[: problem.size].sum())
        reference = float((problem.target / sizes).norm()) or max(share, 1e-6)  # with b = 0, the trace sets the scale
        reference = max(reference, 0 if problem.has_slack else 1 / math.sqrt(problem.size))
        feasibility = float((violation / sizes).norm()) / reference
        if problem.target.any():  # scaling alone would hide the violation of a row whose large entries cancel
            feasibility = max(
                feasibility, float(violation.norm()) / max(float(problem.target.norm()), reference * float(sizes.min()))
            )
        objective = float(gibbs.trace_with(self._cost))
        return Measures(trace * objective, trace * float(dual @ gradient), feasibility, trace * share)

    def scale(self, measures: Measures) -> float:
        """What errors in the objective are relative to."""
        return max(
            abs(measures.objective), _SCALE_FLOOR * self._typical * max(measures.trace, 1e-6 * self.problem.trace)
        )

    def gap(self, measures: Measures, bound: float) -> float:
        """Without a strictly feasible point the objective moves like √residual, twice its first-order estimate."""
        if self._cost_norm == 0:
            return 0.0
        error = abs(measures.objective - measures.violation_cost - bound) + 2 * abs(measures.violation_cost)
        return error / self.scale(measures)

    def bound(self, dual: Tensor, slack: float, **limits: int) -> tuple[float, float]:
        """b·λ + trace · λ_min(H(λ)), about `slack` too low at most, and the chance that it is invalid."""
        problem = self.problem
        proof = self._certifier.bound(problem.hamiltonian(dual), max(slack / problem.trace, 1e-300), **limits)
        sizes = float(dual.abs() @ (problem.target.abs() + problem.program.constraints.frobenius))
        margin = 16 * EPSILON * (sizes + self._cost_norm * math.sqrt(problem.size)) + _TRACE_ERROR * abs(proof.value)
        return problem.trace * (float(dual @ problem.target) + proof.value - margin), proof.failure_probability

    @property
    def ceiling(self) -> float:
        """No feasible X should cost more than this, so a dual objective beyond it hints at infeasibility."""
        return self._cost_norm
