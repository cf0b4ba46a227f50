"""The sizes that a program's errors are relative to. They come from its data, never from a claimed trace bound."""

import math

import torch
from torch import Tensor

from ..program.program import Program
from .verdict import Goal

_FLOOR = 1e-3  # of the objective's natural size
_DUST = 1e-13  # of the cost's largest row; a smaller one is a zero that was rounded
_SIMILAR = 100  # rows up to this many times the smallest set the cost's size, so that a big-M does not
_STRICTEST = 1e3  # times the unit-row measure; more would let the units of a row decide whether it can be met


def cost_size(program: Program) -> float:
    """Infinite without a cost, since any X is then optimal."""
    norms = program.cost.row_norms
    norms = norms[norms > _DUST * norms.max()]
    return float(norms[norms <= _SIMILAR * norms.min()].mean()) if len(norms) else math.inf


def goal_for(program: Program, tol: float) -> Goal:
    return Goal(gap=tol, feasibility=tol, floor=_FLOOR * cost_size(program) * program.typical_trace)


class Residuals:
    """The relative residual is the largest of three, since each alone can hide a violation."""

    def __init__(self, program: Program) -> None:
        self._constraints, b, typical = program.constraints, program.b.detach(), program.typical_trace
        scales, is_fixed = self._constraints.scales, program.trace_range.is_fixed
        demands = self._constraints.violation(-b)  # an inequality that X = 0 satisfies may be as loose as it likes
        size = max(float((demands / scales).norm()) or typical, typical / math.sqrt(program.size) if is_fixed else 0.0)
        # With unit rows; and as given, which shows a row whose large entries cancel.
        self._references = torch.stack([scales * size, (scales * size / _STRICTEST).clamp(min=float(b.norm()))])
        if not b.any():
            self._references[1] = self._references[0]
        self._rounding = torch.stack([torch.zeros_like(b), 2 * program.uncertainty(program.precision)])
        self._own_sizes = b.abs() + scales * typical  # row by row, which one huge b_i cannot hide

    def feasibility(self, residual: Tensor) -> float:
        """From A(X) − b."""
        if not len(residual):
            return 0.0
        violation = self._constraints.violation(residual).abs_()
        together = torch.linalg.vector_norm((violation - self._rounding).clamp_(min=0) / self._references, dim=1)
        return float(torch.maximum(together.max(), (violation / self._own_sizes).max()))
