"""The matrix Tr[A_i X A_j W] of interior-point methods, for block-diagonal X and W."""

from functools import cached_property

import torch
from torch import Tensor

from ...kernels import Pattern
from ...kernels.products import sparse_product
from ...linalg.blocks import Blocks

# Work is counted in operations of a dense matrix product. These are worth that many of them.
_GATHERED_PAIR, _STREAMED_ENTRY, _SPARSE_TERM = 200, 150, 20
_LARGEST_GATHERED = 4000  # rows; the gathers read X and W as full matrices


def _cheapest_split(lengths: Tensor, product: float) -> tuple[int, float]:
    """How many of the shortest constraints to gather, when each of the others costs `product`, and the work."""
    gathered = torch.cat([lengths.new_zeros(1), lengths.cumsum(0)]).double()
    others = torch.arange(len(lengths), -1, -1, dtype=torch.float64, device=lengths.device)
    works = _GATHERED_PAIR * gathered.square() + product * others
    return int(works.argmin()), float(works.min())


class Schur:
    """A constraint with few entries is paired with the others entry by entry, and the rest by matrix products.

    `index` is (constraint, row, column) over both triangles.
    """

    def __init__(self, index: Tensor, values: Tensor, count: int, blocks: Blocks) -> None:
        self._index, self._values, self._count, self._blocks = index, values, count, blocks
        product = 4 * blocks.cubes + _STREAMED_ENTRY * blocks.length + _SPARSE_TERM * len(values)
        upper = index[1] <= index[2]
        lengths, order = torch.bincount(index[0, upper], minlength=count).sort()
        few, work = _cheapest_split(lengths, product) if blocks.size <= _LARGEST_GATHERED else (0, count * product)
        self.work, self._multiplied = float(work), order[few:]
        self._is_gathered = upper & ~torch.isin(index[0], self._multiplied)

    @cached_property
    def _flat(self) -> tuple[Pattern, Tensor]:
        """The constraints as the rows of a sparse matrix, over the flat form's positions."""
        owners, rows, columns = self._index
        pattern, slots = Pattern.merge(owners, self._blocks.position(rows, columns), (self._count, self._blocks.length))
        return pattern, self._values.new_zeros(len(pattern)).index_add_(0, slots, self._values)

    def __call__(self, left: Tensor, right: Tensor) -> Tensor:
        """From X and W in flat form."""
        result = left.new_zeros(self._count, self._count)
        budget = 2**17 if left.is_cpu else 2**24  # entries of a work array, which on a CPU stays in cache
        if self._is_gathered.any():
            self._add_gathered(result, self._blocks.to_dense(left), self._blocks.to_dense(right), budget)
        for chosen in self._multiplied.split(max(1, 16 * budget // self._blocks.length)):
            if len(chosen):
                columns = self._multiply(chosen, left, right)
                result[:, chosen], result[chosen] = columns, columns.T
        return result

    def _add_gathered(self, result: Tensor, left: Tensor, right: Tensor, budget: int) -> None:
        owners, rows, columns = self._index[:, self._is_gathered]
        values = self._values[self._is_gathered] / (1 + (rows == columns))  # of E_rc + E_cr
        entries = torch.arange(len(owners), device=owners.device)
        pattern, slots = Pattern.merge(owners, entries, (self._count, len(entries)))
        weights = torch.empty_like(values).index_copy_(0, slots, values)
        for part in entries.split(max(16, budget // len(entries))):
            pairs = left.new_zeros(len(entries), len(part))
            for near, far in ((rows[part], columns[part]), (columns[part], rows[part])):
                first, second = (left[near].T * values[part]).contiguous(), right[far].T.contiguous()
                pairs.addcmul_(first.index_select(0, rows), second.index_select(0, columns))
                pairs.addcmul_(first.index_select(0, columns), second.index_select(0, rows))
            result.index_add_(0, owners[part], sparse_product(pattern, weights, pairs).T)

    def _multiply(self, chosen: Tensor, left: Tensor, right: Tensor) -> Tensor:
        (pattern, values), blocks = self._flat, self._blocks
        place = chosen.new_full((self._count,), -1).index_copy_(
            0, chosen, torch.arange(len(chosen), device=left.device)
        )
        kept = place[pattern.rows] >= 0
        matrices = left.new_zeros(len(chosen), blocks.length)
        matrices[place[pattern.rows[kept]], pattern.columns[kept]] = values[kept]
        products = [
            (x * a * w if x.shape[-1] == 1 else x @ a @ w).flatten(1)
            for x, a, w in zip(blocks.split(left), blocks.split(matrices), blocks.split(right), strict=True)
        ]
        return sparse_product(pattern, values, torch.cat(products, dim=1).T)
