"""A program as the low-rank method reads it: in units near 1, with every inequality as ≤, and some constraints kept."""

import copy
import dataclasses
import math

import torch
from torch import Tensor

from ...program.constraints import Constraints, Sense
from ...program.maps import with_short_terms_written
from ...program.program import Program
from .face import find_face
from .kept import find_kept, find_levers
from .layout import Layout

_LARGEST_IN_FLOAT32 = 1e5  # in the form's units; what is typical would be lost beside a larger number
_PASSES, _STEP_OVERHEAD = 30, 300_000  # over the factor in a step, and what its calls from Python are worth


class Form(Layout):
    """X is in units of `unit`, the cost in units of `cost_unit`, and constraint i is multiplied by `factors[i]`."""

    IN_DTYPE = *Layout.IN_DTYPE, "b", "ceiling"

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
        self.kept = find_kept(constraints, b, None if self.face is None else self.face.vectors.pattern.columns)
        self.levers = find_levers(constraints, b)
        for exactly in (self.face, self.kept):
            if exactly is not None:
                is_rest[exactly.numbers] = False
        self.numbers, self.b, rest = is_rest.nonzero()[:, 0], b[is_rest], constraints.selected(is_rest)
        self.has_inequalities = bool(rest.is_inequality.any())
        self.ceiling = torch.where(rest.is_inequality, 0, torch.full_like(self.b, math.inf))  # of the multipliers
        kept = rest.index[1:, :0] if self.kept is None else self.kept.pattern.index
        super().__init__(cost, self.cost_unit, rest, kept)

    def to(self, dtype: torch.dtype) -> "Form":
        form = copy.copy(self)
        form.dtype, form.kept, form.face = dtype, self.kept and self.kept.to(dtype), self.face and self.face.to(dtype)
        for name in self.IN_DTYPE:
            setattr(form, name, getattr(self, name).to(dtype))
        return form

    @property
    def fits_float32(self) -> bool:
        numbers = self.b, self.base, self.coefficients, self.terms.values, *([self.kept.b] if self.kept else [])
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
