"""Reads what cvxpylayers gives a solver as a `Batch`, and writes gradients back in its order.

It is SCS's form. The values of [−A b] come by columns, and a semidefinite cone's rows are already orthonormal.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..methods.splitting import cones
from ..methods.splitting.batch.adjoint import Gradients
from ..methods.splitting.batch.problem import Batch, ConeGroup, Layout, Matrices
from ..methods.splitting.cones.semidefinite import packed_length


class LayerForm:
    """One model's cones and sparsity, on one device. `context` is cvxpylayers' `LayersContext`."""

    def __init__(self, context: Any, device: torch.device) -> None:
        self._groups = list(_groups(context.cone_dims, device))
        self._inequalities = slice(context.cone_dims.zero, context.cone_dims.zero + context.cone_dims.nonneg)
        width = context.q.shape[0] - 1
        index = context.reduced_A.problem_data_index
        self._height = index[2][0] if index else 0
        rows, columns = _coordinates(index, device)
        self._entries = len(rows)
        is_side = columns == width
        self._side_rows = rows[is_side]
        self._side_places = is_side.nonzero()[:, 0]
        self._places = rows[~is_side].argsort(stable=True)
        self._layout = Layout(rows[self._places], columns[self._places], (self._height, width))

        # P is made symmetric, on the union of its pattern and its transpose's.
        rows, columns = _coordinates(context.reduced_P.problem_data_index, device)
        keys, self._quadratic_places = torch.cat([rows * width + columns, columns * width + rows]).unique(
            return_inverse=True
        )
        self._quadratic = Layout(keys // width, keys % width, (width, width))

    def batch(self, P: Tensor | None, q: Tensor, A: Tensor) -> Batch:
        A = A.double()
        b = A.new_zeros(len(q), self._height).index_copy_(1, self._side_rows, A[:, self._side_places])
        values = -A[:, self._places]
        # An infinite limit becomes 0 ≤ 1.
        is_idle = torch.zeros_like(b, dtype=torch.bool)
        is_idle[:, self._inequalities] = b[:, self._inequalities] == torch.inf
        matrices = Matrices(self._layout, values.masked_fill_(is_idle[:, self._layout.rows], 0))
        quadratic = None
        if P is not None and P.shape[1]:
            halves = P.double().repeat(1, 2) / 2
            sums = halves.new_zeros(len(P), len(self._quadratic.rows)).index_add_(1, self._quadratic_places, halves)
            quadratic = Matrices(self._quadratic, sums)
        return Batch(quadratic, q[:, :-1].double().contiguous(), matrices, b.masked_fill_(is_idle, 1), self._groups)

    def gradients(self, found: Gradients) -> tuple[Tensor | None, Tensor, Tensor]:
        for_A = found.c.new_zeros(len(found.c), self._entries)
        for_A[:, self._places] = -found.A
        for_A[:, self._side_places] = found.b[:, self._side_rows]
        for_P = None if found.P is None else found.P[:, self._quadratic_places.chunk(2)[0]]
        return for_P, torch.nn.functional.pad(found.c, (0, 1)), for_A


def _coordinates(index: Any, device: torch.device) -> tuple[Tensor, Tensor]:
    rows, offsets = index[:2] if index else (np.zeros(0), np.zeros(1, int))
    columns = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
    return torch.as_tensor(rows.astype(np.int64), device=device), torch.as_tensor(columns, device=device)


def _groups(dimensions: Any, device: torch.device) -> Iterator[ConeGroup]:
    """Cones of one kind and size are projected together, wherever they lie."""
    first = 0
    for count, kind in ((dimensions.zero, cones.ZeroProjector), (dimensions.nonneg, cones.NonnegativeProjector)):
        if count:
            yield ConeGroup(slice(first, first + count), 1, partial(_repeated, kind, count, ()))
        first += count

    orders = {packed_length(order, False): order for order in dimensions.psd}
    for is_matrix, sizes in (
        (False, dimensions.soc),
        (True, [packed_length(order, False) for order in dimensions.psd]),
    ):
        lengths = np.array(sizes, int)
        starts = first + np.cumsum(lengths) - lengths
        for length in np.unique(lengths).tolist():
            rows = (starts[lengths == length, None] + np.arange(length)).ravel()
            is_run = rows[-1] - rows[0] + 1 == len(rows)
            index = slice(int(rows[0]), int(rows[-1]) + 1) if is_run else torch.as_tensor(rows, device=device)
            projector = cones.SemidefiniteProjector if is_matrix else cones.SecondOrderProjector
            shape = (orders[length], False, device) if is_matrix else (length,)
            yield ConeGroup(index, length, partial(_repeated, projector, len(rows) // length, shape))
        first += int(lengths.sum())

    if count := dimensions.exp:
        yield ConeGroup(slice(first, first + 3 * count), 3, partial(_repeated, cones.ExponentialProjector, count, ()))
        first += 3 * count
    if count := len(dimensions.p3d):
        exponents = torch.as_tensor(np.array(dimensions.p3d, float), device=device)
        yield ConeGroup(slice(first, first + 3 * count), 3, partial(_powers, exponents))


def _repeated(kind: Any, count: int, shape: tuple[Any, ...], items: int) -> cones.Projector:
    return kind(count * items, *shape)


def _powers(exponents: Tensor, items: int) -> cones.Projector:
    return cones.PowerProjector(exponents.repeat(items))
