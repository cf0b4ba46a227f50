"""Polynomials of an operator applied to a block, with gradients."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from .. import kernels
from ..kernels import Pattern, Series, SparseMatrix
from .operators import Operator, SparseOperator


class _FusedSeries(torch.autograd.Function):
    """The fused recurrence. Its backward is the recurrence's own adjoint, and stores no intermediate."""

    @staticmethod
    def forward(ctx: Any, pattern: Pattern, series: Series, values: Tensor, diagonal: Tensor, probes: Tensor) -> Tensor:
        ctx.pattern, ctx.series = pattern, series
        ctx.save_for_backward(values, diagonal, probes)
        return kernels.apply_series(SparseMatrix(pattern, values, diagonal), series, probes)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        values, diagonal, probes = ctx.saved_tensors
        matrix = SparseMatrix(ctx.pattern, values, diagonal)
        for_values, for_diagonal, for_probes = ctx.needs_input_grad[2:]
        by_row = by_entry = None
        if for_values or for_diagonal:
            by_row, by_entry = kernels.series_gradient(matrix, ctx.series, probes, cotangent, for_values)
        by_probe = kernels.apply_series(matrix, ctx.series, cotangent) if for_probes else None
        return None, None, by_entry, by_row, by_probe


def unrolled_series(operator: Operator, series: Series, probes: Tensor) -> Tensor:
    """Clenshaw's recurrence as plain products, every one of which autograd records."""
    current, previous = series.coefficients[-1] * probes, torch.zeros_like(probes)
    for k in range(series.degree - 1, -1, -1):
        shifted = operator.matmul(current) - series.centre * current
        current, previous = (series.step_scale(k) * shifted - previous + series.coefficients[k] * probes, current)
    return current


def apply_series(operator: Operator, series: Series, probes: Tensor) -> Tensor:
    """series(operator) @ probes, on the fused kernel wherever it can serve."""
    if not isinstance(operator, SparseOperator):
        return unrolled_series(operator, series, probes)
    matrix = operator.matrix
    if (terms := matrix.low_rank) is None:
        return _FusedSeries.apply(matrix.pattern, series, matrix.values, matrix.diagonal, probes)
    inputs = (matrix.values, matrix.diagonal, terms.values, terms.weights, probes)
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs):
        return unrolled_series(operator, series, probes)
    return kernels.apply_series(matrix, series, probes)
