"""The cones' rows as entries of one block-diagonal matrix, which must be positive semidefinite."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

Array = np.ndarray
_LONGEST_ARROW, _PIECE = 24, 8  # a longer second-order cone is cut into pieces, each with a variable of its own


class Dimensions(NamedTuple):
    """In the order of the rows. A semidefinite cone has n² of them, by columns, and holds their symmetric part.

    Those come in batches (count, n), whose cones take turns row by row.
    """

    zero: int
    nonnegative: int
    second_order: Sequence[int]
    semidefinite: Sequence[tuple[int, int]]


class Block(NamedTuple):
    first: int  # of its entries, which run along the upper triangle's rows
    size: int


@dataclass(frozen=True, eq=False)
class Conic:
    """Minimize c·x + offset with h − G x = z. The first `equalities` of z are 0, and the rest are `positions` of Z ⪰ 0.

    The multipliers y have Gᵀy + c = 0. `fold` made these rows from the given ones, and its transpose takes y back.
    """

    c: Array
    offset: float  # which no program sees, since it would loosen a relative tolerance
    G: sparse.csr_array
    h: Array
    equalities: int
    positions: Array  # (2, entries), in the upper triangle
    labels: Array  # the block of each row of Z
    blocks: list[Block]  # the semidefinite cones that were given
    fold: sparse.csr_array

    @classmethod
    def of(cls, c: Array, offset: float, A: sparse.sparray, b: Array, dimensions: Dimensions) -> "Conic":
        builder = _Builder(A.shape[0], dimensions.zero)
        builder.add_numbers(np.arange(dimensions.zero, first := dimensions.zero + dimensions.nonnegative))
        for length in dimensions.second_order:
            builder.add_second_order(first, length)
            first += length
        blocks = []
        for count, size in dimensions.semidefinite:
            for number in range(count):
                blocks.append(Block(builder.entries, size))
                builder.add_semidefinite(first + number, count, size)
            first += count * size**2
        if not (np.isfinite(b).all() and np.isfinite(c).all() and np.isfinite(A.data).all()):
            raise ValueError("the problem's data holds NaN or infinity")
        extra, fold = builder.given - len(b), builder.fold()
        G, h = fold @ sparse.block_diag([A, -sparse.eye_array(extra)], format="csr"), fold @ np.pad(b, (0, extra))
        G.eliminate_zeros()
        merged = _merged_copies(
            sparse.hstack([G[: dimensions.zero], sparse.csr_array(h[: dimensions.zero, None])], format="csr")
        )
        merge = sparse.block_diag([merged, sparse.eye_array(builder.entries)], format="csr")
        G, h, fold = merge @ G, merge @ h, merge @ fold
        layout = merged.shape[0], np.concatenate(builder.positions, axis=1), np.concatenate(builder.labels), blocks
        return cls(np.pad(c, (0, extra)), offset, G, h, *layout, fold[:, : len(b)])

    def without_cost(self) -> "Conic":
        return dataclasses.replace(self, c=np.zeros_like(self.c), offset=0.0)

    def directions(self) -> "Conic":
        """Along which a feasible x can move for ever, with no entry above 1."""
        identity, numbers = sparse.eye_array(len(self.c)), len(self.labels) + np.arange(2 * len(self.c))
        G = sparse.vstack([self.G, identity, -identity], format="csr")
        layout = np.concatenate([self.positions, [numbers, numbers]], axis=1), np.concatenate([self.labels, numbers])
        h, fold = 1.0 * (np.arange(G.shape[0]) >= len(self.h)), sparse.csr_array((G.shape[0], 0))
        return Conic(self.c, 0.0, G, h, self.equalities, *layout, self.blocks, fold)

    @property
    def is_number(self) -> Array:
        """Which entries are blocks of their own."""
        return np.bincount(self.labels)[self.labels[self.positions[0]]] == 1


def _merged_copies(rows: sparse.csr_array) -> sparse.csr_array:
    """The means of rows that are equal up to sign. So an equality of symmetric matrices gets a symmetric multiplier."""
    rows.sort_indices()
    hashes = rows @ np.random.default_rng(0).standard_normal(rows.shape[1])
    _, firsts, groups = np.unique(np.abs(hashes), return_index=True, return_inverse=True)
    firsts, signs = firsts[groups], np.where(hashes == hashes[firsts[groups]], 1.0, -1.0)
    differs = np.diff((rows - sparse.diags_array(signs) @ rows[firsts]).indptr) > 0
    own = np.arange(len(firsts))
    _, groups, counts = np.unique(np.where(differs, own, firsts), return_inverse=True, return_counts=True)
    return sparse.csr_array(
        (np.where(differs, 1, signs) / counts[groups], (groups, own)), shape=(len(counts), len(own))
    )


class _Builder:
    """A given row beyond the problem's own is a new variable."""

    def __init__(self, given: int, equalities: int) -> None:
        self.given, self.entries, self._size, self._equalities = given, 0, 0, equalities
        self.positions, self.labels = [np.zeros((2, 0), np.int64)], [np.zeros(0, np.int64)]
        self._parts = [(np.arange(equalities), np.arange(equalities), np.ones(equalities))]

    def _read(self, entries: Array, rows: Array, weights: Array | float) -> None:
        """Add given rows to entries of the next block."""
        self._parts.append((self._equalities + self.entries + entries, rows, np.broadcast_to(weights, len(rows))))

    def _close(self, positions: Array, labels: Array) -> None:
        self.positions.append(self._size + positions)
        self.labels.append(self._size + labels)
        self.entries, self._size = self.entries + positions.shape[1], self._size + len(labels)

    def add_numbers(self, rows: Array) -> None:
        self._read(own := np.arange(len(rows)), rows, 1.0)
        self._close(np.stack([own, own]), own)

    def add_semidefinite(self, first: int, stride: int, size: int) -> None:
        rows, columns = positions = np.stack(np.triu_indices(size))
        for places in (rows * size + columns, columns * size + rows):
            self._read(np.arange(len(rows)), first + stride * places, 0.5)
        self._close(positions, np.zeros(size, np.int64))

    def add_second_order(self, first: int, length: int) -> None:
        """t ≥ ‖x‖ says [[u, xᵀ], [x, t I]] ⪰ 0 with u = t. So do pieces of x, if their u add up to at most t."""
        if length <= _LONGEST_ARROW:
            return self._add_arrow(first, first, np.arange(first + 1, first + length))
        pieces = np.array_split(np.arange(first + 1, first + length), -(-length // _PIECE))
        corners, self.given = self.given + np.arange(len(pieces)), self.given + len(pieces)
        for corner, piece in zip(corners.tolist(), pieces, strict=True):
            self._add_arrow(corner, first, piece)
        self._read(np.zeros_like(corners), corners, -1.0)
        return self.add_numbers(np.array([first]))

    def _add_arrow(self, corner: int, shaft: int, rows: Array) -> None:
        positions = np.stack(np.triu_indices(len(rows) + 1))
        diagonal = np.flatnonzero(positions[0] == positions[1])[1:]
        self._read(np.arange(len(rows) + 1), np.concatenate([[corner], rows]), 1.0)
        self._read(diagonal, np.full_like(diagonal, shaft), 1.0)
        self._close(positions, np.zeros(len(rows) + 1, np.int64))

    def fold(self) -> sparse.csr_array:
        entries, rows, weights = (np.concatenate(each) for each in zip(*self._parts, strict=True))
        return sparse.csr_array((weights, (entries, rows)), shape=(self._equalities + self.entries, self.given))
