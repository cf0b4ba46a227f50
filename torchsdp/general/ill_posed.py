"""Recognizes problems on which a small residual does not mean that X is near a feasible point."""

import math

import torch

from ..certify.answer import Answer
from ..certify.infeasibility import Certificate
from ..program.precision import ROUNDINGS
from ..program.program import Program
from ..program.reductions import Reduced
from ..runtime.status import warn

# If X₀₀ = 0 and X₀₁ = 1 are met to a residual r, then X₁₁ ≥ 1/r. So the residual times the trace stays near 1, in the
# data's units, while for a problem that is feasible it goes to zero.
_LIMIT_PRODUCT = 0.1
_EPSILON = torch.finfo(torch.float64).eps


def warn_if_ill_posed(reduced: Reduced, answer: Answer, tol: float) -> None:
    """For a point that has met the tolerance."""
    program = reduced.original
    if not len(program.b):
        return
    violation = program.constraints.violation(answer.residual)
    for weak in reduced.weak_combinations:
        # X must move at least this far, in the Frobenius norm, to meet the combination of rows exactly.
        distance = abs(float(weak.weights @ answer.residual))
        if distance > math.sqrt(tol) * answer.trace:
            return warn(
                f"some equality constraints are nearly dependent: they differ by {weak.separation:.0e} of their size. "
                "The solution meets them to the tolerance, but the optimum under exact constraints may be far from it. "
                "Drop the row that is redundant, or replace it by its difference from the others"
            )
    if reduced.rewritten.trace_range.high < math.inf:
        return
    typical = program.typical_trace
    rounding = ROUNDINGS * _EPSILON * answer.trace
    error = float((violation.abs() / program.constraints.scales).max()) - rounding
    if (error / typical) * (answer.trace / typical) > max(_LIMIT_PRODUCT, 10 * tol):
        warn(
            f"the constraints are met only to the tolerance, by an X {answer.trace / typical:.0e} times as large as "
            "they suggest. The problem may be feasible only in the limit; pass a trace_bound to find out"
        )


def is_within_float32_rounding(certificate: Certificate | None, program: Program) -> bool:
    """Whether b would no longer contradict the constraints after a few roundings to float32."""
    if certificate is None:
        return False
    terms = certificate.ray * program.b
    return 0 < float(terms.sum()) <= ROUNDINGS * torch.finfo(torch.float32).eps * float(terms.abs().sum())
