"""`solve_transport`: a plan with exact marginals and a lower bound, in one call."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch

from ..certify import loop
from ..runtime import checks
from ..runtime.budget import Budget
from ..runtime.status import Status, warn_short
from ..runtime.types import ArrayLike, Device, MatrixLike
from . import batch
from .clouds import PointClouds
from .deadline import CloudDeadline
from .instance import Inputs, Instance, checked_inputs, make_instance
from .judge import Bracket, TransportJudge, VertexJudge
from .method import TransportMethod
from .result import TransportResult
from .settings import SETTINGS
from .simplex.method import SimplexMethod, with_stored_cost
from .simplex.pricing import is_worth_listing, with_finite_entries
from .stages import Staged, in_stages
from .unbalanced import BALANCED, checked_penalties

METHODS = ("auto", "sinkhorn", "paper")


def solve_transport(
    cost: MatrixLike | PointClouds,
    mu: ArrayLike | None = None,
    nu: ArrayLike | None = None,
    *,
    beta: float | None = None,
    accuracy: float | None = None,
    unbalanced: float | tuple[float, float] | None = None,
    tol: float = 1e-6,
    method: str = "auto",
    A_eq: MatrixLike | None = None,
    b_eq: ArrayLike | None = None,
    A_ub: MatrixLike | None = None,
    b_ub: ArrayLike | None = None,
    max_steps: int = 10_000,
    time_limit: float | None = None,
    device: Device = None,
    progress: bool = False,
) -> TransportResult:
    """Minimize ⟨c, π⟩ over plans π ≥ 0 with row sums mu and column sums nu, plus KL(π ‖ μνᵀ)/β if β is given.

    Args:
        cost: (..., m, n) dense (+∞ forbids a pair), sparse (absent pairs are forbidden), or `PointClouds`.
        mu, nu: of equal mass, and uniform by default. Batch axes broadcast.
        beta: solve at this β (POT's reg is 1/β). Or:
        accuracy: the most that cost − lower_bound may be. With neither, it is 1e-3 of the cost found, as measured
            from the lowest entry.
        unbalanced: ρ, as POT's reg_m. The marginals may then differ from mu and nu, at ρ times their KL divergence,
            and so may the two masses. A pair gives the rows and the columns their own, and ∞ holds one exactly.
        tol: the ℓ1 marginal error at a given β, and the error of extra constraints.
        method: "auto", "sinkhorn" or "paper". Without β, "auto" is a network simplex, which gives an optimal vertex.
            With β, extra constraints or `unbalanced`, it is accelerated scaling and Newton's method.
        A_eq, b_eq, A_ub, b_ub: ⟨A_k, π⟩ = b_k and ⟨A_k, π⟩ ≤ b_k, with A of shape (k, m, n) or (k, m·n).
        max_steps: the most passes over the cost.
        time_limit: seconds, after which the best plan so far is returned, as it is at Ctrl-C.
        device: where to work; by default where the cost is.
        progress: draw a bar on stderr.

    Example:
        >>> ts.solve_transport([[0.0, 1.0], [1.0, 0.0]], [0.75, 0.25]).plan.tolist()
        [[0.5, 0.25], [0.0, 0.25]]
    """
    checks.one_of("method", method, METHODS)
    if beta is not None and accuracy is not None:
        raise ValueError("give beta or accuracy, not both")
    if beta is not None:
        beta = checks.positive("beta", beta)
    if accuracy is not None:
        accuracy = checks.positive("accuracy", accuracy)
    tol = checks.positive("tol", tol)
    max_steps = checks.integer("max_steps", max_steps)
    penalties = checked_penalties(unbalanced)
    chosen = TransportMethod(rule=method, beta=beta, progress=progress)

    # Newton's method uses autograd inside, which inference mode would forbid.
    with Budget(time_limit) as budget, torch.inference_mode(False), torch.no_grad():
        inputs = checked_inputs(cost, mu, nu, device, penalties)
        request = _Request(chosen, accuracy, tol, max_steps, (A_eq, b_eq, A_ub, b_ub), budget)
        result, sought = request.solve(inputs)

    if beta is None and result.status not in (Status.CONVERGED, Status.INFEASIBLE):
        gaps = torch.as_tensor(result.cost + result.penalty - result.lower_bound, device=inputs.mu.device)
        measure = f"marginal error {result.marginal_error:.3g} and a gap of"
        warn_short("solve_transport", result.status, measure, float(gaps.max()), sought)
    elif not result.converged:
        warn_short("solve_transport", result.status, "marginal error", result.marginal_error, tol)
    return dataclasses.replace(result, seconds=budget.elapsed)


class _Outcome(NamedTuple):
    result: TransportResult
    accuracy: float  # This is what was sought.


@dataclass(frozen=True, eq=False)
class _Request:
    """What the user asked for. The members of a batch share the time, and each may take all the steps."""

    method: TransportMethod
    accuracy: float | None
    tol: float
    max_steps: int
    extra: tuple[Any, ...]
    budget: Budget

    @property
    def _is_constrained(self) -> bool:
        return any(part is not None for part in self.extra)

    def _wants_vertex(self, inputs: Inputs) -> bool:
        is_plain = inputs.penalties == BALANCED and not self._is_constrained
        return is_plain and self.method.rule == "auto" and self.method.beta is None

    def solve(self, inputs: Inputs) -> _Outcome:
        shape = inputs.mu.shape[:-1]
        if shape and isinstance(inputs.cost, PointClouds):
            inputs = inputs._replace(cost=inputs.cost.to_dense())
        if not shape or self._can_share_a_run(inputs):
            return self._solve_together(inputs)
        outcomes = [self._solve_together(member) for member in batch.members(inputs)]
        missed = [accuracy for result, accuracy in outcomes if not result.converged]
        return _Outcome(batch.joined([result for result, _ in outcomes], shape), min(missed, default=math.inf))

    def _can_share_a_run(self, inputs: Inputs) -> bool:
        costs = inputs.cost
        if costs.is_sparse or costs.isinf().any() or self._is_constrained:
            return False
        if self._wants_vertex(inputs):
            return is_worth_listing(*costs.shape[-2:])
        if self.method.beta is not None:
            return True
        return inputs.penalties == BALANCED and not batch.is_uneven(costs, inputs.row_mass, self.accuracy)

    def _solve_together(self, inputs: Inputs) -> _Outcome:
        wants_vertex = self._wants_vertex(inputs)
        if wants_vertex and (finite := with_finite_entries(inputs.cost)) is not None:
            # A dense cost can be priced. Its bound holds here too, and so does a plan that uses only allowed pairs.
            outcome = self._run(make_instance(inputs._replace(cost=finite)), uses_simplex=True)
            if not outcome.result.plan.to_dense()[inputs.cost.isinf()].any():
                return outcome
        instance = make_instance(inputs, self.extra)
        return self._run(instance, uses_simplex=wants_vertex and not instance.is_blocked)

    def _run(self, instance: Instance, *, uses_simplex: bool) -> _Outcome:
        method = self.method
        accuracy = self.accuracy
        deadline = CloudDeadline(instance, self.budget)
        with Budget(deadline.time_for_steps(), self.max_steps) as budget:

            def run(instance: Instance, accuracy: float | None) -> tuple[Bracket, Status]:
                judge = TransportJudge(instance, method.beta, accuracy, self.tol, deadline.note)
                verdict, status = loop.run(method, instance, judge, budget)
                return verdict.answer, status

            def work(instance: Instance) -> Staged:
                if uses_simplex:
                    stored = with_stored_cost(instance)
                    judge = VertexJudge(instance, stored, accuracy)
                    verdict, status = loop.run(SimplexMethod(progress=method.progress), stored, judge, budget)
                    return Staged(verdict.answer, status, judge.sought)
                if method.beta is None and instance.soft is None:
                    return in_stages(instance, accuracy, run, budget)
                # A given β needs no stages, and their offsets would change an unbalanced problem.
                bracket, status = run(instance, accuracy)
                sought = accuracy or SETTINGS.relative_accuracy * float(bracket.bound.abs().min())
                return Staged(bracket, status, sought)

            found = deadline.keep(work, method.beta, accuracy)
        return _Outcome(_result(instance, found, "simplex" if uses_simplex else method.rule, budget), found.accuracy)


def _result(instance: Instance, found: Staged, rule: str, budget: Budget) -> TransportResult:
    bracket = found.bracket
    rounded = bracket.rounded
    # Without extra constraints, θ is empty.
    multipliers = residuals = bracket.theta
    extra = instance.constraints
    if extra is not None:
        assert rounded.entries is not None
        multipliers = bracket.theta / extra.scales
        excess = (extra.measure(rounded.entries) - instance.mass * extra.target) * extra.scales
        residuals = torch.where(extra.inequality, excess.clamp(min=0), excess)
    is_batch = bracket.bound.ndim > 0
    phi, psi = bracket.potentials
    return TransportResult(
        cost=rounded.cost if is_batch else float(rounded.cost),
        lower_bound=bracket.bound if is_batch else float(bracket.bound),
        converged=found.status is Status.CONVERGED,
        status=found.status,
        marginal_error=bracket.marginal_error,
        beta=bracket.beta,
        steps=budget.steps,
        plan=rounded.plan,
        potentials=(phi.to(instance.dtype), psi.to(instance.dtype)),
        multipliers=multipliers.to(instance.dtype),
        residuals=residuals.to(instance.dtype),
        method=rule,
        seconds=budget.elapsed,
        penalty=torch.zeros_like(rounded.cost) + rounded.penalty if is_batch else float(rounded.penalty),
    )
