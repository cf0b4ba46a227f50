"""The matrix Tr[A_i X A_j W] of interior-point methods, for block-diagonal X and W.

It is a sum over the blocks. Among the blocks of one size, each constraint is either multiplied out densely, or
paired with the other sparse ones entry by entry, whichever costs less. Long rank-one terms stay vectors.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import kernels
from ..kernels import Pattern
from ..kernels.threads import run_parallel, split
from .flat_map import FlatMap, as_matrix

# Work is counted in operations of a dense matrix product. These are worth that many of them.
_GATHERED, _ROW_ENTRY, _STREAMED, _SPARSE_TERM, _DEVICE_PAIR = 50, 6, 150, 30, 200
_CALLS = 10**7  # a dense part's fixed cost
_NOT_WORTH_COMPILING = 2 * 10**7
_ENTRIES_AT_ONCE, _MOST_KEPT = 2**21, 2**25  # of dense matrices: in one product, and held between iterations


class _Entries(NamedTuple):
    """Of the upper triangle with the diagonal halved, sorted by block and then constraint. On the host."""

    owners: np.ndarray
    rows: np.ndarray  # within the block
    columns: np.ndarray
    values: np.ndarray
    starts: np.ndarray  # of the block in flat storage
    sizes: np.ndarray

    def where(self, kept: np.ndarray) -> "_Entries":
        return _Entries(*(each[kept] for each in self))

    def parts(self) -> np.ndarray:
        """As `add_sparse_parts` takes them."""
        is_new_block = np.diff(self.starts, prepend=-1) != 0
        is_first = is_new_block | (np.diff(self.owners, prepend=-1) != 0)
        firsts, numbers = np.flatnonzero(is_first), np.cumsum(is_first) - 1
        ends = np.append(np.flatnonzero(is_new_block), len(is_first))[np.cumsum(is_new_block)[firsts]]
        width = int(self.sizes.max())
        keys = np.sort(np.concatenate([numbers * width + self.rows, numbers * width + self.columns]))
        used = np.bincount(keys[np.diff(keys, prepend=-1) != 0] // width)
        lasts = np.append(firsts[1:], len(is_first))
        return np.stack([firsts, lasts, ends, self.sizes[firsts], self.starts[firsts], used], axis=1)


def _sparse_work(parts: np.ndarray, has_kernel: bool) -> np.ndarray:
    """What each part adds, with itself as the first of a pair and as the second."""
    first, last, end, size, at, used = parts.T.astype(float)
    in_block = end - first[np.searchsorted(at, at)]
    if not has_kernel:
        return _DEVICE_PAIR * (last - first) * in_block
    products = np.minimum(_GATHERED * used * in_block / 2, _ROW_ENTRY * used * size * (size + 16))
    return 2 * _ROW_ENTRY * (last - first) * (size + 16) + products + _GATHERED * in_block / 2


class _DensePart:
    """The `chosen` constraints against all, within the blocks of one size."""

    def __init__(self, flat_map: FlatMap, group: int, chosen: Tensor) -> None:
        self._group, self._chosen, self._count = group, chosen, flat_map.count
        span, pattern = flat_map.blocks.spans[group], flat_map.pattern
        inside = (pattern.columns >= span.start) & (pattern.columns < span.stop)
        self._owners, self._places = pattern.rows[inside], pattern.columns[inside] - span.start
        self._values, self._length = flat_map.values[inside], span.stop - span.start
        self._all = as_matrix(Pattern(self._owners, self._places, (self._count, self._length)), self._values)
        self._is_other = torch.ones_like(self._values[:1]).repeat(self._count).index_fill_(0, chosen, 0)[:, None]
        self._kept = list(self._matrices()) if len(chosen) * self._length <= _MOST_KEPT else None

    def _matrices(self) -> Iterator[tuple[Tensor, Tensor]]:
        for chosen in self._chosen.split(max(1, _ENTRIES_AT_ONCE // self._length)):
            kept, matrices = torch.isin(self._owners, chosen), self._values.new_zeros(len(chosen), self._length)
            matrices[torch.searchsorted(chosen, self._owners[kept]), self._places[kept]] = self._values[kept]
            yield chosen, matrices

    def add_to(self, result: Tensor, lefts: list[Tensor], rights: list[Tensor]) -> None:
        left, right = lefts[self._group], rights[self._group]
        for chosen, matrices in self._kept or self._matrices():
            batch = matrices.view(-1, *left.shape)
            if left.shape[-1] == 1:
                products = batch * (left * right)
            else:
                products = left[0] @ (batch @ right[0]) if len(left) == 1 else left @ batch @ right
            columns = self._all @ products.reshape(len(chosen), -1).T
            if len(chosen) == self._count:
                result += columns
            else:
                result.index_add_(0, chosen, columns.T).index_add_(1, chosen, columns * self._is_other)


class _SparsePart:
    def __init__(self, entries: _Entries, work: float) -> None:
        self._entries, self._work = entries, work

    @cached_property
    def _for_kernel(self) -> tuple[list[np.ndarray], tuple[np.ndarray, ...]]:
        """A thread takes whole rows of the result, so the sums don't depend on how many there are."""
        entries, parts = self._entries, self._entries.parts()
        owners, threads = entries.owners[parts[:, 0]], len(split(len(parts), self._work / _GATHERED / 10))
        shares = [share for thread in range(threads) if len(share := parts[owners % threads == thread])]
        return shares, (*(each.astype(np.uint32) for each in entries[:3]), entries.values)

    @cached_property
    def _padded(self) -> list[np.ndarray]:
        """Tables of entries with a row for each block, for blocks whose counts are within a factor of two."""
        _, firsts, counts = np.unique(self._entries.starts, return_index=True, return_counts=True)
        classes, tables = np.ceil(np.log2(counts)), []
        for own in (classes == label for label in np.unique(classes)):
            offsets = np.arange(counts[own].max())
            tables.append(np.where(offsets < counts[own, None], firsts[own, None] + offsets, -1))
        return tables

    def add_to(self, result: Tensor, left: Tensor, right: Tensor) -> None:
        if not kernels.has_cpu_kernel(left):
            return self._add_pairs(result, left, right)
        from ..kernels.compiled_schur import add_sparse_parts

        shares, arrays = self._for_kernel
        arguments = *arrays, left.numpy(), right.numpy(), result.numpy()
        run_parallel(
            lambda at: add_sparse_parts(shares[at.start], *arguments), [range(k, k + 1) for k in range(len(shares))]
        )
        return None

    def _add_pairs(self, result: Tensor, left: Tensor, right: Tensor) -> None:
        for table in self._padded:
            owners, rows, columns, values, starts, sizes = (
                torch.from_numpy(each[table]).to(left.device) for each in self._entries
            )
            values = values * torch.from_numpy(table >= 0).to(left.device)
            ends, length = (starts + sizes * rows, starts + sizes * columns), table.shape[1]
            for chosen in torch.arange(table.size, device=left.device).split(max(1, 8 * _ENTRIES_AT_ONCE // length)):
                blocks = chosen // length
                near, far = (end.take(chosen)[:, None] for end in ends)
                p, q = rows[blocks], columns[blocks]
                pairs = left[near + p] * right[far + q] + left[near + q] * right[far + p]
                pairs += left[far + p] * right[near + q] + left[far + q] * right[near + p]
                places = owners.take(chosen)[:, None] * len(result) + owners[blocks]
                result.view(-1).index_add_(
                    0, places.flatten(), (pairs * values.take(chosen)[:, None] * values[blocks]).flatten()
                )


class Schur:
    """`work` estimates one evaluation, in the operations of a dense product."""

    def __init__(self, flat_map: FlatMap) -> None:
        self._map, blocks, count = flat_map, flat_map.blocks, flat_map.count
        self._dense: list[tuple[int, np.ndarray]] = []
        self._sparse, terms = None, flat_map.vectors.shape[1]
        self.work = float(terms * (4 * blocks.length + 4 * terms * blocks.size + _STREAMED * len(flat_map.values)))
        if not len(flat_map.values):
            return
        entries = _upper_entries(flat_map)
        parts, is_sparse, sparse_work = entries.parts(), np.ones(len(entries.values), bool), 0.0
        works, owners = _sparse_work(parts, kernels.has_cpu_kernel(flat_map.values)), entries.owners[parts[:, 0]]
        for group, (copies, size) in enumerate(index.shape for index in blocks.members):
            own, inside = parts[:, 3] == size, entries.sizes == size
            sparse, length = np.bincount(owners[own], works[own], count), copies * size**2
            reading = min(2 * _SPARSE_TERM * inside.sum(), 2 * count * length) + _STREAMED * count
            dense = (4 * size + _STREAMED) * length + reading
            is_dense = sparse > (dense if dense * np.count_nonzero(sparse) > _NOT_WORTH_COMPILING else 0)
            if dense * np.count_nonzero(sparse) > _NOT_WORTH_COMPILING and (sparse - dense)[is_dense].sum() < _CALLS:
                is_dense[:] = False
            if is_dense.any():
                self._dense.append((group, np.flatnonzero(is_dense)))
                is_sparse &= ~(inside & is_dense[entries.owners])
                self.work += _CALLS + dense * is_dense.sum()
        if is_sparse.any():
            entries = entries if is_sparse.all() else entries.where(is_sparse)
            sparse_work = (works if is_sparse.all() else _sparse_work(entries.parts(), flat_map.values.is_cpu)).sum()
            self._sparse = _SparsePart(entries, sparse_work)
        self.work += sparse_work

    @cached_property
    def _dense_parts(self) -> list[_DensePart]:
        device = self._map.values.device
        return [_DensePart(self._map, group, torch.from_numpy(chosen).to(device)) for group, chosen in self._dense]

    def upper(self, left: Tensor, right: Tensor, out: Tensor | None = None) -> Tensor:
        """From X and W in flat form. What lies below the diagonal means nothing."""
        blocks, count = self._map.blocks, self._map.count
        result = left.new_zeros(count, count) if out is None else out.zero_()
        if self._sparse is not None:
            self._sparse.add_to(result, left, right)
        for part in self._dense_parts:
            part.add_to(result, blocks.split(left), blocks.split(right))
        if len(self._map.term_owners):
            self._add_terms(result, left, right)
        return result

    def _add_terms(self, result: Tensor, left: Tensor, right: Tensor) -> None:
        flat_map = self._map
        vectors, owners, weights = flat_map.vectors, flat_map.term_owners, flat_map.weights
        near, far = flat_map.blocks.matmul(left, vectors) * weights, flat_map.blocks.matmul(right, vectors)
        among = (vectors.T @ near).mul_(vectors.T @ far).mul_(weights[:, None])
        columns = result.new_zeros(len(result), len(owners)).index_add_(0, owners, among, alpha=0.5)
        entries = (*flat_map.index, flat_map.values)
        chunks = (each.split(max(1, _ENTRIES_AT_ONCE // len(owners))) for each in entries)
        for own, rows, others, values in zip(*chunks, strict=True):
            columns.index_add_(0, own, near[rows].mul_(far[others]).mul_(values[:, None]))
        result.index_add_(1, owners, columns).index_add_(0, owners, columns.T)


def _upper_entries(flat_map: FlatMap) -> _Entries:
    blocks, (owners, rows, columns) = flat_map.blocks, flat_map.index.cpu().numpy()
    places, upper = blocks.places.cpu().numpy(), rows <= columns
    owners, rows, columns, values = owners[upper], rows[upper], columns[upper], flat_map.values.cpu().numpy()[upper]
    sizes = torch.bincount(blocks.labels)[blocks.labels].cpu().numpy()
    starts = (blocks.diagonal_position.cpu().numpy() - places * (sizes + 1))[rows]
    entries = _Entries(owners, places[rows], places[columns], values / (1 + (rows == columns)), starts, sizes[rows])
    return entries.where(np.argsort(starts, kind="stable"))
