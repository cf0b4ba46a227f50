"""A batch of problems: minimize ½ xᵀPx + c·x with s = b − A x in a product of cones."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ....linalg.krylov import LinearMap
from ....runtime.checks import spend_sparse_notices
from ..cones import NonnegativeProjector, Projector, ZeroProjector
from .settings import SETTINGS


class ConeGroup(NamedTuple):
    """Cones of one kind and `length`, at `rows` of every item. `build` makes a projector for that many items."""

    rows: slice | Tensor
    length: int
    build: Callable[[int], Projector]


@dataclass(frozen=True, eq=False)
class Layout:
    """Where the entries of a sparse matrix lie. They are in the order of rows."""

    rows: Tensor
    columns: Tensor
    shape: tuple[int, int]

    @cached_property
    def transposed(self) -> tuple["Layout", Tensor]:
        """And the place here of each of its entries."""
        order = self.columns.argsort(stable=True)
        return Layout(self.columns[order], self.rows[order], self.shape[::-1]), order

    @cached_property
    def lengths(self) -> Tensor:
        return torch.bincount(self.rows, minlength=self.shape[0])


@dataclass(frozen=True, eq=False)
class Matrices:
    """One matrix for each row of `values`. Calling it multiplies a row of vectors by each."""

    layout: Layout
    values: Tensor

    def __call__(self, vectors: Tensor) -> Tensor:
        matrix = self._for_products
        if matrix.ndim == 3:
            return (vectors[:, None] @ matrix)[:, 0]
        return (matrix @ vectors.flatten()).view(len(vectors), self.layout.shape[0])

    @cached_property
    def T(self) -> "Matrices":
        layout, order = self.layout.transposed
        return Matrices(layout, self.values[:, order])

    def with_values(self, values: Tensor) -> "Matrices":
        return Matrices(self.layout, values)

    def dense(self) -> Tensor:
        layout = self.layout
        flat = self.values.new_zeros(len(self.values), layout.shape[0] * layout.shape[1])
        return flat.index_copy_(1, layout.rows * layout.shape[1] + layout.columns, self.values).unflatten(
            1, layout.shape
        )

    def part(self, rows: Tensor, columns: Tensor) -> "Matrices":
        """The rows and columns of two masks."""
        layout = self.layout
        is_kept = rows[layout.rows] & columns[layout.columns]
        new_rows = (rows.cumsum(0) - 1)[layout.rows[is_kept]]
        new_columns = (columns.cumsum(0) - 1)[layout.columns[is_kept]]
        return Matrices(Layout(new_rows, new_columns, (int(rows.sum()), int(columns.sum()))), self.values[:, is_kept])

    def diagonal(self) -> Tensor:
        return self.with_values(self.values * (self.layout.rows == self.layout.columns)).row_sums()

    def row_sums(self) -> Tensor:
        return self.values.new_zeros(len(self.values), self.layout.shape[0]).index_add_(
            1, self.layout.rows, self.values
        )

    @cached_property
    def _for_products(self) -> Tensor:
        """The transposes as a dense stack, or all the matrices as one block-diagonal CSR tensor."""
        height, width = self.layout.shape
        count, entries = self.values.shape
        if not entries or height * width <= SETTINGS.dense_growth * entries:
            return self.dense().mT
        index_type = torch.int32 if count * max(entries, height, width) < 2**31 else torch.int64
        items = torch.arange(count, device=self.values.device, dtype=index_type)[:, None]
        ends = (self.layout.lengths.cumsum(0).to(index_type) + entries * items).flatten()
        columns = (self.layout.columns.to(index_type) + width * items).flatten()
        offsets = torch.nn.functional.pad(ends, (1, 0))
        spend_sparse_notices()
        shape = count * height, count * width
        values = self.values.flatten().contiguous()
        return torch.sparse_csr_tensor(offsets, columns, values, shape, device=values.device, check_invariants=False)


@dataclass(frozen=True, eq=False)
class Batch:
    """P is symmetric, or None. Vectors have a row for each item.

    The steps hold a linear inequality's slack without its limit, since an idle and huge one would drown it in rounding.
    So their slack is `sides` − A x, and it lies in the cone less `limits`.
    """

    P: Matrices | None
    c: Tensor
    A: Matrices
    b: Tensor
    groups: Sequence[ConeGroup]

    def __len__(self) -> int:
        return len(self.c)

    def selected(self, items: Tensor) -> "Batch":
        P = self.P and self.P.with_values(self.P.values[items])
        return Batch(P, self.c[items], self.A.with_values(self.A.values[items]), self.b[items], self.groups)

    def quadratic(self, x: Tensor) -> Tensor:
        return torch.zeros_like(x) if self.P is None else self.P(x)

    @cached_property
    def projectors(self) -> list[Projector]:
        return [group.build(len(self)) for group in self.groups]

    def rows_of(self, kind: type[ZeroProjector | NonnegativeProjector]) -> slice | Tensor:
        pairs = zip(self.groups, self.projectors, strict=True)
        return next((group.rows for group, projector in pairs if isinstance(projector, kind)), slice(0, 0))

    @cached_property
    def sides(self) -> Tensor:
        sides = self.b.clone()
        sides[:, self.rows_of(NonnegativeProjector)] = 0
        return sides

    @cached_property
    def limits(self) -> Tensor:
        return self.b - self.sides

    def nearest_slack(self, points: Tensor, allowed_errors: Sequence[float] | None = None) -> Tensor:
        result = self.project(points, allowed_errors)
        rows = self.rows_of(NonnegativeProjector)
        result[:, rows] = torch.maximum(points[:, rows], -self.b[:, rows])
        return result

    def project(self, points: Tensor, allowed_errors: Sequence[float] | None = None) -> Tensor:
        """With an error for each group, or else exactly."""
        result = torch.empty_like(points)
        for number, (group, projector) in enumerate(zip(self.groups, self.projectors, strict=True)):
            own = points[:, group.rows].flatten().contiguous()
            projected = torch.empty_like(own)
            projector.project(own, projected, allowed_errors[number] if allowed_errors else 0.0)
            result[:, group.rows] = projected.view(len(points), -1)
        return result

    def projection_derivative(self, points: Tensor) -> LinearMap:
        """New projectors remember nothing, so the same point always gives the same map."""
        own = [points[:, group.rows].flatten().contiguous() for group in self.groups]
        maps = [
            (group.rows, group.build(len(self)).derivative(each)) for group, each in zip(self.groups, own, strict=True)
        ]

        def apply(directions: Tensor) -> Tensor:
            result = torch.empty_like(directions)
            for rows, derivative in maps:
                result[:, rows] = derivative(directions[:, rows].flatten().contiguous()).view(len(directions), -1)
            return result

        return apply


def dots(left: Tensor, right: Tensor) -> Tensor:
    """Of each item, as a column."""
    return torch.linalg.vecdot(left, right)[:, None]
