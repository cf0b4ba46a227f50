"""A cost and constraints on one pattern, and their products with a factor.

The slack's *values* are its entries on `pattern`, then the weight of each rank-one term. The *readings* of X are its
entries in that pattern's upper triangle, then uᵀXu for each term.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ...kernels import Pattern, factor
from ...program import terms as rank_one
from ...program.constraints import Constraints
from ...program.cost import Cost


@dataclass(frozen=True, eq=False)
class SparseMap:
    """A sparse matrix of any shape."""

    pattern: Pattern
    values: Tensor

    @classmethod
    def of(cls, rows: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> "SparseMap":
        pattern, slots = Pattern.merge(rows, columns, shape)
        return cls(pattern, values.new_zeros(len(pattern)).index_add_(0, slots, values))

    @cached_property
    def csr(self) -> Tensor:
        return self.pattern.csr(self.values)

    @cached_property
    def transposed(self) -> "SparseMap":
        pattern, order = self.pattern.transposed
        return SparseMap(pattern, self.values[order])

    def to(self, dtype: torch.dtype) -> "SparseMap":
        return SparseMap(self.pattern, self.values.to(dtype))

    def times(self, block: Tensor, onto: Tensor | None = None) -> Tensor:
        return factor.product(self.pattern, self.values, block, onto)


class FactorProducts:
    """For the `count` given constraints. The entries at `kept_index` get a place too, for multipliers found apart.

    Attributes:
        cost: its values.
        terms: the vectors of the cost's and the constraints' rank-one terms, one to a row.
        coefficients, owners, slots: each coefficient of a constraint, that constraint, and its place among the values.
        forward: the map from readings to A(X).
        adjoint: the map from y to the values of y·A.
    """

    FLOAT_FIELDS: tuple[str, ...] = "cost", "coefficients", "terms", "forward", "adjoint"

    def __init__(self, cost: Cost, cost_unit: float, constraints: Constraints, kept_index: Tensor) -> None:
        device = kept_index.device
        self.size = cost.size
        self.count = len(constraints)
        diagonal_index = torch.arange(self.size, device=device).expand(2, -1)
        self.pattern, slots = Pattern.union([cost.index, constraints.index[1:], diagonal_index, kept_index], self.size)
        cost_slots, constraint_slots, diagonal_slots, kept_slots = slots
        # These are copied, since views would keep all the slots in memory.
        self.diagonal_slots = diagonal_slots.clone()
        self.kept_slots = kept_slots.clone()

        terms = rank_one.stacked([cost.rank_ones, constraints.rank_ones], self.size)
        terms = terms or rank_one.no_terms(self.size, device)
        self.terms = SparseMap(terms.pattern, terms.values)
        entries = len(self.pattern)
        first_constraint_term = entries + len(cost.rank_ones.weights)
        length = entries + len(terms.weights)

        self.cost = terms.values.new_zeros(length).index_add_(0, cost_slots, cost.values.detach().double())
        self.cost[entries:first_constraint_term] = cost.rank_ones.weights
        self.cost /= cost_unit

        self.owners = torch.cat([constraints.index[0], constraints.owners])
        self.slots = torch.cat([constraint_slots, torch.arange(first_constraint_term, length, device=device)])
        self.coefficients = torch.cat([constraints.values, constraints.rank_ones.weights])
        shape = length if self.count else 0, self.count
        self.adjoint = SparseMap.of(self.slots, self.owners, self.coefficients, shape)
        self._lay_out_readings(len(terms.weights))

    def _lay_out_readings(self, terms: int) -> None:
        pattern = self.pattern
        is_read = torch.nn.functional.pad(pattern.rows <= pattern.columns, (0, terms), value=True)
        slots = is_read.nonzero()[:, 0]
        entry_slots = slots[: len(slots) - terms]
        self.read_pattern = read = Pattern(pattern.rows[entry_slots], pattern.columns[entry_slots], pattern.shape)
        self._read_slots = slots.to(pattern.index_dtype)
        # A reading off the diagonal stands for two entries.
        self._repeats = torch.nn.functional.pad(read.rows < read.columns, (0, terms)).byte().add_(1)

        upper = is_read[self.slots].nonzero()[:, 0]
        readings = torch.searchsorted(slots, self.slots[upper])
        values = self.coefficients[upper] * self._repeats[readings]
        self.forward = SparseMap.of(self.owners[upper], readings, values, (self.count, len(slots)))

        # A kept entry below the diagonal points at any reading, and counts zero times.
        self.kept_readings = torch.searchsorted(slots, self.kept_slots).clamp_(max=len(slots) - 1)
        self.kept_repeats = self._repeats[self.kept_readings] * is_read[self.kept_slots]

    @property
    def has_terms(self) -> bool:
        return self.terms.pattern.shape[0] > 0

    def images(self, block: Tensor) -> Tensor | None:
        """uᵀ V for each rank-one term."""
        return self.terms.times(block) if self.has_terms else None

    def constraint_values(self, block: Tensor, images: Tensor | None) -> Tensor:
        """A(VVᵀ)."""
        if not self.count:
            return self.cost[:0]
        readings = factor.sampled(self.read_pattern, block)[0]
        return self.forward.csr @ (readings if images is None else torch.cat([readings, images.square().sum(1)]))

    def along(self, block: Tensor, images: Tensor | None, step: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The coefficients of t and t² in A((V + tD)(V + tD)ᵀ), and the readings of D Dᵀ."""
        readings = factor.sampled(self.read_pattern, step, block if self.count else None)
        if images is not None:
            step_images = self.terms.times(step)
            extra = torch.stack([step_images, 2 * images][: len(readings)]).mul_(step_images).sum(2)
            readings = torch.cat([readings, extra], dim=1)
        if not self.count:
            return self.cost[:0], self.cost[:0], readings[0]
        return self.forward.csr @ readings[1], self.forward.csr @ readings[0], readings[0]

    def reading_costs(self, values: Tensor) -> Tensor:
        """What each reading of X adds to its inner product with the matrix of these values."""
        return values.index_select(0, self._read_slots).mul_(self._repeats)

    def slack(self, cost: Tensor, dual: Tensor) -> Tensor:
        """The values of cost − y·A."""
        return torch.addmv(cost, self.adjoint.csr, dual, alpha=-1) if self.count else cost

    def times(self, values: Tensor, block: Tensor, images: Tensor | None) -> Tensor:
        """The slack with these values, times the block."""
        entries = len(self.pattern)
        product = factor.product(self.pattern, values[:entries], block)
        return product if images is None else self.terms.transposed.times(images * values[entries:, None], product)
