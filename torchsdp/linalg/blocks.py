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

# Beyond this many rows LAPACK keeps the threads busy by itself. Fitted.
_LARGEST_SERIAL_EIGH = 300
# One call takes at most this many matrices, since cuSOLVER fails beyond about 31,000 (PyTorch issue 166004).
_MOST_MATRICES = 2**14


def eigh(batch: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues and eigenvectors of a batch, outside autograd.

    On a CPU torch takes a batch one matrix at a time, which leaves threads idle. So small matrices are shared out here.
    """
    batch = batch.detach()
    count, size, _ = batch.shape
    if size == 1:
        return batch[:, 0], torch.ones_like(batch)
    is_shared = batch.is_cpu and size <= _LARGEST_SERIAL_EIGH
    shares = split(count, count * size**3) if is_shared else [range(count)]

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

    Blocks are ordered by size and then by label, and those of one size make up a *group*. A single block makes the flat
    tensor a dense matrix.

    Attributes:
        labels, places: for each index, its block and its place within that.
        members, spans: for each group, its indices as (blocks, size), and its slice of the flat tensor.
        largest, length, cubes: the largest size, Σ size², and Σ size³.
    """

    def __init__(self, labels: Tensor) -> None:
        self.labels = labels
        self._last: tuple[Pattern, Tensor] | None = None
        block_size = torch.bincount(labels)[labels]
        label_count = int(labels.max()) + 1 if len(labels) else 0
        order = torch.argsort(block_size * label_count + labels, stable=True)
        sizes, rows = (part.tolist() for part in torch.unique_consecutive(block_size[order], return_counts=True))

        self.members = [part.view(-1, size) for part, size in zip(order.split(rows), sizes, strict=True)]
        self._shapes = [(count // size, size, size) for size, count in zip(sizes, rows, strict=True)]
        self._lengths = [size * count for size, count in zip(sizes, rows, strict=True)]
        self.spans = [slice(*ends) for ends in itertools.pairwise(itertools.accumulate(self._lengths, initial=0))]
        self.largest = max(sizes, default=0)
        self.length = sum(self._lengths)
        self.cubes = sum(size * length for size, length in zip(sizes, self._lengths, strict=True))

        self._row_start = torch.empty_like(labels)
        self._row_start[order] = block_size[order].cumsum(0) - block_size[order]
        self.places = torch.empty_like(labels)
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
        """The inverse of `split`."""
        parts = [batch.reshape(-1) for batch in batches]
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    def identity(self, like: Tensor) -> Tensor:
        return like.new_zeros(self.length).index_fill_(0, self.diagonal_position, 1)

    def outer(self, vector: Tensor) -> Tensor:
        """The diagonal blocks of v vᵀ, flat. Multiplying by it scales rows and columns by v."""
        return self.join(batch * batch.mT for batch in self.gather(vector[:, None]))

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
        """The matrix times an (n, k) block."""
        result = torch.empty_like(block)
        for batch, rows, index in zip(self.split(flat), self.gather(block), self.members, strict=True):
            result[index] = batch @ rows
        return result

    def to_dense(self, flat: Tensor) -> Tensor:
        if self.largest == self.size:
            return flat.view(self.size, self.size)
        return flat.new_zeros(self.size, self.size).index_put(self.coordinates(), flat)
