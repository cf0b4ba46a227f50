"""Decides when a point is worth a proof, what a failed proof changes, and when to give up."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from ...certify.stall import StallDetector
from ...runtime.status import Status
from .estimates import Estimates
from .repair import RepairedDual
from .settings import SETTINGS
from .spectrum import Eigenpairs
from .state import LowRankState


class Errors(NamedTuple):
    """How many times too far from its goal each part is."""

    point: float  # This is the worse of its gap and its residual.
    slack: float  # This is the gradient, which says how far the slack may be from definite.


@dataclass(eq=False)
class Run:
    """A state, with the `estimates` of its last round."""

    state: LowRankState
    estimates: Estimates
    strictness: float = 1.0  # The gradient's limit is multiplied by this. It falls with each failed proof.
    is_ready: bool = False  # The point is expected to pass.
    repaired: RepairedDual | None = None  # This change of the multipliers should help it to.
    end: Status | None = None  # This says why nothing better will come.
    _stall: StallDetector = field(default_factory=lambda: StallDetector(SETTINGS.progress))
    _failed_proofs: int = 0
    _has_run_off: bool = False  # Multipliers that run off and prove nothing may be held up by a saddle.
    _next_ray_price: float = SETTINGS.first_ray_price

    def before_round(self) -> None:
        state = self.state
        estimates = self.estimates
        errors = self._errors()
        accuracy = max(estimates.margin, estimates.stationarity)
        if state.goal.has_cost and (self._has_run_off or state.is_search_due(accuracy)):
            self._has_run_off = False
            state.escape(state.negative_eigenpairs(accuracy), accuracy)
        least = 1 / SETTINGS.max_error_ratio
        error_ratio = min(max(errors.point, least) / max(errors.slack, least), SETTINGS.max_error_ratio)
        state.update(estimates, error_ratio)
        if state.form is not state.float64_form and self._needs_float64():
            state.change_to_float64()

    def after_round(self, estimates: Estimates, is_hurried: bool) -> None:
        self.estimates = estimates
        self.repaired = None
        # A gradient that is exactly zero meets any limit, so its failed proofs would otherwise go on for ever.
        self.is_ready = max(self._errors()) <= 1 and not self._is_tightened_to_the_end()
        if self.is_ready and self._failed_proofs and not is_hurried:
            self.is_ready = self._passes_second_look()
        self.end = None if self.is_ready else self._reason_to_give_up()

    def tighten_after_failed_proof(self) -> None:
        self._failed_proofs += 1
        state = self.state
        if self._failed_proofs == 1 and state.form.row_spheres is not None:
            # A repair of the multipliers is tried first, since it leaves the point as it is.
            return
        margin = self.estimates.margin
        pairs = state.negative_eigenpairs(margin)
        self._escape_or_tighten(pairs)
        if pairs.lowest > -margin:
            self.strictness *= SETTINGS.unexplained_tightening

    def has_new_ray(self) -> bool:
        """Whether the multipliers have run so much further off that they may now prove infeasibility."""
        price = abs(self.estimates.price)
        has_run_off = price > self._next_ray_price
        if has_run_off:
            self._has_run_off = True
            self._next_ray_price = SETTINGS.ray_price_growth * price
        return has_run_off

    def grows_for_free(self) -> bool:
        """Whether X runs off along a direction that pays only because the cost was lowered. No y is then definite."""
        state = self.state
        program = state.form.program
        if not state.lowers_cost or program.trace_range.high < math.inf:
            return False
        is_large = state.trace > SETTINGS.free_growth_trace * program.typical_trace
        return is_large and self.estimates.margin < SETTINGS.free_growth_margin * state.goal.gap

    def restart_unlowered(self, state: LowRankState) -> None:
        """Go on from a fresh state, with the cost as it is."""
        state.lowers_cost = False
        state.steps = self.state.steps
        vars(self).update(vars(Run(state, state.estimate())))

    def _errors(self) -> Errors:
        state = self.state
        goal = state.goal
        estimates = self.estimates
        of_point = max(estimates.feasibility / goal.feasibility, estimates.gap / goal.gap)
        if not goal.has_cost:
            return Errors(of_point, 0.0)
        if state.form.count:
            limit = SETTINGS.gradient_in_margins * estimates.margin
        else:
            limit = SETTINGS.gradient_in_root_margins * math.sqrt(estimates.margin)
        of_slack = estimates.stationarity / (self.strictness * limit)
        if state.lowers_cost and estimates.held_margin < estimates.margin / 2:
            # The cost has not yet been lowered enough for any gradient to do.
            of_slack = max(of_slack, 2.0)
        return Errors(of_point, of_slack)

    def _needs_float64(self) -> bool:
        is_settled = self.estimates.stationarity < SETTINGS.settled_gradient
        if is_settled and self.estimates.margin * self.strictness < SETTINGS.min_float32_margin:
            return True
        share = SETTINGS.settled_patience if is_settled else SETTINGS.unsettled_patience
        return not self.state.last_steps or self._stall.idle > share * SETTINGS.patience

    def _passes_second_look(self) -> bool:
        """Once a proof has failed, the next waits for a repair, or for a search that finds nothing to stop it."""
        state = self.state
        estimates = self.estimates
        spare_gap = SETTINGS.usable_gap * state.goal.gap - estimates.gap
        self.repaired = state.repair_dual(estimates.margin, spare_gap * state.goal.scale(estimates.objective))
        if self.repaired is not None:
            return True
        pairs = state.negative_eigenpairs(estimates.margin)
        if pairs.lowest > -SETTINGS.harmless_eigenvalue * estimates.margin:
            return True
        self._escape_or_tighten(pairs)
        return False

    def _escape_or_tighten(self, pairs: Eigenpairs) -> None:
        """If the factor needs no more columns, the eigenvalues are negative because it has not converged."""
        state = self.state
        width = state.width
        state.escape(pairs, self.estimates.margin)
        if state.width > width:
            self._stall.restart()
        else:
            self.strictness *= SETTINGS.tightening

    def _reason_to_give_up(self) -> Status | None:
        state = self.state
        if not state.trace < SETTINGS.max_trace * state.form.program.typical_trace:
            return Status.TRACE_BOUND

        stall = self._stall
        errors = self._errors()
        stall.note("point", errors.point, goal=1.0)
        stall.note("slack", errors.slack * self.strictness)
        # A round of few steps costs about as much as a usual one.
        stall.count(max(state.last_steps, SETTINGS.usual_round_steps))
        is_idle = stall.idle > max(SETTINGS.patience, 2 * (state.steps - stall.idle))
        has_overflowed = abs(self.estimates.price) > SETTINGS.max_ray_price
        return Status.STALLED if is_idle or self._is_tightened_to_the_end() or has_overflowed else None

    def _is_tightened_to_the_end(self) -> bool:
        least = SETTINGS.min_strictness if self.state.lowers_cost else SETTINGS.min_strictness_unlowered
        return self.strictness < least
