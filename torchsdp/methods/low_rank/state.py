"""A run of the low-rank method: its rounds, and what adapts between them.

The cost is lowered by a small multiple of the rows' sizes. At the lowered problem's optimum the true slack is then
definite by that margin, so the bound needs no trace, and its proof has room.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...kernels.factor import padded_width
from ...runtime.budget import Budget
from . import precondition, rank
from .descent import Descent, Position, Stop, dot
from .form import Form
from .gauge import Gauge, Reading
from .mend import Mender, Mending
from .metric import Metric, measure
from .precondition import Factoring

# A round ends once the gradient is below `balance` times the residual. The penalty then moves so that this takes
# about _USUAL_STEPS: a higher one makes rounds harder, and a lower one makes more of them necessary.
_LEAST_STEPS, _USUAL_STEPS, _MOST_STEPS, _FREE_STEPS = 2, 8, 40, 8  # the last is for rounds with no penalty
_PENALTY_RATE, _FASTEST_CHANGE, _PENALTIES = 0.15, 4.0, (0.01, 1e10)
_BALANCE_RATE, _BALANCES = 0.1, (0.05, 1.5)
_RUNAWAY = 1e4  # growth of the value's terms within a round, at which it ends before float32 overflows
_EARLY_ROUNDS, _MEASURE_EVERY = 4, 4
_LAGGING = 2.0  # from here on the shifts no longer follow the sizes, which would unsettle the point
_MARGIN_BAND = 0.8, 1.15  # of the wanted margin, within which the shifts stay as they are
_LOOK_STEPS, _DEGREES_PER_STEP = 50, 2.0  # at one cache line a row: the descent that comes between two looks
_PROBES, _GROWTH, _SPARE_COLUMNS, _WASTED_COLUMNS = 16, 0.25, 4, 24
_HARMLESS, _WORTH_ESCAPING = 0.7, 0.3  # negative eigenvalues, as shares of the margin and of a look's level
_STEPS_BEFORE_FACTORING, _SHIFT_FALL = 40, 64.0


@dataclass(eq=False)
class LowRankState:
    exact: Form  # in float64
    descent: Descent
    here: Position
    metric: Metric
    gauge: Gauge
    generator: torch.Generator
    most_columns: int
    lowers_cost: bool
    penalty: float = 1.0
    balance: float = 0.5
    steps: int = 0
    rounds: int = 0
    last_steps: int = 0  # of the last round
    looked_at: int = 0  # these two count steps
    factored_at: int = 0
    lowest: float = 0.0  # the Ritz value of the last look
    factoring: Factoring | None = None
    mender: Mender | None = None

    @property
    def form(self) -> Form:
        return self.descent.form

    @property
    def slack(self) -> Tensor:
        """With the kept constraints' part."""
        form, here = self.form, self.here
        return (
            here.slack
            if form.kept is None
            else here.slack.index_add(0, form.kept_slots, form.kept.values(here.kept_dual))
        )

    @property
    def trace(self) -> float:
        return dot(self.here.block, self.here.block) * self.form.unit

    def descend(self, budget: Budget, time_share: float) -> Reading:
        """One round at fixed multipliers."""
        descent, most = self.descent, _MOST_STEPS if len(self.form.b) else _FREE_STEPS
        limit = _RUNAWAY * (self.here.size + descent.weight)
        stop = Stop(_LEAST_STEPS, most, self.balance**2 / self.penalty, limit, self.metric.sizes)
        here, count = descent.run(self.here, stop, lambda: budget.expired(time_share))
        self.here, self.last_steps, self.steps, self.rounds = here, count, self.steps + count, self.rounds + 1
        return self.read()

    def read(self) -> Reading:
        return self.gauge.read(self.descent, self.here, self.metric.sizes)

    def update(self, reading: Reading, lag: float) -> None:
        """Before the next round. `lag` is how many times further from its goal the point is than the slack."""
        descent, form = self.descent, self.form
        if len(form.b):
            ease = min(max(_USUAL_STEPS / max(self.last_steps, 1), 1 / _FASTEST_CHANGE), _FASTEST_CHANGE)
            # Penalties are relative to X, so they would fall as an infeasible one grows, and let it grow further.
            growth = max(reading.weight / descent.weight, 1.0) if reading.feasibility > 1 and descent.weight else 1.0
            self.penalty = min(max(self.penalty * ease**_PENALTY_RATE * growth, _PENALTIES[0]), _PENALTIES[1])
            self.balance = min(max(self.balance * lag**_BALANCE_RATE, _BALANCES[0]), _BALANCES[1])
            descent.dual = self.here.dual
        block, held = self.here.block, reading.held_margin / reading.margin
        if is_due := self.rounds <= _EARLY_ROUNDS or not self.rounds % _MEASURE_EVERY:
            self.metric = measure(form, block, self.slack, self.metric.sizes)
        if self.lowers_cost and ((is_due and lag < _LAGGING) or not _MARGIN_BAND[0] < held < _MARGIN_BAND[1]):
            self._lower_cost(reading)
        descent.weight = reading.weight
        self._refactor(reading)
        # Entries that decay for ever would become subnormal numbers, which are a hundred times slower.
        self.move_to(torch.nn.functional.hardshrink(block, torch.finfo(form.dtype).eps ** 2))

    def _lower_cost(self, reading: Reading) -> None:
        sizes, lengths = self.metric.sizes, torch.linalg.vector_norm(self.here.block, dim=1).square_()
        loss, weight = reading.margin * reading.weight, max(dot(sizes, lengths), reading.weight / 4)
        self.descent.lower_cost(sizes * (loss / weight))

    def move_to(self, block: Tensor) -> None:
        descent = self.descent
        descent.penalties = self.metric.penalties * self.penalty
        if self.factoring is None or self.factoring.shift == math.inf:
            descent.precondition = precondition.diagonal(self.metric, self.penalty, block)
        self.here = descent.at(block)

    def _refactor(self, reading: Reading) -> None:
        """Factoring is tried once the steps have cost about as much. A penalty's stiffness would undo its gain."""
        if len(self.form.b) or self.steps < _STEPS_BEFORE_FACTORING:
            return
        factoring = self.factoring = self.factoring or Factoring(self.form, self.here.block.shape[1])
        if factoring.is_worthwhile and self.steps - self.factored_at >= min(2 * factoring.steps, self.steps):
            shift = max(min(factoring.shift / _SHIFT_FALL, reading.stationarity), reading.margin)
            if found := factoring.preconditioner(self.form, self.slack, self.metric.sizes, shift):
                self.descent.precondition = found
            self.descent.forget()
            self.factored_at = self.steps

    def in_float64(self) -> None:
        old, form = self.descent, self.exact
        self.metric = Metric(*(each.double() for each in self.metric))
        self.descent = Descent.of(form, old.dual.double(), old.weight)
        if old.shifts is not None:
            self.descent.lower_cost(old.shifts.double())
        if self.factoring is not None:
            self.descent.precondition = old.precondition
        self.move_to(form.retract(self.here.block.double()))

    def mend(self, margin: float, spare: float) -> Mending | None:
        """None unless the constraints fix the diagonal, and the bound loses at most `spare`, in the program's units."""
        form, shifts = self.form, self.descent.shifts
        if form.levers is None or shifts is None:
            return None
        self.mender, spare = self.mender or Mender(self.generator), spare / (form.unit * form.cost_unit)
        return self.mender.mend(form, self.slack, self.metric.sizes, shifts, self.here.block, margin, spare)

    def is_time_to_look(self, reading: Reading) -> bool:
        lines = self.here.block.shape[1] / _PROBES
        return (self.steps - self.looked_at) * lines >= _LOOK_STEPS + rank.degree_for(
            max(reading.margin, reading.stationarity)
        ) / _DEGREES_PER_STEP

    def look(self, reading: Reading, level: float, is_last: bool = False) -> bool:
        """Escape along eigenvectors of the slack that are negative by about `level`, in spare columns or new ones.

        Returns False, with the position as it was, if `is_last` and nothing there would stop a proof.
        """
        form, descent, sizes, width = self.form, self.descent, self.metric.sizes, self.here.block.shape[1]
        probes = padded_width(max(_PROBES, int(_GROWTH * width)), form.dtype)
        start = sizes.new_empty(form.size, probes).normal_(generator=self.generator)
        found = rank.lowest(form, self.slack, sizes, start, level)
        self.lowest = float(found.values[0]) if len(found.values) else 0.0
        if is_last and self.lowest > -_HARMLESS * reading.margin:
            return False
        count = int((found.values < -_WORTH_ESCAPING * level).sum())
        block, used = rank.principal(self.here.block, sizes, form.program.cones.blocks)
        if count and used + 1 >= width:
            block = rank.resized(block, max(width, min(used + max(count, _SPARE_COLUMNS), self.most_columns)))
        elif used + _WASTED_COLUMNS <= width:
            block = rank.resized(block, used + max(count, _SPARE_COLUMNS))
        descent.forget()
        self.looked_at = self.steps
        self.move_to(form.retract(block))
        if count := min(count, block.shape[1] - used):
            direction = torch.zeros_like(block)
            direction[:, used : used + count] = found.vectors[:, :count] * (-found.values[:count]).sqrt().to(block)
            direction *= torch.where((direction * self.here.gradient).sum(0) > 0, -1, 1)
            self.here = descent.move(self.here, direction, 1.0)[0] or self.here
        return True
