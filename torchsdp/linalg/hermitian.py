"""Hermitian matrices as real symmetric ones of twice the size. No other file knows how the two correspond.

An entry a + bi becomes the block [[a, −b], [b, a]], so rows 2i and 2i + 1 of a real factor are the real and imaginary
parts of row i of a complex one. Costs and constraints have that pattern. A real X ⪰ 0 need not be held to it: averaging
the two copies of each entry keeps X semidefinite, and changes no inner product with such data.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..kernels import LowRank, Pattern
from ..runtime import checks
from ..runtime.types import ArrayLike
from .psd import Gibbs


def real_vector(real: Tensor, imaginary: Tensor) -> Tensor:
    return torch.stack([real, imaginary], dim=1).flatten(0, 1)


def complex_vectors(block: Tensor) -> Tensor:
    """The inverse of `real_vector`."""
    return torch.complex(block[::2], block[1::2])


def dense_real_matrix(matrix: Tensor) -> Tensor:
    """The real form of a dense matrix, which may itself be real."""
    real, imaginary = (matrix.real, matrix.imag) if matrix.is_complex() else (matrix, torch.zeros_like(matrix))
    even_rows = torch.stack([real, -imaginary], dim=2).flatten(1)
    odd_rows = torch.stack([imaginary, real], dim=2).flatten(1)
    return real_vector(even_rows, odd_rows)


def real_matrix(real: Tensor, imaginary: Tensor) -> Tensor:
    """The sparse real form of a square matrix, or of a stack of them."""
    indices = []
    values = []
    for part, row, column, sign in ((real, 0, 0, 1), (real, 1, 1, 1), (imaginary, 1, 0, 1), (imaginary, 0, 1, -1)):
        index, entries = checks.nonzero_entries(part)
        index = index[:, entries != 0]
        entries = entries[entries != 0]
        indices.append(torch.cat([index[:-2], 2 * index[-2:] + index.new_tensor([[row], [column]])]))
        values.append(sign * entries)
    size = 2 * real.shape[-1]
    return checks.sparse_coo(torch.cat(indices, dim=1), torch.cat(values), (*real.shape[:-2], size, size))


def times_i(factor: Tensor) -> Tensor:
    """The real form of i·V, from that of V."""
    return real_vector(-factor[1::2], factor[::2])


def real_rank_ones(terms: LowRank) -> LowRank:
    """The real form of u uᴴ has two terms, of u and of i·u. This appends the second to each first."""
    pattern = terms.pattern
    count = len(terms.weights)
    rows = torch.cat([pattern.rows, pattern.rows + count])
    columns = torch.cat([pattern.columns, pattern.columns ^ 1])
    values = torch.cat([terms.values, terms.values * (1 - 2 * (pattern.columns % 2))])
    order = torch.argsort(rows * pattern.shape[1] + columns)
    both = Pattern(rows[order], columns[order], (2 * count, pattern.shape[1]))
    return LowRank(both, values[order], terms.weights.repeat(2))


def complex_matrix(matrix: Tensor) -> Tensor:
    """The X that a real one stands for, dense or sparse."""
    if not matrix.is_sparse:
        return torch.complex(matrix[::2, ::2] + matrix[1::2, 1::2], matrix[1::2, ::2] - matrix[::2, 1::2])
    index, values = checks.nonzero_entries(matrix)
    # An entry adds to the real part if its row and column have one parity, and otherwise to the imaginary part.
    turns = index[0] % 2 - index[1] % 2
    entries = torch.complex(values * (turns == 0), values * turns)
    return checks.sparse_coo(index // 2, entries, [len(matrix) // 2] * 2).coalesce()


class Copies(NamedTuple):
    """Pairs of positions in the upper triangle, each of shape (2, pairs). The first is `signs` times the second."""

    first: np.ndarray
    second: np.ndarray
    signs: np.ndarray


def stacked_copies(size: int) -> Copies:
    """The equal entries of [[P, −Q], [Q, P]], which is how CVXPY orders the real form of P + iQ.

    A diagonal entry of Q is paired with itself and the sign −1, since it is zero.
    """
    half = size // 2
    rows, columns = np.triu_indices(half)
    first = np.concatenate([[rows, columns], [rows, half + columns]], axis=1)
    second = np.concatenate([[half + rows, half + columns], [columns, half + rows]], axis=1)
    return Copies(first, second, np.repeat([1.0, -1.0], len(rows)))


class ComplexGibbs(Gibbs):
    """A Hermitian X ⪰ 0, held in its real form."""

    def __init__(self, real: Gibbs) -> None:
        self.real = real
        self.size = real.size // 2
        self.device = real.device
        self.dtype = real.dtype.to_complex()

    def diagonal(self) -> Tensor:
        """diag X, which is real."""
        return self.real.diagonal().view(-1, 2).sum(1)

    @property
    def factor(self) -> Tensor:
        """F with X = F Fᴴ."""
        return complex_vectors(self.real.factor)

    def _entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        def part(row: int, column: int) -> Tensor:
            return self.real._entries(2 * rows + row, 2 * columns + column)

        return torch.complex(part(0, 0) + part(1, 1), part(1, 0) - part(0, 1))

    def _apply(self, block: Tensor) -> Tensor:
        def half(block: Tensor) -> Tensor:
            return complex_vectors(self.real._apply(real_vector(block.real, block.imag)))

        # The real X need not have the pattern of a complex one, so its two copies of each entry are both read.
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
