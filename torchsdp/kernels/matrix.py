"""The sparse matrices that the kernels work on."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..runtime import deadline
from ..runtime.checks import spend_sparse_notices

# Fewer keys are sorted sooner than a shortcut can be looked for.
_SHORTEST_WORTH_CHECKING = 4096
# Keys are replaced by their places this many at a time, which bounds the temporaries.
_KEYS_AT_ONCE = 2**20


def _rises(keys: Tensor) -> bool:
    """Whether a long array needs no sort."""
    return len(keys) >= _SHORTEST_WORTH_CHECKING and bool((keys[1:] > keys[:-1]).all())


def _distinct(parts: list[Tensor], span: int) -> tuple[Tensor, list[Tensor]]:
    """The sorted distinct keys, all from 0 to below `span`, and the place of each given one. It may overwrite those."""
    lengths = [len(each) for each in parts]
    if sum(lengths) <= max(span, _SHORTEST_WORTH_CHECKING):
        keys = parts[0] if len(parts) == 1 else torch.cat(parts)
        if _rises(keys):
            return keys, list(torch.arange(len(keys), device=keys.device).split(lengths))
        distinct, slots = torch.unique(keys, return_inverse=True)
        return distinct, list(slots.split(lengths))
    # Dense data has more entries than positions. Marking them takes a fraction of a sort's time and memory.
    is_used = torch.zeros(span, dtype=torch.bool, device=parts[0].device)
    for keys in parts:
        is_used.index_fill_(0, keys, True)
    places = is_used.cumsum(0).sub_(1)
    for keys in parts:
        for piece in keys.split(_KEYS_AT_ONCE):
            piece.copy_(places.take(piece))
    return is_used.nonzero()[:, 0], parts


@dataclass(eq=False)
class Pattern:
    """Where a sparse matrix has entries, sorted by row and then column. Its CSR forms are built once."""

    rows: Tensor
    columns: Tensor
    shape: tuple[int, int]
    layouts: dict[str, Any] = field(default_factory=dict, repr=False)  # Each backend keeps its own arrangement here.

    @classmethod
    def of(cls, matrix: Tensor) -> "Pattern":
        """The pattern of a coalesced COO matrix."""
        rows, columns = matrix.indices()
        return cls(rows, columns, (matrix.shape[0], matrix.shape[1]))

    @classmethod
    def merge(cls, rows: Tensor, columns: Tensor, shape: tuple[int, int]) -> tuple["Pattern", Tensor]:
        """The pattern of unsorted entries with repeats, and the slot of each entry in it."""
        deadline.check(deadline.sorting(len(rows), rows.device))
        keys, (slots,) = _distinct([torch.add(columns, rows, alpha=max(shape[1], 1))], shape[0] * shape[1])
        return cls._of_keys(keys, shape), slots

    @classmethod
    def union(cls, parts: list[Iterable[Tensor]], size: int) -> tuple["Pattern", list[Tensor]]:
        """The square pattern of several indices, and the slots of each. It may share the first one's memory."""
        keys = [torch.add(columns, rows, alpha=size) for rows, columns in parts]
        first = keys[0]
        lengths = [len(each) for each in keys]
        deadline.check(deadline.sorting(sum(lengths), first.device))
        if not _rises(first) or 2 * len(first) < sum(lengths):
            distinct, own_slots = _distinct(keys, size**2)
            return cls._of_keys(distinct, (size, size)), own_slots
        rest = torch.cat([first[:0], *keys[1:]])
        places = torch.searchsorted(first, rest)
        own = torch.ones_like(first)
        new = rest[first[places.clamp(max=len(first) - 1)] != rest].unique()
        # Each new key moves all later ones along.
        before = torch.searchsorted(first, new)
        own = (
            own.index_add_(0, before[before < len(first)], torch.ones_like(before[before < len(first)]))
            .cumsum_(0)
            .sub_(1)
        )
        slots = places.add_(torch.searchsorted(new, rest))
        if len(new):
            distinct = first.new_empty(len(first) + len(new)).index_copy_(0, own, first).index_put_((slots,), rest)
            return cls._of_keys(distinct, (size, size)), [own, *slots.split(lengths[1:])]
        rows, columns = parts[0]
        return cls(rows, columns, (size, size)), [own, *slots.split(lengths[1:])]

    @classmethod
    def _of_keys(cls, keys: Tensor, shape: tuple[int, int]) -> "Pattern":
        """The keys become its columns."""
        rows = keys // max(shape[1], 1)
        return cls(rows, keys.sub_(rows, alpha=max(shape[1], 1)), shape)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def index(self) -> Tensor:
        return torch.stack([self.rows, self.columns])

    @cached_property
    def offsets(self) -> Tensor:
        """Row i owns the entries offsets[i]:offsets[i + 1]."""
        counts = torch.bincount(self.rows, minlength=self.shape[0])
        return torch.cat([counts.new_zeros(1), counts.cumsum(0)])

    @property
    def index_dtype(self) -> torch.dtype:
        """The narrowest that numbers its rows and entries, with room to spare."""
        return torch.int32 if max(len(self), *self.shape) < 2**30 else torch.int64

    @cached_property
    def compressed(self) -> tuple[Tensor, Tensor]:
        """Offsets and columns."""
        return self.offsets.to(self.index_dtype), self.columns.to(self.index_dtype).contiguous()

    @cached_property
    def transposed(self) -> tuple["Pattern", Tensor]:
        """The transpose's pattern, and the order in which it takes this one's values."""
        order = torch.argsort(self.columns, stable=True)
        return Pattern(self.columns[order], self.rows[order], self.shape[::-1]), order

    def csr(self, values: Tensor) -> Tensor:
        spend_sparse_notices()
        return torch.sparse_csr_tensor(
            *self.compressed, values.contiguous(), self.shape, device=values.device, check_invariants=False
        )

    def row_sums(self, values: Tensor) -> Tensor:
        return values.new_zeros(self.shape[0]).index_add(0, self.rows, values)

    def column_sums(self, values: Tensor) -> Tensor:
        return values.new_zeros(self.shape[1]).index_add(0, self.columns, values)


@dataclass(frozen=True, eq=False)
class LowRank:
    """Σ_k weights[k] u_k u_kᵀ, where u_k is row k of the sparse matrix (pattern, values)."""

    pattern: Pattern
    values: Tensor
    weights: Tensor


@dataclass(frozen=True, eq=False)
class SparseMatrix:
    """The symmetric matrix (pattern, values) + diag(diagonal) + low_rank. Both triangles are stored."""

    pattern: Pattern
    values: Tensor
    diagonal: Tensor
    low_rank: LowRank | None = None


@dataclass(frozen=True)
class Series:
    """The polynomial Σ_k coefficients[k] T_k((x − centre) / radius), of degree at least 1."""

    coefficients: tuple[float, ...]
    centre: float
    radius: float

    @property
    def degree(self) -> int:
        return len(self.coefficients) - 1

    def step_scale(self, k: int) -> float:
        """Clenshaw's recurrence doubles the product at every step but the last, k = 0."""
        return (2 if k else 1) / self.radius
