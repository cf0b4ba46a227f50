"""Newton's method on the duals of a batch: minimize φ(u) = log Z(u) + u·t, with Z = Tr exp(−K − Σ u_i A_i).

K is β times the cost, and t holds the right sides over the trace. The multiplier of an inequality is nonnegative. It is
kept positive by a primal-dual barrier, whose weight μ falls as in Fiacco and McCormick's method. K is brought in by
stages, each of which starts from the last one's solution, scaled up. Every item goes at its own pace.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from ...certify.loop import conclude_items
from ...linalg import dense_exponential as dense
from ...linalg.blocks import eigh
from ...runtime.status import Status


@dataclass(frozen=True)
class NewtonSettings:
    # The first stage has a K of this norm, where the state is not far from uniform.
    first_norm: float = 4.0
    # Each stage multiplies K by this.
    growth: float = 4.0
    # A stage ends at this squared Newton decrement.
    stage_decrement: float = 0.05
    # The barrier starts with this total weight.
    first_barrier: float = 0.3
    # Once the squared decrement is below μ, μ is multiplied by this, or by its own root if that is less.
    barrier_fall: float = 0.1
    # A step goes at most this share of the way to the boundary.
    boundary_share: float = 0.995
    # The Hessian gets a ridge of this times the error, which bounds the steps along flat directions.
    damping: float = 1e-4
    # It always gets this one, since the trace's own constraint makes it singular.
    ridge: float = 1e-14
    # These are added in turn to one that fails to factor.
    further_ridges: tuple[float, ...] = (1e-13, 1e-11, 1e-8, 1e-4, 1.0)
    # A step must gain this share of what its slope promises.
    sufficient_decrease: float = 1e-4
    # It is shortened by this factor, at most this many times.
    shortening: float = 0.3
    most_trials: int = 20
    # φ errs by this share of the exponents' size.
    noise: float = 1e-14
    # An item has stalled after this many steps whose gain is noise, and that set no record for the error.
    patience: int = 6
    # The Hessians are formed from this many numbers at a time.
    entries_at_once: int = 2**24


SETTINGS = NewtonSettings()
_Parts = TypeVar("_Parts", "Items", "Point", "_Pace")


class Items(NamedTuple):
    """Where `has_slack`, Z has a further term of 1, which takes up what X leaves of the trace."""

    costs: Tensor
    targets: Tensor
    has_slack: Tensor


class Point(NamedTuple):
    dual: Tensor
    exponents: Tensor  # These are the logarithms of the state's eigenvalues.
    basis: Tensor
    log_partition: Tensor
    gradient: Tensor


class _Pace(NamedTuple):
    place: Tensor  # This is the item's place in the given batch.
    share: Tensor  # This is the part of K that has been brought in.
    barrier: Tensor
    slack: Tensor  # This is the primal-dual estimate of μ/u.
    record: Tensor
    idle: Tensor


class Solution(NamedTuple):
    dual: Tensor
    errors: list[float]
    statuses: list[Status]


def evaluate(A: Tensor, items: Items, dual: Tensor, share: Tensor | float = 1.0) -> Point:
    flat = A.flatten(1)
    exponents, basis = eigh(-(share * items.costs.flatten(1) + dual @ flat).view_as(items.costs))
    log_partition = exponents.logsumexp(1)
    log_partition = log_partition.where(~items.has_slack, log_partition.logaddexp(torch.zeros_like(log_partition)))
    exponents = exponents - log_partition[:, None]
    state = dense.from_spectrum(basis, dense.weights(exponents))
    return Point(dual, exponents, basis, log_partition, items.targets - state.flatten(1) @ flat.T)


def hessians(A: Tensor, items: Items, point: Point) -> Tensor:
    """The Kubo–Mori covariances of the A_i. They come from one triangle of each Qᵀ A_i Q."""
    count, size, _ = A.shape
    rows, columns = torch.triu_indices(size, size, device=A.device)
    places = rows * size + columns
    roots = (dense.divided_differences(point.exponents).flatten(1)[:, places] * (2 - (rows == columns).int())).sqrt_()
    means = items.targets - point.gradient
    parts = []
    group = max(1, SETTINGS.entries_at_once // max(A.numel(), 1))
    for basis, own_roots in zip(point.basis.split(group), roots.split(group), strict=True):
        half = (A.flatten(0, 1) @ basis).view(len(basis), count, size, size)
        turned = (half.mT.flatten(1, 2) @ basis).view(len(basis), count, size * size)
        features = turned.gather(2, places.expand(len(basis), count, -1)).mul_(own_roots[:, None])
        parts.append(features @ features.mT)
    return torch.cat(parts) - means[:, :, None] * means[:, None]


def solve(A: Tensor, is_inequality: Tensor, items: Items, start: Tensor | None, tol: float, max_steps: int) -> Solution:
    """The A_i have a norm of 1, and the error is their residuals' norm. Idle multipliers come back as 0."""
    count = len(items.costs)
    duals = torch.zeros_like(items.targets)
    errors = [math.inf] * count
    reasons = [Status.MAX_STEPS] * count
    point, pace = _start(A, is_inequality, items, start)
    for step in range(max_steps + 1):
        error = torch.where(is_inequality, torch.minimum(point.dual, point.gradient), point.gradient).norm(dim=1)
        is_solved = (error <= tol) & (pace.share == 1)
        # For a feasible item, φ is at least minus the largest cost of any state.
        is_infeasible = _value(items, point) < -1 - pace.share * torch.linalg.matrix_norm(items.costs)
        is_stalled = pace.idle > SETTINGS.patience
        is_done = is_solved | is_infeasible | is_stalled | (step == max_steps)
        # At the limit of precision, steps can make the error worse, so the best point is what counts.
        is_idle = is_inequality & (point.dual < point.gradient)
        unscaled = point.dual.masked_fill(is_idle, 0) / pace.share[:, None]
        duals[pace.place] = unscaled.where((error <= pace.record)[:, None], duals[pace.place])
        if is_done.any():
            # Before the last stage, an item lacks the part of K that has not been brought in.
            least = torch.minimum(error.where(pace.share == 1, torch.maximum(error, 1 - pace.share)), pace.record)
            flags = torch.stack([pace.place, least, is_infeasible, is_stalled], dim=1)[is_done].tolist()
            for place, own_error, has_no_point, has_stalled in flags:
                errors[int(place)] = own_error
                if has_no_point or has_stalled:
                    reasons[int(place)] = Status.INFEASIBLE if has_no_point else Status.STALLED
            if len(flags) == len(is_done):
                break
            items, point, pace = _selected(items, ~is_done), _selected(point, ~is_done), _selected(pace, ~is_done)
            error = error[~is_done]
        point, pace = _step(A, is_inequality, items, point, pace, error)
    return Solution(duals, errors, conclude_items(errors, tol, reasons))


def _selected(parts: _Parts, kept: Tensor) -> _Parts:
    return type(parts)(*(each[kept] for each in parts))


def _value(items: Items, point: Point) -> Tensor:
    return point.log_partition + (point.dual * items.targets).sum(1)


def _start(A: Tensor, is_inequality: Tensor, items: Items, start: Tensor | None) -> tuple[Point, _Pace]:
    norms = torch.linalg.matrix_norm(items.costs) / A.shape[-1] ** 0.5
    share = (SETTINGS.first_norm / norms).clamp(max=1)
    barrier = torch.full_like(share, SETTINGS.first_barrier / max(int(is_inequality.sum()), 1))
    point = evaluate(A, items, is_inequality.to(A.dtype).expand_as(items.targets), share[:, None])
    if start is not None:
        warm = evaluate(A, items, start.where(~is_inequality, start.clamp(min=1e-3)))
        # A start is kept where it does better than the first stage's, scaled up, would.
        is_warm = _value(items, warm) < _value(items, point) / share
        share = share.masked_fill(is_warm, 1)
        barrier = barrier.where(~is_warm, 1e-3 * barrier)
        point = evaluate(A, items, warm.dual.where(is_warm[:, None], point.dual), share[:, None])
    slack = torch.where(is_inequality, barrier[:, None] / point.dual, 0)
    places = torch.arange(len(share), device=A.device)
    return point, _Pace(places, share, barrier, slack, torch.full_like(share, math.inf), torch.zeros_like(places))


def _step(
    A: Tensor, is_inequality: Tensor, items: Items, point: Point, pace: _Pace, error: Tensor
) -> tuple[Point, _Pace]:
    inverse = torch.where(is_inequality, 1 / point.dual, 0)
    system = hessians(A, items, point)
    ridge = SETTINGS.ridge + SETTINGS.damping * error.clamp(max=1) / A.shape[-1] ** 2
    system.diagonal(dim1=1, dim2=2).add_(pace.slack * inverse + ridge[:, None])
    factors = _factors(system)

    def direction_for(barrier: Tensor) -> tuple[Tensor, Tensor]:
        gradient = point.gradient - barrier[:, None] * inverse
        direction = -torch.cholesky_solve(gradient[..., None], factors)[..., 0].nan_to_num_(0, 0, 0)
        return direction, -(gradient * direction).sum(1)

    direction, decrement = direction_for(pace.barrier)
    barrier = pace.barrier
    if inverse.any():
        fall = barrier.sqrt().clamp(max=SETTINGS.barrier_fall)
        barrier = barrier.where((decrement > barrier) | (pace.share < 1), (fall * barrier).clamp(min=1e-40))
        direction, decrement = direction_for(barrier)

    slack_change = barrier[:, None] * inverse - pace.slack * (1 + inverse * direction)
    slack = pace.slack + _to_boundary(slack_change / pace.slack.clamp(min=1e-300))[:, None] * slack_change
    noise = SETTINGS.noise * (1 + point.exponents.abs().amax(1) + point.log_partition.abs())
    length = _to_boundary(direction * inverse)

    def merit(trial: Point) -> Tensor:
        return _value(items, trial) - barrier * trial.dual.where(is_inequality, 1).log().sum(1)

    before = merit(point)
    for _ in range(SETTINGS.most_trials):
        trial = evaluate(A, items, point.dual + length[:, None] * direction, pace.share[:, None])
        is_good = merit(trial) <= before - SETTINGS.sufficient_decrease * length * decrement + noise
        if is_good.all():
            break
        length = length.where(is_good, SETTINGS.shortening * length)

    is_idle = (before - merit(trial) <= noise) & (error > pace.record / 2)
    share = pace.share
    if (is_ready := (decrement < SETTINGS.stage_decrement) & (share < 1)).any():
        share = share.where(~is_ready, (SETTINGS.growth * share).clamp(max=1))
        growth = (share / pace.share)[:, None]
        trial = evaluate(A, items, growth * trial.dual, share[:, None])
        slack = slack / growth
    record = torch.minimum(pace.record, error).where(pace.share == 1, math.inf)
    return trial, _Pace(pace.place, share, barrier, slack, record, (pace.idle + 1) * is_idle)


def _factors(systems: Tensor) -> Tensor:
    """Where the state has a low rank, rounding can leave a Hessian indefinite. Its ridge grows until it factors."""
    for ridge in SETTINGS.further_ridges:
        factors, info = torch.linalg.cholesky_ex(systems)
        has_failed = (info != 0) | ~factors.diagonal(dim1=1, dim2=2).isfinite().all(1)
        if not has_failed.any():
            break
        systems.diagonal(dim1=1, dim2=2).add_(ridge * has_failed[:, None])
    return factors


def _to_boundary(relative_change: Tensor) -> Tensor:
    """The longest step, up to 1, that keeps positive numbers positive."""
    worst = torch.nn.functional.pad(-relative_change, (0, 1), value=SETTINGS.boundary_share).amax(1)
    return SETTINGS.boundary_share / worst
