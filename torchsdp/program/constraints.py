"""Constraint matrices in storage linear in their nonzeros: sparse entries, and sparse rank-one terms."""

import dataclasses
import enum
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..kernels import LowRank, Pattern
from ..runtime import deadline
from . import terms

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Rank-one terms with more entries than this are not written out for analysis.
_MOST_EXPANDED_ENTRIES = 10**6


class Sense(enum.IntEnum):
    """The numbers are part of a checkpoint's fingerprint."""

    EQUAL = 0
    AT_MOST = 1
    AT_LEAST = 2


class Table(NamedTuple):
    """The constraints as the rows of a SciPy matrix, with a column for each position that is used or diagonal."""

    matrix: "csr_array"
    positions: np.ndarray  # They have shape (2, columns), and lie in the upper triangle.
    is_written: np.ndarray  # Rows whose rank-one terms are too large are left empty.


@dataclass(frozen=True, eq=False)
class Constraints:
    """The float64 matrices A_i and their senses. `index` is (constraint, row, column), over both triangles."""

    size: int
    index: Tensor
    values: Tensor
    rank_ones: LowRank
    owners: Tensor  # This is the constraint of each rank-one term.
    senses: Tensor
    precision: Tensor  # This is each matrix's relative rounding error, as it was given.

    @classmethod
    def sparse(cls, size: int, index: Tensor, values: Tensor, senses: Tensor, errors: Tensor) -> "Constraints":
        """`errors` are the values' own relative ones."""
        precision = values.new_zeros(len(senses)).scatter_reduce_(0, index[0], errors, "amax")
        return cls(size, index, values, terms.no_terms(size, index.device), senses[:0], senses, precision)

    def __len__(self) -> int:
        return len(self.senses)

    def __abs__(self) -> "Constraints":
        """Entry by entry, and term by term."""
        return dataclasses.replace(self, values=self.values.abs(), rank_ones=terms.absolute(self.rank_ones))

    @cached_property
    def signs(self) -> Tensor:
        """−1 for ≥ and otherwise 1, which turn every inequality into ≤."""
        return 1 - 2 * (self.senses == Sense.AT_LEAST).double()

    @cached_property
    def is_inequality(self) -> Tensor:
        return self.senses != Sense.EQUAL

    def violation(self, residual: Tensor) -> Tensor:
        """A(X) − b, with zeros where an inequality holds."""
        return residual.masked_fill(self.is_inequality & (self.signs * residual < 0), 0)

    def with_right_signs(self, dual: Tensor) -> Tensor:
        """The nearest multipliers of a minimization: at most 0 on ≤, and at least 0 on ≥."""
        return dual.masked_fill(self.is_inequality & (self.signs * dual > 0), 0)

    @cached_property
    def frobenius(self) -> Tensor:
        """‖A_i‖_F, and 1 for a zero matrix."""
        # Dividing first keeps the squares in range.
        ones, scales = self.rank_ones, self.scales
        sizes = ones.weights * ones.pattern.row_sums(ones.values.square()) / scales[self.owners]
        squares = torch.zeros_like(scales).index_add_(0, self.index[0], (self.values / scales[self.index[0]]).square())
        squares.index_add_(0, self.owners, sizes.square())
        return torch.where(squares > 0, squares, 1).sqrt() * scales

    def _row_sums(self) -> tuple[Pattern, Tensor]:
        """The absolute row sums of each A_i, as a sparse (m, n) matrix. They are too large to keep."""
        ones = self.rank_ones
        sizes = self.rank_ones.values.abs()
        reach = sizes * (ones.weights.abs() * ones.pattern.row_sums(sizes))[ones.pattern.rows]
        owners = torch.cat([self.index[0], self.owners[ones.pattern.rows]])
        pattern, slots = Pattern.merge(owners, torch.cat([self.index[1], ones.pattern.columns]), (len(self), self.size))
        return pattern, sizes.new_zeros(len(pattern)).index_add_(0, slots, torch.cat([self.values.abs(), reach]))

    @cached_property
    def scales(self) -> Tensor:
        """s_i, the largest absolute row sum of A_i, which bounds its spectral norm; 1 for a zero matrix."""
        pattern, row_sums = self._row_sums()
        scales = row_sums.new_zeros(len(self)).scatter_reduce_(0, pattern.rows, row_sums, "amax")
        return torch.where(scales > 0, scales, 1)

    @cached_property
    def norm_weights(self) -> Tensor:
        """Weights w with ‖λ·A‖₂ ≤ max_i w_i |λ_i|.

        Entry by entry, |λ·A| ≤ max_i(s_i |λ_i|) · Σ_i |A_i|/s_i, and the spectral norm of a symmetric matrix
        is at most its largest absolute row sum.
        """
        pattern, row_sums = self._row_sums()
        return self.scales * pattern.column_sums(row_sums / self.scales[pattern.rows]).max().clamp(min=1)

    @property
    def rank_one_entries(self) -> int:
        """How many entries the rank-one terms have when written out."""
        return int(self.rank_ones.pattern.offsets.diff().square().sum())

    def expanded(self) -> tuple[Tensor, Tensor]:
        """`index` and `values` with the rank-one terms written out."""
        if not len(self.owners):
            return self.index, self.values
        index, values = terms.expand(self.rank_ones)
        index[0] = self.owners[index[0]]
        return torch.cat([self.index, index], dim=1), torch.cat([self.values, values])

    @cached_property
    def table(self) -> Table:
        from scipy.sparse import csr_array

        deadline.check(deadline.sorting(2 * len(self.values)))
        is_written = np.ones(len(self), bool)
        if self.rank_one_entries > _MOST_EXPANDED_ENTRIES:
            is_written[self.owners.cpu().numpy()] = False
        index, values = self.expanded() if is_written.all() else (self.index, self.values)
        owners, rows, columns = index.cpu().numpy()
        entries = values.cpu().numpy()
        upper = (rows <= columns) & (entries != 0)
        diagonal = np.arange(self.size) * (self.size + 1)
        keys, slots = np.unique(np.concatenate([diagonal, (rows * self.size + columns)[upper]]), return_inverse=True)
        matrix = csr_array((entries[upper], (owners[upper], slots[self.size :])), shape=(len(self), len(keys)))
        return Table(matrix, np.stack(np.divmod(keys, self.size)), is_written)

    def selected(self, kept: Tensor) -> "Constraints":
        """The constraints of a mask, in their order."""
        numbers = kept.cumsum(0) - 1
        entries = kept[self.index[0]]
        ones = kept[self.owners]
        index = torch.cat([numbers[self.index[:1, entries]], self.index[1:, entries]])
        rank_ones = terms.selected(self.rank_ones, ones)
        owners = numbers[self.owners[ones]]
        return Constraints(
            self.size, index, self.values[entries], rank_ones, owners, self.senses[kept], self.precision[kept]
        )

    def scaled(self, factors: Tensor) -> "Constraints":
        """Each A_i times a number, with the senses as they are."""
        rank_ones = dataclasses.replace(self.rank_ones, weights=self.rank_ones.weights * factors[self.owners])
        return dataclasses.replace(self, values=self.values * factors[self.index[0]], rank_ones=rank_ones)
