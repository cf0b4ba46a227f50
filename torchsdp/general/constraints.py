"""Constraint matrices in storage linear in their nonzeros: sparse entries, and sparse rank-one terms."""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..kernels import LowRank, Pattern
from ..linalg.operators import symmetric_part
from ..runtime import checks

SENSES = ("==", "<=", ">=")
_MOST_EXPANDED_ENTRIES = 10**6
_IDENTITY_ERROR = 1e-12


@dataclass(frozen=True, eq=False)
class RankOne:
    """The matrix weight · u uᵀ, as a cost or a constraint, stored as the nonzeros of u = `vector`."""

    vector: Any
    _: KW_ONLY
    weight: float = 1.0


def rank_one_terms(name: str, terms: Iterable[RankOne], size: int, device: torch.device) -> LowRank:
    """In float64."""
    terms = list(terms)
    rows, columns = ([torch.zeros(0, dtype=torch.long, device=device)] for _ in range(2))
    values = [torch.zeros(0, dtype=torch.float64, device=device)]
    for row, term in enumerate(terms):
        vector = checks.as_float(f"a rank-one vector of {name}", term.vector, torch.float64, device).detach()
        if vector.shape != (size,):
            raise ValueError(f"a rank-one vector of {name} must have shape ({size},), not {tuple(vector.shape)}")
        (index,), entries = checks.nonzero_entries(vector)
        rows.append(torch.full_like(index, row))
        columns.append(index)
        values.append(entries)
    weights = checks.as_float("a rank-one weight", [float(term.weight) for term in terms], torch.float64, device)
    return LowRank(Pattern(torch.cat(rows), torch.cat(columns), (len(terms), size)), torch.cat(values), weights)


def expand(terms: LowRank) -> tuple[Tensor, Tensor]:
    """The (term, row, column) index and the values of every entry of the rank-one terms."""
    pattern = terms.pattern
    lengths = pattern.offsets.diff()[pattern.rows]
    left = torch.repeat_interleave(lengths)
    right = (
        torch.arange(len(left), device=left.device)
        - (lengths.cumsum(0) - lengths)[left]
        + pattern.offsets[pattern.rows[left]]
    )
    index = torch.stack([pattern.rows[left], pattern.columns[left], pattern.columns[right]])
    return index, terms.weights[index[0]] * terms.values[left] * terms.values[right]


@dataclass(frozen=True, eq=False)
class Constraints:
    """The float64 matrices A_i and their senses. `index` is (constraint, row, column), over both triangles."""

    size: int
    index: Tensor
    values: Tensor
    rank_ones: LowRank
    owners: Tensor  # the constraint of each rank-one term
    senses: Tensor  # positions in SENSES

    def __len__(self) -> int:
        return len(self.senses)

    @classmethod
    def read(cls, A: Any, sense: Any, size: int, device: torch.device) -> "Constraints":
        """From an (m, n, n) tensor, or a list of matrices and `RankOne`s."""
        terms: dict[int, RankOne] = {}
        if isinstance(A, list | tuple):
            terms = {number: matrix for number, matrix in enumerate(A) if isinstance(matrix, RankOne)}
            stack = _stack(
                {number: matrix for number, matrix in enumerate(A) if number not in terms}, len(A), size, device
            )
        else:
            stack = checks.as_float("A", A, torch.float64, device).detach()
            if stack.shape[1:] != (size, size):
                raise ValueError(
                    f"A must be a list of matrices or have shape (m, {size}, {size}), not {tuple(stack.shape)}"
                )
        index, values = checks.nonzero_entries(symmetric_part("each constraint matrix", stack))
        owners = torch.tensor(list(terms), dtype=torch.long, device=device)
        rank_ones = rank_one_terms("A", terms.values(), size, device)
        return cls(
            size, index[:, values != 0], values[values != 0], rank_ones, owners, read_senses(sense, len(stack), device)
        )

    def _by_constraint(self, entries: Tensor, terms: Tensor) -> Tensor:
        return entries.new_zeros(len(self)).index_add_(0, self.index[0], entries).index_add_(0, self.owners, terms)

    @cached_property
    def frobenius(self) -> Tensor:
        """‖A_i‖_F, and 1 for a zero matrix."""
        terms = self.rank_ones
        squares = self._by_constraint(
            self.values.square(), (terms.weights * terms.pattern.row_sums(terms.values.square())).square()
        )
        return torch.where(squares > 0, squares, 1).sqrt()

    @cached_property
    def _row_sums(self) -> tuple[Pattern, Tensor]:
        """The absolute row sums of each A_i, as a sparse (m, n) matrix."""
        terms, sizes = self.rank_ones, self.rank_ones.values.abs()
        reach = sizes * (terms.weights.abs() * terms.pattern.row_sums(sizes))[terms.pattern.rows]
        owners = torch.cat([self.index[0], self.owners[terms.pattern.rows]])
        pattern, slots = Pattern.merge(
            owners, torch.cat([self.index[1], terms.pattern.columns]), (len(self), self.size)
        )
        return pattern, sizes.new_zeros(len(pattern)).index_add_(0, slots, torch.cat([self.values.abs(), reach]))

    @cached_property
    def scales(self) -> Tensor:
        """s_i, the largest absolute row sum of A_i, which bounds its spectral norm; 1 for a zero matrix."""
        pattern, row_sums = self._row_sums
        scales = row_sums.new_zeros(len(self)).scatter_reduce_(0, pattern.rows, row_sums, "amax")
        return torch.where(scales > 0, scales, 1)

    @property
    def norm_weights(self) -> Tensor:
        """Weights w with ‖λ·A‖₂ ≤ max_i w_i |λ_i|.

        Entry by entry, |λ·A| ≤ max_i(s_i |λ_i|) · Σ_i |A_i|/s_i, and the spectral norm of a symmetric matrix
        is at most its largest absolute row sum.
        """
        pattern, row_sums = self._row_sums
        return self.scales * pattern.column_sums(row_sums / self.scales[pattern.rows]).max().clamp(min=1)

    @property
    def rank_one_entries(self) -> int:
        """How many entries the rank-one terms have when written out."""
        return int(self.rank_ones.pattern.offsets.diff().square().sum())

    def expanded(self) -> tuple[Tensor, Tensor]:
        """`index` and `values` with the rank-one terms written out."""
        index, values = expand(self.rank_ones)
        index[0] = self.owners[index[0]]
        return torch.cat([self.index, index], dim=1), torch.cat([self.values, values])

    @cached_property
    def trace_weights(self) -> Tensor | None:
        """The y with Σ y_i A_i = I over the equalities, so that Tr X = y·b, if there is one."""
        from scipy.sparse import csr_array
        from scipy.sparse.linalg import lsqr

        is_small = self.rank_one_entries <= _MOST_EXPANDED_ENTRIES
        index, values = self.expanded() if is_small else (self.index, self.values)
        kept = (self.senses[index[0]] == 0) & (index[1] <= index[2])
        pattern, slots = Pattern.merge(index[1, kept], index[2, kept], (self.size, self.size))
        identity = (pattern.rows == pattern.columns).double().cpu().numpy()
        if identity.sum() < self.size:
            return None
        scaled = (values / self.frobenius[index[0]])[kept].cpu().numpy()
        matrix = csr_array(
            (scaled, (slots.cpu().numpy(), index[0, kept].cpu().numpy())), shape=(len(pattern), len(self))
        )
        weights, residual, steps = np.zeros(len(self)), identity, min(4 * len(self) + 10, 5000)
        for _ in range(4):  # iterative refinement
            weights += lsqr(matrix, residual, atol=1e-14, btol=1e-14, conlim=0, iter_lim=steps)[0]
            residual = identity - matrix @ weights
            if np.abs(residual).max() < _IDENTITY_ERROR:
                return torch.from_numpy(weights).to(self.values.device) / self.frobenius
        return None


def _stack(matrices: dict[int, Any], count: int, size: int, device: torch.device) -> Tensor:
    indices, values = (
        [torch.zeros(3, 0, dtype=torch.long, device=device)],
        [torch.zeros(0, dtype=torch.float64, device=device)],
    )
    for number, matrix in matrices.items():
        tensor = checks.as_float(f"A[{number}]", matrix, torch.float64, device).detach()
        if tensor.shape != (size, size):
            raise ValueError(f"A[{number}] must have shape ({size}, {size}), as C has, not {tuple(tensor.shape)}")
        index, entries = checks.nonzero_entries(tensor)
        indices.append(torch.cat([torch.full_like(index[:1], number), index]))
        values.append(entries)
    return checks.sparse_coo(torch.cat(indices, dim=1), torch.cat(values), (count, size, size), coalesced=True)


def read_senses(sense: Any, count: int, device: torch.device) -> Tensor:
    senses = [sense] * count if isinstance(sense, str) else list(sense)
    if len(senses) != count:
        raise ValueError(f"sense must be one string or one for each of {count} constraints, not {len(senses)}")
    for each in set(senses):
        checks.one_of("sense", each, SENSES)
    return torch.tensor([SENSES.index(each) for each in senses], dtype=torch.long, device=device)
