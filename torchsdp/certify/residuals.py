"""The sizes that a program's errors are relative to. They come from its data, never from a claimed trace bound."""

import math

import torch
from torch import Tensor

from ..program.program import Program
from .verdict import Goal

# An objective below this share of its natural size, the cost's size times the trace, has no relative error.
_FLOOR = 1e-3
# A row of the cost below this share of the largest is a zero that was rounded.
_ROUNDED_ZERO = 1e-13
# Rows up to this many times the smallest set the cost's size, so that a big-M does not.
_SIMILAR = 100
# Rows as given are held at most this many times as strictly as unit rows, or their units would decide what can be met.
_STRICTEST = 1e3


def cost_size(program: Program) -> float:
    """The norm of a typical row of C. It is infinite without a cost, since any X is then optimal."""
    norms = program.cost.row_norms
    norms = norms[norms > _ROUNDED_ZERO * norms.max()]
    return float(norms[norms <= _SIMILAR * norms.min()].mean()) if len(norms) else math.inf


def goal_for(program: Program, tol: float) -> Goal:
    return Goal(gap=tol, feasibility=tol, floor=_FLOOR * cost_size(program) * program.typical_trace)


class Residuals:
    """The relative residual is the largest of three measures, since each alone can hide a violation.

    1. Its norm with every row scaled to size 1, which does not depend on the rows' units.
    2. Its norm with the rows as given, against ‖b‖. That shows a row whose large entries cancel.
    3. Its largest entry against that row's own terms, which one huge b_i cannot hide.
    """

    def __init__(self, program: Program) -> None:
        self._constraints = program.constraints
        b = program.b.detach()
        scales = program.constraints.scales
        trace = program.typical_trace

        # An inequality that X = 0 satisfies may be as loose as it likes, so it says nothing about the size of X.
        demands = program.constraints.violation(-b)
        size_of_x = float((demands / scales).norm()) or trace
        if program.trace_range.is_fixed:
            size_of_x = max(size_of_x, trace / math.sqrt(program.size))
        for_unit_rows = scales * size_of_x
        for_given_rows = (for_unit_rows / _STRICTEST).clamp(min=float(b.norm())) if b.any() else for_unit_rows
        self._references = torch.stack([for_unit_rows, for_given_rows])
        # The second measure is so strict that it must allow for the data's rounding.
        self._rounding = torch.stack([torch.zeros_like(b), 2 * program.uncertainty(program.precision)])
        self._own_sizes = b.abs() + scales * trace

    def feasibility(self, residual: Tensor) -> float:
        """The relative size of a residual A(X) − b."""
        if not len(residual):
            return 0.0
        violation = self._constraints.violation(residual).abs_()
        norms = torch.linalg.vector_norm((violation - self._rounding).clamp_(min=0) / self._references, dim=1)
        return float(torch.maximum(norms.max(), (violation / self._own_sizes).max()))
