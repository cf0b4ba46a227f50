"""A general semidefinite program as a layer."""

import copy
import dataclasses
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.exact import Exact
from ..core.free_energy import Estimator
from ..core.rules.base import Rule
from ..core.rules.lbfgs import LBFGS
from ..general.constraints import Constraints, RankOne, rank_one_terms
from ..general.preconditioned import HessianModel, PreconditionedLBFGS
from ..general.problem import SDP
from ..general.program import Cost, Program
from ..kernels import Pattern
from ..runtime import checks
from .layer import SolverLayer, solver_call

_CHEAP_MODEL = 30  # steps; a Newton step takes about as long


class SDPOutput(NamedTuple):
    value: Tensor  # the regularized optimum
    solution: Tensor  # X: dense for a dense C, and on C's own entries for a sparse one
    objective: Tensor  # Tr[CX]


class SDPLayer(SolverLayer):
    """X = argmin Tr[CX] + τ·Tr[ρ log ρ]/β, with ρ = X/τ, over X ⪰ 0 with Tr[A_i X] = b_i; differentiable in C and b.

    `A`, `sense`, `maximize`, `trace` and `trace_bound` are as for `SDP`, and stay fixed. An inferred trace τ
    follows b. Only the symmetric part of C counts.
    """

    def __init__(
        self,
        A: Any,
        beta: float,
        *,
        sense: Any = "==",
        maximize: bool = False,
        trace: float | None = None,
        trace_bound: float | None = None,
        estimator: Estimator | None = None,
        tol: float | None = None,
        max_steps: int = 1000,
        seed: int = 0,
        warm_start: bool = False,
    ) -> None:
        super().__init__(beta, estimator=estimator, tol=tol, max_steps=max_steps, seed=seed, warm_start=warm_start)
        self._given, self._maximize, self._trace, self._trace_bound = ((A, sense), bool(maximize), trace, trace_bound)
        self._constraints: dict[tuple[int, torch.device], Constraints] = {}
        if isinstance(A, Tensor) or len(A):  # so that a mistake shows where it was made
            first = A[0].vector if isinstance(A[0], RankOne) else A[0]
            constraints = self._constraints_for(np.shape(first)[-1], torch.device("cpu"))
            Program(
                _cost(constraints.index[1:, :0], constraints.values[:0], constraints.size),
                constraints,
                torch.ones_like(constraints.frobenius),
                False,
                trace,
                trace_bound,
            ).scale()

    def _constraints_for(self, size: int, device: torch.device) -> Constraints:
        if (size, device) not in self._constraints:
            self._constraints[size, device] = Constraints.read(*self._given, size, device)
        return self._constraints[size, device]

    @solver_call
    def forward(self, C: Tensor, b: Tensor) -> SDPOutput:
        """C is (..., n, n) dense or (n, n) sparse, and b is (..., m). Batch axes broadcast."""
        C = checks.as_float("C", C)
        b = torch.atleast_1d(checks.as_float("b", b, torch.float64, C.device))
        if C.ndim < 2 or C.shape[-1] != C.shape[-2] or (C.is_sparse and C.ndim > 2):
            raise ValueError(f"C must be a square matrix or a dense batch of them, not of shape {tuple(C.shape)}")
        try:
            shape = np.broadcast_shapes(C.shape[:-2], b.shape[:-1])
        except ValueError as error:
            raise ValueError(f"the batch axes of C {tuple(C.shape)} and b {tuple(b.shape)} don't broadcast") from error
        if not shape:
            return self._solve_one(C, b)
        costs = C.to_dense().expand(*shape, -1, -1).flatten(0, -3)
        outputs = [self._solve_one(*pair) for pair in zip(costs, b.expand(*shape, -1).flatten(0, -2), strict=True)]
        return SDPOutput(*(torch.stack(parts).unflatten(0, shape) for parts in zip(*outputs, strict=True)))

    def _solve_one(self, C: Tensor, b: Tensor) -> SDPOutput:
        size, dtype = len(C), C.dtype
        index = C.indices().clone() if C.is_sparse else torch.ones_like(C, dtype=torch.bool).nonzero().T
        entries = (C.values() if C.is_sparse else C.flatten()).double()
        rows, columns = torch.cat([index, index.flip(0)], dim=1)
        pattern, slots = Pattern.merge(rows, columns, (size, size))
        values = entries.new_zeros(len(pattern)).index_add(0, slots, entries.repeat(2) / 2)

        constraints, trace = self._constraints_for(size, C.device), self._trace
        program = Program(
            _cost(pattern.index, values.detach(), size),
            constraints,
            b.detach(),
            self._maximize,
            trace,
            self._trace_bound,
        )
        if (
            trace is not None
            and (weights := constraints.trace_weights) is not None
            and abs(weights @ b.detach() / trace - 1) < 1e-3
        ):
            program = dataclasses.replace(program, trace=None)  # it was implied, and must follow b
        template = SDP.of(program, torch.float64)
        estimator = self._estimator_for(template.blocks.largest, torch.float64)

        def build(values: Tensor, b: Tensor) -> SDP:
            problem = copy.copy(template)  # shares the layout
            problem.program = dataclasses.replace(program, cost=dataclasses.replace(program.cost, values=values), b=b)
            vars(problem).pop("target", None)
            return problem

        scale = float(pattern.row_sums(values.detach().square()).max().sqrt())
        rule: Rule | None = None if isinstance(estimator, Exact) else LBFGS()
        if rule is None and (model := HessianModel.if_affordable(template)) and model.steps_worth <= _CHEAP_MODEL:
            rule = PreconditionedLBFGS(model=model, delay=0)
        dual, state = self._solve(build, (values, b.clone()), estimator, dtype, scale, rule)
        problem = build(values, b)
        total = problem.program.scale()[0]
        value = problem.cost_sign * total * (torch.dot(problem.target, dual) - state.free_energy)
        solution = total * state.gibbs.entries(index)
        objective, solution = torch.dot(entries, solution), solution.to(dtype)
        solution = (
            checks.sparse_coo(index, solution, C.shape, coalesced=True) if C.is_sparse else solution.view(C.shape)
        )
        return SDPOutput(value.to(dtype), solution, objective.to(dtype))


def _cost(index: Tensor, values: Tensor, size: int) -> Cost:
    return Cost(index, values, rank_one_terms("C", [], size, index.device))
