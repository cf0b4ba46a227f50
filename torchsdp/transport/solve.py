"""`solve_transport`: a plan with exact marginals and a lower bound, in one call."""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from ..certify import loop
from ..runtime import checks
from ..runtime.budget import Budget
from ..runtime.status import Status, warn_short
from ..runtime.types import ArrayLike, Device, MatrixLike
from .clouds import PointClouds
from .deadline import Deadline
from .instance import Instance, checked_inputs, make_instance
from .judge import Bracket, TransportJudge
from .method import TransportMethod
from .result import TransportResult
from .stages import Staged, in_stages, is_too_fine

METHODS = ("auto", "sinkhorn", "paper")
_SIMILAR = 100  # times the smallest range in a batch; with more, each member needs its own accuracy


def solve_transport(
    cost: MatrixLike | PointClouds,
    mu: ArrayLike | None = None,
    nu: ArrayLike | None = None,
    *,
    beta: float | None = None,
    accuracy: float | None = None,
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
    """Minimize ⟨c, π⟩ + Σ π log π / β over plans π ≥ 0 with row sums mu and column sums nu.

    Args:
        cost: (..., m, n) dense (+∞ forbids a pair), sparse (absent pairs are forbidden), or `PointClouds`.
        mu, nu: of equal mass, and uniform by default. Batch axes broadcast.
        beta: solve at this β (POT's reg is 1/β). Or:
        accuracy: raise β until cost − lower_bound is at most this. With neither, it is 1e-3 of the cost found, as
            measured from the lowest entry.
        tol: the ℓ1 marginal error at a given β, and the error of extra constraints.
        method: "auto" (annealed, accelerated scaling; Newton under extra constraints), "sinkhorn" or "paper".
        A_eq, b_eq, A_ub, b_ub: ⟨A_k, π⟩ = b_k and ⟨A_k, π⟩ ≤ b_k, with A of shape (k, m, n) or (k, m·n).
        max_steps: the most passes over the cost.
        time_limit: seconds, after which the best plan so far is returned, as it is at Ctrl-C.
        device: where to work; by default where the cost is.
        progress: draw a bar on stderr.

    Example:
        >>> ts.solve_transport([[0.0, 1.0], [1.0, 0.0]], [0.75, 0.25], accuracy=1e-6).plan.round(decimals=3).tolist()
        [[0.5, 0.25], [0.0, 0.25]]
    """
    checks.one_of("method", method, METHODS)
    if beta is not None and accuracy is not None:
        raise ValueError("give beta or accuracy, not both")
    beta, accuracy = (
        None if value is None else checks.positive(name, value)
        for name, value in (("beta", beta), ("accuracy", accuracy))
    )
    tol, max_steps = checks.positive("tol", tol), checks.integer("max_steps", max_steps)
    chosen, extra = TransportMethod(rule=method, beta=beta, progress=progress), (A_eq, b_eq, A_ub, b_ub)
    # Newton's method uses autograd inside, which inference mode would forbid.
    with Budget(time_limit) as budget, torch.inference_mode(False), torch.no_grad():
        costs, rows, columns, mass, dtype = checked_inputs(cost, mu, nu, device)

        def solve(cost: Tensor | PointClouds, mu: Tensor, nu: Tensor, mass: Tensor) -> TransportResult:
            instance = make_instance(cost, mu, nu, mass, dtype, extra)
            result, sought = _solve(instance, chosen, accuracy, tol, budget, max_steps)
            missed.extend([] if result.converged else [sought])
            return result

        missed: list[float] = []
        is_uneven = bool(mass.ndim) and beta is None and not costs.is_sparse and _is_uneven(costs, mass, accuracy)
        if mass.ndim and (
            is_uneven or costs.is_sparse or costs.isinf().any() or any(part is not None for part in extra)
        ):
            members = _batch_members(costs, mass.shape), rows.flatten(0, -2), columns.flatten(0, -2), mass.flatten()
            result = _stack(list(map(solve, *members)), mass.shape)
        else:
            result = solve(costs, rows, columns, mass)
    if beta is None and result.status not in (Status.CONVERGED, Status.INFEASIBLE):
        gap = float(torch.as_tensor(result.cost - result.lower_bound, device=rows.device).max())
        measure = f"marginal error {result.marginal_error:.3g} and a gap of"
        warn_short("solve_transport", result.status, measure, gap, min(missed))
    elif not result.converged:
        warn_short("solve_transport", result.status, "marginal error", result.marginal_error, tol)
    return dataclasses.replace(result, seconds=budget.elapsed)


def _is_uneven(costs: Tensor, mass: Tensor, accuracy: float | None) -> bool:
    """Whether some member of a batch has an offset, outliers or a scale of its own."""
    flat = costs.flatten(-2).double()
    largest = float(flat.abs().max())
    if accuracy is not None:
        return is_too_fine(largest, mass, accuracy)
    sizes = (flat.kthvalue(-(-flat.shape[-1] // 2), dim=-1).values - flat.amin(-1)) * mass
    gaps = flat.sort(dim=-1).values.diff(dim=-1).amax(-1) if flat.shape[-1] > 1 else sizes
    return largest * float(mass.max()) > _SIMILAR * float(sizes.min()) or bool((gaps * mass > 0.99 * sizes).any())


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


def _solve(
    instance: Instance, method: TransportMethod, accuracy: float | None, tol: float, whole: Budget, max_steps: int
) -> tuple[TransportResult, float]:
    """And the accuracy that was sought."""
    deadline = Deadline(instance, whole)
    with Budget(deadline.time_to_work(), max_steps) as budget:

        def run(instance: Instance, accuracy: float) -> tuple[Bracket, Status]:
            judge = TransportJudge(instance, method.beta, accuracy, tol, deadline.note)
            verdict, status = loop.run(method, instance, judge, budget)
            return verdict.answer, status

        def work(instance: Instance) -> Staged:
            is_staged = method.beta is None
            return (
                in_stages(instance, accuracy, run, budget) if is_staged else Staged(*run(instance, math.inf), math.inf)
            )

        found = deadline.keep(work, method.beta, accuracy)
    (beta, theta, rounded, bound, (phi, psi), marginal_error), status, sought = found
    multipliers = residuals = theta
    if (extra := instance.constraints) is not None:
        assert rounded.entries is not None
        excess = (extra.measure(rounded.entries) - instance.mass * extra.target) * extra.scales
        multipliers, residuals = theta / extra.scales, torch.where(extra.inequality, excess.clamp(min=0), excess)
    result = TransportResult(
        cost=rounded.cost if bound.ndim else float(rounded.cost),
        lower_bound=bound if bound.ndim else float(bound),
        converged=status is Status.CONVERGED,
        status=status,
        marginal_error=marginal_error,
        beta=beta,
        steps=budget.steps,
        plan=rounded.plan,
        potentials=(phi.to(instance.dtype), psi.to(instance.dtype)),
        multipliers=multipliers.to(instance.dtype),
        residuals=residuals.to(instance.dtype),
        method=method.rule,
        seconds=budget.elapsed,
    )
    return result, sought
