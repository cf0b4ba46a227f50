"""Costs on all pairs, whose exponentials are taken once about an anchor, so that a step is one sweep of that kernel.

Absorbing the potentials into the kernel keeps the scalings moderate at any β (Schmitzer, 2019):
exp(g_j − β c_ij) = exp(p_i) K_ij v_j, where v = exp(g − anchor) and p makes each row's largest entry 1.
"""

import copy
import functools
import math
import struct
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
import torch
from torch import Tensor

from .. import kernels
from ..core.evaluation import Anchor, Context
from ..kernels import Pattern
from ..kernels.threads import run_native, split
from .costs import LOWEST_EXPONENT, TransportCost, softened
from .sparse import sparse_round_trip

# A smaller share of a row's mass is lost to rounding beside the row's largest.
_NEGLIGIBLE_SHARE = 1e-17
# If fewer than this share of the entries matter, as at large β, sparse products are sooner. Fitted.
_SPARSE_SHARE = 1 / 8
# Threads share work that is counted in vector operations.
NUMBERS_PER_VECTOR = 8


class Range(NamedTuple):
    """What a kernel's dtype can hold."""

    # Entries below the exponential of this are cut to zero.
    lowest_exponent: float
    # The kernel is absorbed anew once g has drifted this far, before the entries that were cut could matter.
    largest_drift: float
    # A smaller column sum may be made of such entries.
    smallest_mass: float


RANGES = {
    torch.float64: Range(
        lowest_exponent=LOWEST_EXPONENT,
        # An entry that was cut then stays below e^−340 of its row.
        largest_drift=80.0,
        # That is about this share.
        smallest_mass=1e-150,
    ),
    torch.float32: Range(
        # Subnormal numbers begin at e^−87.
        lowest_exponent=-80.0,
        # An entry that was cut then stays below e^−30 of its row.
        largest_drift=25.0,
        # That is about this share.
        smallest_mass=1e-13,
    ),
}


class Kernel(Protocol):
    peaks: Tensor

    def sweep(self, scaling: Tensor, weights: Tensor, power: float) -> tuple[Tensor, Tensor]:
        """s = K v, and Kᵀ(weights · s^power), in float64."""


@functools.cache
def compiled_passes() -> Any:
    from . import compiled

    return compiled


def padded_length(count: int, dtype: torch.dtype) -> int:
    """The least length from `count` on that fills whole vectors."""
    lanes = NUMBERS_PER_VECTOR * 8 // dtype.itemsize
    return -(-count // lanes) * lanes


def new_array(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """Empty, aligned, and followed by a vector of zeros. NumPy asks for huge pages, where torch does not."""
    from ..kernels.simd import aligned

    count = math.prod(shape)
    array = aligned(count + padded_length(1, dtype), np.float32 if dtype == torch.float32 else np.float64)
    array[count:] = 0
    return torch.from_numpy(array[:count].reshape(shape))


def exp_of_exponents(exponents: Tensor) -> Tensor:
    """In place, and zero where the dtype's range ends."""
    lowest = RANGES[exponents.dtype].lowest_exponent
    return torch.threshold_(exponents.clamp_(min=lowest).exp_(), 2 * math.exp(lowest), 0)


def sweep_by_products(matrix: Tensor, scaling: Tensor, weights: Tensor, power: float) -> tuple[Tensor, Tensor]:
    """`Kernel.sweep` in torch operations, on a whole kernel or a run of its rows."""
    sums = (matrix @ scaling.to(matrix.dtype)[..., None]).squeeze(-1).double()
    shares = (weights * sums.pow(power)).to(matrix.dtype)
    return sums, (shares[..., None, :] @ matrix).squeeze(-2).double()


class StoredKernel:
    """`matrix` is (..., m, n). On the CPU its rows may be padded with zeros."""

    def __init__(self, matrix: Tensor, peaks: Tensor, columns: int) -> None:
        self.matrix = matrix
        self.peaks = peaks
        self.entries = matrix[..., :columns]
        self._compiled = _CompiledSweep(matrix, columns) if kernels.has_cpu_kernel(matrix) else None

    @staticmethod
    def room(shape: tuple[int, ...], dtype: torch.dtype, old: Kernel | None) -> Tensor:
        """A matrix for the CPU. That of the kernel which it replaces is used again."""
        if isinstance(old, StoredKernel) and (old.matrix.shape, old.matrix.dtype) == (shape, dtype):
            return old.matrix
        return new_array(shape, dtype)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy would lack the zeros that follow the matrix, so it is dropped and the kernel is absorbed again."""
        return type(None), ()

    def sweep(self, scaling: Tensor, weights: Tensor, power: float) -> tuple[Tensor, Tensor]:
        if self._compiled is not None:
            return self._compiled(scaling.contiguous(), weights.contiguous(), power)
        return sweep_by_products(self.matrix, scaling, weights, power)


class _CompiledSweep:
    """What stays the same from one sweep to the next, since a sweep may take only microseconds."""

    def __init__(self, matrix: Tensor, columns: int) -> None:
        *batch, m, stride = matrix.shape
        padded = padded_length(columns, matrix.dtype)
        members = math.prod(batch)
        self._shares = len(split(members * m, matrix.numel() / NUMBERS_PER_VECTOR))
        self._parts = 1 if members >= 2 * self._shares or members == self._shares else self._shares
        self._scratch = new_array((self._shares, 2, padded), matrix.dtype).zero_()
        self._columns = new_array((self._parts, *batch, columns), torch.float64)
        self._sizes = self._shares // self._parts, self._parts, members, m, columns, stride, padded
        self._matrix = matrix

    def __call__(self, scaling: Tensor, weights: Tensor, power: float) -> tuple[Tensor, Tensor]:
        passes = compiled_passes()
        task = passes.sweep_single() if self._matrix.dtype == torch.float32 else passes.sweep_double()
        sums = torch.empty_like(weights)
        (power_bits,) = struct.unpack("q", struct.pack("d", power))
        tensors = self._matrix, self._scratch, scaling, weights, sums, self._columns
        run_native(task, [*self._sizes, power_bits, *map(Tensor.data_ptr, tensors)], self._shares)
        return sums, torch.from_numpy(self._columns.numpy().sum(0))


class AbsorbedCost(TransportCost):
    @abstractmethod
    def _kernel(self, anchor: Anchor, old: Kernel | None) -> Kernel:
        """In the dtype `precision`. It may take the memory of the `old` one."""

    def in_single_precision(self, beta: float) -> Self | None:
        twin = copy.copy(self)
        twin.precision = torch.float32
        return twin

    def absorbed(self, g: Tensor, beta: float, context: Context) -> tuple[Kernel, Tensor]:
        """The kernel, and the scaling v that takes its anchor to g."""
        anchor = context.anchor
        largest_drift = RANGES[self.precision].largest_drift
        drift = None if anchor is None or anchor.beta != beta else g - anchor.point
        if anchor is None or drift is None or not torch.linalg.vector_norm(drift, math.inf).item() <= largest_drift:
            anchor = context.anchor = Anchor(g, beta)
            drift = torch.zeros_like(g)
        held_anchor, kernel = context.cache.kernel or (None, None)
        if held_anchor is not anchor or kernel is None:
            # A pass that is given up must leave no half-written kernel behind.
            context.cache.kernel = None
            kernel = self._kernel(anchor, kernel)
            context.cache.kernel = anchor, kernel
        return kernel, drift.exp_()

    def balance(
        self, g: Tensor, beta: float, mass: Tensor, context: Context, softness: float = 0.0
    ) -> tuple[Tensor, Tensor]:
        kernel, scaling = self.absorbed(g, beta, context)
        sums, columns = kernel.sweep(scaling, softened(mass, kernel.peaks, softness), softness - 1)
        columns *= scaling
        if softness:
            columns /= columns.sum(-1, keepdim=True)
        return sums.log_().add_(kernel.peaks), columns

    def round_trip(self, g: Tensor, beta: float, mass: Tensor, context: Context) -> Callable[[Tensor], Tensor]:
        kernel, scaling = self.absorbed(g, beta, context)
        sums, _ = kernel.sweep(scaling, mass, -1)
        if isinstance(kernel, StoredKernel) and sums.ndim == 1:
            matters = kernel.entries * scaling > _NEGLIGIBLE_SHARE * sums[:, None]
            if int(matters.sum()) < _SPARSE_SHARE * matters.numel():
                rows, columns = matters.nonzero().T.contiguous()
                shares = kernel.entries[rows, columns] * scaling[columns] / sums[rows]
                return sparse_round_trip(Pattern(rows, columns, self.shape), shares, mass)
        weights = mass / sums.square()
        return lambda vector: kernel.sweep(scaling * vector, weights, 1)[1].mul_(scaling)

    def overlaps(self, g: Tensor, beta: float, mass: Tensor, context: Context) -> Tensor:
        """The matrix by which `round_trip` multiplies. The kernel must be stored."""
        kernel, scaling = self.absorbed(g, beta, context)
        assert isinstance(kernel, StoredKernel)
        shares = kernel.entries * scaling[..., None, :]
        shares *= (mass.sqrt() / shares.sum(-1))[..., None]
        # Products of smaller shares would be subnormal, and slow.
        torch.threshold_(shares, 1e-100, 0)
        return shares.mT @ shares
