"""The constraint map X ↦ A(X), and its adjoint in the slack C − y·A."""

import dataclasses
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from ..kernels import LowRank, Pattern
from ..linalg.accurate import Terms, summed_products
from ..linalg.blocks import Blocks
from ..linalg.flat_map import FlatMap
from ..linalg.operators import Operator, SparseOperator
from ..linalg.psd import Gibbs
from ..runtime import deadline
from . import terms as rank_one
from .constraints import Constraints
from .cost import Cost, wrapped
from .rank_ones import with_found_rank_ones

# A rank-one term with more nonzeros than this costs less as a dense vector than written out.
LONGEST_WRITTEN = 8
# Accurate sums take this many terms at a time, so that their temporaries stay in cache.
_PIECE = 2**17


class ConstraintMap:
    """For an X of `size` rows, which may be more than the constraints have."""

    def __init__(self, constraints: Constraints, size: int, dtype: torch.dtype = torch.float64) -> None:
        owners, rows, columns = constraints.index
        upper = (rows <= columns).nonzero()[:, 0]  # X is symmetric, so half of its entries are enough to read
        self._pattern, slots = Pattern.merge(rows[upper], columns[upper], (size, size))
        self._slots = slots.to(self._pattern.index_dtype)
        self._owners = owners[upper].to(torch.int32 if len(constraints) < 2**31 else torch.int64)
        self._coefficients = (constraints.values[upper] * (1 + (rows[upper] < columns[upper]))).to(dtype)
        self._terms = rank_one.stacked([constraints.rank_ones], size, dtype)
        self._constraints = constraints

    def __call__(self, matrix: Gibbs) -> Tensor:
        products = matrix.entries(self._pattern).index_select(0, self._slots) * self._coefficients
        terms = self._terms
        values = products.new_zeros(len(self._constraints)).index_add(0, self._owners, products)
        if terms is None:
            return values
        forms = terms.weights * matrix.quadratic_forms(terms.pattern, terms.values)
        return values.index_add(0, self._constraints.owners, forms)


class Slack:
    """C − y·A on one pattern, padded to `size` rows. It is differentiable in y and in the cost's values."""

    def __init__(self, cost: Cost, constraints: Constraints, size: int, dtype: torch.dtype = torch.float64) -> None:
        self._owners = constraints.index[0]
        self._pattern, (cost_slots, slots) = Pattern.union([cost.index, constraints.index[1:]], size)
        self._slots = slots.to(self._pattern.index_dtype)
        self._cost_slots = cost_slots.to(self._pattern.index_dtype)
        self._coefficients = constraints.values.to(dtype)
        self._term_owners = constraints.owners
        self._terms = rank_one.stacked([cost.rank_ones, constraints.rank_ones], size, dtype)
        self._matrix_free = None if cost.operator is None else wrapped(cost.operator, size, dtype)

    @cached_property
    def _touched(self) -> tuple[Tensor, Tensor]:
        """The slots that constraints add to, and the place among them of each, and then of each coefficient."""
        is_touched = torch.zeros(len(self._pattern), dtype=torch.bool, device=self._slots.device)
        is_touched[self._slots] = True
        places = is_touched.cumsum(0).sub_(1)
        touched = is_touched.nonzero()[:, 0]
        return touched, places.take(torch.cat([touched, self._slots.long()]))

    def with_errors(self, cost_values: Tensor, dual: Tensor, moves: Tensor) -> tuple[SparseOperator, SparseOperator]:
        """The slack without any matrix-free part, and how far each entry may be from that of any y within `moves`."""
        deadline.check(deadline.sorting(3 * len(self._slots) + len(self._pattern), dual.device))
        pattern = self._pattern
        values = dual.new_zeros(len(pattern)).index_add_(0, self._cost_slots, cost_values.to(dual.dtype))
        touched, places = self._touched
        parts = self._coefficients, self._owners, places[len(touched) :]
        pieces = list(zip(*(each.split(_PIECE) for each in parts), strict=True))

        def products() -> Iterator[Terms]:
            return ((coefficients, -dual[owners], slots) for coefficients, owners, slots in pieces)

        values[touched], errors = summed_products(values[touched], products)
        for coefficients, owners, slots in pieces:
            errors.index_add_(0, slots, 2 * coefficients.abs() * moves[owners])
        slack = SparseOperator(pattern, values, None, self._weighted(dual))
        if self._terms is None:
            touched_pattern = Pattern(pattern.rows[touched], pattern.columns[touched], pattern.shape)
            return slack, SparseOperator(touched_pattern, errors)

        # Rank-one terms are added to the entries plainly, with one rounding for each.
        rounding = (4 + len(self._terms.weights)) * torch.finfo(dual.dtype).eps
        sizes = self._weighted(dual.abs() + 2 * moves / rounding)
        assert sizes is not None
        term_errors = rank_one.absolute(dataclasses.replace(sizes, weights=rounding * sizes.weights))
        entry_errors = (rounding * values.abs()).index_add_(0, touched, errors)
        return slack, SparseOperator(pattern, entry_errors, None, term_errors)

    def _weighted(self, dual: Tensor) -> LowRank | None:
        if (terms := self._terms) is None:
            return None
        factors = torch.cat([dual.new_ones(len(terms.weights) - len(self._term_owners)), -dual[self._term_owners]])
        return LowRank(terms.pattern, terms.values, terms.weights * factors)

    def __call__(self, cost_values: Tensor, dual: Tensor) -> Operator:
        values = dual.new_zeros(len(self._pattern)).index_add(0, self._cost_slots, cost_values.to(dual.dtype))
        values.index_add_(0, self._slots, dual[self._owners].mul_(self._coefficients), alpha=-1)
        operator = SparseOperator(self._pattern, values, None, self._weighted(dual))
        return operator if self._matrix_free is None else operator + self._matrix_free


def with_short_terms_written(constraints: Constraints) -> Constraints:
    """With short rank-one matrices as entries, and long ones as terms, however they were given."""
    constraints = with_found_rank_ones(constraints, LONGEST_WRITTEN)
    ones = constraints.rank_ones
    owners = constraints.owners
    is_long = ones.pattern.offsets.diff() > LONGEST_WRITTEN
    short = dataclasses.replace(constraints, rank_ones=rank_one.selected(ones, ~is_long), owners=owners[~is_long])
    index, values = short.expanded()
    long = rank_one.selected(ones, is_long)
    return dataclasses.replace(constraints, index=index, values=values, rank_ones=long, owners=owners[is_long])


def flat_map(constraints: Constraints, blocks: Blocks, count: int, *further: tuple[Tensor, Tensor]) -> FlatMap:
    """Of `count` constraints, with `further` indices and values."""
    written = with_short_terms_written(constraints)
    indices, values = zip((written.index, written.values), *further, strict=True)
    return FlatMap(torch.cat(indices, dim=1), torch.cat(values), count, blocks, written.rank_ones, written.owners)
