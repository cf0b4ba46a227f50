"""The fused sparse recurrence. This module picks the backend; Numba and Triton load at first use."""

from torch import Tensor

from ..runtime import deadline
from . import portable
from .device import with_best_backend
from .matrix import LowRank, Pattern, Series, SparseMatrix

__all__ = ["LowRank", "Pattern", "Series", "SparseMatrix", "apply_series", "has_cpu_kernel", "series_gradient"]


def has_cpu_kernel(tensor: Tensor) -> bool:
    """Whether compiled CPU code serves this tensor. Everything else takes a device form."""
    return tensor.is_cpu


def apply_series(matrix: SparseMatrix, series: Series, probes: Tensor) -> Tensor:
    """series(matrix) @ probes, outside autograd."""
    products = series.degree * (len(matrix.pattern) + len(probes)) * probes.shape[1]
    deadline.check(deadline.multiplying(products, probes.device))
    if has_cpu_kernel(probes):
        from . import cpu

        return cpu.apply_series(matrix, series, probes)
    return with_best_backend(probes, lambda backend: portable.apply_series(matrix, series, probes, backend.step))


def series_gradient(
    matrix: SparseMatrix, series: Series, probes: Tensor, cotangent: Tensor, with_values: bool
) -> tuple[Tensor, Tensor | None]:
    """The gradient of ⟨cotangent, series(matrix) @ probes⟩ in the diagonal and, if asked, the values.

    The recurrence is run again rather than stored. `matrix` must have no low-rank part.
    """
    if has_cpu_kernel(probes):
        from . import cpu

        return cpu.series_gradient(matrix, series, probes, cotangent, with_values)
    arguments = matrix, series, probes, cotangent, with_values
    return with_best_backend(probes, lambda backend: portable.series_gradient(*arguments, backend.step))
