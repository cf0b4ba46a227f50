"""Pauli strings as bit masks, and the two products with them in torch operations, for any device.

A string has X or Y on the qubits of the mask x, and Z or Y on those of z. It acts on a vector by

    (P v)_i = (−i)^|x & z| · (−1)^|i & z| · v_(i ^ x),

where |·| counts bits. So strings with one x read the same entry, and their sum costs one pass over the vector.

Blocks of vectors are in real form: rows 2i and 2i + 1 hold the real and the imaginary part of entry i.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

# The compiled kernels take this many entries together.
TILE = 16
# It overwrites `previous` in (current, previous, probes, scale, weight), as `portable.Step` does.
PauliStep = Callable[[Tensor, Tensor, Tensor, float, float], None]


def parity_signs(masks: Tensor) -> Tensor:
    """(−1) to the number of bits, as integers."""
    for shift in (32, 16, 8, 4, 2, 1):
        masks = masks ^ (masks >> shift)
    return 1 - 2 * (masks & 1)


@dataclass(frozen=True, eq=False)
class PauliStrings:
    """They are sorted by x. Within one x, those with an even number of Ys come first, and their entries are real."""

    qubits: int
    x: Tensor
    z: Tensor
    y_counts: Tensor

    def __len__(self) -> int:
        return len(self.x)

    @property
    def size(self) -> int:
        return 2**self.qubits

    @cached_property
    def signs(self) -> Tensor:
        """The factor (−i)^|x & z| is this, times i if the count is odd."""
        return 1 - 2 * ((self.y_counts + 1) // 2 % 2)

    @cached_property
    def phases(self) -> Tensor:
        return self.signs.to(torch.complex128) * torch.where(self.y_counts % 2 == 1, 1j, 1)

    @cached_property
    def leading_entries(self) -> Tensor:
        """The nonzero of each of a string's first `TILE` rows, without its factor i."""
        places = torch.arange(TILE, device=self.z.device)
        return (self.signs[:, None] * parity_signs(self.z[:, None] & places)).to(torch.int8)

    @cached_property
    def flips(self) -> Tensor:
        """The distinct x."""
        return self.x.unique_consecutive()

    @cached_property
    def offsets(self) -> Tensor:
        """Flip g has its real strings from entry 2g to 2g + 1, and its imaginary ones from there to 2g + 2."""
        keys = 2 * torch.searchsorted(self.flips, self.x) + self.y_counts % 2
        return torch.searchsorted(keys, torch.arange(2 * len(self.flips) + 1, device=self.x.device))

    def groups(self) -> Iterator[tuple[int, slice]]:
        """Each flip with its strings."""
        ends = self.offsets[::2].tolist()
        return zip(self.flips.tolist(), map(slice, ends, ends[1:]), strict=True)

    def half_signs(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """For the leading and the trailing bits of i. Each string's (−1)^|i & z| is the outer product of its rows."""
        low_bits = self.qubits // 2
        high = torch.arange(self.size >> low_bits, device=self.z.device) << low_bits
        low = torch.arange(2**low_bits, device=self.z.device)
        return parity_signs(self.z[:, None] & high).to(dtype), parity_signs(self.z[:, None] & low).to(dtype)


def _joined(block: Tensor) -> Tensor:
    return torch.complex(block[::2], block[1::2])


def torch_step(strings: PauliStrings, coefficients: Tensor, centre: float) -> PauliStep:
    """The recurrence's step for H = Σ coefficients · strings."""
    dtype = coefficients.dtype.to_complex()
    high, low = strings.half_signs(dtype)
    weights = (coefficients * strings.phases).to(dtype)
    rows = torch.arange(strings.size, device=coefficients.device)
    diagonals = {flip: ((high[own].T * weights[own]) @ low[own]).view(-1, 1) for flip, own in strings.groups()}

    def step(current: Tensor, previous: Tensor, probes: Tensor, scale: float, weight: float) -> None:
        vectors = _joined(current)
        total = vectors * -centre
        for flip, diagonal in diagonals.items():
            total.addcmul_(diagonal, vectors.index_select(0, rows ^ flip))
        previous.neg_().view(strings.size, 2, -1).add_(torch.view_as_real(total).mT, alpha=scale)
        if weight:
            previous.add_(probes, alpha=weight)

    return step


def torch_forms(strings: PauliStrings, left: Tensor, right: Tensor) -> Tensor:
    """Re lᴴP r for each string, and each pair of columns l and r, in float64."""
    conjugates = _joined(left).conj()
    vectors = _joined(right)
    high, low = strings.half_signs(vectors.dtype)
    rows = torch.arange(strings.size, device=left.device)
    sums = []
    for flip, own in strings.groups():
        products = (conjugates * vectors.index_select(0, rows ^ flip)).view(high.shape[1], -1)
        partial = (high[own] @ products).view(-1, low.shape[1], left.shape[1])
        sums.append((low[own, :, None] * partial).sum(1))
    return (strings.phases[:, None] * torch.cat(sums)).real
