"""The unregularized problem by column generation: the simplex sees a few pairs, and a pass over the cost renews them.

An optimal plan uses fewer than m + n pairs, and good potentials show where they are. The starting ones come from the
same problem on a sample of the points, as in multiscale methods (Mérigot, 2011; Schmitzer, 2016), but for any cost.
"""

import dataclasses
import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...certify.verdict import Goal, Verdict
from ...runtime.bar import progress_bar
from ...runtime.budget import Budget
from ...runtime.status import Status
from ..clouds import PointClouds
from ..costs import LOG_ZERO
from ..dense import DenseCost
from ..instance import Instance, Proof
from .network import Network
from .pricing import all_pairs, cheap_pairs, is_listed_whole
from .settings import SETTINGS


class Vertex(NamedTuple):
    """`start` is what the starting potentials prove. For a degenerate optimum it may have less rounding error."""

    network: Network
    start: Proof


@dataclass(frozen=True, kw_only=True)
class SimplexMethod:
    """It goes on to the optimum, since by the time that all mass is routed most of the work is done."""

    progress: bool = False
    time_share: ClassVar[float] = 1.0

    def init(self, problem: Instance, goal: Goal, budget: Budget) -> Instance:
        return problem

    def advance(self, state: Instance, last: Verdict[object] | None, budget: Budget) -> Vertex | Status:
        return _optimize(state, budget, self.progress) if last is None else Status.STALLED


def with_stored_cost(instance: Instance) -> Instance:
    """Clouds that fit are not computed again at every pass."""
    cost = instance.cost
    if isinstance(cost, PointClouds) and not is_listed_whole(cost) and cost.is_worth_storing(torch.float64):
        return dataclasses.replace(instance, cost=DenseCost(cost.to_dense(), cost.rounding))
    return instance


def _optimize(instance: Instance, budget: Budget, progress: bool) -> Vertex:
    cost = instance.cost
    is_whole = is_listed_whole(cost)
    start = instance.proof(torch.zeros_like(instance.nu))
    if not is_whole:
        # A sample misleads where the cost has no geometry, or where it must use pairs that the whole avoids.
        start = start.or_better(instance.proof(_coarse_potentials(instance, budget)))
    network = Network(instance.mu, instance.nu, start.phi, start.psi)
    with progress_bar(progress, "simplex") as advance:
        while not budget.exhausted():
            network.offer(all_pairs(cost) if is_whole else cheap_pairs(cost, *network.potentials()), is_whole=is_whole)
            budget.steps += 1
            is_settled = network.pivot()
            has_changed = network.has_pivoted
            while not (is_settled or budget.expired()):
                is_settled = network.pivot()
            advance(1)
            if is_whole or (network.is_routed and not has_changed):
                break
    return Vertex(network, start)


def _coarse_potentials(instance: Instance, budget: Budget) -> Tensor:
    """The optimal ψ of a sample of the points, and LOG_ZERO elsewhere."""
    cost = instance.cost
    assert isinstance(cost, DenseCost | PointClouds)
    rows, mu = _sample(instance.mu)
    columns, nu = _sample(instance.nu)
    coarse = with_stored_cost(dataclasses.replace(instance, cost=cost.restricted(rows, columns), mu=mu, nu=nu))
    # These passes are far shorter than the ones that count as steps.
    with Budget(budget.remaining(), budget.steps_left + 1) as own_budget:
        _, psi = _optimize(coarse, own_budget, False).network.potentials()
    return torch.full_like(instance.nu, LOG_ZERO).index_put_((columns,), psi)


def _sample(masses: Tensor) -> tuple[Tensor, Tensor]:
    """Points and their masses, by one draw from each of many equal slices of the mass."""
    if len(masses) <= SETTINGS.smallest_side:
        (points,) = masses.nonzero(as_tuple=True)
        return points, masses[points]
    count = max(SETTINGS.smallest_side, math.floor(SETTINGS.coarse_share * len(masses)))
    # Even spacing could fall in step with a grid. The seed is fixed, so that a run repeats.
    draws = (np.arange(count) + np.random.default_rng(0).random(count)) / count
    totals = masses.cumsum(0)
    points = torch.searchsorted(totals, torch.from_numpy(draws).to(masses.device) * totals[-1], right=True)
    points, counts = points.unique(return_counts=True)
    return points, counts.double() / count
