"""The data of one path, a point on it with its residuals, and the point where it starts."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from . import cone
from .form import FlatProgram
from .settings import SETTINGS


@dataclass(frozen=True, eq=False)
class PathData:
    """Minimize cost•X + free_cost·z with A(X) + free_columns z = b. The map A is the form's."""

    form: FlatProgram
    b: Tensor
    cost: Tensor
    free_columns: Tensor
    free_cost: Tensor

    @cached_property
    def cost_norm(self) -> float:
        return math.hypot(float(self.cost.norm()), float(self.free_cost.norm()))

    @cached_property
    def b_norm(self) -> float:
        """If b = 0, the norm of a typical X stands in."""
        program = self.form.program
        return float(self.b.norm()) or program.typical_trace / math.sqrt(program.size)


class PathPoint:
    """X ≻ 0 and S ≻ 0, stacked as `pair`, with y as `dual` and z as `free`.

    Attributes:
        residual: b − A(X) − B z, whose norm is `primal_error`.
        slack_residual, free_residual: C − S − y·A and c − Bᵀy, whose joint norm is `dual_error`.
        complementarity: X•S.
        price, dual_price: what the primal and the dual residual add to the gap between the objectives.
    """

    def __init__(self, data: PathData, pair: Tensor, dual: Tensor, free: Tensor, factors: cone.Factors) -> None:
        self.data = data
        self.pair = pair
        self.dual = dual
        self.free = free
        self.factors = factors

        X, S = pair
        self.residual = data.b - data.form.measure(X)
        self.slack_residual = (data.cost - S).sub_(data.form.adjoint(dual))
        self.free_residual = data.free_cost
        if len(free):
            self.residual -= data.free_columns @ free
            self.free_residual = data.free_cost - dual @ data.free_columns

        # All the numbers are read at once, so that a device waits only once.
        products = [(data.cost, X), (data.b, dual), (X, S), (self.slack_residual, X), (dual, self.residual)]
        squares = [(each, each) for each in (X, dual, self.residual, self.slack_residual)]
        numbers = torch.stack([torch.dot(*each) for each in products + squares]).tolist()
        if not math.isfinite(sum(numbers)):
            raise ArithmeticError("the iterate has overflowed")
        self.objective, self.dual_objective, self.complementarity, self.dual_price, self.price = numbers[:5]
        self.norm, self.dual_norm, self.primal_error, self.dual_error = map(math.sqrt, numbers[5:])
        if len(free):
            self.objective += float(data.free_cost @ free)
            self.dual_price += float(self.free_residual @ free)
            self.dual_error = math.hypot(self.dual_error, float(self.free_residual.norm()))

    def has_dual_error_below(self, share: float) -> bool:
        """As a share of the slack's terms."""
        return self.dual_error <= share * (self.data.cost_norm + self.dual_norm)

    @property
    def is_dual_feasible(self) -> bool:
        return self.has_dual_error_below(SETTINGS.feasible_dual_error)


def starting_point(data: PathData, may_be_feasible: bool) -> PathPoint:
    X, S, dual = (may_be_feasible and _feasible_start(data)) or _large_start(data)
    pair = torch.stack([X, S])
    factors, _ = cone.factorize(data.form.blocks, pair)
    return PathPoint(data, pair, dual, torch.zeros_like(data.free_cost), factors)


def _large_start(data: PathData) -> tuple[Tensor, Tensor, Tensor]:
    """X and S are large multiples of I, in the units that the constraints suggest, and y = 0."""
    form = data.form
    blocks = form.blocks
    row_units, constraint_factors = form.natural_units()
    entry_units = blocks.join(batch * batch.mT for batch in blocks.gather(row_units[:, None]))
    largest_b = float((data.b * constraint_factors).abs().max()) if data.b.any() else data.b_norm
    cost_norm = math.hypot(float((data.cost * entry_units).norm()), float(data.free_cost.norm()))
    identity = blocks.identity(form.b)
    X = identity * entry_units * (max(SETTINGS.min_start_size, blocks.size) * largest_b)
    S = identity / entry_units * (SETTINGS.start_slack * cost_norm or 1.0)
    return X, S, torch.zeros_like(form.b)


def _feasible_start(data: PathData) -> tuple[Tensor, Tensor, Tensor] | None:
    """Where the constraints fix the trace, X has that trace, and their multipliers make S = C + shift·I feasible."""
    form = data.form
    program = form.program
    size = form.blocks.size
    has_slack_rows = size != program.size
    if has_slack_rows or not program.trace_range.low:
        return None
    shift = SETTINGS.feasible_start_slack * (data.cost_norm or 1.0)
    if program.trace:
        dual = torch.zeros_like(form.b)
        dual[-1] = -shift * math.sqrt(size)
    elif program.free is None and program.trace_weights is not None:
        dual = form.from_multipliers(-shift * program.trace_weights.weights)
    else:
        return None
    identity = form.blocks.identity(form.b)
    return identity * (program.trace_range.high / size), data.cost + shift * identity, dual
