"""A general semidefinite program as a layer."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.free_energy import Estimator
from ..core.rules.base import Rule
from ..core.rules.lbfgs import LBFGS
from ..core.sampled import Sampled
from ..general.constraints import ConstraintsLike, RankOne, Senses, read_constraints, read_senses
from ..general.problem import program_of
from ..kernels import Pattern
from ..methods.entropic.preconditioned import HessianModel, PreconditionedLBFGS
from ..methods.entropic.problem import UnitTrace
from ..program.constraints import Constraints, Sense
from ..program.cost import Cost
from ..runtime import checks
from . import modes, sparse
from . import sdp_matrices as matrices
from .host import on_host_if_needed
from .layer import DualTask, SolverLayer
from .learnable import warn_of_constants
from .settings import Settings
from .small_sdps.task import Form, SmallSDPs, Traces

# A given trace this near the implied one is the same, moved by a finite difference.
_SAME_TRACE = 1e-3
# The Hessian's model is used if it costs at most this many steps, since a Newton step takes about as long.
_CHEAP_MODEL = 30
# A batch is held densely and solved together if one item's Hessian takes at most this many multiplications. Fitted.
_MOST_DENSE_WORK = 3e8
# It must also have at most this many rows, since the dense derivative takes some hundreds of products. Fitted.
_MOST_DENSE_ROWS = 128


class SDPOutput(NamedTuple):
    value: Tensor  # This is the regularized optimum.
    solution: Tensor  # X: dense for a dense C, and on C's own entries for a sparse one
    objective: Tensor  # Tr[CX]


class _Solve(DualTask):
    """`entries` are C's at `index`, and the solution is given there."""

    def __init__(
        self,
        entries: Tensor,
        b: Tensor,
        index: Tensor,
        size: int,
        settings: Settings,
        template: Callable[[Cost, Tensor], UnitTrace],
    ) -> None:
        self._dtype = checks.working_dtype(entries)
        self._index = index
        self._entries = checks.as_float("C", entries, torch.float64)
        self._b = checks.as_float("b", b, torch.float64)
        rows, columns = torch.cat([index, index.flip(0)], dim=1)
        self._pattern, slots = Pattern.merge(rows, columns, (size, size))
        self._values = self._entries.new_zeros(len(self._pattern)).index_add(0, slots, self._entries.repeat(2) / 2)
        cost = Cost.sparse(self._pattern.index, self._values.detach(), size)
        self._template = template(cost, self._b.detach())
        largest = self._template.blocks.largest
        # The work is in float64 whatever the input is, so the expansion is too.
        given, widened = (settings.resolved(largest, dtype, b.device) for dtype in (self._dtype, torch.float64))
        self._solver = dataclasses.replace(given, estimator=widened.estimator)

    def dual(self, start: Tensor | None) -> Tensor:
        template = self._template
        scale = float(self._pattern.row_sums(self._values.square()).max().sqrt())
        rule: Rule | None = None if self._solver.is_exact else LBFGS()
        if rule is None and (model := HessianModel.if_affordable(template)) and model.cost_in_steps <= _CHEAP_MODEL:
            rule = PreconditionedLBFGS(model=model, delay=0)
        return self._solver.fit(template.with_data(self._values, self._b), start, scale, rule).dual

    def outputs(self, dual: Tensor) -> list[Tensor]:
        dual, state = self._solver.attached(self._template.with_data, dual, self._values, self._b)
        problem = self._template.with_data(self._values, self._b)
        total = problem.total()
        value = problem.program.sign * total * (torch.dot(problem.target, dual) - state.free_energy)
        solution = total * state.gibbs.entries(self._index)
        return [each.to(self._dtype) for each in (value, solution, torch.dot(self._entries, solution))]


class SDPLayer(SolverLayer):
    """X = argmin Tr[CX] + τ·Tr[ρ log ρ]/β, with ρ = X/τ, over X ⪰ 0 with Tr[A_i X] = b_i; differentiable in C, b, A.

    An inferred trace τ follows b. Only the symmetric part of C counts, and of a learned matrix.

    Args:
        A, sense, maximize, trace, trace_bound: as for `SDP`. They must fix or bound the trace, and go on doing so as
            A is learned. That is any of its tensors that requires a gradient; a `Parameter` becomes the layer's.
        beta, estimator, tol, max_steps, seed, warm_start: as for `MaxCutLayer`.

    Example:
        >>> ts.nn.SDPLayer([torch.eye(2)], beta=1.0)(torch.zeros(2, 2), torch.tensor([3.0])).solution.diag()
        tensor([1.5000, 1.5000])
    """

    def __init__(
        self,
        A: ConstraintsLike,
        beta: float | Tensor,
        *,
        sense: Senses = "==",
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
        warn_of_constants("SDPLayer", trace=trace, trace_bound=trace_bound)
        A = list(A) if isinstance(A, torch.nn.ParameterList) else A
        self._given = (A, sense)
        self._learned_names: list[str] = []
        self._maximize = bool(maximize)
        self._trace = trace
        self._trace_bound = trace_bound
        self._constraints: dict[tuple[int, torch.device], Constraints] = {}
        self._adopt_learnable()
        given: Any = A
        if len(given):
            # They are read now, so that a mistake shows where it was made.
            first: Any = given[0].vector if isinstance(given[0], RankOne) else given[0]
            size = np.shape(first)[-1]
            cpu = torch.device("cpu")
            # They are not kept, since this may be inference mode.
            constraints = read_constraints(matrices.with_learnable(A, matrices.constant_part), sense, size, cpu)
            self._template(Cost.zero(size, torch.float64, cpu), constraints, constraints.scales).total()

    def _adopt_learnable(self) -> None:
        """It is called again at each solve, since a tensor may come to require a gradient later."""
        found: list[Tensor] = []
        matrices.with_learnable(self._given[0], found.append)
        if len(found) == len(self._learned_names):
            return
        if found and isinstance(self.estimator, Sampled):
            raise ValueError("gradients for the constraint matrices need the exact estimator; or detach them")
        for name in self._learned_names:
            delattr(self, name)
        self._learned_names = [f"constraint_{number}" for number in range(len(found))]
        for name, tensor in zip(self._learned_names, found, strict=True):
            setattr(self, name, tensor)
        self._constraints.clear()

    @property
    def _count(self) -> int:
        given: Any = self._given[0]
        return len(given)

    def __getstate__(self) -> dict[str, object]:
        # A saved model holds only what the user gave.
        return super().__getstate__() | {"_constraints": {}}

    def __setstate__(self, state: dict[str, object]) -> None:
        # Release 0.1 saved them, in a form of its own. Earlier releases learned no matrices.
        super().__setstate__({"_learned_names": []} | state | {"_constraints": {}})

    def _template(self, cost: Cost, constraints: Constraints, b: Tensor) -> UnitTrace:
        trace = self._trace
        bound = self._trace_bound
        program = program_of(cost, constraints, b, maximize=self._maximize, trace=trace, trace_bound=bound)
        implied = None if trace is None else program.trace_weights
        if (
            program.trace is not None
            and implied is not None
            and abs(implied.weights @ b / program.trace - 1) < _SAME_TRACE
        ):
            # It must follow b.
            program = dataclasses.replace(program, trace=None)
        return UnitTrace(program, torch.float64)

    def _constraints_for(self, size: int, device: torch.device) -> Constraints:
        if (size, device) not in self._constraints:
            self._constraints[size, device] = read_constraints(*self._given, size, device)
        return self._constraints[size, device]

    def _template_for(self, cost: Cost, b: Tensor) -> UnitTrace:
        return self._template(cost, self._constraints_for(cost.size, b.device), b)

    @torch.compiler.disable
    @on_host_if_needed
    def forward(self, C: Tensor, b: Tensor) -> SDPOutput:
        """C is (..., n, n) dense or (n, n) sparse, and b is (..., m). Batch axes broadcast."""
        C = checks.as_floating("C", C)
        b = torch.atleast_1d(checks.as_tensor("b", b, C.device).double())
        if C.ndim < 2 or C.shape[-1] != C.shape[-2] or (C.is_sparse and C.ndim > 2):
            raise ValueError(f"C must be a square matrix or a dense batch of them, not of shape {tuple(C.shape)}")
        try:
            shape = np.broadcast_shapes(C.shape[:-2], b.shape[:-1])
        except ValueError as error:
            raise ValueError(f"the batch axes of C {tuple(C.shape)} and b {tuple(b.shape)} don't broadcast") from error
        size = C.shape[-1]
        self._adopt_learnable()
        if self._is_solved_densely(size):
            value, solution, objective = self._solve_together(C, b, shape)
        elif not shape:
            value, solution, objective = self._solve_one(C, b)
        else:
            costs = (sparse.mended(C).to_dense() if C.is_sparse else C).expand(*shape, -1, -1).flatten(0, -3)
            outputs = [self._solve_one(*pair) for pair in zip(costs, b.expand(*shape, -1).flatten(0, -2), strict=True)]
            value, solution, objective = (
                torch.stack(parts).unflatten(0, shape) for parts in zip(*outputs, strict=True)
            )
        return SDPOutput(self._over_beta(value), solution, self._over_beta(objective))

    def _is_solved_densely(self, size: int) -> bool:
        count = self._count
        is_small = count * size**2 * (2 * size + count) <= _MOST_DENSE_WORK and size <= _MOST_DENSE_ROWS
        return self._learns_matrices or (count > 0 and is_small and not isinstance(self.estimator, Sampled))

    @property
    def _learns_matrices(self) -> bool:
        return bool(self._learned_names)

    def _present_matrices(self) -> ConstraintsLike:
        """A module's parameters may be swapped for others, so they are looked up by name."""
        names = iter(self._learned_names)
        return matrices.with_learnable(self._given[0], lambda _: getattr(self, next(names)))

    def _solve_together(self, C: Tensor, b: Tensor, shape: tuple[int, ...]) -> tuple[Tensor, Tensor, Tensor]:
        size = C.shape[-1]
        count = self._count
        if b.shape[-1] != count:
            raise ValueError(f"b must have one entry for each of {count} constraints, not {b.shape[-1]}")
        index, entries = sparse.entries_of(C) if C.is_sparse else (None, C)
        dense = entries if index is None else entries.new_zeros(size, size).index_put(tuple(index), entries)
        costs = self._times_beta(dense).expand(*shape, -1, -1).reshape(-1, size, size)
        if not len(costs):
            raise ValueError(f"the batch of shape {shape} is empty")
        if self._learns_matrices:
            A = matrices.stacked(self._present_matrices(), size, C.device)
        else:
            A = modes.isolated(lambda: [matrices.dense(self._constraints_for(size, C.device))])()[0]
        senses = read_senses(self._given[1], count, C.device)
        signs = 1 - 2 * (senses == Sense.AT_LEAST).double()
        form = Form(self._settings(), self._maximize, signs, senses != Sense.EQUAL, self._traces)
        value, solution, objective = self._solve(
            SmallSDPs.call, costs, b.expand(*shape, -1).reshape(-1, count), A, form
        )
        solution = solution.view(*shape, size, size)
        if index is not None and not shape:
            solution = sparse.matrix_of(index, solution[tuple(index)], C.shape)
        return value.view(shape), solution, objective.view(shape)

    def _traces(self, A: Tensor, b: Tensor) -> Traces:
        size = A.shape[-1]
        if self._learns_matrices:
            constraints = read_constraints((A + A.mT) / 2, self._given[1], size, b.device)
        else:
            constraints = self._constraints_for(size, b.device)
        distinct, places = b.unique(dim=0, return_inverse=True)
        cost = Cost.zero(size, torch.float64, b.device)
        templates = [self._template(cost, constraints, row) for row in distinct]
        implied = templates[0].program.trace_weights
        rows = [(each.trace, each.has_slack, not each.has_slack and each.program.trace is None) for each in templates]
        totals, has_slack, follows = b.new_tensor(rows)[places].unbind(1)
        if implied is None:
            return Traces(totals, has_slack > 0, follows < 0, torch.zeros_like(b[0]))
        return Traces(totals, has_slack > 0, follows > 0, implied.weights)

    def _solve_one(self, C: Tensor, b: Tensor) -> SDPOutput:
        if C.is_sparse:
            index, entries = sparse.entries_of(C)
        else:
            index = torch.ones(C.shape, dtype=torch.bool, device=C.device).nonzero().T
            entries = C.flatten()
        value, solution, objective = self._solve(
            _Solve.call, self._times_beta(entries), b, index, len(C), self._settings(), self._template_for
        )
        if C.is_sparse:
            return SDPOutput(value, sparse.matrix_of(index, solution, C.shape), objective)
        return SDPOutput(value, solution.view(C.shape), objective)
