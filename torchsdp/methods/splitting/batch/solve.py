"""Steps a batch until each of its items has converged, shown a ray, stalled or run out of steps."""

from typing import NamedTuple

import torch
from torch import Tensor

from ....certify.loop import conclude_items
from ....runtime.status import Status
from ..settings import SETTINGS as SPLITTING
from .acceleration import Accelerator
from .judge import Judge, Points
from .penalties import Penalties
from .problem import Batch
from .settings import SETTINGS
from .system import factored

# An item's outcome is its place in this list of reasons to stop short. Earlier ones take precedence.
_OUTCOMES = Status.INFEASIBLE, Status.UNBOUNDED, Status.DIVERGED, Status.STALLED, Status.MAX_STEPS


class Solution(NamedTuple):
    """An item that has not converged has its best point. `levels` and `activities` are its `Penalties`' there."""

    points: Points
    levels: Tensor
    activities: Tensor
    errors: Tensor
    statuses: list[Status]
    steps: int


def solve(batch: Batch, start: Solution | None, tol: float, max_steps: int) -> Solution:
    """`start` is the solution of a batch of the same shape."""
    run = _Run(batch, start)
    best = Points(*map(torch.zeros_like, run.points()))
    levels = run.penalties.levels.clone()
    activities = run.penalties.activities.clone()
    errors = batch.c.new_full((len(batch),), torch.inf)
    outcomes = torch.full_like(errors, -1, dtype=torch.long)
    # These are the error and the step at which an item last halved its error.
    records = errors.clone()
    record_steps = torch.zeros_like(outcomes)
    places = torch.arange(len(batch), device=errors.device)
    while len(places):
        run.advance(min(SETTINGS.steps_between_tests, max_steps - run.steps))
        points, error = run.judge.assess(run.points())
        is_open = outcomes[places] < 0
        is_better = is_open & (error < errors[places])
        found = *points, run.penalties.levels, run.penalties.activities, error
        for kept, new in zip((*best, levels, activities, errors), found, strict=True):
            kept[places[is_better]] = new[is_better]
        has_halved = error < records[places] / 2
        records[places[has_halved]] = error[has_halved]
        record_steps[places[has_halved]] = run.steps

        is_stalled = run.steps - record_steps[places] > record_steps[places].clamp(min=SETTINGS.patience)
        is_last = torch.full_like(is_open, run.steps >= max_steps)
        reasons = torch.stack([*run.rays(), error.isnan(), is_stalled, is_last])
        is_ending = is_open & (reasons.any(0) | (error <= tol))
        outcomes[places[is_ending]] = reasons.int().argmax(0)[is_ending]
        is_open &= ~is_ending
        # An item that has a ray or has overflowed goes at once, since an eigensolver would refuse the whole batch.
        has_run_off = reasons[: _OUTCOMES.index(Status.STALLED)].any()
        if has_run_off or int(is_open.sum()) <= (1 - SETTINGS.dropped_share) * len(places):
            places = places[is_open]
            if len(places):
                run.keep(is_open)
    statuses = conclude_items(errors.tolist(), tol, [_OUTCOMES[each] for each in outcomes.tolist()])
    return Solution(best, levels, activities, errors, statuses, run.steps)


class _Run:
    """The steps on the items that are still open. The iterate is v = s − y/R."""

    def __init__(self, batch: Batch, start: Solution | None) -> None:
        self.steps = 0
        self.penalties = Penalties.of(batch)
        points = Points(torch.zeros_like(batch.c), batch.nearest_slack(batch.sides), torch.zeros_like(batch.b))
        if start is not None:
            has_converged = [status is Status.CONVERGED for status in start.statuses]
            is_warm = torch.tensor(has_converged, device=batch.c.device)[:, None]
            points = Points(*(warm.where(is_warm, cold) for warm, cold in zip(start.points, points, strict=True)))
            levels = start.levels.where(is_warm, self.penalties.levels)
            self.penalties = self.penalties._replace(levels=levels, activities=start.activities.where(is_warm, 1))
        self._set_up(batch)
        self._x, self._s, _ = self._revised_at = points
        self._v = self._projected = points.s - points.y / self._R
        self._row_values = batch.sides - batch.A(points.x)
        self._accelerator = Accelerator(self._v)
        self._allowed_errors: list[float] | None = None
        self._next_revision = SPLITTING.min_revision_steps

    def points(self) -> Points:
        """Those of the last step."""
        return Points(self._x, self._s, (self._s - self._projected) * self._R)

    def keep(self, items: Tensor) -> None:
        self.penalties = Penalties(*(each[items] for each in self.penalties))
        self._revised_at = Points(*(each[items] for each in self._revised_at))
        for name in ("_x", "_s", "_v", "_projected", "_row_values"):
            setattr(self, name, getattr(self, name)[items])
        self._accelerator.keep(items)
        self._set_up(self._batch.selected(items))

    def advance(self, steps: int) -> None:
        if self.steps >= self._next_revision:
            self._revise_penalties()
        for first in range(0, steps, SPLITTING.steps_per_acceleration):
            before = self._v
            for _ in range(min(SPLITTING.steps_per_acceleration, steps - first)):
                self._step()
            image = self._v * self._roots
            self._v = self._accelerator.accelerated(image, (self._v - before).mul_(self._roots)).div_(self._roots)

        # One error serves a whole group, so the item that is nearest to its goal sets it.
        residuals = torch.linalg.vector_norm((self._row_values - self._s) * self._roots, dim=1)
        share = SPLITTING.projection_error * len(residuals) ** 0.5
        errors = [(residuals / self._roots[:, group.rows].amax(1)).min() for group in self._batch.groups]
        self._allowed_errors = (share * torch.stack(errors)).nan_to_num(0, 0, 0).tolist() if errors else None

    def rays(self) -> tuple[Tensor, Tensor]:
        """Which items are shown to be infeasible, and which unbounded. The residuals give the changes of y and x."""
        points = self.points()
        if self.steps % SETTINGS.steps_between_rays:
            none = points.x.new_zeros(len(points.x), dtype=torch.bool)
            return none, none
        dual_change = (self._R * (self._s - self._row_values)).nan_to_num(0, 0, 0)
        dual_residual = self._batch.A.T(points.y) + self._batch.c + self._batch.quadratic(points.x)
        primal_change = -self._solve(dual_residual).nan_to_num(0, 0, 0)
        # Once the acceleration has gone far along a ray, the point itself shows it better.
        judge = self.judge
        is_infeasible = judge.is_infeasible(points, dual_change) | judge.is_infeasible(
            points, points.y.nan_to_num(0, 0, 0)
        )
        is_unbounded = judge.is_unbounded(points, primal_change) | judge.is_unbounded(
            points, points.x.nan_to_num(0, 0, 0)
        )
        return is_infeasible, is_unbounded

    def _set_up(self, batch: Batch) -> None:
        self._batch = batch
        self.judge = Judge(batch, self.penalties)
        self._factor()

    def _factor(self) -> None:
        self._R = self.penalties.values
        self._roots = self._R.sqrt()
        self._solve = factored(self._batch, self._R)

    def _step(self) -> None:
        batch = self._batch
        v = self._projected = self._v.nan_to_num(0, 0, 0)
        s = self._s = batch.nearest_slack(v, self._allowed_errors)
        # Only the change of x is solved for, so that the solve's own error shrinks with the steps.
        gradient = batch.A.T(torch.lerp(v, s, 2.0).sub_(self._row_values).mul_(self._R)).add_(batch.c)
        if batch.P is not None:
            gradient += batch.P(self._x)
        self._x = self._x - self._solve(gradient)
        self._row_values = batch.sides - batch.A(self._x)
        self._v = torch.add(v, self._row_values - s, alpha=SPLITTING.relaxation)
        self.steps += 1

    def _revise_penalties(self) -> None:
        self._next_revision = self.steps + max(SPLITTING.min_revision_steps, int(SPLITTING.revision_share * self.steps))
        earlier = self._revised_at
        _, s, y = self._revised_at = self.points()
        self.penalties, is_changed = self.penalties.revised(self._batch, s, y, s - earlier.s, y - earlier.y)
        if is_changed.any():
            self._factor()
            self._v = torch.where(is_changed, s - y / self._R, self._v)
            self._accelerator.forget(is_changed)
