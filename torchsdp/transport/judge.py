"""Rounds a Gibbs plan to exact marginals, bounds the optimum from its potentials, and looks for infeasibility."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..certify.verdict import Goal, Verdict
from ..core.state import Fit
from ..runtime.budget import Budget
from ..runtime.status import Status
from .costs import StoredCost
from .instance import Instance
from .problem import Coupling
from .rounding import Rounded

# Marginals within this count as exact. It is the resolution of the integer flows that round a sparse plan.
_EXACT_MARGINALS = 1e-9


class Bracket(NamedTuple):
    """The optimum lies between `bound` and the rounded plan's cost."""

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
    margin = instance.constraints.uncertainty * float(gibbs.theta.abs().sum())
    return bool(free.lower_bound(gibbs.g, gibbs.theta, gibbs.beta)[0] > margin)


class TransportJudge:
    """With a `beta`, the goal is the regularized plan at that β, and the gap is only reported.

    `note` is told every bracket.
    """

    def __init__(
        self, instance: Instance, beta: float | None, accuracy: float, tol: float, note: Callable[[Bracket], None]
    ) -> None:
        self._instance = instance
        self._beta = beta
        self._tol = tol
        self._note = note
        self.goal = Goal(gap=accuracy if beta is None else math.inf, feasibility=tol, is_absolute=True)

    def assess(self, candidate: Fit, budget: Budget) -> Verdict[Bracket]:
        instance = self._instance
        gibbs = candidate.gibbs
        rounded = gibbs.rounded()
        bound, phi, psi = instance.lower_bound(gibbs.g, gibbs.theta, gibbs.beta)
        bound = bound * instance.mass
        row_errors = (gibbs.row_sums - instance.mu).abs().sum(-1)
        column_errors = (gibbs.column_sums - instance.nu).abs().sum(-1)
        marginal_error = float((row_errors + column_errors).max())
        # A batch is judged by its worst member.
        worst = (rounded.cost - bound).abs().argmax()
        cost = float(rounded.cost.flatten()[worst])
        worst_bound = float(bound.flatten()[worst])

        finding = None
        # Only `refutes` ever stops the Trainer.
        if instance.is_blocked or candidate.status is Status.STOPPED:
            finding = Status.INFEASIBLE
            bound = torch.full_like(bound, math.inf)
        elif candidate.converged and not math.isfinite(cost + worst_bound):
            finding = Status.DIVERGED
        bracket = Bracket(gibbs.beta, gibbs.theta, rounded, bound, (phi, psi), marginal_error)
        self._note(bracket)

        allowed_error = _EXACT_MARGINALS + (0 if self._beta is None else self._tol)
        is_ready = float(rounded.marginal_error.max()) <= allowed_error and candidate.beta >= (self._beta or 0)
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
