"""General semidefinite programs as Trainer problems."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from ..core.evaluation import Iterate
from ..core.norms import MaxNorm, Norm
from ..core.problem import Problem
from ..kernels import LowRank, Pattern
from ..linalg.blocks import Blocks
from ..linalg.operators import MatrixFree, Operator, SparseOperator
from ..runtime import checks
from .constraints import Constraints
from .program import Cost, Program, right_hand_side


class SDP(Problem):
    """Minimize or maximize Tr[CX] over X ⪰ 0 with Tr[A_i X] = b_i, or ≤ or ≥ as `sense` says.

    C: a symmetric matrix (dense, sparse, SciPy, NumPy), a `RankOne` or a `MatrixFree`.
    A: an (m, n, n) tensor, or a list of symmetric matrices and `RankOne`s.
    sense: "==", "<=" or ">=", or one of them per constraint.
    trace: adds the constraint Tr X = trace. Where the equalities fix the trace, it is inferred.
    trace_bound: otherwise, a number that the trace of an optimal X stays below.
    norm: the paper's step uses it, and needs ‖λ·A‖₂ ≤ ‖λ‖. The default is a weighted ℓ∞ norm that has this.

    The Trainer sees X/trace, −C when maximizing, and ≥ constraints negated. A trace bound adds a slack row.
    """

    def __init__(
        self,
        C: Any,
        A: Any,
        b: Any,
        *,
        sense: Any = "==",
        maximize: bool = False,
        trace: float | None = None,
        trace_bound: float | None = None,
        norm: Norm | None = None,
        dtype: torch.dtype | None = None,
        device: checks.Device = None,
    ) -> None:
        cost = Cost.read(C, device)
        constraints = Constraints.read(A, sense, cost.size, cost.values.device)
        program = Program(
            cost, constraints, right_hand_side(b, cost.values.device), bool(maximize), trace, trace_bound, norm
        )
        program.scale()  # fails now rather than at the first solve
        self._assemble(program, dtype)

    @classmethod
    def of(cls, program: Program, dtype: torch.dtype | None = None) -> Self:
        """The program's trace is not needed until the problem is solved."""
        problem = cls.__new__(cls)
        problem._assemble(program, dtype)
        return problem

    def _assemble(self, program: Program, dtype: torch.dtype | None) -> None:
        self.program, self.size = program, program.cost.size
        self.dtype = checks.check_dtype(dtype or program.cost.values.dtype)
        self.cost_sign = -1.0 if program.maximize else 1.0
        constraints = program.constraints
        self.signs = 1 - 2 * (constraints.senses == 2).double()
        self.inequality = constraints.senses > 0 if constraints.senses.any() else None
        self.norm = program.norm or MaxNorm(weights=constraints.norm_weights.to(self.dtype))

    @cached_property
    def trace(self) -> float:
        """Tr X, or the bound on it."""
        return float(self.program.scale()[0].detach())

    @cached_property
    def has_slack(self) -> bool:
        return self.program.scale()[1]

    @cached_property
    def target(self) -> Tensor:  # type: ignore[override]
        return (self.signs * self.program.b / self.program.scale()[0]).to(self.dtype)

    @property
    def cost(self) -> Tensor:
        """C's sparse part, as a COO tensor."""
        cost = self.program.cost
        return checks.sparse_coo(cost.index, cost.values, (self.size, self.size), coalesced=True)

    @cached_property
    def _layout(self) -> "_Layout":
        return _Layout(self)

    @cached_property
    def blocks(self) -> Blocks:  # type: ignore[override]
        layout = self._layout
        if self.program.cost.operator is not None:
            return Blocks.single(layout.pattern.shape[0], self.signs.device)
        terms = layout.terms.pattern  # each is tied together through its first entry
        links = torch.stack([terms.columns, terms.columns[terms.offsets[terms.rows]]])
        rows, columns = torch.cat([layout.pattern.index, links, links.flip(0)], dim=1)
        return Blocks.components(Pattern.merge(rows, columns, layout.pattern.shape)[0])

    def hamiltonian(self, dual: Tensor) -> Operator:
        layout, cost = self._layout, self.program.cost
        values = dual.new_zeros(len(layout.pattern)).index_add(
            0, layout.cost_slots, self.cost_sign * cost.values.to(self.dtype)
        )
        values = values.index_add(0, layout.slots, layout.coefficients * dual[layout.owners], alpha=-1)
        terms = None
        if len(layout.terms.weights):
            weights = torch.cat([dual.new_ones(len(cost.rank_ones.weights)), -dual[self.program.constraints.owners]])
            terms = LowRank(layout.terms.pattern, layout.terms.values, layout.terms.weights * weights)
        operator = SparseOperator(layout.pattern, values, None, terms)
        return operator if cost.operator is None else operator + self._padded(cost.operator, operator.size)

    def _padded(self, cost: Operator, size: int) -> Operator:
        def matmul(block: Tensor) -> Tensor:
            product = self.cost_sign * cost.matmul(block[: self.size].to(cost.dtype)).to(block.dtype)
            return torch.cat([product, torch.zeros_like(block[self.size :])])

        enclosure = cost.enclosure()
        norm_bound = None if enclosure is None else max(map(abs, enclosure))
        return MatrixFree(matmul, size, dtype=self.dtype, device=cost.device, norm_bound=norm_bound)

    def constraint_values(self, gibbs: Any) -> Tensor:
        layout, constraints = self._layout, self.program.constraints
        products = gibbs.entries(layout.measured)[layout.measured_slots] * layout.measured_coefficients
        values = products.new_zeros(len(constraints)).index_add(0, layout.measured_owners, products)
        if not len(constraints.owners):
            return values
        forms = layout.terms.weights * gibbs.quadratic_forms(layout.terms.pattern, layout.terms.values)
        return values.index_add(0, constraints.owners, forms[-len(constraints.owners) :])

    def curvature(self, point: Iterate) -> Tensor:
        return (self.program.constraints.frobenius.square() / self.size).to(self.dtype)

    def gauge(self) -> Tensor | None:
        weights = None if self.has_slack else self.program.constraints.trace_weights
        return None if weights is None else weights.to(self.dtype)

    def identity(self) -> Iterable[Tensor]:
        return self.program.identity()

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(size={self.size}, constraints={len(self.signs)}, maximize={self.program.maximize})"
        )


class _Layout:
    """Where the cost's and the constraints' entries lie in H's one pattern."""

    def __init__(self, problem: SDP) -> None:
        cost, constraints, dtype = problem.program.cost, problem.program.constraints, problem.dtype
        size, (self.owners, rows, columns) = problem.size + problem.has_slack, constraints.index
        self.pattern, slots = Pattern.merge(
            torch.cat([cost.index[0], rows]), torch.cat([cost.index[1], columns]), (size, size)
        )
        self.cost_slots, self.slots = slots.split([len(cost.values), len(rows)])
        self.coefficients = (constraints.values * problem.signs[self.owners]).to(dtype)

        upper = rows <= columns  # X is symmetric, so half of its entries are enough to read
        self.measured, self.measured_slots = Pattern.merge(rows[upper], columns[upper], (size, size))
        self.measured_owners = self.owners[upper]
        self.measured_coefficients = (self.coefficients * (1 + (rows < columns)))[upper]

        first, second = cost.rank_ones, constraints.rank_ones
        pattern = Pattern(
            torch.cat([first.pattern.rows, second.pattern.rows + len(first.weights)]),
            torch.cat([first.pattern.columns, second.pattern.columns]),
            (len(first.weights) + len(second.weights), size),
        )
        weights = torch.cat([problem.cost_sign * first.weights, problem.signs[constraints.owners] * second.weights])
        self.terms = LowRank(pattern, torch.cat([first.values, second.values]).to(dtype), weights.to(dtype))
