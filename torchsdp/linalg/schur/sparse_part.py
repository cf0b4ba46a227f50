"""The part of the Schur matrix among sparse constraints, from pairs of their entries.

TriangleEntries a at (r, c) of A_i and b at (p, q) of A_j, each with its mirror image, add
a·b·(X_rp W_cq + X_rq W_cp + X_cp W_rq + X_cq W_rp) to M_ij.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ... import kernels
from ...kernels.threads import run_parallel, split
from ..flat_map import FlatMap
from .settings import SETTINGS


class Runs(NamedTuple):
    """A run is the entries that one constraint has in one block. Each field has a number for every run."""

    first: np.ndarray
    stop: np.ndarray
    block_stop: np.ndarray  # The entries of the run's block end here.
    block_size: np.ndarray
    block_start: np.ndarray  # The block begins here in flat storage.
    rows_used: np.ndarray

    def work(self, has_kernel: bool) -> np.ndarray:
        """What each run adds, with itself as the first of a pair and as the second."""
        length = (self.stop - self.first).astype(float)
        first_of_block = self.first[np.searchsorted(self.block_start, self.block_start)]
        in_block = (self.block_stop - first_of_block).astype(float)
        if not has_kernel:
            return SETTINGS.portable_pair_work * length * in_block
        # The kernel multiplies the run by W, and then finds X A W either at the other entries alone or in full.
        row_work = SETTINGS.row_entry_work * (self.block_size + SETTINGS.row_overhead)
        reading = SETTINGS.gathered_work * in_block / 2
        products = self.rows_used * np.minimum(reading, row_work * self.block_size)
        return 2 * length * row_work + products + reading


class TriangleEntries(NamedTuple):
    """The constraints' upper triangles with the diagonal halved, on the host, sorted by block and then constraint."""

    owners: np.ndarray
    rows: np.ndarray  # Rows and columns count from the block's corner.
    columns: np.ndarray
    values: np.ndarray
    block_starts: np.ndarray
    block_sizes: np.ndarray

    @classmethod
    def of(cls, flat_map: FlatMap) -> "TriangleEntries":
        blocks = flat_map.blocks
        places = blocks.places.cpu().numpy()
        sizes = torch.bincount(blocks.labels)[blocks.labels].cpu().numpy()
        starts = blocks.diagonal_position.cpu().numpy() - places * (sizes + 1)

        owners, rows, columns = flat_map.index.cpu().numpy()
        taken = np.flatnonzero(rows <= columns)
        taken = taken[np.argsort(starts[rows[taken]], kind="stable")]
        rows = rows[taken]
        columns = columns[taken]
        values = flat_map.values.cpu().numpy()[taken] / (1 + (rows == columns))
        return cls(owners[taken], places[rows], places[columns], values, starts[rows], sizes[rows])

    def selected(self, mask: np.ndarray) -> "TriangleEntries":
        return TriangleEntries(*(each[mask] for each in self))

    def runs(self) -> Runs:
        count = len(self.values)
        begins_block = np.diff(self.block_starts, prepend=-1) != 0
        begins_run = begins_block | (np.diff(self.owners, prepend=-1) != 0)
        first = np.flatnonzero(begins_run)
        block_stop = np.append(np.flatnonzero(begins_block), count)[np.cumsum(begins_block)[first]]

        # The distinct pairs of a run and a row that it touches are counted by sorting them.
        width = int(self.block_sizes.max())
        run_keys = (np.cumsum(begins_run) - 1) * width
        keys = np.sort(np.concatenate([run_keys + self.rows, run_keys + self.columns]))
        rows_used = np.bincount(keys[np.diff(keys, prepend=-1) != 0] // width)
        stop = np.append(first[1:], count)
        return Runs(first, stop, block_stop, self.block_sizes[first], self.block_starts[first], rows_used)


class SparsePart:
    def __init__(self, entries: TriangleEntries, work: float) -> None:
        self._entries = entries
        self._work = work

    def add_to(self, result: Tensor, left: Tensor, right: Tensor) -> None:
        """`left` and `right` are X and W in flat form."""
        if kernels.has_cpu_kernel(left):
            self._add_by_kernel(result, left, right)
            return
        for table in self._padded_tables:
            self._add_pairs(table, result, left, right)

    @cached_property
    def _runs_by_thread(self) -> list[np.ndarray]:
        """A thread takes whole rows of the result, so the sums don't depend on how many threads there are."""
        runs = self._entries.runs()
        # `split` counts vector operations, each of which is worth about ten gathered numbers.
        threads = len(split(len(runs.first), self._work / SETTINGS.gathered_work / 10))
        thread_of_run = self._entries.owners[runs.first] % threads
        table = np.stack(runs, axis=1)
        shares = [table[thread_of_run == thread] for thread in range(threads)]
        return [share for share in shares if len(share)]

    @cached_property
    def _kernel_entries(self) -> tuple[np.ndarray, ...]:
        entries = self._entries
        return *(each.astype(np.uint32) for each in (entries.owners, entries.rows, entries.columns)), entries.values

    def _add_by_kernel(self, result: Tensor, left: Tensor, right: Tensor) -> None:
        from ...kernels.compiled_schur import add_sparse_parts

        shares = self._runs_by_thread
        arguments = *self._kernel_entries, left.numpy(), right.numpy(), result.numpy()
        threads = [range(thread, thread + 1) for thread in range(len(shares))]
        run_parallel(lambda thread: add_sparse_parts(shares[thread.start], *arguments), threads)

    @cached_property
    def _padded_tables(self) -> list[np.ndarray]:
        """The numbers of the entries, with a row for each block and −1 as padding.

        Blocks share a table if their counts of entries are within a factor of two, so that little is padding.
        """
        _, firsts, counts = np.unique(self._entries.block_starts, return_index=True, return_counts=True)
        classes = np.ceil(np.log2(counts))
        tables = []
        for label in np.unique(classes):
            own = classes == label
            offsets = np.arange(counts[own].max())
            tables.append(np.where(offsets < counts[own, None], firsts[own, None] + offsets, -1))
        return tables

    def _add_pairs(self, table: np.ndarray, result: Tensor, left: Tensor, right: Tensor) -> None:
        """Each entry of the table against every entry of its block, in torch operations."""
        device = left.device
        owners, rows, columns, values, starts, sizes = (
            torch.from_numpy(each[table]).to(device) for each in self._entries
        )
        values = values * torch.from_numpy(table >= 0).to(device)
        row_starts = starts + sizes * rows
        column_starts = starts + sizes * columns
        width = table.shape[1]
        # A device wants larger batches than a cache does.
        for chosen in torch.arange(table.size, device=device).split(max(1, 8 * SETTINGS.batch_entries // width)):
            blocks = chosen // width
            r = row_starts.take(chosen)[:, None]
            c = column_starts.take(chosen)[:, None]
            p = rows[blocks]
            q = columns[blocks]
            pairs = left[r + p] * right[c + q] + left[r + q] * right[c + p]
            pairs += left[c + p] * right[r + q] + left[c + q] * right[r + p]
            pairs = pairs * values.take(chosen)[:, None] * values[blocks]
            places = owners.take(chosen)[:, None] * len(result) + owners[blocks]
            result.view(-1).index_add_(0, places.flatten(), pairs.flatten())
