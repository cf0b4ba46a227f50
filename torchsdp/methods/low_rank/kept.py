"""Constraints that the factor keeps exactly, by projection and retraction (Absil, Mahony and Sepulchre, 2008).

A *sphere* is Σ a_i X_ii = b with positive a and b: one diagonal entry, a trace, or an entry and its slack. A *frame* is
a small diagonal block that is fixed to a multiple of I, so its rows are orthogonal. No row of X lies in two of them.
"""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ... import kernels
from ...kernels import Pattern, factor
from ...linalg.components import component_labels
from ...program.constraints import Constraints

# A frame has at most this many rows, since its work grows with their square.
_MAX_FRAME_ROWS = 32
# A sphere serves to repair one row only if it has at most this many, since the bound pays for all of them.
_MAX_REPAIRED_ROWS = 4
# The Newton–Schulz iteration converges quickly while a Gram matrix's eigenvalues are below this.
_NEWTON_SCHULZ_LIMIT = 1.5
# It multiplies a tiny singular value by 1.5 in each pass, so this many reach any that float32 can hold.
_MAX_PASSES = 60


class Frames(NamedTuple):
    """Each has a value for every entry of the kept pattern."""

    is_framed: Tensor
    identity: Tensor
    multiples: Tensor  # The entry's frame is fixed to this multiple of I.


@dataclass(frozen=True, eq=False, kw_only=True)
class KeptConstraints:
    """The constraints `numbers`, whose matrices have `coefficients` on `pattern`, no two on one entry."""

    numbers: Tensor
    pattern: Pattern
    owners: Tensor  # Each entry's constraint is at this place in `numbers`.
    coefficients: Tensor
    b: Tensor
    other_rows: Tensor  # These rows of X lie in no kept constraint.
    frames: Frames | None

    def to(self, dtype: torch.dtype) -> "KeptConstraints":
        frames = self.frames
        if frames is not None:
            frames = Frames(frames.is_framed, frames.identity.to(dtype), frames.multiples.to(dtype))
        return dataclasses.replace(self, coefficients=self.coefficients.to(dtype), b=self.b.to(dtype), frames=frames)

    @cached_property
    def arrays(self) -> tuple[np.ndarray, ...]:
        """For compiled code."""
        parts = self.pattern.rows, self.pattern.columns, self.owners, self.coefficients, self.b
        return tuple(each.contiguous().numpy() for each in parts)

    def values(self, dual: Tensor) -> Tensor:
        """−y·A on the pattern."""
        return dual.index_select(0, self.owners).mul_(self.coefficients).neg_()

    def project(self, block: Tensor, vector: Tensor) -> Tensor:
        """Make `vector` tangent at `block`, in place. Returns the multipliers y of the y·A V that was taken from it."""
        if kernels.has_cpu_kernel(block):
            from .compiled_kept import project

            dual = torch.empty_like(self.b)
            project(self.arrays, block.numpy(), vector.numpy(), dual.numpy(), np.empty((2, len(dual))))
            return dual
        lengths = torch.linalg.vector_norm(block, dim=1).square_().index_select(0, self.pattern.columns)
        overlaps = factor.sampled(self.pattern, vector, block)[1].mul_(self.coefficients)
        dual = self._sums(overlaps) / self._sums(2 * lengths * self.coefficients.square())
        factor.product(self.pattern, self.values(dual), block, vector)
        return dual

    def retract(self, block: Tensor) -> Tensor:
        """A nearby factor that meets the constraints. The block may be changed."""
        if kernels.has_cpu_kernel(block):
            from .compiled_kept import retract

            retract(self.arrays, block.numpy(), np.empty((1, len(self.b))))
            return block
        if self.frames is not None:
            return self._by_newton_schulz(block, self.frames)
        ratios = self._sphere_ratios(factor.sampled(self.pattern, block)[0])
        if len(self.other_rows):
            ratios = block.new_ones(len(block)).index_copy_(0, self.pattern.rows, ratios)
        return block.mul_(ratios[:, None])

    def _sums(self, values: Tensor) -> Tensor:
        return torch.zeros_like(self.b).index_add_(0, self.owners, values)

    def _sphere_ratios(self, gram: Tensor) -> Tensor:
        """For each entry, what its row must be multiplied by to lie on its sphere."""
        return (self.b / self._sums(gram * self.coefficients)).sqrt_().index_select(0, self.owners)

    def _by_newton_schulz(self, block: Tensor, frames: Frames) -> Tensor:
        """V ← ½ (3I − V Vᵀ) V within each frame, which needs only sparse products, and so suits a device."""
        pattern = self.pattern
        for _ in range(_MAX_PASSES):
            gram = factor.sampled(pattern, block)[0]
            ratios = self._sphere_ratios(gram)
            gram /= frames.multiples
            error = float(torch.where(frames.is_framed, gram - frames.identity, 0).abs_().max())
            if error * _MAX_FRAME_ROWS**0.5 > _NEWTON_SCHULZ_LIMIT - 1:
                # The rows are first shortened until Gershgorin's bound on the eigenvalues is within the limit.
                row_sums = pattern.row_sums(gram.abs()).clamp_(min=_NEWTON_SCHULZ_LIMIT)
                shrink = (_NEWTON_SCHULZ_LIMIT / row_sums).sqrt_()
                shrunk_gram = gram * shrink[pattern.rows] * shrink[pattern.columns]
                step = (3 * frames.identity - shrunk_gram) * shrink[pattern.columns]
            else:
                step = gram.neg_().add_(frames.identity, alpha=3)
            moved = factor.product(pattern, torch.where(frames.is_framed, step.mul_(0.5), ratios), block)
            block = moved.index_copy_(0, self.other_rows, block[self.other_rows])
            # A pass squares the error.
            if not error**2 > torch.finfo(block.dtype).eps:
                break
        return block


class RowSpheres(NamedTuple):
    """For each row, a short sphere whose multiplier raises the slack's diagonal there, and its coefficient."""

    owners: Tensor
    coefficients: Tensor
    b: Tensor  # This is the right side of all the constraints.


def find_row_spheres(constraints: Constraints, b: Tensor) -> RowSpheres | None:
    """None unless every row has one."""
    owners, rows, _ = constraints.index
    is_short = _spheres(constraints, b, None) & (_entry_counts(constraints) <= _MAX_REPAIRED_ROWS)
    entries = is_short[owners].nonzero()[:, 0]
    if len(entries) != constraints.size:
        return None
    entries = entries[rows[entries].argsort()]
    return RowSpheres(owners[entries], constraints.values[entries], b)


def find_kept(constraints: Constraints, b: Tensor, taken: Tensor | None) -> KeptConstraints | None:
    """They stay clear of the rows that are `taken`."""
    is_sphere = _spheres(constraints, b, taken)
    if not is_sphere.any():
        return None
    owners, rows, columns = constraints.index
    values = constraints.values
    size = constraints.size
    counts = _entry_counts(constraints)

    # A frame is made of equal fixed diagonal entries, and of constraints X_ij = 0 between all of them.
    fixes_diagonal = (is_sphere & (counts == 1))[owners]
    diagonal = values.new_zeros(size)
    diagonal[rows[fixes_diagonal]] = b[owners[fixes_diagonal]] / values[fixes_diagonal]
    fixes_zero = (_plain_equalities(constraints) & (counts == 2) & (b == 0))[owners] & (rows != columns)
    fixes_zero &= (diagonal[rows] > 0) & (diagonal[rows] == diagonal[columns])
    is_framed = _in_frames(rows[fixes_zero], columns[fixes_zero], size)
    is_kept = is_sphere.index_fill(0, owners[fixes_zero & is_framed[rows]], True)

    entries = is_kept[owners].nonzero()[:, 0]
    entries = entries[torch.argsort(rows[entries] * size + columns[entries])]
    pattern = Pattern(rows[entries], columns[entries], (size, size))
    frames = None
    if is_framed.any():
        frames = Frames(is_framed[pattern.rows], (pattern.rows == pattern.columns).double(), diagonal[pattern.rows])
    return KeptConstraints(
        numbers=is_kept.nonzero()[:, 0],
        pattern=pattern,
        owners=(is_kept.cumsum(0) - 1)[owners[entries]],
        coefficients=values[entries],
        b=b[is_kept],
        other_rows=(pattern.offsets.diff() == 0).nonzero()[:, 0],
        frames=frames,
    )


def _entry_counts(constraints: Constraints) -> Tensor:
    return torch.bincount(constraints.index[0], minlength=len(constraints))


def _plain_equalities(constraints: Constraints) -> Tensor:
    """Which constraints are equalities with no rank-one term."""
    return (~constraints.is_inequality).index_fill_(0, constraints.owners, False)


def _spheres(constraints: Constraints, b: Tensor, taken: Tensor | None) -> Tensor:
    """Which constraints are spheres clear of the `taken` rows. Of those that share a row, the shortest has it."""
    owners, rows, columns = constraints.index
    count = len(constraints)
    lengths = _entry_counts(constraints)
    suits = (rows == columns) & (constraints.values * b[owners] > 0)
    if taken is not None:
        suits &= ~torch.isin(rows, taken)
    all_suit = torch.bincount(owners[suits], minlength=count) == lengths
    is_sphere = _plain_equalities(constraints) & (lengths > 0) & all_suit
    if is_sphere.any():
        in_sphere = is_sphere[owners]
        ranks = lengths * count + torch.arange(count, device=b.device)
        first = ranks.new_zeros(constraints.size)
        first.scatter_reduce_(0, rows[in_sphere], ranks[owners[in_sphere]], "amin", include_self=False)
        is_sphere[owners[in_sphere & (first[rows] != ranks[owners])]] = False
    return is_sphere


def _in_frames(rows: Tensor, columns: Tensor, size: int) -> Tensor:
    """Which rows lie in a small component of these entries that holds each of its pairs once."""
    if not len(rows):
        return torch.zeros(size, dtype=torch.bool, device=rows.device)
    pattern, _ = Pattern.merge(rows, columns, (size, size))
    labels = component_labels(pattern)
    members = torch.bincount(labels)
    given = torch.bincount(labels[rows], minlength=len(members))
    distinct = torch.bincount(labels[pattern.rows], minlength=len(members))
    is_clique = (given == distinct) & (given == members * (members - 1))
    return (is_clique & (members > 1) & (members <= _MAX_FRAME_ROWS))[labels]
