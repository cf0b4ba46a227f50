"""A program as the low-rank method reads it: in units near 1, with every inequality as ≤.

Its constraints are of three kinds: those of a `face`, those that are `kept` by retraction, and the penalized rest.
"""

import copy
import dataclasses
import math

import torch
from torch import Tensor

from ...program.constraints import Constraints, Sense
from ...program.maps import with_short_terms_written
from ...program.program import Program
from .face import find_face
from .kept import find_kept, find_row_spheres
from .products import FactorProducts
from .settings import SETTINGS


class ScaledProgram(FactorProducts):
    """X is in units of `unit`, the cost in units of `cost_unit`, and constraint i is multiplied by `factors[i]`.

    All of these are powers of two, so scaling loses no bits. The penalized constraints are the program's `numbers`.
    They have the right side `b`, and their multipliers stay below `ceiling`.
    """

    FLOAT_FIELDS = *FactorProducts.FLOAT_FIELDS, "b", "ceiling"

    def __init__(self, program: Program) -> None:
        self.program = program
        self.dtype = torch.float64
        constraints, b = _with_trace(with_short_terms_written(program.constraints), program)
        self.factors = constraints.signs / _power_of_two(constraints.frobenius)
        constraints = constraints.scaled(self.factors)
        b = b * self.factors
        self.unit = float(_power_of_two(b.new_tensor(_typical_diagonal(constraints, b, program))))
        b = b / self.unit
        norms = program.cost.row_norms
        self.cost_unit = float(_power_of_two(norms[norms > 0].median())) if norms.any() else 1.0
        self.cost_norms = norms / self.cost_unit

        self.face = find_face(constraints, b)
        self.kept = find_kept(constraints, b, None if self.face is None else self.face.vectors.pattern.columns)
        self.row_spheres = find_row_spheres(constraints, b)
        is_penalized = torch.ones_like(b, dtype=torch.bool)
        for exact in (self.face, self.kept):
            if exact is not None:
                is_penalized[exact.numbers] = False
        penalized = constraints.selected(is_penalized)
        self.numbers = is_penalized.nonzero()[:, 0]
        self.b = b[is_penalized]
        self.has_inequalities = bool(penalized.is_inequality.any())
        self.ceiling = torch.where(penalized.is_inequality, 0, torch.full_like(self.b, math.inf))
        kept_index = penalized.index[1:, :0] if self.kept is None else self.kept.pattern.index
        super().__init__(program.cost, self.cost_unit, penalized, kept_index)

    def to(self, dtype: torch.dtype) -> "ScaledProgram":
        form = copy.copy(self)
        form.dtype = dtype
        form.kept = self.kept and self.kept.to(dtype)
        form.face = self.face and self.face.to(dtype)
        for name in self.FLOAT_FIELDS:
            setattr(form, name, getattr(self, name).to(dtype))
        return form

    @property
    def fits_float32(self) -> bool:
        numbers = self.b, self.cost, self.coefficients, self.terms.values, *([self.kept.b] if self.kept else [])
        return all(float(each.abs().max()) < SETTINGS.max_float32_number for each in numbers if len(each))

    def step_work(self, width: int) -> float:
        """Of one step of descent, in vector operations."""
        vectors_per_row = width * self.dtype.itemsize / 64
        return (2 * len(self.pattern) + SETTINGS.passes_per_step * self.size) * vectors_per_row + SETTINGS.step_overhead

    def given_residual(self, residual: Tensor) -> Tensor:
        """A(X) − b for the program's constraints, of which those that are kept hold."""
        whole = torch.zeros_like(self.factors).index_copy_(0, self.numbers, residual.double())
        return whole.div_(self.factors).mul_(self.unit)[: len(self.program.b)]

    def own_dual(self, dual: Tensor) -> Tensor:
        """From the program's multipliers."""
        whole = torch.nn.functional.pad(dual, (0, len(self.factors) - len(dual))) / (self.factors * self.cost_unit)
        return torch.minimum(whole[self.numbers].to(self.dtype), self.ceiling)

    def make_tangent(self, block: Tensor, vector: Tensor) -> Tensor:
        """Project `vector` in place on the directions that keep the exact constraints. Returns the kept ones' y."""
        if self.face is not None:
            self.face.project(vector)
        return self.b[:0] if self.kept is None else self.kept.project(block, vector)

    def retract(self, block: Tensor) -> Tensor:
        """A nearby factor that meets the exact constraints. The block may be changed."""
        if self.face is not None:
            self.face.project(block)
        return block if self.kept is None else self.kept.retract(block)


def _power_of_two(values: Tensor) -> Tensor:
    return torch.exp2((torch.frexp(values).exponent - 1).double())


def _with_trace(constraints: Constraints, program: Program) -> tuple[Constraints, Tensor]:
    """With a given trace, or a claimed bound on it, as the last constraint."""
    traces = program.trace_range
    b = program.b.detach()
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
    if not len(demands):
        # X = 0 is feasible, so only the upper limits say anything. The user's trace bound may be far too loose.
        own = b[: len(program.b)]
        demands = own[own > 0]
    return float(demands.median()) if len(demands) else 1.0
