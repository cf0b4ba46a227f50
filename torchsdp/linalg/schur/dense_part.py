"""The Schur matrix's rows and columns for dense constraints: X A_j W is formed, and every A_i reads it."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ...kernels import Pattern
from ..flat_map import FlatMap, as_matrix
from .settings import SETTINGS


class DensePart:
    """The `chosen` constraints against all, within the group of blocks that have one size."""

    def __init__(self, flat_map: FlatMap, group: int, chosen: Tensor) -> None:
        span = flat_map.blocks.spans[group]
        self._group = group
        self._chosen = chosen
        self._count = flat_map.count
        self._length = span.stop - span.start

        self._pattern = flat_map.pattern
        self._values = flat_map.values
        if self._length == flat_map.blocks.length:
            self._all_constraints = flat_map.matrix
        else:
            rows = self._pattern.rows
            places = self._pattern.columns
            inside = (places >= span.start) & (places < span.stop)
            self._pattern = Pattern(rows[inside], places[inside] - span.start, (self._count, self._length))
            self._values = self._values[inside]
            self._all_constraints = as_matrix(self._pattern, self._values)

        self._is_not_chosen = self._values.new_ones(self._count).index_fill_(0, chosen, 0)[:, None]
        self._held = list(self._batches()) if len(chosen) * self._length <= SETTINGS.most_held_entries else None

    def _batches(self) -> Iterator[tuple[Tensor, Tensor]]:
        """The numbers of some chosen constraints, and their matrices in flat form."""
        owners = self._pattern.rows
        places = self._pattern.columns
        for chosen in self._chosen.split(max(1, SETTINGS.batch_entries // self._length)):
            if self._all_constraints.layout == torch.strided:
                yield chosen, self._all_constraints[chosen]
                continue
            is_own = torch.isin(owners, chosen)
            matrices = self._values.new_zeros(len(chosen), self._length)
            matrices[torch.searchsorted(chosen, owners[is_own]), places[is_own]] = self._values[is_own]
            yield chosen, matrices

    def add_to(self, result: Tensor, lefts: list[Tensor], rights: list[Tensor]) -> None:
        """`lefts` and `rights` are X and W, as one batch of blocks for each group."""
        left = lefts[self._group]
        right = rights[self._group]
        for chosen, matrices in self._held or self._batches():
            products = _between(left, matrices.view(-1, *left.shape), right)
            columns = self._all_constraints @ products.reshape(len(chosen), -1).T
            if len(chosen) == self._count:
                result += columns
            else:
                # A pair of chosen constraints is written with the rows, and so is left out of the columns.
                result.index_add_(0, chosen, columns.T)
                result.index_add_(1, chosen, columns * self._is_not_chosen)


def _between(left: Tensor, matrices: Tensor, right: Tensor) -> Tensor:
    """X A W for each A. Numbers and single blocks have quicker forms than a broadcast product."""
    if left.shape[-1] == 1:
        return matrices * (left * right)
    if len(left) == 1:
        return left[0] @ (matrices @ right[0])
    return left @ matrices @ right
