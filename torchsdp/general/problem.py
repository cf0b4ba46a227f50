"""`SDP` and `LP`: each holds a `Program` for `solve`, and passes the Trainer's questions to its unit-trace form."""

import dataclasses
from collections.abc import Iterable
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from ..core.evaluation import Context, Evaluation, Iterate
from ..core.norms import Norm
from ..core.problem import Problem
from ..linalg.blocks import Blocks
from ..linalg.hermitian import complex_matrix
from ..linalg.operators import Operator
from ..linalg.psd import Gibbs
from ..methods.entropic.problem import UnitSum, UnitTrace
from ..program.cones import Cones
from ..program.constraints import Constraints
from ..program.cost import Cost
from ..program.precision import relative_errors
from ..program.program import Program
from ..program.trace import trace_weights
from ..runtime import checks
from ..runtime.types import ArrayLike, Device, MatrixLike
from .constraints import (
    ConstraintsLike,
    CostLike,
    Senses,
    read_constraints,
    read_cost,
    read_right_side,
    read_senses,
    require_room_for_rows,
    widened,
)
from .hermitian import is_complex, read_hermitian, real_right_side
from .limits import LimitLike, with_limits


class SDP(Problem[Gibbs, None]):
    """Minimize or maximize Tr[CX] over X ⪰ 0 with Tr[A_i X] = b_i, or ≤ or ≥.

    If C or any A_i is complex, they must be Hermitian, and so is X.

    `solve` takes the problem as it is. The Trainer needs a real one with a fixed or bounded trace, and sees X/trace,
    −C when maximizing, and ≥ constraints negated; a trace bound adds a slack row.

    Args:
        C: a symmetric matrix (dense, sparse, SciPy, NumPy), a `RankOne` or a `MatrixFree`.
        A: an (m, n, n) tensor, or a list of symmetric matrices and `RankOne`s.
        b: m numbers.
        sense: "==", "<=" or ">=", or one of them per constraint.
        lower, upper: limits on X's entries, each a number or an (n, n) matrix, in which ±inf is no limit.
        maximize: whether to maximize.
        trace: adds the constraint Tr X = trace. Where the equalities fix the trace, it is inferred.
        trace_bound: a number that the trace of an optimal X stays below.
        norm: for the paper's step, with ‖λ·A‖₂ ≤ ‖λ‖. The default is a weighted ℓ∞ norm that has this.
        dtype: of results and of the Trainer's work; by default C's.
        device: where the problem is held; by default where C is.

    Example:
        >>> C = torch.tensor([[0.0, 1.0], [1.0, 0.0]])
        >>> problem = ts.SDP(C, [torch.eye(2), ts.RankOne([1.0, 0.0])], [1, 0.1], sense=["==", "<="])
        >>> round(ts.solve(problem).objective, 3)
        -0.6
    """

    def __init__(
        self,
        C: CostLike,
        A: ConstraintsLike,
        b: ArrayLike,
        *,
        sense: Senses = "==",
        lower: LimitLike = None,
        upper: LimitLike = None,
        maximize: bool = False,
        trace: float | None = None,
        trace_bound: float | None = None,
        norm: Norm | None = None,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        if has_complex := is_complex(C) or is_complex(A):
            cost, constraints = read_hermitian(C, A, sense, device)
        else:
            cost = read_cost(C, device)
            constraints = read_constraints(A, sense, cost.size, cost.values.device)
        program = program_of(
            cost, constraints, real_right_side(b), maximize=maximize, trace=trace, trace_bound=trace_bound
        )
        if has_complex:
            program = dataclasses.replace(program, is_complex=True)
            dtype = dtype.to_real() if isinstance(dtype, torch.dtype) else dtype
        self._hold(with_limits(program, lower, upper), dtype, norm)

    @classmethod
    def of(cls, program: Program, dtype: torch.dtype | None = None) -> Self:
        problem = cls.__new__(cls)
        problem._hold(program, dtype, None)
        return problem

    def _hold(self, program: Program, dtype: torch.dtype | None, norm: Norm | None) -> None:
        if not isinstance(norm, Norm | None):
            raise ValueError(f"norm must be a torchsdp.Norm, not {norm!r}")
        self.program = program
        self.size = program.size // 2 if program.is_complex else program.size
        self.dtype = checks.check_dtype(dtype or program.cost.values.dtype)
        self.inequality = program.constraints.is_inequality if program.constraints.senses.any() else None
        self._norm = norm

    @property
    def cost(self) -> Tensor:
        """C's sparse part, as a COO tensor."""
        cost = self.program.cost
        matrix = checks.sparse_coo(cost.index, cost.values, (cost.size, cost.size), coalesced=True)
        return complex_matrix(matrix) / 2 if self.program.is_complex else matrix

    def __repr__(self) -> str:
        name = type(self).__name__
        program = self.program
        count = len(program.b) - program.limit_count
        limits = f", limits={program.limit_count}" if program.limit_count else ""
        return f"{name}(size={self.size}, constraints={count}{limits}, maximize={program.maximize})"

    # The rest is what the Trainer asks of a `Problem`.

    @cached_property
    def _unit_trace(self) -> UnitTrace:
        if self.program.is_complex:
            raise ValueError("the Trainer takes only real problems; call solve, with method='entropic' for the paper's")
        if self.program.limit_count:
            raise ValueError("the Trainer takes no limits on entries; call solve")
        return UnitTrace(self.program, self.dtype)

    @cached_property
    def trace(self) -> float:
        """Tr X, or the limit on it."""
        return self._unit_trace.trace

    @cached_property
    def target(self) -> Tensor:  # type: ignore[override]
        return self._unit_trace.target

    @cached_property
    def norm(self) -> Norm:  # type: ignore[override]
        return self._norm or self._unit_trace.norm

    @cached_property
    def blocks(self) -> Blocks:  # type: ignore[override]
        return self._unit_trace.blocks

    def hamiltonian(self, dual: Tensor) -> Operator:
        return self._unit_trace.hamiltonian(dual)

    def constraint_values(self, gibbs: Gibbs) -> Tensor:
        return self._unit_trace.constraint_values(gibbs)

    def curvature(self, point: Iterate) -> Tensor:
        return self._unit_trace.curvature(point)

    def gauge(self) -> Tensor | None:
        return self._unit_trace.gauge()

    def identity(self) -> Iterable[Tensor]:
        return self._unit_trace.identity()


class LP(SDP):
    """Minimize or maximize c·x over x ≥ 0 with A x = b (or ≤, ≥) and Σx = trace.

    The sum is inferred where the equalities fix it. Otherwise it is 1, as in the paper, unless `trace` or
    `trace_bound` is given. A Gibbs state's `.diagonal()` is x/trace.

    Args:
        c: n costs.
        A: an (m, n) matrix, dense or sparse.
        b, sense, maximize, trace, trace_bound, norm, dtype, device: as for `SDP`.

    Example:
        >>> ts.solve(ts.LP([1.0, 2.0, 3.0], [[1.0, 0.0, 0.0]], [0.25])).solution.round(decimals=2).tolist()
        [0.25, 0.75, 0.0]
    """

    def __init__(
        self,
        c: ArrayLike,
        A: MatrixLike,
        b: ArrayLike,
        *,
        sense: Senses = "==",
        maximize: bool = False,
        trace: float | None = None,
        trace_bound: float | None = None,
        norm: Norm | None = None,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        costs = checks.as_float("c", c, device=device)
        require_room_for_rows(costs.numel(), costs.device)
        costs = costs.to_dense()
        matrix, given = widened("A", A, costs.device)
        if costs.ndim != 1 or not len(costs) or matrix.ndim != 2 or matrix.shape[1] != len(costs):
            raise ValueError(
                f"c and A must have shapes (n,) and (m, n), not {tuple(costs.shape)} and {tuple(matrix.shape)}"
            )
        size = len(costs)
        index, values = checks.nonzero_entries(matrix.detach())
        senses = read_senses(sense, len(matrix), costs.device)
        constraints = Constraints.sparse(size, index[[0, 1, 1]], values, senses, relative_errors(values, given))
        if trace is None and trace_bound is None and trace_weights(constraints) is None:
            trace = 1.0
        cones = Cones.nonnegative(size, costs.device)
        cost = Cost.sparse(cones.labels.expand(2, -1), costs, size)
        program = program_of(cost, constraints, b, cones, maximize=maximize, trace=trace, trace_bound=trace_bound)
        self._hold(program, dtype, norm)

    @cached_property
    def _unit_trace(self) -> UnitSum:
        return UnitSum(self.program, self.dtype)

    def closed_form(self, dual: Tensor, beta: float, context: Context) -> Evaluation:
        return self._unit_trace.closed_form(dual, beta, context)


def program_of(
    cost: Cost,
    constraints: Constraints,
    b: ArrayLike,
    cones: Cones | None = None,
    *,
    maximize: bool = False,
    trace: float | None = None,
    trace_bound: float | None = None,
) -> Program:
    """With one semidefinite block, unless `cones` says otherwise."""
    device = cost.values.device
    right, precision = read_right_side(b, device)
    return Program(
        cost=cost,
        constraints=constraints,
        b=right,
        b_precision=precision,
        cones=cones or Cones.semidefinite(cost.size, device),
        maximize=bool(maximize),
        trace=trace,
        trace_bound=trace_bound,
    )
