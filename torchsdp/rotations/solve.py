"""`synchronize_rotations`."""

import contextlib
import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from ..certify import loop
from ..certify.verdict import Goal, Verdict
from ..methods.drive import DEFAULT_MAX_STEPS, drive
from ..methods.low_rank.polish import polish
from ..methods.options import MethodOptions
from ..runtime import checks, deadline
from ..runtime.arithmetic import EPSILON, full_precision
from ..runtime.bar import IterationLog
from ..runtime.budget import Budget
from ..runtime.status import Status, warn_short
from ..runtime.types import ArrayLike
from .forest import along_spanning_forest
from .measurements import Measurements
from .result import RotationsResult
from .rounding import anchored, nearest_rotations, round_to_rotations

# A proof in float64 tells apart this share of the mean weight, for each row of X.
_RESOLUTION = 1e-10
# The relaxation gets this share of a time limit, and the polish the rest.
_RELAXATION_SHARE = 0.8
# The polish goes on until a round gains less than this share of the tolerance.
_POLISH = 1e-3
# Forming C errs by this many machine epsilons of its entries.
_ROUNDINGS = 8


class _Found(NamedTuple):
    rotations: Tensor
    bound: float  # It bounds the cost of the links, which are the edges between different nodes.
    failure_probability: float = 0.0
    verdicts: tuple[Verdict[object], ...] = ()  # They are on the relaxation, if it had to be solved.
    reason: Status = Status.STALLED  # It ended for this reason.


@torch.inference_mode(False)
@torch.no_grad()
@full_precision()
def synchronize_rotations(
    edge_index: ArrayLike,
    relative: ArrayLike,
    weight: ArrayLike | None = None,
    *,
    num_nodes: int | None = None,
    tol: float = 1e-4,
    seed: int = 0,
    time_limit: float | None = None,
    device: checks.Device = None,
    progress: bool = False,
) -> RotationsResult:
    """Minimize Σ w_ij ‖R_j − R_i R_ij‖²_F over rotations of any dimension, and bound the minimum.

    Args:
        edge_index: (2, edges), with i above j. Every listed edge counts, also a repeated or a reversed one.
        relative: (edges, d, d), the measurements R_ij, with R_j ≈ R_i R_ij. They need not be exactly orthogonal.
        weight: one number of at least 0 for each edge; by default 1.
        num_nodes: by default the largest node plus one.
        tol: the relative gap of the relaxation to certify.
        seed: of all that is random.
        time_limit: seconds for the whole call. Then, or at Ctrl-C, the best rotations so far come with a valid bound.
        device: where to work. Results come back on the device of `relative`.
        progress: show the relaxation's iterations on stderr.

    Example:
        >>> quarter = torch.tensor([[0.0, -1.0], [1.0, 0.0]])
        >>> result = ts.synchronize_rotations([[0, 1, 2], [1, 2, 0]], quarter.expand(3, 2, 2))
        >>> round(result.cost, 3), result.gap <= 1e-4  # each edge misses by 30°
        (1.608, True)
    """
    tol = checks.positive("tol", tol)
    seed = checks.integer("seed", seed, minimum=0)
    with Budget(time_limit) as budget:
        given = checks.as_float("relative", relative).to_dense()
        data = Measurements.read(edge_index, given.to(checks.resolve_device(device)), weight, num_nodes)
        rotations = torch.eye(data.dimension, dtype=torch.float64, device=data.edges.device).repeat(data.size, 1, 1)
        costs = data.costs(rotations)
        weights = data.weights[data.is_link]
        resolution = _RESOLUTION * data.size * data.dimension * float(weights.mean()) if len(weights) else 0.0
        goal = Goal(gap=tol, feasibility=tol, floor=resolution / tol)
        found = _Found(rotations, float(costs[data.is_link].sum()))
        if len(weights) and data.dimension > 1:  # Otherwise all rotations cost the same.
            options = MethodOptions(tol=tol, seed=seed, progress=progress, log=IterationLog(bool(progress)))
            found = _solve(data, goal, options, budget)
        cost = float(data.costs(found.rotations).sum())
        bound = min(found.bound + float(costs[~data.is_link].sum()), cost)
        rounded = goal.verdict_on(cost, bound)
        gap = rounded.gap
        status = loop.conclude([rounded, *found.verdicts], goal, budget, found.reason)
    if status is not Status.CONVERGED:
        warn_short("synchronize_rotations", status, "a gap of", gap, tol)
    return RotationsResult(
        cost=cost,
        lower_bound=bound,
        gap=gap,
        converged=status is Status.CONVERGED,
        status=status,
        rotations=found.rotations.to(given),
        failure_probability=found.failure_probability,
        seconds=budget.elapsed,
    )


def _solve(data: Measurements, goal: Goal, options: MethodOptions, budget: Budget) -> _Found:
    d = data.dimension
    with Budget(budget.remaining(_RELAXATION_SHARE), DEFAULT_MAX_STEPS) as own:
        try:
            with deadline.enforced(own):
                program = data.relaxation()
            outcome = drive(program, goal, "low_rank", options, own)
        except deadline.Overdue:
            return _Found(along_spanning_forest(data), 0.0, reason=own.why_cut_short())
    rounding = _ROUNDINGS * EPSILON * float(program.cost.values.abs().sum())
    bound = max(outcome.bound - rounding, 0.0)
    chance = outcome.judge.bound.failure_probability
    reason = outcome.status
    verdict = dataclasses.replace(outcome.verdict, answer=None)  # type: ignore[arg-type]
    rotations = round_to_rotations(outcome.verdict.answer.matrix.factor, data.components, d)
    # Its proofs hold as much memory as the polish needs.
    del outcome
    if not budget.expired():
        with deadline.enforced(budget), contextlib.suppress(deadline.Overdue):
            factor = polish(program, rotations.mT.reshape(-1, d), _POLISH * goal.gap, goal.floor, budget)
            polished = nearest_rotations(factor.reshape(-1, d, d).mT)
            rotations = min(polished, rotations, key=lambda each: float(data.costs(each).sum()))
    return _Found(anchored(rotations, data.components), bound, chance, (verdict,), reason)
