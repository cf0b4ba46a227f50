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

_EXACT_MARGINALS = 1e-9  # the resolution of the integer flows that round a sparse plan


class Bracket(NamedTuple):
    """The optimum lies between `bound` and the rounded plan's cost."""

    beta: float
    theta: Tensor  # the extra constraints' multipliers
    rounded: Rounded
    bound: Tensor
    potentials: tuple[Tensor, Tensor]
    marginal_error: float  # before rounding


def refutes(gibbs: Coupling) -> bool:
    """Farkas's lemma: with all costs zero, a positive lower bound leaves no room for any plan."""
    instance, cost = gibbs.instance, gibbs.instance.cost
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
        self._instance, self._beta, self._tol, self._note = instance, beta, tol, note
        self.goal = Goal(gap=accuracy if beta is None else math.inf, feasibility=tol, is_absolute=True)

    def assess(self, candidate: Fit, budget: Budget) -> Verdict[Bracket]:
        instance, gibbs = self._instance, candidate.gibbs
        rounded = gibbs.rounded()
        bound, phi, psi = instance.lower_bound(gibbs.g, gibbs.theta, gibbs.beta)
        bound = bound * instance.mass
        misses = (gibbs.row_sums - instance.mu).abs().sum(-1) + (gibbs.column_sums - instance.nu).abs().sum(-1)
        worst = (rounded.cost - bound).abs().argmax()
        cost, lower = float(rounded.cost.flatten()[worst]), float(bound.flatten()[worst])

        finding = None if math.isfinite(cost + lower) or not candidate.converged else Status.DIVERGED
        if instance.is_blocked or candidate.status is Status.STOPPED:  # the only callback is `refutes`
            finding, bound = Status.INFEASIBLE, torch.full_like(bound, math.inf)
        allowed = _EXACT_MARGINALS + (0 if self._beta is None else self._tol)
        is_ready = float(rounded.marginal_error.max()) <= allowed and candidate.beta >= (self._beta or 0)
        # Rounding mends the marginals, so their error counts only for the regularized plan and for extra constraints.
        counts = self._beta is not None or instance.constraints is not None
        self._note(bracket := Bracket(gibbs.beta, gibbs.theta, rounded, bound, (phi, psi), float(misses.max())))
        return Verdict(
            answer=bracket,
            objective=cost,
            gap=self.goal.gap_between(cost, lower),
            feasibility=max(candidate.feasibility, float(misses.max())) if counts else 0.0,
            if_met=Status.CONVERGED if is_ready else None,
            finding=finding,
        )
