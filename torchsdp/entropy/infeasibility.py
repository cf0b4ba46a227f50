"""Proves that no state has the given values.

Every state has Σ y_i Tr[A_i ρ] ≤ λ_max(Σ y_i A_i). So a y with y·b − |y|·e above that eigenvalue is a certificate.
If the values are out of reach, −θ runs off along such a y, and the residual tends to another.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.state import StepReport
from ..linalg.proofs.krylov import KrylovProof, KrylovProofs
from ..linalg.proofs.settings import FAILURE_PROBABILITY
from ..runtime.arithmetic import EPSILON
from .problem import MaxEntropy
from .settings import SETTINGS


class Certificate(NamedTuple):
    direction: Tensor  # It is scaled so that Σ |y_i| times the observables' sizes is 1.
    largest_value: float  # No state has a larger Σ y_i Tr[A_i ρ].
    failure_probability: float


class InfeasibilityWatch:
    """A callback that stops the Trainer at a `certificate` that no state comes within `tol` of the values.

    If θ runs off, any certificate will do: the values may be out of reach by less than `tol`.
    """

    def __init__(self, problem: MaxEntropy, is_exact: bool, tol: float, seed: int) -> None:
        self.certificate: Certificate | None = None
        self._problem = problem
        self._is_exact = is_exact
        self._tol = tol
        self._proofs = KrylovProofs(seed)
        self._least_residual = math.inf
        self._next_try = 0.0

    def __call__(self, report: StepReport) -> bool:
        problem = self._problem
        is_slow = report.feasibility > SETTINGS.slow_progress * self._least_residual
        self._least_residual = min(self._least_residual, report.feasibility)
        # The objective bounds the entropy less the prior's energy from above, and that cannot be so low.
        fall = -(0.0 if problem.prior is None else problem.prior.highest_energy) - report.objective
        is_running_off = fall > SETTINGS.runaway_fall
        is_suspect = report.feasibility > self._tol and (is_slow or fall > 0) and report.step >= self._next_try
        if not (is_suspect or is_running_off):
            return False
        self._next_try = SETTINGS.retry_growth * report.step
        margin = 0.0 if is_running_off else self._tol
        return self.seek(report.dual, problem.expectations(report.dual, report.gradient), margin)

    def seek(self, dual: Tensor, expectations: Tensor, margin: float) -> bool:
        """Whether a point gives a certificate that no state comes within `margin` of the values."""
        problem = self._problem
        along_misses = -problem.misses(dual, expectations) / problem.scales.square()
        for direction in (along_misses, -problem.coefficients(dual).double()):
            self.certificate = self.certificate or self._checked(direction, expectations, margin)
        return self.certificate is not None

    def _checked(self, direction: Tensor, expectations: Tensor, margin: float) -> Certificate | None:
        problem = self._problem
        direction = direction / (direction.abs() @ problem.scales)
        reached = float(direction @ problem.values) - problem.allowance(direction)
        sizes = 1 + float(direction.abs() @ problem.values.abs())
        # This covers the sums of both sides, and a dense eigensolver's backward error.
        rounding = 8 * (problem.count + (problem.observables.size if self._is_exact else 0) + 4) * EPSILON * sizes
        level = reached - margin - rounding
        # The present state is a witness against most directions, and spares their eigenvalue.
        if not float(direction @ expectations.double()) < level:
            return None

        coefficients = problem.of_terms(direction, prior=0.0)
        if self._is_exact:
            largest = float(torch.linalg.eigvalsh(problem.terms.matrix(coefficients))[-1])
            return Certificate(direction, largest + rounding, 0.0) if largest < level else None

        def is_settled(proof: KrylovProof) -> bool:
            return proof.refutes(-level) or proof.proves(-level)

        operator = problem.terms.operator(-coefficients)
        norm = max(map(abs, operator.enclosure() or ()))
        proof = self._proofs.run(operator, 2 * norm, is_settled, SETTINGS.max_proof_steps)
        return Certificate(direction, rounding - proof.best(), FAILURE_PROBABILITY) if proof.proves(-level) else None


def advice(problem: MaxEntropy, certificate: Certificate) -> str:
    direction = certificate.direction
    excess = float(direction @ problem.values) - certificate.largest_value
    within = "" if problem.prior is None or problem.prior.support is None else " within the prior's support"
    worst = int((direction.abs() * problem.scales).argmax())
    found = f"no state{within} has these values (observable {worst} weighs most in the certificate)"
    if not (allowed := problem.allowance(direction)):
        return f"{found}; if they were measured, pass their error bars as errors="
    return f"{found}; errors= would have to be over {math.floor(100 * excess / allowed) / 100:.2f} times as wide"
