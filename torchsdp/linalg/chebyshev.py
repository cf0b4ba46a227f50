"""Polynomials of an operator applied to a block, with gradients.

Σ_k c_k T_k(H) Z is summed from the top by Clenshaw's recurrence, B_k = c_k Z + 2 H B_{k+1} − B_{k+2}. The last step has
H in place of 2 H. A sparse H and a sum of Pauli strings run on fused kernels, and any other on plain products.
"""

from typing import Any

import torch
from torch import Tensor

from .. import kernels
from ..kernels import Pattern, Series, SparseMatrix, pauli
from ..runtime.memory import require_memory
from .autodiff import places, pull_back, spread
from .operators import Operator, SparseOperator
from .pauli import PauliOperator

# Autograd holds this many blocks for each degree when it records both the recurrence and its adjoint.
_RECORDED_ARRAYS = 8


class _FusedSeries(torch.autograd.Function):
    """The fused recurrence. Its backward is the recurrence's own adjoint, and stores no intermediate."""

    @staticmethod
    def forward(ctx: Any, pattern: Pattern, series: Series, values: Tensor, diagonal: Tensor, probes: Tensor) -> Tensor:
        ctx.pattern = pattern
        ctx.series = series
        ctx.save_for_backward(values, diagonal, probes)
        return kernels.apply_series(SparseMatrix(pattern, values, diagonal), series, probes)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        values, diagonal, probes = ctx.saved_tensors
        if torch.is_grad_enabled():
            # The result will be differentiated in turn, which the kernel cannot be.
            wanted = places(ctx.needs_input_grad)
            arguments = (ctx.pattern, ctx.series, values, diagonal, probes)
            return spread(pull_back(_recorded_series, arguments, wanted, [cotangent]), wanted, len(arguments))
        matrix = SparseMatrix(ctx.pattern, values, diagonal)
        for_values, for_diagonal, for_probes = ctx.needs_input_grad[2:]
        by_row = by_entry = None
        if for_values or for_diagonal:
            by_row, by_entry = kernels.series_gradient(matrix, ctx.series, probes, cotangent, for_values)
        by_probe = kernels.apply_series(matrix, ctx.series, cotangent) if for_probes else None
        return None, None, by_entry, by_row, by_probe


def _recorded_series(
    pattern: Pattern, series: Series, values: Tensor, diagonal: Tensor, probes: Tensor
) -> list[Tensor]:
    what = f"a forward-mode or second derivative through {probes.shape[1]} probes of {len(probes):,} rows"
    require_memory(_RECORDED_ARRAYS * series.degree * probes.nbytes, what, probes.device, "use fewer probes")
    return [unrolled_series(SparseOperator(pattern, values, diagonal), series, probes)]


def unrolled_series(operator: Operator, series: Series, probes: Tensor) -> Tensor:
    """Clenshaw's recurrence as plain products, every one of which autograd records."""
    current = series.coefficients[-1] * probes
    previous = torch.zeros_like(probes)
    for k in range(series.degree - 1, -1, -1):
        shifted = operator.matmul(current) - series.centre * current
        following = series.step_scale(k) * shifted - previous + series.coefficients[k] * probes
        previous = current
        current = following
    return current


def apply_series(operator: Operator, series: Series, probes: Tensor) -> Tensor:
    """series(operator) @ probes, on the fused kernel wherever it can serve."""
    if isinstance(operator, PauliOperator) and not _is_recorded(operator.coefficients, probes):
        return pauli.apply_series(operator.strings, operator.coefficients, series, probes)
    if not isinstance(operator, SparseOperator):
        return unrolled_series(operator, series, probes)
    matrix = operator.matrix
    if (terms := matrix.low_rank) is None:
        return _FusedSeries.apply(matrix.pattern, series, matrix.values, matrix.diagonal, probes)
    if _is_recorded(matrix.values, matrix.diagonal, terms.values, terms.weights, probes):
        return unrolled_series(operator, series, probes)
    return kernels.apply_series(matrix, series, probes)


def _is_recorded(*inputs: Tensor) -> bool:
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)
