"""Dense costs. Outside autograd the kernel exp(−βc) is absorbed once, and a step is one pass over it.

Absorbing the potentials into the kernel keeps the scalings moderate at any β (Schmitzer, 2019).
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import kernels
from ..core.evaluation import Anchor, Context
from ..kernels import Pattern
from ..kernels.threads import run_parallel, split
from .costs import LOWEST_EXPONENT, StoredCost
from .sparse import sparse_round_trip

# A smaller share of a row's mass is lost to rounding beside the row's largest.
_NEGLIGIBLE_SHARE = 1e-17
# If fewer than this share of the entries matter, as at large β, sparse products are sooner. Fitted.
_SPARSE_SHARE = 1 / 8
# The kernel is absorbed anew once g has drifted this far, long before the entries that were cut to zero could matter.
_LARGEST_DRIFT = 80.0
# Threads share work that is counted in vector operations.
_NUMBERS_PER_VECTOR = 8


@functools.cache
def _compiled_passes() -> Any:
    from . import compiled

    return compiled


class DenseCost(StoredCost):
    """(..., m, n) costs."""

    def __init__(self, values: Tensor) -> None:
        self.values = values
        self.shape = (values.shape[-2], values.shape[-1])
        self.device = values.device

    def with_values(self, values: Tensor) -> "DenseCost":
        return DenseCost(values)

    def from_rows(self, vector: Tensor) -> Tensor:
        return vector[..., :, None]

    def from_columns(self, vector: Tensor) -> Tensor:
        return vector[..., None, :]

    def marginals(self, plan: Tensor) -> tuple[Tensor, Tensor]:
        return plan.sum(-1), plan.sum(-2)

    def as_matrix(self, plan: Tensor) -> Tensor:
        return plan

    def identity(self) -> Iterable[Tensor]:
        return [self.values]

    def conditional(self, g: Tensor, beta: float) -> tuple[Tensor, Tensor]:
        exponents = torch.sub(g[..., None, :], self.values, alpha=beta)
        peaks = exponents.detach().amax(-1, keepdim=True)
        weights = (exponents - peaks).clamp(min=LOWEST_EXPONENT).exp()
        sums = weights.sum(-1, keepdim=True)
        return (peaks + sums.log()).squeeze(-1), weights / sums

    def _compiled(self, vector: Tensor) -> Any:
        """The compiled passes, if they serve: one problem, on the CPU."""
        is_single = vector.ndim == 1 and self.values.ndim == 2
        return _compiled_passes() if is_single and kernels.has_cpu_kernel(vector) else None

    def _by_rows(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        arrays = [each.detach().contiguous().numpy() if isinstance(each, Tensor) else each for each in arguments]
        shares = split(self.shape[0], self.shape[0] * self.shape[1] / _NUMBERS_PER_VECTOR)
        return run_parallel(lambda rows: function(*arrays, rows.start, rows.stop), shares)

    def _absorbed(self, g: Tensor, beta: float, context: Context) -> tuple[Tensor, Tensor, Tensor]:
        """K, p and v with exp(g_j − β c_ij) = exp(p_i) K_ij v_j, where no factor under- or overflows."""
        anchor = context.anchor
        drift = None if anchor is None or anchor.beta != beta else g - anchor.point
        if anchor is None or drift is None or not float(torch.linalg.vector_norm(drift, math.inf)) <= _LARGEST_DRIFT:
            anchor = context.anchor = Anchor(g, beta)
            drift = torch.zeros_like(g)
        held_anchor, kernel, peaks = context.cache.exponentials or (None, None, None)
        if held_anchor is not anchor or kernel is None or peaks is None:
            kernel, peaks = self._kernel(anchor, out=kernel)
            context.cache.exponentials = anchor, kernel, peaks
        return kernel, peaks, drift.exp_()

    def _kernel(self, anchor: Anchor, out: Tensor | None) -> tuple[Tensor, Tensor]:
        g = anchor.point
        beta = float(anchor.beta)
        if compiled := self._compiled(g):
            kernel = compiled.new_kernel(*self.shape) if out is None else out
            peaks = g.new_empty(self.shape[0])
            self._by_rows(compiled.absorb, self.values, beta, g, LOWEST_EXPONENT, kernel, peaks)
            return kernel, peaks
        kernel = torch.sub(g[..., None, :], self.values, alpha=beta, out=out)
        peaks = kernel.amax(-1)
        kernel.sub_(peaks[..., None]).clamp_(min=LOWEST_EXPONENT).exp_()
        return torch.threshold_(kernel, 2 * math.exp(LOWEST_EXPONENT), 0), peaks

    def balance(self, g: Tensor, beta: float, mass: Tensor, context: Context) -> tuple[Tensor, Tensor]:
        kernel, peaks, scaling = self._absorbed(g, beta, context)
        if compiled := self._compiled(g):
            return compiled.balance(kernel, peaks, scaling, mass.contiguous())
        sums = (kernel @ scaling[..., None]).squeeze(-1)
        columns = ((mass / sums)[..., None, :] @ kernel).squeeze(-2)
        return sums.log_().add_(peaks), columns.mul_(scaling)

    def round_trip(self, g: Tensor, beta: float, mass: Tensor, context: Context) -> Callable[[Tensor], Tensor]:
        kernel, _, scaling = self._absorbed(g, beta, context)
        shares = kernel * scaling[..., None, :]
        shares /= shares.sum(-1, keepdim=True)
        matters = shares > _NEGLIGIBLE_SHARE
        if shares.ndim == 2 and int(matters.sum()) < _SPARSE_SHARE * shares.numel():
            rows, columns = matters.nonzero().T.contiguous()
            return sparse_round_trip(Pattern(rows, columns, self.shape), shares[rows, columns], mass)
        # Products of smaller shares would be subnormal, and slow.
        torch.threshold_(shares, 1e-100, 0)
        return lambda vector: ((vector[..., None, :] @ shares.mT * mass[..., None, :]) @ shares).squeeze(-2)

    def plan(self, f: Tensor, g: Tensor, beta: float, context: Context) -> Tensor:
        kernel, peaks, scaling = self._absorbed(g, beta, context)
        return (kernel * scaling[..., None, :]).mul_((f + peaks).exp_()[..., None])

    def row_minima(self, psi: Tensor) -> Tensor:
        if not (compiled := self._compiled(psi)):
            return (self.values - psi[..., None, :]).amin(-1)
        minima = psi.new_empty(self.shape[0])
        self._by_rows(compiled.row_minima, self.values, psi, minima)
        return minima

    def column_minima(self, phi: Tensor) -> Tensor:
        if not (compiled := self._compiled(phi)):
            return (self.values - phi[..., None]).amin(-2)
        return torch.from_numpy(functools.reduce(np.minimum, self._by_rows(compiled.column_minima, self.values, phi)))
