"""A program as the low-rank method reads it: in units near 1, with every inequality as ≤, and on shared patterns.

The *readings* of X are its entries in the upper triangle of `pattern`, then uᵀXu for each rank-one term. The slack's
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
from .kept import find_kept, find_levers

_LARGEST_IN_FLOAT32 = 1e5  # in the form's units; what is typical would be lost beside a larger number
_PASSES, _STEP_OVERHEAD = 30, 300_000  # over the factor in a step, and what its calls from Python are worth
_IN_DTYPE = (
    "b",
    "coefficients",
    "ceiling",
    "base",
    "term_values",
    "spread_values",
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
        self.levers = find_levers(constraints, b)
        for exactly in (self.face, self.kept):
            if exactly is not None:
                is_rest[exactly.numbers] = False
        self.numbers, self.b, rest = is_rest.nonzero()[:, 0], b[is_rest], constraints.selected(is_rest)
        self.has_inequalities = bool(rest.is_inequality.any())
        self.ceiling = torch.where(rest.is_inequality, 0, torch.full_like(self.b, math.inf))  # of the multipliers
        self._lay_out(rest)

    def _lay_out(self, rest: Constraints) -> None:
        cost, size, (owners, rows, _) = self.program.cost, self.size, rest.index
        diagonal = torch.arange(size, device=rows.device).expand(2, -1)
        kept = diagonal[:, :0] if self.kept is None else self.kept.pattern.index
        self.pattern, (of_cost, slots, *others) = Pattern.union([cost.index, rest.index[1:], diagonal, kept], size)
        self.diagonal_slots, self.kept_slots = (each.clone() for each in others)  # views would hold all the slots
        terms = rank_one.stacked([cost.rank_ones, rest.rank_ones], size) or rank_one.no_terms(size, rows.device)
        count, own, entries = len(terms.weights), len(cost.rank_ones.weights), len(self.pattern)
        self.terms, self.term_values = terms.pattern if count else None, terms.values
        self.spread_values = terms.values[terms.pattern.transposed[1]]
        self.base = rest.values.new_zeros(entries + count).index_add_(0, of_cost, cost.values.detach().double())
        self.base[entries : entries + own] = cost.rank_ones.weights
        self.base /= self.cost_unit

        # Each coefficient of the constraints, with its constraint and its place among the slack's values.
        term_slots = torch.arange(entries + own, entries + count, device=rows.device)
        self.owners, self.slots = torch.cat([owners, rest.owners]), torch.cat([slots, term_slots])
        self.coefficients = torch.cat([rest.values, rest.rank_ones.weights])
        self._adjoint = _csr(self.slots, self.owners, self.coefficients, len(self.base) if len(rest) else 0, len(rest))

        is_read = torch.nn.functional.pad(self.pattern.rows <= self.pattern.columns, (0, count), value=True)
        self._read_slots = is_read.nonzero()[:, 0]
        upper = (
            each[self._read_slots[: len(self._read_slots) - count]]
            for each in (self.pattern.rows, self.pattern.columns)
        )
        self._read = Pattern(next(upper), next(upper), self.pattern.shape)
        self._repeats = torch.nn.functional.pad(self._read.rows < self._read.columns, (0, count)).byte().add_(1)
        read = is_read[self.slots].nonzero()[:, 0]
        readings = torch.searchsorted(self._read_slots, self.slots[read])
        values = self.coefficients[read] * self._repeats[readings]
        self._forward = _csr(self.owners[read], readings, values, len(rest), len(self._repeats))
        self.kept_readings = torch.searchsorted(self._read_slots, self.kept_slots).clamp_(max=len(self._repeats) - 1)
        self.kept_repeats = self._repeats[self.kept_readings] * is_read[self.kept_slots]
        self._read_slots = self._read_slots.to(self.pattern.index_dtype)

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
        readings = factor.sampled(self._read, block)[0]
        return self._forward @ (readings if images is None else torch.cat([readings, images.square().sum(1)]))

    def along(self, block: Tensor, images: Tensor | None, step: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The coefficients of t and t² in A((V + tD)(V + tD)ᵀ), and the readings of D Dᵀ."""
        readings = factor.sampled(self._read, step, block if len(self.b) else None)
        if images is not None and (step_images := self.images(step)) is not None:
            extra = torch.stack([step_images, 2 * images][: len(readings)]).mul_(step_images).sum(2)
            readings = torch.cat([readings, extra], dim=1)
        if not len(self.b):
            return self.b, self.b, readings[0]
        return self._forward @ readings[1], self._forward @ readings[0], readings[0]

    def prices(self, values: Tensor) -> Tensor:
        """What each reading of X adds to its inner product with the matrix of these values."""
        return values.index_select(0, self._read_slots).mul_(self._repeats)

    def slack(self, cost: Tensor, dual: Tensor) -> Tensor:
        """The values of cost − y·A."""
        return torch.addmv(cost, self._adjoint, dual, alpha=-1) if len(dual) else cost

    def times(self, values: Tensor, block: Tensor, images: Tensor | None) -> Tensor:
        """The slack with these values, times the block."""
        count = len(self.pattern)
        product = factor.product(self.pattern, values[:count], block)
        if self.terms is not None and images is not None:
            factor.product(self.terms.transposed[0], self.spread_values, images * values[count:, None], product)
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
