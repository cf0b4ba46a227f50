"""A program as the low-rank method reads it: in units near 1, with every inequality as ≤, and on shared patterns.

The *readings* of X are its entries in the constraints' upper triangle, then uᵀXu for each rank-one term. The slack's
*values* are its entries on `pattern`, then the weight of each term.
"""

import copy
import dataclasses
import math

import torch
from torch import Tensor

from ...kernels import Pattern, factor
from ...program import terms as rank_one
from ...program.constraints import Constraints, Sense
from ...program.maps import with_short_terms_written
from ...program.program import Program
from .face import find_face
from .kept import find_kept

_LARGEST_IN_FLOAT32 = 1e5  # in the form's units; what is typical would be lost beside a larger number
_PASSES, _STEP_OVERHEAD = 30, 300_000  # over the factor in a step, and what its calls from Python are worth
_IN_DTYPE = (
    "b",
    "coefficients",
    "ceiling",
    "base",
    "cost_values",
    "term_values",
    "spread_values",
    "cost_weights",
    "_forward",
    "_adjoint",
)


class Form:
    """X is in units of `unit`, the cost in units of `cost_unit`, and constraint i is multiplied by `factors[i]`."""

    def __init__(self, program: Program) -> None:
        self.program, self.size, self.dtype, cost = program, program.size, torch.float64, program.cost
        constraints, b = _with_trace(with_short_terms_written(program.constraints), program)
        self.factors = constraints.signs / _power_of_two(constraints.frobenius)
        constraints, b = constraints.scaled(self.factors), b * self.factors
        self.unit = float(_power_of_two(b.new_tensor(_typical_diagonal(constraints, b, program))))
        norms = cost.row_norms
        self.cost_unit = float(_power_of_two(norms[norms > 0].median())) if norms.any() else 1.0
        self.cost_norms, b = norms / self.cost_unit, b / self.unit
        self.face, is_rest = find_face(constraints, b), torch.ones_like(b, dtype=torch.bool)
        self.kept = find_kept(constraints, b, None if self.face is None else self.face.pattern.columns)
        for exactly in (self.face, self.kept):
            if exactly is not None:
                is_rest[exactly.numbers] = False
        self.numbers, self.b, rest = is_rest.nonzero()[:, 0], b[is_rest], constraints.selected(is_rest)
        self.has_inequalities = bool(rest.is_inequality.any())
        self.ceiling = torch.where(rest.is_inequality, 0, torch.full_like(self.b, math.inf))  # of the multipliers
        self._lay_out(rest)

    def _lay_out(self, rest: Constraints) -> None:
        cost, size, (owners, rows, columns) = self.program.cost, self.size, rest.index
        diagonal = torch.arange(size, device=rows.device).expand(2, -1)
        parts = [
            cost.index,
            rest.index[1:],
            diagonal,
            diagonal[:, :0] if self.kept is None else self.kept.pattern.index,
        ]
        self.pattern, slots = Pattern.merge(*torch.cat(parts, dim=1), (size, size))  # type: ignore[call-arg,arg-type]
        of_cost, slots, self.diagonal_slots, self.kept_slots = slots.split([part.shape[1] for part in parts])

        terms = rank_one.stacked([cost.rank_ones, rest.rank_ones], size) or rank_one.no_terms(size, rows.device)
        count, own = len(terms.weights), len(cost.rank_ones.weights)
        self.terms, self.term_values = terms.pattern if count else None, terms.values
        self.spread_values = terms.values[terms.pattern.transposed[1]]
        self.cost_weights = torch.cat([cost.rank_ones.weights / self.cost_unit, terms.weights.new_zeros(count - own)])
        entries = rest.values.new_zeros(len(self.pattern))
        entries.index_add_(0, of_cost, cost.values.detach().double() / self.cost_unit)
        self.base = torch.cat([entries, self.cost_weights])
        self.cost_pattern, places = self._part(of_cost)
        self.cost_values = entries[places >= 0]

        upper, term_slots = rows <= columns, torch.arange(own, count, device=rows.device)
        self.read, places = self._part(slots[upper])
        readings = torch.cat([places[slots[upper]], len(self.read) + term_slots])
        values = torch.cat([(rest.values * (1 + (rows < columns)))[upper], rest.rank_ones.weights])
        self._forward = _csr(
            torch.cat([owners[upper], rest.owners]), readings, values, len(rest), len(self.read) + count
        )
        # Each coefficient of the constraints, with its constraint and its place among the slack's values.
        self.owners, self.slots = torch.cat([owners, rest.owners]), torch.cat([slots, len(self.pattern) + term_slots])
        self.coefficients = torch.cat([rest.values, rest.rank_ones.weights])
        self._adjoint = _csr(self.slots, self.owners, self.coefficients, len(self.base), len(rest))

    def _part(self, slots: Tensor) -> tuple[Pattern, Tensor]:
        """Some of `pattern`, and the place in it of each of the whole's entries, or −1."""
        is_used = torch.zeros_like(self.pattern.rows, dtype=torch.bool).index_fill_(0, slots, True)
        part = Pattern(self.pattern.rows[is_used], self.pattern.columns[is_used], self.pattern.shape)
        return part, torch.where(is_used, is_used.cumsum(0) - 1, -1)

    def to(self, dtype: torch.dtype) -> "Form":
        form = copy.copy(self)
        form.dtype, form.kept, form.face = dtype, self.kept and self.kept.to(dtype), self.face and self.face.to(dtype)
        for name in _IN_DTYPE:
            setattr(form, name, getattr(self, name).to(dtype))
        return form

    @property
    def fits_float32(self) -> bool:
        numbers = self.b, self.base, self.coefficients, self.term_values, *([self.kept.b] if self.kept else [])
        return all(float(each.abs().max()) < _LARGEST_IN_FLOAT32 for each in numbers if len(each))

    def step_work(self, width: int) -> float:
        """Of one step of descent, in vector operations."""
        return (2 * len(self.pattern) + _PASSES * self.size) * width * self.dtype.itemsize / 64 + _STEP_OVERHEAD

    def given_residual(self, residual: Tensor) -> Tensor:
        """A(X) − b for the program's constraints, of which those that are kept hold."""
        whole = torch.zeros_like(self.factors).index_copy_(0, self.numbers, residual.double())
        return whole.div_(self.factors).mul_(self.unit)[: len(self.program.b)]

    def own_dual(self, dual: Tensor) -> Tensor:
        """From the program's multipliers."""
        whole = torch.nn.functional.pad(dual, (0, len(self.factors) - len(dual))) / (self.factors * self.cost_unit)
        return torch.minimum(whole[self.numbers].to(self.dtype), self.ceiling)

    def retract(self, block: Tensor) -> Tensor:
        """A near factor that keeps what is kept exactly. The block may be changed."""
        if self.face is not None:
            self.face.project(block)
        return block if self.kept is None else self.kept.retract(block)

    def images(self, block: Tensor) -> Tensor | None:
        """uᵀ V for each rank-one term."""
        return None if self.terms is None else factor.product(self.terms, self.term_values, block)

    def constraint_values(self, block: Tensor, images: Tensor | None) -> Tensor:
        """A(VVᵀ)."""
        if not len(self.b):
            return self.b
        readings = factor.sampled(self.read, block)[0]
        return self._forward @ (readings if images is None else torch.cat([readings, images.square().sum(1)]))

    def along(self, block: Tensor, images: Tensor | None, step: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The coefficients of t and t² in A((V + tD)(V + tD)ᵀ), and C D."""
        product = factor.product(self.cost_pattern, self.cost_values, step)
        readings, step_images = factor.sampled(self.read, step, block), self.images(step)
        if images is not None and step_images is not None:
            extra = torch.stack([step_images, 2 * images]).mul_(step_images).sum(2)
            readings = torch.cat([readings, extra], dim=1)
        self._add_terms(product, self.cost_weights, step, step_images)
        if not len(self.b):
            return self.b, self.b, product
        return self._forward @ readings[1], self._forward @ readings[0], product

    def slack(self, cost: Tensor, dual: Tensor) -> Tensor:
        """The values of cost − y·A."""
        return torch.addmv(cost, self._adjoint, dual, alpha=-1) if len(dual) else cost

    def times(self, values: Tensor, block: Tensor, images: Tensor | None) -> Tensor:
        """The slack with these values, times the block."""
        count = len(self.pattern)
        return self._add_terms(factor.product(self.pattern, values[:count], block), values[count:], block, images)

    def _add_terms(self, product: Tensor, weights: Tensor, block: Tensor, images: Tensor | None) -> Tensor:
        if self.terms is not None and images is not None:
            factor.product(self.terms.transposed[0], self.spread_values, images * weights[:, None], product)
        return product


def _csr(rows: Tensor, columns: Tensor, values: Tensor, height: int, width: int) -> Tensor:
    pattern, slots = Pattern.merge(rows, columns, (height, width))
    return pattern.csr(values.new_zeros(len(pattern)).index_add_(0, slots, values))


def _power_of_two(values: Tensor) -> Tensor:
    return torch.exp2((torch.frexp(values).exponent - 1).double())


def _with_trace(constraints: Constraints, program: Program) -> tuple[Constraints, Tensor]:
    """With a given trace, or a claimed bound on it, as the last constraint."""
    traces, b = program.trace_range, program.b.detach()
    if program.trace is None and not traces.is_claim:
        return constraints, b
    rows = torch.arange(program.size, device=b.device)
    longer = dataclasses.replace(
        constraints,
        index=torch.cat([constraints.index, torch.stack([torch.full_like(rows, len(b)), rows, rows])], dim=1),
        values=torch.cat([constraints.values, b.new_ones(program.size)]),
        senses=torch.cat([constraints.senses, rows.new_full((1,), Sense.AT_MOST if traces.is_claim else Sense.EQUAL)]),
        precision=torch.cat([constraints.precision, b.new_zeros(1)]),
    )
    return longer, torch.cat([b, b.new_tensor([traces.high])])


def _typical_diagonal(constraints: Constraints, b: Tensor, program: Program) -> float:
    """The mean of diag X where the trace is known, and otherwise the size of what b demands of an entry."""
    if program.trace_range.low:
        return program.trace_range.high / program.size
    demands = b[(b != 0) & ~(constraints.is_inequality & (b > 0))].abs()
    demands = demands if len(demands) else b[: len(program.b)][b[: len(program.b)] > 0]
    return float(demands.median()) if len(demands) else 1.0
