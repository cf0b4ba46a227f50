"""When a point is worth a proof, what a refusal teaches, and when to give up."""

import math
from dataclasses import dataclass

from ...certify.verdict import Goal, Verdict
from ...runtime.status import Status
from .gauge import Reading
from .mend import Mending
from .state import LowRankState

# The slack is likely to be definite once the gradient is below a few margins. With no penalty, its eigenvalues err
# only by the gradient's square.
_MARGINS, _ROOT_MARGINS = 2.0, 0.3
_STRICTER, _UNSEEN, _STRICTEST = 0.75, 0.7, 1e-5  # after a fault, after a refusal that no look explains, and in all
_WHOLE_GAP, _USUAL_GAP = 0.97, 0.8  # of the tolerance
_NEARLY = 3.0  # times too long a gradient, below which mending is tried before an escape unsettles the point
_FINEST_IN_FLOAT32, _SETTLED = 1e-6, 1e-5  # margins, and the gradient from which they matter
_LARGEST_IN_FLOAT32 = 1e6  # of the value's terms, for each row
# An error must fall to this share within so many steps, or within twice those before. Float32 gets a part of them.
_PROGRESS, _PATIENCE, _LEAST_ROUND = 0.7, 1000, 8
_SETTLED_SHARE, _UNSETTLED_SHARE = 0.2, 0.8
_FIRST_RAY, _RAY_GROWTH, _LAST_RAY = 10.0, 30.0, 1e13  # prices of the residual, in objectives
_RUNAWAY = 1e12  # times the typical trace
_FREE_GROWTH, _FREE_WEIGHT = 1e3, 1e-5  # times the typical trace, and the objective's share of the rows' weight
_STRICTEST_UNLOWERED = 0.02
_SMALLEST_ERROR = 1e-3


@dataclass(eq=False)
class Run:
    state: LowRankState
    reading: Reading
    strictness: float = 1.0
    least_errors: tuple[float, float] = (math.inf, math.inf)
    idle: int = 0  # steps since one of them fell
    ray_price: float = _FIRST_RAY
    is_ready: bool = False  # whether the point is expected to pass
    mending: Mending | None = None
    refusals: int = 0
    end: Status | None = None

    @property
    def _goal(self) -> Goal:
        return self.state.gauge.goal

    @property
    def _is_doubtful(self) -> bool:
        return self.refusals > 0 or self.state.lowest < -self.reading.margin

    @property
    def _errors(self) -> tuple[float, float]:
        """How many times too far from their goals the point and the slack are."""
        reading, margin, of_point = self.reading, self.reading.margin, self.state.gauge.shortfall(self.reading)
        if self._goal.floor == math.inf:  # any feasible point is optimal
            return of_point, 0.0
        allowed = self.strictness * (_MARGINS * margin if self.state.form.count else _ROOT_MARGINS * math.sqrt(margin))
        return of_point, max(
            reading.stationarity / allowed, 2.0 * (self.state.lowers_cost and reading.held_margin < margin / 2)
        )

    def prepare(self) -> None:
        """Before a round."""
        state, reading, (of_point, of_slack) = self.state, self.reading, self._errors
        if state.is_time_to_look(reading) and self._goal.floor < math.inf:
            if (
                of_slack <= _NEARLY
                and self._is_doubtful
                and self._mended(min(reading.gap, _USUAL_GAP * self._goal.gap))
            ):
                state.looked_at = state.steps
            else:
                state.look(reading, max(reading.margin, reading.stationarity))
        state.update(reading, min(max(of_point, _SMALLEST_ERROR) / max(of_slack, _SMALLEST_ERROR), 1 / _SMALLEST_ERROR))
        if state.form is not state.exact and self._needs_float64():
            state.in_float64()

    def _needs_float64(self) -> bool:
        state, is_settled = self.state, self.reading.stationarity < _SETTLED
        is_fine = is_settled and self.reading.margin * self.strictness < _FINEST_IN_FLOAT32
        is_stuck = not state.last_steps or self.idle > _PATIENCE * (_SETTLED_SHARE if is_settled else _UNSETTLED_SHARE)
        return (
            is_fine
            or is_stuck
            or self.ray_price > _FIRST_RAY
            or state.here.size > _LARGEST_IN_FLOAT32 * state.form.size
        )

    def review(self, reading: Reading, is_hurried: bool) -> None:
        """After a round."""
        self.reading, self.mending = reading, None
        self.is_ready = max(self._errors) <= 1
        if self.is_ready and self._is_doubtful and not is_hurried:
            self.mending = self._mended(reading.gap)
            self.is_ready = self.mending is not None or not self._finds_fault(is_last=True)
        self.end = None if self.is_ready else self._hopeless()

    def grows_for_free(self) -> bool:
        """Whether X runs off along a direction that pays only because the cost was lowered. No y is then definite."""
        state, program = self.state, self.state.form.program
        is_long = state.trace > _FREE_GROWTH * program.typical_trace and program.trace_range.high == math.inf
        return state.lowers_cost and is_long and self.reading.margin < _FREE_WEIGHT * self._goal.gap

    def start_again(self, state: LowRankState) -> None:
        """With the cost as it is."""
        state.lowers_cost, state.steps = False, self.state.steps
        vars(self).update(vars(Run(state, state.read())))

    def has_new_ray(self) -> bool:
        """Whether the multipliers have run so much further off that they may now prove infeasibility."""
        if has_run_off := abs(self.reading.price) > self.ray_price:
            self.ray_price = _RAY_GROWTH * abs(self.reading.price)
        return has_run_off

    def heed(self, refusal: Verdict[object]) -> None:
        state, reading = self.state, self.reading
        if refusal.feasibility > self._goal.feasibility and reading.feasibility > 0:
            state.gauge.understatement *= refusal.feasibility / reading.feasibility
            if refusal.gap <= self._goal.gap:
                return
        self.refusals += 1
        if state.form.levers is None or self.refusals > 1:  # otherwise mending has not been tried yet
            self._finds_fault(is_last=False)
            self.strictness *= _UNSEEN if state.lowest > -reading.margin else 1

    def _mended(self, gap: float) -> Mending | None:
        """Within what the point's own gap leaves."""
        goal, reading = self._goal, self.reading
        return self.state.mend(reading.margin, (_WHOLE_GAP * goal.gap - gap) * goal.scale(reading.objective))

    def _finds_fault(self, is_last: bool) -> bool:
        state, width = self.state, self.state.here.block.shape[1]
        if not state.look(self.reading, self.reading.margin, is_last):
            return False
        if state.here.block.shape[1] > width:
            self.least_errors, self.idle = (math.inf, math.inf), 0
        else:
            self.strictness *= _STRICTER
        return True

    def _hopeless(self) -> Status | None:
        state, form, (of_point, of_slack) = self.state, self.state.form, self._errors
        if not state.trace < _RUNAWAY * form.program.typical_trace:
            return Status.TRACE_BOUND
        least_of_point, least_of_slack = self.least_errors
        if of_point < _PROGRESS * least_of_point:
            least_of_point, self.idle = of_point if of_point > 1 else 0.0, 0
        if of_slack * self.strictness < _PROGRESS * least_of_slack:
            least_of_slack, self.idle = of_slack * self.strictness, 0
        self.least_errors, self.idle = (least_of_point, least_of_slack), self.idle + max(state.last_steps, _LEAST_ROUND)
        is_idle = self.idle > max(_PATIENCE, 2 * (state.steps - self.idle))
        return (
            Status.STALLED
            if is_idle
            or self.strictness < (_STRICTEST if state.lowers_cost else _STRICTEST_UNLOWERED)
            or abs(self.reading.price) > _LAST_RAY
            else None
        )
