"""Decides when the splitting method's point is worth judging, and when to give up."""

import math
from dataclasses import dataclass, field

from ...certify.stall import StallDetector
from ...certify.verdict import Goal, Verdict
from ...runtime.budget import Budget
from ...runtime.status import Status
from .iteration import Iteration
from .problem import SplitPoint, SplitProblem
from .rays import Rays, rays_between
from .settings import SETTINGS


@dataclass(eq=False)
class SplittingRun:
    """It gives up after `max_steps`, for a caller that has a surer method."""

    iteration: Iteration
    max_steps: float
    wanted_residual: float  # The next offer comes at this relative residual.
    rays: Rays = field(default_factory=Rays)  # These came with the last offer.
    offered_residual: float = math.inf
    is_near_goal: bool = False
    has_failed: bool = False
    stall: StallDetector = field(default_factory=lambda: StallDetector(SETTINGS.progress))

    @classmethod
    def of(
        cls, problem: SplitProblem, start: SplitPoint | None, tol: float, max_work: float, budget: Budget
    ) -> "SplittingRun":
        iteration = Iteration(problem, start)
        max_steps = max_work / iteration.step_work
        if max_work < math.inf:
            # The surer method needs steps too.
            max_steps = min(max_steps, budget.steps_left / (2 * SETTINGS.max_overtime))
        return cls(iteration, max_steps, tol)

    def note_verdict(self, verdict: Verdict[object], goal: Goal) -> Status | None:
        """On the last point. Returns any reason to give up."""
        shortfall = verdict.shortfall(goal)
        if math.isfinite(verdict.gap):
            self.iteration.lean_penalties(verdict.feasibility / goal.feasibility, verdict.gap / goal.gap)
        # The judge's errors fall about as the residual does.
        fall = 1 / shortfall if 1 < shortfall < math.inf else SETTINGS.blind_fall
        self.wanted_residual = self.offered_residual * fall
        stall = self.stall
        stall.note("shortfall", shortfall)
        stall.note("residual", self.offered_residual)
        steps = self.iteration.steps
        is_idle = stall.idle > max(SETTINGS.patience, steps - stall.idle)
        self.is_near_goal = self.is_near_goal or shortfall < SETTINGS.near_shortfall
        is_spent = steps >= self.max_steps * (SETTINGS.max_overtime if self.is_near_goal else 1)
        return Status.STALLED if self.has_failed or is_idle or is_spent else None

    def advance(self, budget: Budget, time_share: float) -> None:
        """Step until the point is worth judging, and look for rays."""
        iteration = self.iteration
        first = iteration.steps
        earliest = first + SETTINGS.min_offer_steps
        latest = first + max(SETTINGS.max_offer_steps, SETTINGS.offer_share * first)
        last_step = first + budget.steps_left
        # The residual's scale changes slowly, so it is found anew only when an offer seems due.
        wanted = math.inf
        try:
            while iteration.steps + SETTINGS.steps_per_acceleration + 1 < last_step and not budget.expired(time_share):
                iteration.advance()
                if iteration.steps >= latest:
                    break
                if iteration.steps >= earliest and iteration.residual <= wanted:
                    relative = iteration.relative_residual()
                    if relative <= self.wanted_residual:
                        break
                    wanted = iteration.residual * self.wanted_residual / relative
            steps_left = last_step - iteration.steps
            self._look_for_rays(min(steps_left, 1) if budget.expired(time_share) else steps_left)
        except ArithmeticError:
            self.has_failed = True
        self.offered_residual = iteration.relative_residual()
        self.stall.count(iteration.steps - first)
        budget.steps += iteration.steps - first

    def _look_for_rays(self, steps_left: int) -> None:
        """From the change between two plain steps, if the budget has them."""
        iteration = self.iteration
        self.rays = Rays()
        if steps_left:
            iteration.step()
        if steps_left > 1:
            before = iteration.point()
            iteration.step()
            self.rays = rays_between(iteration, before, iteration.point())
        iteration.is_exact = self.rays.has_any
