"""A Hermitian X ⪰ 0, held as a real matrix in which rows 2i and 2i + 1 are the two parts of row i."""

import torch
from torch import Tensor

from ..runtime.types import ArrayLike
from .gibbs import Gibbs


def _joined(block: Tensor) -> Tensor:
    return torch.complex(block[::2], block[1::2])


class ComplexGibbs(Gibbs):
    def __init__(self, real: Gibbs) -> None:
        self.real, self.size, self.device, self.dtype = real, real.size // 2, real.device, real.dtype.to_complex()

    def diagonal(self) -> Tensor:
        """Which is real."""
        return self.real.diagonal().view(-1, 2).sum(1)

    @property
    def factor(self) -> Tensor:
        """F with X = F Fᴴ."""
        return _joined(self.real.factor)

    def _entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        def part(row: int, column: int) -> Tensor:
            return self.real._entries(2 * rows + row, 2 * columns + column)

        return torch.complex(part(0, 0) + part(1, 1), part(1, 0) - part(0, 1))

    def _apply(self, block: Tensor) -> Tensor:
        def half(block: Tensor) -> Tensor:
            return _joined(self.real._apply(torch.stack([block.real, block.imag], dim=1).flatten(0, 1)))

        return half(block) + 1j * half(-1j * block)

    def apply(self, V: ArrayLike) -> Tensor:
        """X V, for a vector or a block, real or complex."""
        block = torch.as_tensor(V, dtype=self.dtype, device=self.device).resolve_conj()
        return super().apply(block.real) + 1j * super().apply(block.imag)

    def correlations(self, index: Tensor) -> Tensor:
        lengths = self.diagonal().clamp(min=torch.finfo(self.dtype).tiny).sqrt()
        return self.entries(index) / lengths[index[0]] / lengths[index[1]]

    def scaled(self, multiple: float, dtype: torch.dtype | None = None) -> "ComplexGibbs":
        return ComplexGibbs(self.real.scaled(multiple, dtype and dtype.to_real()))
