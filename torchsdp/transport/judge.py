"""Forms a plan with exact marginals, bounds the optimum from its potentials, and looks for infeasibility."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..certify.verdict import Goal, Verdict
from ..runtime.budget import Budget
from ..runtime.status import Status
from .costs import LOG_ZERO, StoredCost
from .instance import Instance
from .problem import Coupling
from .rounding import Rounded
from .scaling import Reached
from .settings import SETTINGS
from .simplex.method import Vertex
from .simplex.plan import vertex_plan

# Marginals within this count as exact. It is the resolution of the integer flows that round a sparse plan.
_EXACT_MARGINALS = 1e-9


class Bracket(NamedTuple):
    """The optimum lies between `bound` and the rounded plan's objective."""

    beta: float
    theta: Tensor  # These are the extra constraints' multipliers.
    rounded: Rounded
    bound: Tensor
    potentials: tuple[Tensor, Tensor]
    marginal_error: float  # It is measured before rounding.


def refutes(gibbs: Coupling) -> bool:
    """Farkas's lemma: with all costs zero, a positive lower bound leaves no room for any plan."""
    instance = gibbs.instance
    cost = gibbs.instance.cost
    if instance.constraints is None or not isinstance(cost, StoredCost):
        return False
    free = dataclasses.replace(instance, cost=cost.with_values(torch.zeros_like(cost.values)))
    margin = instance.mass * instance.constraints.uncertainty * gibbs.theta.abs().sum()
    return bool(free.proof(gibbs.g / gibbs.beta, gibbs.theta).bound > margin)


class TransportJudge:
    """With a `beta`, the goal is the regularized plan at that β, and the gap is only reported.

    Without an `accuracy`, the gap is relative to the objective. `note` is told every bracket.
    """

    def __init__(
        self,
        instance: Instance,
        beta: float | None,
        accuracy: float | None,
        tol: float,
        note: Callable[[Bracket], None],
    ) -> None:
        self._instance = instance
        self._beta = beta
        self._tol = tol
        self._note = note
        if beta is not None or accuracy is not None:
            self.goal = Goal(gap=accuracy or math.inf, feasibility=tol, is_absolute=True)
        else:
            share = SETTINGS.relative_accuracy
            floor = SETTINGS.accuracy_floor * instance.span * float(instance.mass) / share
            self.goal = Goal(gap=share, feasibility=tol, floor=floor)

    def assess(self, candidate: Reached, budget: Budget) -> Verdict[Bracket]:
        instance = self._instance
        gibbs = candidate.gibbs
        rounded = gibbs.rounded()
        bound, phi, psi = instance.proof(gibbs.g / gibbs.beta, gibbs.theta)
        marginal_error = candidate.feasibility
        if instance.soft is None:
            marginal_error = float(instance.marginal_error(gibbs.row_sums, gibbs.column_sums).max())
        # A batch is judged by its worst member.
        worst = (rounded.objective - bound).abs().argmax()
        cost = float(rounded.objective.flatten()[worst])
        worst_bound = float(bound.flatten()[worst])

        finding = None
        # Only `refutes` ever stops the Trainer.
        if instance.is_blocked or candidate.stopped_by is Status.STOPPED:
            finding = Status.INFEASIBLE
            bound = torch.full_like(bound, math.inf)
        elif candidate.stopped_by is None and not math.isfinite(cost + worst_bound):
            finding = Status.DIVERGED
        bracket = Bracket(gibbs.beta, gibbs.theta, rounded, bound, (phi, psi), marginal_error)
        self._note(bracket)

        allowed_error = _EXACT_MARGINALS + (0 if self._beta is None else self._tol)
        is_ready = float(rounded.marginal_error.max()) <= allowed_error and gibbs.beta >= (self._beta or 0)
        # Rounding repairs the marginals, so their error counts only for a regularized plan and for extra constraints.
        does_error_count = self._beta is not None or instance.constraints is not None
        return Verdict(
            answer=bracket,
            objective=cost,
            gap=self.goal.gap_between(cost, worst_bound),
            feasibility=max(candidate.feasibility, marginal_error) if does_error_count else 0.0,
            if_met=Status.CONVERGED if is_ready else None,
            finding=finding,
        )


class VertexJudge:
    """Each member of a batch has its own accuracy, so the gap is the largest share of one.

    The plan is that of `instance`, and the bound is proved on `stored`, which is the same problem.
    """

    goal = Goal(gap=1.0, is_absolute=True)

    def __init__(self, instance: Instance, stored: Instance, accuracy: float | None) -> None:
        self._instance = instance
        self._stored = stored
        self._accuracy = accuracy
        self.sought = math.inf  # This is the finest accuracy that the last verdict asked for.

    def assess(self, candidate: Vertex, budget: Budget) -> Verdict[Bracket]:
        instance = self._instance
        rounded, rounding = vertex_plan(instance, candidate.network)
        psi = candidate.network.potentials()[1].clamp(min=LOG_ZERO)
        proof = candidate.start.or_better(self._stored.proof(psi))
        wanted = self._wanted(rounded.cost, rounding)
        self.sought = float(wanted.min())
        # The plan leaves out a negligible mass that the bound counts.
        proof = proof._replace(bound=torch.minimum(proof.bound, rounded.cost))
        gaps = rounded.cost - proof.bound
        error = float(rounded.marginal_error.max())
        bracket = Bracket(
            self._equivalent_beta(wanted), psi[..., :0], rounded, proof.bound, (proof.phi, proof.psi), error
        )
        return Verdict(
            answer=bracket,
            objective=float(rounded.cost.max()),
            gap=float((gaps / wanted).masked_fill(gaps == 0, 0).max()),
            if_met=Status.CONVERGED if error <= _EXACT_MARGINALS else None,
        )

    def _wanted(self, total: Tensor, rounding: Tensor) -> Tensor:
        if self._accuracy is not None:
            return torch.full_like(total, self._accuracy)
        cost = self._instance.cost
        mass = self._instance.mass
        lowest = cost.values.amin((-2, -1)) if isinstance(cost, StoredCost) and mass.ndim else cost.extent[0]
        # The bound gives up the cost's rounding, and its passes may have erred by as much again.
        floor = rounding + 2 * mass * cost.rounding
        return torch.maximum(SETTINGS.relative_accuracy * (total - mass * lowest), floor)

    def _equivalent_beta(self, wanted: Tensor) -> float:
        """Here the regularized plan would be as accurate, since its entropy raises the cost by at most ln n / β."""
        instance = self._instance
        beta = float((instance.mass * math.log(max(2, min(instance.cost.shape))) / wanted).max())
        return beta if beta < math.inf else SETTINGS.max_beta_range / instance.span
