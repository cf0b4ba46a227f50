"""A conic program as it was given, checked but in no method's form."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..kernels import Pattern
from ..linalg.blocks import Blocks
from ..runtime import checks
from . import terms
from .cones import Cones
from .constraints import Constraints
from .cost import Cost
from .free import FreeVariables
from .precision import LEAST_PRECISION, ROUNDINGS
from .trace import EXACT_ERROR, TraceRange, TraceWeights, trace_weights

# A demand this many times the median is a big-M, and says nothing about the rest of X.
_OUTLIER = 1e3
# An implied trace below this share of its terms is zero.
_CANCELLED = 1e-12


@dataclass(frozen=True, eq=False, kw_only=True)
class Program:
    """Minimize or maximize Tr[CX] + c·z + offset with A(X) + B z = b (or ≤, ≥), for X in `cones` and free z."""

    cost: Cost
    constraints: Constraints
    b: Tensor
    b_precision: Tensor  # This is each entry's relative rounding error, as it was given.
    cones: Cones
    free: FreeVariables | None = None
    offset: float = 0.0
    maximize: bool = False
    trace: float | None = None  # It is a further constraint.
    trace_bound: float | None = None  # It is the user's claim about an optimal X.
    is_complex: bool = False  # If so, rows 2i and 2i + 1 are the two parts of a Hermitian problem's row i.
    block_sizes: tuple[int, ...] | None = None  # An SDPA file declared these.
    limit_count: int = 0  # The user gave this many of the last constraints as limits on X's entries.

    def __post_init__(self) -> None:
        if self.b.shape != (len(self.constraints),):
            raise ValueError(
                f"b must have one entry for each of {len(self.constraints)} constraints, not {tuple(self.b.shape)}"
            )
        if self.trace is not None and self.trace_bound is not None:
            raise ValueError("give trace or trace_bound, not both")
        for name in ("trace", "trace_bound"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, checks.positive(name, getattr(self, name)))

    @property
    def size(self) -> int:
        return self.cost.size

    @property
    def sign(self) -> float:
        return -1.0 if self.maximize else 1.0

    def minimized(self) -> "Program":
        """With the cost negated if it is maximized. Reductions, methods and proofs take only minimizations."""
        # Only minimizations have those.
        assert not self.maximize or (self.free is None and not self.offset)
        return dataclasses.replace(self, cost=-self.cost, maximize=False) if self.maximize else self

    @cached_property
    def trace_weights(self) -> TraceWeights | None:
        return trace_weights(self.constraints, self.free)

    @cached_property
    def implied_traces(self) -> TraceRange:
        """What the constraints leave, whatever bound was claimed."""
        if self.trace is not None:
            return TraceRange(self.trace, self.trace)
        if (diagonal := self.fixed_diagonal) is not None:
            trace = float(diagonal.sum())
            error = EXACT_ERROR
            noise = 0.0
        elif self.trace_weights is not None:
            weights, error = self.trace_weights
            b = self.b.detach()
            trace = float(weights @ b)
            noise = _CANCELLED * float(weights.abs() @ b.abs())
        else:
            return TraceRange()
        return TraceRange(trace / (1 + error), trace / (1 - error)) if trace > noise else TraceRange(0.0, 2 * noise)

    @cached_property
    def trace_range(self) -> TraceRange:
        implied = self.implied_traces
        if self.trace_bound is None:
            return implied
        rounding = ROUNDINGS * float(self.precision.max()) + EXACT_ERROR if len(self.b) else 0.0
        is_implied = implied.high < math.inf and implied.low <= self.trace_bound * (1 + rounding)
        return implied if is_implied else TraceRange(0.0, self.trace_bound, True)

    @cached_property
    def typical_trace(self) -> float:
        """The order of Tr X that the data suggests, whatever bound was claimed: the sum of what b demands."""
        constraints = self.constraints
        b = self.b.detach()
        demands = b.abs() / constraints.scales
        # The others hold at X = 0.
        is_demand = constraints.violation(-b) != 0
        demands = demands[is_demand] if is_demand.any() or self.trace else demands[demands > 0]
        if self.trace is not None:
            demands = torch.cat([demands, demands.new_tensor([self.trace])])
        total = float(demands[demands <= _OUTLIER * demands.median()].sum()) if len(demands) else 1.0
        return min(total, self.trace_range.high if self.trace_range.low or self.trace_bound else math.inf) or 1.0

    @property
    def precision(self) -> Tensor:
        return torch.maximum(self.constraints.precision, self.b_precision)

    def uncertainty(self, precision: Tensor) -> Tensor:
        """How far each b_i may miss by rounding at that `precision`: its own, and that of the sum behind it."""
        sizes = self.b.detach().abs() + self.constraints.frobenius * (self.typical_trace / self.size)
        return ROUNDINGS * precision * sizes

    @property
    def allowance(self) -> Tensor:
        """The `uncertainty` that a contradiction must exceed. Even exact data has some, for our own arithmetic."""
        return self.uncertainty(self.precision.clamp(min=LEAST_PRECISION))

    @cached_property
    def fixed_diagonal(self) -> Tensor | None:
        """diag X, if the constraints say that it is positive, and say nothing else."""
        constraints = self.constraints
        size = self.size
        entries = len(constraints.values) + len(constraints.rank_ones.values)
        if self.free is not None or not len(constraints) == entries == size or constraints.senses.any():
            return None
        (owners, rows, columns), values = constraints.expanded()
        if (rows != columns).any() or not values.all() or max(rows.bincount().max(), owners.bincount().max()) > 1:
            return None
        diagonal = torch.empty_like(values).index_copy_(0, rows, self.b.detach()[owners] / values)
        return diagonal if (diagonal > 0).all() else None

    def independent_blocks(self) -> Cones:
        """The finest blocks outside which the data vanishes. Entries of X between them can be taken as zero."""
        if self.cost.operator is not None or self.cones.are_finest or self.cones.is_linear:
            return self.cones
        ties = torch.cat([terms.links(self.cost.rank_ones), terms.links(self.constraints.rank_ones)], dim=1)
        pattern = Pattern.union([self.cost.index, self.constraints.index[1:], ties, ties.flip(0)], self.size)[0]
        return Cones(Blocks.components(pattern).labels, are_finest=True)

    def with_constraints(self, kept: Tensor) -> "Program":
        """With only the constraints of a mask."""
        assert self.free is None
        constraints = self.constraints.selected(kept)
        return dataclasses.replace(self, constraints=constraints, b=self.b[kept], b_precision=self.b_precision[kept])

    def rearranged(self, places: Tensor, size: int) -> "Program":
        """With row i of X at places[i], in order. A nonnegative number may go, by −1, and new ones are unused."""
        cost = self.cost
        constraints = self.constraints
        stays = places[cost.index[0]] >= 0
        cost = Cost(places[cost.index[:, stays]], cost.values[stays], terms.renumbered(cost.rank_ones, places, size))
        stays = places[constraints.index[1]] >= 0
        constraints = dataclasses.replace(
            constraints,
            size=size,
            index=torch.cat([constraints.index[:1, stays], places[constraints.index[1:, stays]]]),
            values=constraints.values[stays],
            rank_ones=terms.renumbered(constraints.rank_ones, places, size),
        )
        return dataclasses.replace(self, cost=cost, constraints=constraints, cones=self.cones.rearranged(places, size))
