"""A program in the paper's form: X over its trace, minimized, with every inequality as ≤."""

import copy
import math
from collections.abc import Iterable
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from ...core.evaluation import Context, Evaluation, Iterate
from ...core.norms import MaxNorm, Norm
from ...core.problem import Problem
from ...linalg.blocks import Blocks
from ...linalg.operators import Operator
from ...linalg.psd import DenseGibbs, Gibbs
from ...program.constraints import Constraints
from ...program.maps import ConstraintMap, Slack
from ...program.program import Program

_NEEDS_TRACE = (
    "the constraints don't fix Tr X, and the Trainer and the layers work on matrices of known trace. "
    "Pass trace= if you know it, or trace_bound= with a number that an optimal X stays below"
)


class UnitTrace(Problem[Gibbs, None]):
    """A trace that is only limited gets a slack row, which takes up the rest. `limit` replaces the program's own."""

    def __init__(self, program: Program, dtype: torch.dtype, limit: float | None = None) -> None:
        self.program = program
        self.size = program.size
        self.dtype = dtype
        self._values = program.cost.values
        self._b = program.b
        self._limit = limit
        constraints = program.constraints
        self.signs = constraints.signs
        self.inequality = constraints.is_inequality if constraints.senses.any() else None

    def _changed(self) -> Self:
        """A copy that shares the maps, and forgets what depends on the data."""
        # Reading these builds them, so that the copies need not.
        self._map, self._slack, self.blocks  # noqa: B018
        problem = copy.copy(self)
        for name in ("target", "trace"):
            vars(problem).pop(name, None)
        return problem

    def with_data(self, cost_values: Tensor, b: Tensor) -> Self:
        """The same problem, differentiable in these."""
        problem = self._changed()
        problem._values = cost_values
        problem._b = b
        return problem

    def with_limit(self, limit: float) -> Self:
        problem = self._changed()
        problem._limit = limit
        return problem

    @cached_property
    def norm(self) -> Norm:  # type: ignore[override]
        return MaxNorm(weights=self.program.constraints.norm_weights.to(self.dtype))

    @cached_property
    def has_slack(self) -> bool:
        if self._limit is None and self.program.trace_range.high == math.inf:
            raise ValueError(_NEEDS_TRACE)
        return self._limit is not None or self.program.trace_range.low == 0

    def total(self) -> Tensor:
        """What X is divided by. An implied trace follows b."""
        program = self.program
        if self.has_slack:
            # Where the equalities leave only X = 0, any limit holds.
            return self._b.new_tensor(self._limit or program.trace_bound or 1.0)
        if program.trace is not None or program.trace_weights is None:
            return self._b.new_tensor(program.trace_range.high)
        return program.trace_weights.weights @ self._b

    @cached_property
    def trace(self) -> float:
        """Tr X, or the limit on it."""
        return float(self.total().detach())

    @cached_property
    def target(self) -> Tensor:  # type: ignore[override]
        return (self.signs * self._b / self.total()).to(self.dtype)

    @cached_property
    def blocks(self) -> Blocks:  # type: ignore[override]
        cones = self.program.independent_blocks()
        size = self.size
        if not self.has_slack:
            return cones.blocks
        return cones.rearranged(torch.arange(size, device=self.signs.device), size + 1).blocks

    @cached_property
    def _map(self) -> ConstraintMap:
        return ConstraintMap(self._constraints, self.size + self.has_slack, self.dtype)

    @cached_property
    def _slack(self) -> Slack:
        return Slack(self.program.minimized().cost, self._constraints, self.size + self.has_slack, self.dtype)

    @property
    def _constraints(self) -> Constraints:
        constraints = self.program.constraints
        return constraints if self.inequality is None else constraints.scaled(self.signs)

    def hamiltonian(self, dual: Tensor) -> Operator:
        return self._slack(-self._values if self.program.maximize else self._values, dual)

    def constraint_values(self, gibbs: Gibbs) -> Tensor:
        return self._map(gibbs)

    def curvature(self, point: Iterate) -> Tensor:
        return (self.program.constraints.frobenius.square() / self.size).to(self.dtype)

    def gauge(self) -> Tensor | None:
        weights = None if self.has_slack else self.program.trace_weights
        return None if weights is None else weights.weights.to(self.dtype)

    def identity(self) -> Iterable[Tensor]:
        program = self.program
        cost = self.program.cost
        constraints = self.program.constraints
        tensors = [cost.index, cost.values, constraints.index, constraints.values, constraints.owners]
        tensors += [constraints.senses, program.b]
        for terms in (cost.rank_ones, constraints.rank_ones):
            tensors += [terms.pattern.index, terms.values, terms.weights]
        if cost.operator is not None:
            ramp = torch.linspace(1, 2, cost.size, dtype=cost.operator.dtype, device=cost.operator.device)
            # The product is kept coarsely, since rounding differs between machines.
            tensors.append(cost.operator.matvec(ramp).bfloat16())
        settings = program.b.new_tensor([program.maximize, program.trace or 0, program.trace_bound or 0])
        return [tensor.double() if tensor.is_floating_point() else tensor for tensor in (*tensors, settings)]


class UnitSum(UnitTrace):
    """The linear case, whose Gibbs state is a softmax."""

    def closed_form(self, dual: Tensor, beta: float, context: Context) -> Evaluation:
        exponents = -beta * self.hamiltonian(dual).to_blocks(self.blocks)
        gibbs = DenseGibbs(self.blocks, exponents.softmax(0))
        return Evaluation(gibbs, self.constraint_values(gibbs), exponents.logsumexp(0) / beta)
