"""`solve_transport`: a plan with exact marginals and a lower bound, in one call."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..core.rules.anderson import Anderson
from ..core.rules.base import PaperStep, Rule, Scaling
from ..core.rules.newton import Newton
from ..core.schedule import Annealing
from ..core.state import Fit, StepReport
from ..core.trainer import Trainer
from ..runtime import checks
from ..runtime.budget import Budget
from ..runtime.status import Status, warn_short
from .clouds import PointClouds
from .costs import StoredCost
from .flow import is_infeasible
from .instance import Instance, checked_inputs, make_instance
from .problem import SemiDual, Transport, TransportProblem
from .result import TransportResult
from .sparse import SparseCost

METHODS = ("auto", "sinkhorn", "paper")
_FIRST_RANGE = 100.0  # annealing starts where β times the range of the costs is this
_SCALING_PATIENCE = 800  # steps of accelerated scaling before Newton's method takes over
_DEPTH = 16
_EXACT_MARGINALS = 1e-9
_LARGEST_RANGE = 1e14  # of β · cost, beyond which float64 exponents mean nothing


@dataclass(frozen=True)
class _Options:
    beta: float | None
    accuracy: float | None
    tol: float
    method: str
    max_steps: int
    progress: bool


def solve_transport(
    cost: Any,
    mu: Any = None,
    nu: Any = None,
    *,
    beta: float | None = None,
    accuracy: float | None = None,
    tol: float = 1e-6,
    method: str = "auto",
    A_eq: Any = None,
    b_eq: Any = None,
    A_ub: Any = None,
    b_ub: Any = None,
    max_steps: int = 10_000,
    time_limit: float | None = None,
    device: checks.Device = None,
    progress: bool = False,
) -> TransportResult:
    """Minimize ⟨c, π⟩ + Σ π log π / β over plans π ≥ 0 with row sums mu and column sums nu.

    cost: (..., m, n) dense (+∞ forbids a pair), sparse (absent pairs are forbidden), or `PointClouds`.
    mu, nu: of equal mass, and uniform by default. Batch axes broadcast.
    beta: solve at this β (POT's reg is 1/β) to an ℓ1 marginal error of `tol`. Or:
    accuracy: raise β until cost − lower_bound is at most this. With neither, it is 1e-3 of the costs' range.
    method: "auto" (annealed, accelerated scaling; Newton under extra constraints), "sinkhorn" or "paper".
    A_eq, b_eq, A_ub, b_ub: ⟨A_k, π⟩ = b_k and ⟨A_k, π⟩ ≤ b_k, with A of shape (k, m, n) or (k, m·n).
    """
    checks.one_of("method", method, METHODS)
    if beta is not None and accuracy is not None:
        raise ValueError("give beta or accuracy, not both")
    beta, accuracy = (
        None if value is None else checks.positive(name, value)
        for name, value in (("beta", beta), ("accuracy", accuracy))
    )
    options = _Options(
        beta, accuracy, checks.positive("tol", tol), method, checks.integer("max_steps", max_steps), progress
    )
    extra = (A_eq, b_eq, A_ub, b_ub)
    # Newton's method uses autograd inside, which inference mode would forbid.
    with Budget(time_limit) as budget, torch.inference_mode(False), torch.no_grad():
        cost, mu, nu, mass, dtype = checked_inputs(cost, mu, nu, device)
        if mass.ndim and (cost.is_sparse or cost.isinf().any() or any(part is not None for part in extra)):
            members = zip(
                _batch_members(cost, mass.shape), mu.flatten(0, -2), nu.flatten(0, -2), mass.flatten(), strict=True
            )
            result = _stack(
                [_solve(make_instance(*member, dtype, extra), options, budget) for member in members], mass.shape
            )
        else:
            result = _solve(make_instance(cost, mu, nu, mass, dtype, extra), options, budget)
    if beta is None and result.status not in (Status.CONVERGED, Status.INFEASIBLE) and accuracy is not None:
        gap = float(torch.as_tensor(result.cost - result.lower_bound, device=mu.device).max())
        warn_short(
            "solve_transport", result.status, f"marginal error {result.marginal_error:.3g} and a gap of", gap, accuracy
        )
    elif not result.converged:
        warn_short("solve_transport", result.status, "marginal error", result.marginal_error, tol)
    return dataclasses.replace(result, seconds=budget.elapsed)


def _batch_members(cost: Tensor, shape: torch.Size) -> list[Tensor]:
    own = cost.shape[:-2]
    matrices = [cost]
    for _ in own:
        matrices = [member for matrix in matrices for member in matrix.unbind(0)]
    numbers = torch.arange(len(matrices), device=cost.device).view(own).expand(shape)
    return [matrices[number] for number in numbers.flatten().tolist()]


def _stack(results: list[TransportResult], shape: torch.Size) -> TransportResult:
    def stack(tensors: list[Any]) -> Tensor:
        for size in reversed(shape):  # sparse tensors have no reshape
            tensors = [torch.stack(tensors[start : start + size]) for start in range(0, len(tensors), size)]
        return tensors[0].coalesce() if tensors[0].is_sparse else tensors[0]

    def gather(name: str) -> Tensor:
        values = [getattr(result, name) for result in results]
        return stack(
            [
                value if isinstance(value, Tensor) else results[0].residuals.new_tensor(value, dtype=torch.float64)
                for value in values
            ]
        )

    worst = max(
        results, key=lambda result: (result.status is Status.INFEASIBLE, not result.converged, result.marginal_error)
    )
    phi, psi = (stack([result.potentials[side] for result in results]) for side in (0, 1))
    tensors: dict[str, Any] = {
        name: gather(name) for name in ("cost", "lower_bound", "plan", "multipliers", "residuals")
    }
    return dataclasses.replace(worst, potentials=(phi, psi), steps=sum(result.steps for result in results), **tensors)


def _solve(instance: Instance, options: _Options, budget: Budget) -> TransportResult:
    cost, (low, high) = instance.cost, instance.cost.extent
    if options.method == "sinkhorn" and instance.constraints is not None:
        raise ValueError("Sinkhorn's method cannot handle extra constraints; use method='auto' or 'paper'")
    search = _Search(instance, options, budget)
    span = high - low or 1.0
    if isinstance(cost, SparseCost) and is_infeasible(cost.pattern, instance.mu, instance.nu):
        search.is_infeasible = True
        return search.result(search.fit(1 / span, options.tol, None, steps=0))
    if options.beta is not None:
        return search.result(search.fit(options.beta, options.tol, _FIRST_RANGE / span))

    mass = float(instance.mass.max())
    accuracy = options.accuracy or 1e-3 * span * mass
    # Rounding costs at most the marginal error times the range, and much less in practice.
    tol = options.tol if instance.constraints is not None else min(accuracy / (mass * span), 1e-2) / 2
    beta = min(0.05 * mass / accuracy, _LARGEST_RANGE / span)
    fit = search.fit(beta, tol, _FIRST_RANGE / span)
    while True:
        result = search.result(fit)
        gap = float(torch.as_tensor(result.cost - result.lower_bound, device=cost.device).abs().max())
        if gap <= accuracy and search.is_feasible and (result.converged or instance.constraints is None):
            is_interrupted = result.status is Status.INTERRUPTED
            return result if is_interrupted else dataclasses.replace(result, converged=True, status=Status.CONVERGED)
        if not result.converged:
            return result
        if beta * max(span, abs(low), abs(high)) >= _LARGEST_RANGE:
            return dataclasses.replace(result, converged=False, status=Status.STALLED)
        beta *= min(max(1.2 * gap / accuracy, 1.5), 4)
        tol = tol if instance.constraints is not None else max(tol / 1.5, 1e-14)
        fit = search.fit(beta, tol, None, fit.dual)


class _Search:
    """Runs of the Trainer on one instance, which share a budget of steps."""

    def __init__(self, instance: Instance, options: _Options, budget: Budget) -> None:
        self.instance, self.options, self.budget = instance, options, budget
        self.problem: TransportProblem = Transport(instance) if options.method == "paper" else SemiDual(instance)
        self.steps, self.is_infeasible, self.is_feasible = 0, False, False

    def fit(
        self, beta: float, tol: float, start: float | None, init: Tensor | None = None, steps: int | None = None
    ) -> Fit:
        method, is_constrained = self.options.method, self.instance.constraints is not None
        if method != "auto":
            # The paper's norm of the two errors is at least half their sum.
            rule, tol = (PaperStep(), tol / 2) if method == "paper" else (Scaling(), tol)
            return self._run(rule, beta, tol, None, init, steps)
        schedule = (
            None if start is None or 1.5 * start >= beta else Annealing(start=start, factor=4, steps=50, tol=0.02)
        )
        newton = Newton(max_products=max(200, min(len(self.problem.target), 1000)))
        if is_constrained:
            return self._run(newton, beta, tol, schedule, init, steps)
        if isinstance(self.instance.cost, PointClouds) or steps is not None:
            return self._run(Anderson(depth=_DEPTH), beta, tol, schedule, init, steps)
        fit = self._run(Anderson(depth=_DEPTH), beta, tol, schedule, init, _SCALING_PATIENCE)
        if fit.status is not Status.MAX_STEPS or self.steps >= self.options.max_steps:
            return fit
        return self._run(newton, beta, tol, Annealing(start=fit.beta, factor=4, steps=50, tol=0.02), fit.dual, None)

    def _run(
        self, rule: Rule, beta: float, tol: float, schedule: Annealing | None, init: Tensor | None, steps: int | None
    ) -> Fit:
        left = self.options.max_steps - self.steps
        fit = Trainer(
            beta=beta,
            max_steps=left if steps is None else min(steps, left),
            rule=rule,
            schedule=schedule,
            tol=tol,
            time_limit=self.budget.remaining(),
            callbacks=[] if self.instance.constraints is None else [self._proves_infeasibility],
            progress=self.options.progress,
        ).fit(self.problem, init=init, warn=False)
        self.steps += fit.steps
        return fit

    def _proves_infeasibility(self, progress: StepReport) -> bool:
        """Farkas's lemma: with all costs zero, a positive lower bound leaves no room for any plan."""
        cost, plan = self.instance.cost, progress.gibbs
        if progress.step % 5 == 0 and isinstance(cost, StoredCost):
            free = dataclasses.replace(self.instance, cost=cost.with_values(torch.zeros_like(cost.values)))
            margin = 1e-9 * float(plan.theta.abs().sum())  # b itself is known only to rounding
            self.is_infeasible = bool(free.lower_bound(plan.g, plan.theta, plan.beta)[0] > margin)
        return self.is_infeasible

    def result(self, fit: Fit) -> TransportResult:
        instance, plan, extra = self.instance, fit.gibbs, self.instance.constraints
        rounded = plan.rounded()
        bound, phi, psi = instance.lower_bound(plan.g, plan.theta, plan.beta)
        errors = (
            (sums - wanted).abs().sum(-1)
            for sums, wanted in ((plan.row_sums, instance.mu), (plan.column_sums, instance.nu))
        )
        self.is_feasible = bool(rounded.marginal_error.max() <= _EXACT_MARGINALS)
        status = Status.INFEASIBLE if self.is_infeasible else fit.status
        if status is Status.CONVERGED and not math.isfinite(rounded.cost.sum() + bound.sum()):
            status = Status.DIVERGED
        if status is Status.CONVERGED and rounded.marginal_error.max() > self.options.tol + _EXACT_MARGINALS:
            status = Status.STALLED
        multipliers = residuals = plan.theta
        if extra is not None:
            excess = (extra.measure(rounded.entries) - instance.mass * extra.target) * extra.scales
            multipliers, residuals = (
                plan.theta / extra.scales,
                torch.where(extra.inequality, excess.clamp(min=0), excess),
            )
        bound = torch.full_like(bound, math.inf) if self.is_infeasible else bound * instance.mass
        return TransportResult(
            cost=rounded.cost if bound.ndim else float(rounded.cost),
            lower_bound=bound if bound.ndim else float(bound),
            converged=status is Status.CONVERGED,
            status=status,
            marginal_error=float(torch.add(*errors).max()),
            beta=fit.beta,
            steps=self.steps,
            plan=rounded.plan,
            potentials=(phi.to(instance.dtype), psi.to(instance.dtype)),
            multipliers=multipliers.to(instance.dtype),
            residuals=residuals.to(instance.dtype),
            method=self.options.method,
            seconds=0.0,
        )
