"""Replaces a large matrix variable by its cliques, if the rest of the model reads few of its entries.

CVXPY stores every entry of a matrix variable. One that occurs only in the cone is *free*. If the other entries have a
chordal pattern, the free ones can be chosen to make the matrix semidefinite exactly when each clique's block is (Grone
et al., 1984). So the cone becomes many small ones that share variables, as Fukuda et al. (2001) proposed.

On the way back the matrix is completed, and the blocks' multipliers add up to a sparse one for the whole cone.
"""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse

from ..chordal import LARGEST_UNSPLIT, cliques
from ..cones import Cone, Product, Semidefinite
from ..hermitian import hermitian_cones
from ..model import ConicModel, ImprovingRay, ModelFarkasRay, ModelPoint, Proposal
from .base import ModelReduction

Array = np.ndarray

# Elimination fills in a pattern with a larger share of the entries, so its cliques are not sought.
_MOST_USED_SHARE = 0.1
# A clique with more than this share of the rows costs nearly as much as the whole cone.
_LARGEST_CLIQUE_SHARE = 0.5
# The diagonal is raised by this share while the matrix is completed, so that a singular block can be solved with.
_RIDGE = 1e-11


class _SplitCone(NamedTuple):
    cone: Semidefinite  # It is a batch of one.
    first_row: int
    cliques: list[Array]

    def rows_of(self, clique: Array) -> Array:
        row, column = clique[np.stack(np.triu_indices(len(clique)))]
        return self.first_row + self.cone.place(row, column)


@dataclass(frozen=True, eq=False)
class ByCliques(ModelReduction):
    earlier: ConicModel
    split_cones: list[_SplitCone]
    rows: Array  # Each row of the model is a copy of this earlier one.
    columns: Array  # Each variable is this earlier one.
    private_entries: sparse.csr_array  # A free row has its coefficient of a variable that only it and its copy hold.

    def restore_y(self, y: Array) -> Array:
        return np.bincount(self.rows, y, len(self.earlier.b))

    def restore(self, proposal: Proposal) -> Proposal:
        """Completion is not linear, so a ray and a point differ."""
        if isinstance(proposal, ModelFarkasRay):
            return super().restore(proposal)
        if isinstance(proposal, ImprovingRay):
            return ImprovingRay(self._completed(proposal.x, np.zeros_like(self.earlier.b)))
        return ModelPoint(self._completed(proposal.x, self.earlier.b), self.restore_y(proposal.y))

    def _completed(self, kept: Array, b: Array) -> Array:
        x = np.zeros_like(self.earlier.c)
        x[self.columns] = kept
        slack = b - self.earlier.A @ x
        excess = np.zeros_like(slack)
        for split in self.split_cones:
            rows = slice(split.first_row, split.first_row + split.cone.length)
            excess[rows] = slack[rows] - _completion(split, slack[rows])
        excess[self.rows] = 0.0
        squares = self.private_entries.power(2).sum(axis=0)
        return x + (excess @ self.private_entries) / np.where(squares > 0, squares, 1.0)


def by_cliques(model: ConicModel) -> ByCliques | None:
    batches = [(part, rows) for part, rows in model.cone if isinstance(part, Semidefinite)]
    if not any(part.order > LARGEST_UNSPLIT for part, _ in batches):
        return None
    # The real form of a Hermitian matrix holds each variable twice.
    copies = np.zeros(len(model.b), int)
    is_hermitian = {}
    has_cost = (model.c != 0) | (np.diff(model.P.indptr) > 0)
    uses = np.where(has_cost, -1, np.bincount(model.A.indices, minlength=len(model.c)))
    if np.count_nonzero((uses == 1) | (uses == 2)) < min(part.length for part, _ in batches) / 4:
        return None
    for part, rows in batches:
        is_hermitian[part] = hermitian_cones(model, part, rows)
        copies[rows] = np.repeat(1 + is_hermitian[part], part.length)
    private_entries = _private_entries(model, uses, copies)
    is_free = np.diff(private_entries.indptr) > 0
    split_cones = [
        split
        for part, rows in batches
        for first_row, is_paired in zip(range(rows.start, rows.stop, part.length), is_hermitian[part], strict=True)
        if (split := _split(Semidefinite(1, part.order), first_row, is_free, is_paired))
    ]
    if not split_cones:
        return None

    parts, row_lists = zip(*_new_parts(model, split_cones), strict=True)
    kept_rows = np.concatenate(row_lists)
    A = model.A[kept_rows]
    columns = np.flatnonzero(has_cost | (np.bincount(A.indices, minlength=len(model.c)) > 0))
    P = model.P[columns][:, columns]
    reduced = dataclasses.replace(
        model, P=P, c=model.c[columns], A=A[:, columns], b=model.b[kept_rows], cone=Product(parts)
    )
    return ByCliques(reduced, model, split_cones, kept_rows, columns, private_entries)


def _private_entries(model: ConicModel, uses: Array, copies: Array) -> sparse.csr_array:
    """For each row, the first of its variables that is used only `copies` times."""
    A = model.A.sorted_indices()
    owners = np.repeat(np.arange(len(copies)), np.diff(A.indptr))
    chosen = np.flatnonzero((uses[A.indices] == copies[owners]) & (A.data != 0))
    chosen = chosen[np.diff(owners[chosen], prepend=-1) > 0]
    return sparse.csr_array((A.data[chosen], (owners[chosen], A.indices[chosen])), shape=A.shape)


def _split(cone: Semidefinite, first_row: int, is_free: Array, is_hermitian: bool) -> _SplitCone | None:
    """The two rows of a complex index stay together, so that each clique is Hermitian too."""
    is_used = ~is_free[first_row : first_row + cone.length]
    if cone.order <= LARGEST_UNSPLIT or np.count_nonzero(is_used) > _MOST_USED_SHARE * cone.length:
        return None
    order = cone.order // 2 if is_hermitian else cone.order
    found = cliques(np.unique(np.sort(cone.positions[:, is_used] % order, axis=0), axis=1), order)
    if max(map(len, found)) > _LARGEST_CLIQUE_SHARE * order:
        return None
    return _SplitCone(cone, first_row, [np.append(each, each + order) for each in found] if is_hermitian else found)


def _new_parts(model: ConicModel, split_cones: list[_SplitCone]) -> Iterator[tuple[Cone, Array]]:
    """Each batch of cones with the earlier rows that it copies. The cliques come last."""
    is_split = np.zeros(len(model.b), bool)
    by_order: dict[int, list[Array]] = {}
    for split in split_cones:
        is_split[split.first_row : split.first_row + split.cone.length] = True
        for clique in split.cliques:
            by_order.setdefault(len(clique), []).append(split.rows_of(clique))
    for part, rows in model.cone:
        kept = rows.start + np.flatnonzero(~is_split[rows])
        if not isinstance(part, Semidefinite):
            yield part, kept
        elif len(kept):
            yield Semidefinite(len(kept) // part.length, part.order), kept
    for order, blocks in by_order.items():
        yield Semidefinite(len(blocks), order), np.concatenate(blocks)


def _completion(split: _SplitCone, entries: Array) -> Array:
    """The one of largest determinant. A clique's new rows depend on all earlier ones only through its shared rows."""
    if not np.isfinite(entries).all():
        return entries
    cone = split.cone
    row, column = torch.from_numpy(cone.positions)
    matrix = torch.empty(cone.order, cone.order, dtype=torch.float64, device="cpu")
    matrix[row, column] = matrix[column, row] = torch.from_numpy(entries)
    is_done = np.zeros(cone.order, bool)
    for clique in split.cliques:
        shared = torch.from_numpy(clique[is_done[clique]])
        new = torch.from_numpy(clique[~is_done[clique]])
        whole = torch.from_numpy(clique)
        block = matrix[whole[:, None], whole]
        # A solver leaves each block a little outside the cone. The ridge covers that too.
        ridge = _RIDGE * float(block.diagonal().abs().max()) + 2 * max(-float(torch.linalg.eigvalsh(block)[0]), 0.0)
        overlap = matrix[shared[:, None], shared]
        overlap.diagonal().add_(ridge or 1.0)
        filled = torch.linalg.solve(overlap, matrix[shared[:, None], new]).T @ matrix[shared]
        is_done[clique] = False
        others = torch.from_numpy(np.flatnonzero(is_done))
        matrix[new[:, None], others] = filled[:, others]
        matrix[others[:, None], new] = filled[:, others].T
        is_done[clique] = True
    return matrix[row, column].numpy()
