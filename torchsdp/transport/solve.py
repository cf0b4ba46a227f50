"""`solve_transport`: a plan with exact marginals and a lower bound, in one call."""

import dataclasses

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
from .simplex.pricing import is_worth_listing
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
    extra = A_eq, b_eq, A_ub, b_ub
    is_constrained = any(part is not None for part in extra)
    is_linear_program = method == "auto" and beta is None and penalties == BALANCED and not is_constrained
    chosen = TransportMethod(rule=method, beta=beta, progress=progress)
    missed_accuracies: list[float] = []

    def solve(inputs: Inputs) -> TransportResult:
        instance = make_instance(inputs, extra)
        uses_simplex = is_linear_program and not instance.is_blocked
        result, sought = _solve(instance, chosen, uses_simplex, accuracy, tol, budget, max_steps)
        if not result.converged:
            missed_accuracies.append(sought)
        return result

    def can_share_a_run(inputs: Inputs) -> bool:
        costs = inputs.cost
        if costs.is_sparse or costs.isinf().any() or is_constrained:
            return False
        if is_linear_program:
            return is_worth_listing(*costs.shape[-2:])
        return beta is not None or (penalties == BALANCED and not batch.is_uneven(costs, inputs.mu.sum(-1), accuracy))

    # Newton's method uses autograd inside, which inference mode would forbid.
    with Budget(time_limit) as budget, torch.inference_mode(False), torch.no_grad():
        inputs = checked_inputs(cost, mu, nu, device, penalties)
        shape = inputs.mu.shape[:-1]
        if shape and isinstance(inputs.cost, PointClouds):
            inputs = inputs._replace(cost=inputs.cost.to_dense())
        if not shape or can_share_a_run(inputs):
            result = solve(inputs)
        else:
            result = batch.joined(list(map(solve, batch.members(inputs))), shape)

    if beta is None and result.status not in (Status.CONVERGED, Status.INFEASIBLE):
        gaps = torch.as_tensor(result.cost + result.penalty - result.lower_bound, device=inputs.mu.device)
        measure = f"marginal error {result.marginal_error:.3g} and a gap of"
        warn_short("solve_transport", result.status, measure, float(gaps.max()), min(missed_accuracies))
    elif not result.converged:
        warn_short("solve_transport", result.status, "marginal error", result.marginal_error, tol)
    return dataclasses.replace(result, seconds=budget.elapsed)


def _solve(
    instance: Instance,
    method: TransportMethod,
    uses_simplex: bool,
    accuracy: float | None,
    tol: float,
    whole: Budget,
    max_steps: int,
) -> tuple[TransportResult, float]:
    """The result, and the accuracy that was sought."""
    deadline = CloudDeadline(instance, whole)
    with Budget(deadline.time_for_steps(), max_steps) as budget:

        def run(instance: Instance, accuracy: float | None) -> tuple[Bracket, Status]:
            judge = TransportJudge(instance, method.beta, accuracy, tol, deadline.note)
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
            # Offsets would change an unbalanced problem, so it has no stages.
            bracket, status = run(instance, accuracy)
            return Staged(bracket, status, accuracy or SETTINGS.relative_accuracy * float(bracket.bound.abs().min()))

        found = deadline.keep(work, method.beta, accuracy)
    return _result(instance, found, "simplex" if uses_simplex else method.rule, budget), found.accuracy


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
