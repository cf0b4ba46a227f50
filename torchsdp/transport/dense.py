"""Dense costs."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import kernels
from ..core.evaluation import Anchor, Context
from ..kernels.threads import run_on_ranges, split
from .absorbed import (
    NUMBERS_PER_VECTOR,
    RANGES,
    AbsorbedCost,
    Kernel,
    StoredKernel,
    compiled_passes,
    exp_of_exponents,
    padded_length,
)
from .costs import LOWEST_EXPONENT, FormedPlan, StoredCost, tile_height


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().contiguous().numpy()


class DenseCost(StoredCost, AbsorbedCost):
    """(..., m, n) costs. If they were computed, each may be off by `rounding`."""

    # The default is on the class, since a problem that an earlier release pickled lacks it.
    _rounding = 0.0

    def __init__(self, values: Tensor, rounding: float = 0.0) -> None:
        self.values = values
        self._rounding = rounding
        self.shape = (values.shape[-2], values.shape[-1])
        self.device = values.device

    @property
    def rounding(self) -> float:
        return self._rounding

    def with_values(self, values: Tensor) -> "DenseCost":
        return DenseCost(values)

    def transposed(self) -> "DenseCost":
        return DenseCost(self.values.mT.contiguous())

    def restricted(self, rows: Tensor, columns: Tensor) -> "DenseCost":
        return DenseCost(self.values[rows[:, None], columns])

    def at(self, rows: Tensor, columns: Tensor) -> Tensor:
        return self.values[rows, columns]

    def tiles(self) -> Iterator[tuple[slice, Tensor]]:
        """Runs of rows, which must not be changed. The CPU's passes copy nothing, and so take all at once."""
        m, n = self.shape
        height = m if kernels.has_cpu_kernel(self.values) else tile_height(n, self.device)
        for start in range(0, m, height):
            yield slice(start, start + height), self.values[start : start + height]

    def from_rows(self, vector: Tensor) -> Tensor:
        return vector[..., :, None]

    def from_columns(self, vector: Tensor) -> Tensor:
        return vector[..., None, :]

    def marginals(self, plan: Tensor) -> tuple[Tensor, Tensor]:
        return plan.sum(-1), plan.sum(-2)

    def total(self, entries: Tensor) -> Tensor:
        return entries.sum((-2, -1))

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

    def _has_compiled_pass(self, vector: Tensor) -> bool:
        """For the passes that take one problem, on the CPU."""
        return vector.ndim == 1 and self.values.ndim == 2 and kernels.has_cpu_kernel(vector)

    def _by_rows(self, function: Callable[..., Any], *arguments: Any, members: int = 1) -> list[Any]:
        arrays = [_array(each) if isinstance(each, Tensor) else each for each in arguments]
        shares = split(members * self.shape[0], members * math.prod(self.shape) / NUMBERS_PER_VECTOR)
        return run_on_ranges(function, arrays, shares)

    def _kernel(self, anchor: Anchor, old: Kernel | None) -> StoredKernel:
        g = anchor.point
        beta = float(anchor.beta)
        m, n = self.shape
        if not kernels.has_cpu_kernel(g):
            exponents = torch.sub(g[..., None, :], self.values, alpha=beta)
            peaks = exponents.amax(-1)
            return StoredKernel(exp_of_exponents(exponents.sub_(peaks[..., None]).to(self.precision)), peaks, n)
        batch = g.shape[:-1]
        own_batch = self.values.shape[:-2]
        owners = np.broadcast_to(np.arange(math.prod(own_batch)).reshape(own_batch), batch).flatten()
        # Whole vectors are quicker to read, but a float64 kernel will become the plan.
        stride = n if self.precision == torch.float64 else padded_length(n, self.precision)
        matrix = StoredKernel.room((*batch, m, stride), self.precision, old)
        peaks = g.new_empty(*batch, m)
        inputs = self.values.reshape(-1, m, n), owners, beta, g.reshape(-1, n), RANGES[self.precision].lowest_exponent
        outputs = matrix.view(len(owners), m, -1), peaks.view(-1, m)
        self._by_rows(compiled_passes().absorb, *inputs, *outputs, members=len(owners))
        return StoredKernel(matrix, peaks, n)

    def deficits(
        self, f: Tensor, g: Tensor, beta: float, context: Context, mu: Tensor, nu: Tensor
    ) -> tuple[Tensor, Tensor]:
        """What the rows and the columns of `plan` would lack, without forming it."""
        kernel, scaling = self.absorbed(g, beta, context)
        factors = (f + kernel.peaks).exp_()
        sums, columns = kernel.sweep(scaling, factors, 0)
        return mu - factors * sums, nu - scaling * columns

    def plan(
        self, f: Tensor, g: Tensor, beta: float, context: Context, spread: tuple[Tensor, Tensor] | None = None
    ) -> FormedPlan:
        """With a `spread` (left, right), left_i · right_j is added.

        The plan takes the kernel's memory, since touching fresh pages would take longer than forming it.
        """
        kernel, scaling = self.absorbed(g, beta, context)
        assert isinstance(kernel, StoredKernel)
        context.cache.kernel = None
        entries = kernel.matrix
        factors = (f + kernel.peaks).exp_()
        if not self._has_compiled_pass(g):
            entries.mul_(scaling[..., None, :]).mul_(factors[..., None])
            if spread is not None:
                entries.addcmul_(spread[0][..., None], spread[1][..., None, :])
            return self.measured(entries)
        left, right = spread or (torch.zeros_like(f), torch.zeros_like(g))
        rows = torch.empty_like(f)
        vectors = (_array(factors), _array(scaling)), (_array(left), _array(right))
        parts = self._by_rows(compiled_passes().form_plan, entries, self.values, *vectors, rows)
        columns, total = map(sum, zip(*parts, strict=True))
        return FormedPlan(entries, rows, torch.from_numpy(columns), f.new_tensor(total))

    def row_minima(self, psi: Tensor) -> Tensor:
        if not self._has_compiled_pass(psi):
            return (self.values - psi[..., None, :]).amin(-1)
        minima = psi.new_empty(self.shape[0])
        self._by_rows(compiled_passes().row_minima, self.values, psi, minima)
        return minima

    def column_minima(self, phi: Tensor) -> Tensor:
        if not self._has_compiled_pass(phi):
            return (self.values - phi[..., None]).amin(-2)
        parts = self._by_rows(compiled_passes().column_minima, self.values, phi)
        return torch.from_numpy(functools.reduce(np.minimum, parts))
