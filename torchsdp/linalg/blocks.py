"""Block-diagonal matrices, stored flat and processed in batches of equal block size."""

import itertools
from collections.abc import Callable, Iterable
from functools import cached_property

import torch
from torch import Tensor

from ..kernels import Pattern
from ..kernels.threads import run_parallel, split
from ..runtime.arithmetic import full_precision
from .components import component_labels

_LARGEST_SERIAL_EIGH = 300  # rows; beyond, LAPACK keeps the threads busy itself
_MOST_MATRICES = 2**14  # in one call; cuSOLVER fails beyond about 31,000 (PyTorch issue 166004)


def eigh(batch: Tensor) -> tuple[Tensor, Tensor]:
    """Outside autograd. On a CPU torch takes a batch one matrix at a time, and small ones leave threads idle."""
    batch, (count, size, _) = batch.detach(), batch.shape
    if size == 1:
        return batch[:, 0], torch.ones_like(batch)
    shares = split(count, count * size**3) if batch.is_cpu and size <= _LARGEST_SERIAL_EIGH else [range(count)]

    def solve(share: range) -> list[tuple[Tensor, Tensor]]:
        return [torch.linalg.eigh(chunk) for chunk in batch[share.start : share.stop].split(_MOST_MATRICES)]

    values, vectors = zip(*itertools.chain(*run_parallel(solve, shares)), strict=True)
    return (values[0], vectors[0]) if len(values) == 1 else (torch.cat(values), torch.cat(vectors))


def eigenvalues(batch: Tensor) -> Tensor:
    """Of (..., size, size) symmetric matrices, in rising order."""
    if batch.shape[-1] == 1:
        return batch[..., 0]
    parts = [torch.linalg.eigvalsh(chunk) for chunk in batch.flatten(0, -3).split(_MOST_MATRICES)]
    return (parts[0] if len(parts) == 1 else torch.cat(parts)).view(batch.shape[:-1])


class Blocks:
    """A partition of range(n). A matrix on it is one flat tensor holding each block row by row.

    Blocks are ordered by size and then by label. A single block makes the flat tensor a dense matrix.
    """

    def __init__(self, labels: Tensor) -> None:
        self.labels = labels
        self._last: tuple[Pattern, Tensor] | None = None
        counts = torch.bincount(labels)[labels]
        order = torch.argsort(counts * (len(labels) and int(labels.max()) + 1) + labels, stable=True)
        sizes, members = (part.tolist() for part in torch.unique_consecutive(counts[order], return_counts=True))
        self.members = [part.view(-1, size) for part, size in zip(order.split(members), sizes, strict=True)]
        self._lengths = [size * count for size, count in zip(sizes, members, strict=True)]
        self.length = sum(self._lengths)
        ends = list(itertools.accumulate(self._lengths, initial=0))
        self.spans = [slice(*pair) for pair in itertools.pairwise(ends)]  # of each size in the flat tensor
        self._shapes = [(count // size, size, size) for size, count in zip(sizes, members, strict=True)]
        self.largest = max(sizes, default=0)
        self.cubes = sum(size * length for size, length in zip(sizes, self._lengths, strict=True))  # Σ size³
        self.places = torch.empty_like(labels)  # of each index within its block
        self._row_start = torch.empty_like(labels)
        self._row_start[order] = counts[order].cumsum(0) - counts[order]
        for index in self.members:
            self.places[index] = torch.arange(index.shape[1], device=labels.device)

    @classmethod
    def single(cls, size: int, device: torch.device) -> "Blocks":
        return cls(torch.zeros(size, dtype=torch.long, device=device))

    @classmethod
    def components(cls, pattern: Pattern) -> "Blocks":
        """The connected components of a symmetric pattern."""
        return cls(component_labels(pattern))

    @property
    def size(self) -> int:
        return len(self.labels)

    def position(self, rows: Tensor, columns: Tensor) -> Tensor:
        """Where entries lie in the flat tensor. Each row and its column must share a block."""
        return self._row_start[rows] + self.places[columns]

    def pattern_position(self, pattern: Pattern) -> Tensor:
        """`position`, remembered for the last pattern, since every step asks again."""
        if self._last is None or self._last[0] is not pattern:
            self._last = pattern, self.position(pattern.rows, pattern.columns)
        return self._last[1]

    @cached_property
    def diagonal_position(self) -> Tensor:
        return self._row_start + self.places

    def coordinates(self) -> tuple[Tensor, Tensor]:
        """The row and column of every element of the flat tensor."""
        grids = [index[:, :, None].expand(-1, -1, index.shape[1]) for index in self.members]
        return self.join(grids), self.join(grid.mT for grid in grids)

    def split(self, flat: Tensor) -> list[Tensor]:
        """One (..., blocks, size, size) view per block size."""
        parts = flat.split_with_sizes(self._lengths, dim=-1) if len(self._lengths) != 1 else [flat]
        return [part.view(*flat.shape[:-1], *shape) for part, shape in zip(parts, self._shapes, strict=True)]

    @staticmethod
    def join(batches: Iterable[Tensor]) -> Tensor:
        parts = [batch.reshape(-1) for batch in batches]
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    def identity(self, like: Tensor) -> Tensor:
        return like.new_zeros(self.length).index_fill_(0, self.diagonal_position, 1)

    def eigenvalues(self, flat: Tensor) -> Tensor:
        return self.join(map(eigenvalues, self.split(flat)))

    @full_precision()
    def map_spectrum(self, flat: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
        """The matrix function of each symmetric block. `function` takes (blocks, size) eigenvalues."""
        spectra = (eigh(batch) for batch in self.split(flat))
        return self.join((vectors * function(values)[:, None, :]) @ vectors.mT for values, vectors in spectra)

    def gather(self, block: Tensor) -> list[Tensor]:
        """The rows of an (n, k) block, as one (blocks, size, k) batch per block size."""
        return [block.index_select(0, index.flatten()).view(*index.shape, block.shape[1]) for index in self.members]

    def matmul(self, flat: Tensor, block: Tensor) -> Tensor:
        result = torch.empty_like(block)
        for batch, rows, index in zip(self.split(flat), self.gather(block), self.members, strict=True):
            result[index] = batch @ rows
        return result

    def to_dense(self, flat: Tensor) -> Tensor:
        if self.largest == self.size:
            return flat.view(self.size, self.size)
        return flat.new_zeros(self.size, self.size).index_put(self.coordinates(), flat)
