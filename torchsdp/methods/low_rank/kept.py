"""Constraints that the factor keeps exactly, since moving back onto them is cheap.

A sphere is Σ a_i X_ii = b with positive a and b: one diagonal entry, a trace, or an entry and its slack. A frame is a
small diagonal block that is fixed to a multiple of I. No row of X lies in two of them.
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

_LARGEST_FRAME = 32  # rows; a frame's work grows with their square
_LONGEST_LEVER = 4  # rows; a longer one would be paid for at all of them
_NEAR, _MOST_PASSES = 1.5, 60  # Newton and Schulz's iteration converges quickly for a Gram matrix below the first


@dataclass(frozen=True, eq=False)
class Kept:
    """The constraints `numbers`, whose matrices have `coefficients` on `pattern`, no two on one entry."""

    numbers: Tensor
    pattern: Pattern
    owners: Tensor  # of each entry, as a place in `numbers`
    coefficients: Tensor
    b: Tensor
    other_rows: Tensor
    # The rest serve frames, and are None without any.
    is_framed: Tensor | None  # of each entry
    identity: Tensor | None  # on the pattern
    sizes: Tensor | None  # the multiple of I in each entry's frame

    def to(self, dtype: torch.dtype) -> "Kept":
        names = ("coefficients", "b") if self.is_framed is None else ("coefficients", "b", "identity", "sizes")
        return dataclasses.replace(self, **{name: getattr(self, name).to(dtype) for name in names})

    def _sums(self, values: Tensor) -> Tensor:
        return torch.zeros_like(self.b).index_add_(0, self.owners, values)

    @cached_property
    def arrays(self) -> tuple[np.ndarray, ...]:
        """For compiled code."""
        parts = self.pattern.rows, self.pattern.columns, self.owners, self.coefficients, self.b
        return tuple(each.contiguous().numpy() for each in parts)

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

    def values(self, dual: Tensor) -> Tensor:
        """−y·A on the pattern."""
        return dual.index_select(0, self.owners).mul_(self.coefficients).neg_()

    def retract(self, block: Tensor) -> Tensor:
        """A near factor that keeps the constraints. The block may be changed."""
        if kernels.has_cpu_kernel(block):
            from .compiled_kept import retract

            retract(self.arrays, block.numpy(), np.empty((1, len(self.b))))
            return block
        rows, columns = self.pattern.rows, self.pattern.columns
        for _ in range(_MOST_PASSES):
            gram = factor.sampled(self.pattern, block)[0]
            ratios = (self.b / self._sums(gram * self.coefficients)).sqrt_().index_select(0, self.owners)
            if self.is_framed is None or self.identity is None or self.sizes is None:
                is_whole = not len(self.other_rows)
                return block.mul_(
                    (ratios if is_whole else block.new_ones(len(block)).index_copy_(0, rows, ratios))[:, None]
                )
            gram /= self.sizes
            error = float(torch.where(self.is_framed, gram - self.identity, 0).abs_().max())
            if error * _LARGEST_FRAME**0.5 > _NEAR - 1:
                shrink = (_NEAR / self.pattern.row_sums(gram.abs()).clamp_(min=_NEAR)).sqrt_()
                step = (3 * self.identity - gram * shrink[rows] * shrink[columns]) * shrink[columns]
            else:
                step = gram.neg_().add_(self.identity, alpha=3)
            moved = factor.product(self.pattern, torch.where(self.is_framed, step.mul_(0.5), ratios), block)
            block = moved.index_copy_(0, self.other_rows, block[self.other_rows])
            if not error**2 > torch.finfo(block.dtype).eps:
                break
        return block


class Levers(NamedTuple):
    """For each row, a short sphere whose multiplier raises the slack's diagonal there, and its coefficient."""

    owners: Tensor
    coefficients: Tensor
    b: Tensor  # of all the constraints


def _spheres(constraints: Constraints, b: Tensor, taken: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """Which constraints are spheres clear of the `taken` rows, which are equalities on entries, and their lengths."""
    (owners, rows, columns), count = constraints.index, len(constraints)
    is_plain = ~constraints.is_inequality
    is_plain[constraints.owners] = False
    lengths = torch.bincount(owners, minlength=count)
    is_fit = (rows == columns) & (constraints.values * b[owners] > 0)
    if taken is not None:
        is_fit &= ~torch.isin(rows, taken)
    is_sphere = is_plain & (lengths > 0) & (torch.bincount(owners[is_fit], minlength=count) == lengths)
    if is_sphere.any():  # of spheres that share a row, the shortest has it
        own, priority = is_sphere[owners], lengths * count + torch.arange(count, device=b.device)
        first = priority.new_zeros(constraints.size)
        first.scatter_reduce_(0, rows[own], priority[owners[own]], "amin", include_self=False)
        is_sphere[owners[own & (first[rows] != priority[owners])]] = False
    return is_sphere, is_plain, lengths


def find_levers(constraints: Constraints, b: Tensor) -> Levers | None:
    (owners, rows, _), (is_sphere, _, lengths) = constraints.index, _spheres(constraints, b, None)
    own = (is_sphere & (lengths <= _LONGEST_LEVER))[owners].nonzero()[:, 0]
    own = own[rows[own].argsort()]
    return Levers(owners[own], constraints.values[own], b) if len(own) == constraints.size else None


def find_kept(constraints: Constraints, b: Tensor, taken: Tensor | None) -> Kept | None:
    """They stay clear of the rows that are `taken`."""
    (owners, rows, columns), values = constraints.index, constraints.values
    is_sphere, is_plain, lengths = _spheres(constraints, b, taken)
    if not is_sphere.any():
        return None
    fixed, own = values.new_zeros(constraints.size), (is_sphere & (lengths == 1))[owners]
    fixed[rows[own]] = b[owners[own]] / values[own]
    is_zero = (is_plain & (lengths == 2) & (b == 0))[owners] & (rows != columns)
    is_zero &= (fixed[rows] > 0) & (fixed[rows] == fixed[columns])
    is_framed = _in_frames(rows[is_zero], columns[is_zero], constraints.size)
    is_kept = is_sphere.index_fill(0, owners[is_zero & is_framed[rows]], True)

    own = is_kept[owners].nonzero()[:, 0]
    own = own[torch.argsort(rows[own] * constraints.size + columns[own])]
    pattern = Pattern(rows[own], columns[own], (constraints.size, constraints.size))
    frames: tuple[Tensor | None, ...] = None, None, None
    if is_framed.any():
        frames = is_framed[pattern.rows], (pattern.rows == pattern.columns).double(), fixed[pattern.rows]
    return Kept(
        is_kept.nonzero()[:, 0],
        pattern,
        (is_kept.cumsum(0) - 1)[owners[own]],
        values[own],
        b[is_kept],
        (pattern.offsets.diff() == 0).nonzero()[:, 0],
        *frames,
    )


def _in_frames(rows: Tensor, columns: Tensor, size: int) -> Tensor:
    """Which rows lie in a small component of these entries that holds each of its pairs once."""
    if not len(rows):
        return torch.zeros(size, dtype=torch.bool, device=rows.device)
    pattern = Pattern.merge(rows, columns, (size, size))[0]
    labels = component_labels(pattern)
    members = torch.bincount(labels)
    given, distinct = (torch.bincount(labels[each], minlength=len(members)) for each in (rows, pattern.rows))
    is_full = (given == distinct) & (given == members * (members - 1))
    return (is_full & (members > 1) & (members <= _LARGEST_FRAME))[labels]
