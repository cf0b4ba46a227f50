"""The matrix M_ij = Tr[A_i X A_j W] of interior-point methods, for block-diagonal X and W.

It is a sum over the blocks. Among the blocks of one size, each constraint is either multiplied out densely, or paired
with the other sparse ones entry by entry, whichever costs less (Fujisawa, Kojima and Nakata, 1997). Long rank-one
terms w·uuᵀ stay vectors.
"""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ... import kernels
from ..flat_map import FlatMap
from .dense_part import DensePart
from .settings import SETTINGS
from .sparse_part import SparsePart, TriangleEntries


class Schur:
    """`work` estimates one evaluation, in the operations of a dense product."""

    def __init__(self, flat_map: FlatMap) -> None:
        self._map = flat_map
        self._dense_constraints: list[tuple[int, np.ndarray]] = []  # Each group of blocks has its own.
        self._sparse_part: SparsePart | None = None
        blocks = flat_map.blocks
        terms = flat_map.vectors.shape[1]
        work_per_term = 4 * blocks.length + 4 * terms * blocks.size + SETTINGS.streamed_work * len(flat_map.values)
        self.work = float(terms * work_per_term)
        if len(flat_map.values):
            self._divide_constraints()

    def _divide_constraints(self) -> None:
        """Decide which constraints are dense in each group of blocks. The rest make up the sparse part."""
        flat_map = self._map
        entries = TriangleEntries.of(flat_map)
        runs = entries.runs()
        run_work = runs.work(kernels.has_cpu_kernel(flat_map.values))
        run_owners = entries.owners[runs.first]
        is_sparse = np.ones(len(entries.values), bool)
        for group, members in enumerate(flat_map.blocks.members):
            copies, size = members.shape
            is_in_group = entries.block_sizes == size
            own_runs = runs.block_size == size
            sparse_work = np.bincount(run_owners[own_runs], run_work[own_runs], flat_map.count)
            dense_work = _dense_work(flat_map.count, copies, size, is_in_group.sum())
            is_dense = _are_better_dense(sparse_work, dense_work)
            if is_dense.any():
                self._dense_constraints.append((group, np.flatnonzero(is_dense)))
                is_sparse &= ~(is_in_group & is_dense[entries.owners])
                self.work += SETTINGS.dense_part_overhead + dense_work * is_dense.sum()
        if not is_sparse.any():
            return
        if not is_sparse.all():
            entries = entries.selected(is_sparse)
            run_work = entries.runs().work(flat_map.values.is_cpu)
        self._sparse_part = SparsePart(entries, run_work.sum())
        self.work += run_work.sum()

    @cached_property
    def _dense_parts(self) -> list[DensePart]:
        """They are large, and so are not built for a caller that only asks for `work`."""
        device = self._map.values.device
        return [
            DensePart(self._map, group, torch.from_numpy(chosen).to(device))
            for group, chosen in self._dense_constraints
        ]

    def upper(self, left: Tensor, right: Tensor, out: Tensor | None = None) -> Tensor:
        """M from X and W in flat form. What lies below its diagonal means nothing."""
        blocks = self._map.blocks
        result = left.new_zeros(self._map.count, self._map.count) if out is None else out.zero_()
        if self._sparse_part is not None:
            self._sparse_part.add_to(result, left, right)
        for part in self._dense_parts:
            part.add_to(result, blocks.split(left), blocks.split(right))
        if len(self._map.term_owners):
            self._add_terms(result, left, right)
        return result

    def _add_terms(self, result: Tensor, left: Tensor, right: Tensor) -> None:
        """A term w·uuᵀ adds w (Xu)ᵀ A_j (Wu) to its constraint's row and to its column."""
        flat_map = self._map
        vectors = flat_map.vectors
        owners = flat_map.term_owners
        left_images = flat_map.blocks.matmul(left, vectors) * flat_map.weights
        right_images = flat_map.blocks.matmul(right, vectors)

        # A pair of terms comes in once from each side, and so counts half each time.
        among_terms = (vectors.T @ left_images).mul_(vectors.T @ right_images).mul_(flat_map.weights[:, None])
        by_term = result.new_zeros(len(result), len(owners)).index_add_(0, owners, among_terms, alpha=0.5)
        batch = max(1, SETTINGS.batch_entries // len(owners))
        batches = (each.split(batch) for each in (*flat_map.index, flat_map.values))
        for constraints, rows, columns, values in zip(*batches, strict=True):
            by_term.index_add_(0, constraints, left_images[rows].mul_(right_images[columns]).mul_(values[:, None]))
        result.index_add_(1, owners, by_term).index_add_(0, owners, by_term.T)


def _dense_work(count: int, copies: int, size: int, upper_entries: int) -> float:
    """Of one constraint: the product X A W, and then its inner products with all `count` constraints."""
    length = copies * size**2
    product = (4 * size + SETTINGS.streamed_work) * length
    inner_products = min(2 * SETTINGS.sparse_product_work * upper_entries, 2 * count * length)
    return product + inner_products + SETTINGS.streamed_work * count


def _are_better_dense(sparse_work: np.ndarray, dense_work: float) -> np.ndarray:
    """A mask over the constraints. One that has no entries in the group has no sparse work."""
    if dense_work * np.count_nonzero(sparse_work) <= SETTINGS.least_compiled_work:
        return sparse_work > 0
    is_cheaper = sparse_work > dense_work
    saving = (sparse_work - dense_work)[is_cheaper].sum()
    return is_cheaper & (saving >= SETTINGS.dense_part_overhead)
