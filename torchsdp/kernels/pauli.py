"""Products with a sum of Pauli strings, outside autograd. This module picks the backend."""

import functools
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from .. import kernels
from ..runtime import deadline
from .device import with_best_backend
from .matrix import Series
from .pauli_strings import TILE, PauliStep, PauliStrings
from .portable import clenshaw_terms

# A vector instruction does this many of the multiplications that a deadline counts in the time of one. Fitted.
_VECTOR_SPEEDUP = 2


def apply_series(strings: PauliStrings, coefficients: Tensor, series: Series, probes: Tensor) -> Tensor:
    """series(H) @ probes, for H = Σ coefficients · strings."""

    def run(step: PauliStep, block: Tensor) -> Tensor:
        *_, result = clenshaw_terms(step, series, block)
        return result

    products = series.degree * len(strings.flips) * probes.numel() / _VECTOR_SPEEDUP
    deadline.check(deadline.multiplying(products, probes.device))
    arguments = strings, coefficients.detach().contiguous(), series.centre
    if _is_compiled(strings, probes):
        from .compiled_pauli import panel_step

        # Each panel takes all its steps in turn, so that it stays in cache.
        return _by_panels(functools.partial(run, panel_step(*arguments)), probes)
    return with_best_backend(probes, lambda backend: run(backend.pauli_step(*arguments), probes.detach().contiguous()))


def product(strings: PauliStrings, coefficients: Tensor, block: Tensor) -> Tensor:
    if not _is_compiled(strings, block):
        return apply_series(strings, coefficients, Series((0.0, 1.0), 0.0, 1.0), block)
    from .compiled_pauli import panel_product

    return _by_panels(functools.partial(panel_product, strings, coefficients.detach()), block)


def forms(strings: PauliStrings, left: Tensor, right: Tensor) -> Tensor:
    """Re lᴴP r for each string, and each pair of columns l and r, in float64."""
    if not _is_compiled(strings, left):
        blocks = left.detach().contiguous(), right.detach().contiguous()
        return with_best_backend(left, lambda backend: backend.pauli_forms(strings, *blocks))
    from .compiled_pauli import panel_forms

    if left is right:
        parts = [panel_forms(strings, panel, panel) for panel in _panels(left)]
    else:
        parts = [panel_forms(strings, *panels) for panels in zip(_panels(left), _panels(right), strict=True)]
    return torch.cat(parts, dim=1)[:, : left.shape[1]]


def _is_compiled(strings: PauliStrings, block: Tensor) -> bool:
    return kernels.has_cpu_kernel(block) and strings.size >= TILE


def _by_panels(function: Callable[[Tensor], Tensor], block: Tensor) -> Tensor:
    from .compiled_pauli import panel_width

    width = panel_width(block.dtype)
    if block.shape[1] == width:
        return function(block.detach().contiguous())
    result = block.new_empty(block.shape)
    for columns, panel in zip(result.split(width, dim=1), _panels(block), strict=True):
        columns.copy_(function(panel)[:, : columns.shape[1]])
    return result


def _panels(block: Tensor) -> Iterator[Tensor]:
    """The last is filled up with zeros."""
    from .compiled_pauli import panel_width

    width = panel_width(block.dtype)
    for columns in block.detach().split(width, dim=1):
        missing = width - columns.shape[1]
        yield (torch.nn.functional.pad(columns, (0, missing)) if missing else columns).contiguous()
