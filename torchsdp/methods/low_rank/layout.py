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
class Sparse:
    pattern: Pattern
    values: Tensor

    @classmethod
    def of(cls, rows: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> "Sparse":
        pattern, slots = Pattern.merge(rows, columns, shape)
        return cls(pattern, values.new_zeros(len(pattern)).index_add_(0, slots, values))

    @cached_property
    def csr(self) -> Tensor:
        return self.pattern.csr(self.values)

    @cached_property
    def transposed(self) -> "Sparse":
        pattern, order = self.pattern.transposed
        return Sparse(pattern, self.values[order])

    def to(self, dtype: torch.dtype) -> "Sparse":
        return Sparse(self.pattern, self.values.to(dtype))

    def times(self, block: Tensor, onto: Tensor | None = None) -> Tensor:
        return factor.product(self.pattern, self.values, block, onto)


class Layout:
    """`kept` is the index of further entries, whose multipliers are found apart."""

    IN_DTYPE: tuple[str, ...] = "base", "coefficients", "terms", "forward", "adjoint"

    def __init__(self, cost: Cost, cost_unit: float, constraints: Constraints, kept: Tensor) -> None:
        self.size, self.count, device = cost.size, len(constraints), kept.device
        parts = [cost.index, constraints.index[1:], torch.arange(self.size, device=device).expand(2, -1), kept]
        self.pattern, (of_cost, slots, *others) = Pattern.union([*parts], self.size)
        self.diagonal_slots, self.kept_slots = (each.clone() for each in others)  # views would hold all the slots
        terms = rank_one.stacked([cost.rank_ones, constraints.rank_ones], self.size) or rank_one.no_terms(
            self.size, device
        )
        self.terms, entries = Sparse(terms.pattern, terms.values), len(self.pattern)
        first, last = entries + len(cost.rank_ones.weights), entries + len(terms.weights)
        self.base = terms.values.new_zeros(last).index_add_(0, of_cost, cost.values.detach().double())
        self.base[entries:first] = cost.rank_ones.weights
        self.base /= cost_unit

        # Each coefficient of the constraints, with its constraint and its place among the slack's values.
        self.owners = torch.cat([constraints.index[0], constraints.owners])
        self.slots = torch.cat([slots, torch.arange(first, last, device=device)])
        self.coefficients = torch.cat([constraints.values, constraints.rank_ones.weights])
        self.adjoint = Sparse.of(self.slots, self.owners, self.coefficients, (last if self.count else 0, self.count))
        self._lay_out_readings(last - entries)

    def _lay_out_readings(self, terms: int) -> None:
        rows, columns = self.pattern.rows, self.pattern.columns
        is_read = torch.nn.functional.pad(rows <= columns, (0, terms), value=True)
        slots = is_read.nonzero()[:, 0]
        self.read = Pattern(rows[slots[: len(slots) - terms]], columns[slots[: len(slots) - terms]], self.pattern.shape)
        self._repeats = torch.nn.functional.pad(self.read.rows < self.read.columns, (0, terms)).byte().add_(1)
        own = is_read[self.slots].nonzero()[:, 0]
        readings = torch.searchsorted(slots, self.slots[own])
        values = self.coefficients[own] * self._repeats[readings]
        self.forward = Sparse.of(self.owners[own], readings, values, (self.count, len(slots)))
        self.kept_readings = torch.searchsorted(slots, self.kept_slots).clamp_(max=len(slots) - 1)
        self.kept_repeats = self._repeats[self.kept_readings] * is_read[self.kept_slots]
        self._read_slots = slots.to(self.pattern.index_dtype)

    @property
    def has_terms(self) -> bool:
        return self.terms.pattern.shape[0] > 0

    def images(self, block: Tensor) -> Tensor | None:
        """uᵀ V for each rank-one term."""
        return self.terms.times(block) if self.has_terms else None

    def constraint_values(self, block: Tensor, images: Tensor | None) -> Tensor:
        """A(VVᵀ)."""
        if not self.count:
            return self.base[:0]
        readings = factor.sampled(self.read, block)[0]
        return self.forward.csr @ (readings if images is None else torch.cat([readings, images.square().sum(1)]))

    def along(self, block: Tensor, images: Tensor | None, step: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The coefficients of t and t² in A((V + tD)(V + tD)ᵀ), and the readings of D Dᵀ."""
        readings = factor.sampled(self.read, step, block if self.count else None)
        if images is not None:
            step_images = self.terms.times(step)
            extra = torch.stack([step_images, 2 * images][: len(readings)]).mul_(step_images).sum(2)
            readings = torch.cat([readings, extra], dim=1)
        if not self.count:
            return self.base[:0], self.base[:0], readings[0]
        return self.forward.csr @ readings[1], self.forward.csr @ readings[0], readings[0]

    def prices(self, values: Tensor) -> Tensor:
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
