"""The factor and the multipliers, and what adapts between rounds: the penalty, the scales, the rank, the precision.

The cost is lowered by a small multiple of the rows' sizes. At the lowered problem's optimum the true slack is then
definite by that margin, so the bound needs no trace, and its proof has room.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...certify.residuals import Residuals
from ...certify.verdict import Goal
from ...runtime.budget import Budget
from . import columns, spectrum
from .descent import Descent
from .estimates import Estimates, estimate
from .form import ScaledProgram
from .lagrangian import AugmentedLagrangian, Position, RoundLimits, dot, squared_row_lengths
from .precondition import SlackFactoring, diagonal_preconditioner
from .repair import DualRepairer, RepairedDual
from .scales import Scales, measure_scales
from .settings import SETTINGS
from .spectrum import Eigenpairs


def _clamped(value: float, limits: tuple[float, float]) -> float:
    return min(max(value, limits[0]), limits[1])


@dataclass(eq=False)
class LowRankState:
    float64_form: ScaledProgram
    goal: Goal
    residuals: Residuals
    descent: Descent
    here: Position
    scales: Scales
    generator: torch.Generator
    max_columns: int
    lowers_cost: bool
    penalty: float = 1.0  # It multiplies the scales' penalties.
    balance: float = SETTINGS.first_balance
    rounds: int = 0
    steps: int = 0
    last_steps: int = 0  # The last round took this many.
    steps_at_search: int = 0
    steps_at_factoring: int = 0
    factoring: SlackFactoring | None = None
    repairer: DualRepairer | None = None

    @property
    def lagrangian(self) -> AugmentedLagrangian:
        return self.descent.lagrangian

    @property
    def form(self) -> ScaledProgram:
        """In the precision that the steps now use."""
        return self.lagrangian.form

    @property
    def width(self) -> int:
        return self.here.block.shape[1]

    @property
    def slack(self) -> Tensor:
        """Its values, with the kept constraints' part."""
        kept = self.form.kept
        if kept is None:
            return self.here.slack
        return self.here.slack.index_add(0, self.form.kept_slots, kept.values(self.here.kept_dual))

    @property
    def trace(self) -> float:
        """In the program's units."""
        return dot(self.here.block, self.here.block) * self.form.unit

    def estimate(self) -> Estimates:
        return estimate(self.lagrangian, self.here, self.scales.sizes, self.goal, self.residuals)

    def descend(self, budget: Budget, time_share: float) -> Estimates:
        """One round at fixed multipliers."""
        limits = RoundLimits(
            min_steps=SETTINGS.min_round_steps,
            max_steps=SETTINGS.max_round_steps if self.form.count else SETTINGS.usual_round_steps,
            squared_balance=self.balance**2 / self.penalty,
            max_magnitude=SETTINGS.max_round_growth * (self.here.magnitude + self.lagrangian.weight),
        )
        self.here, self.last_steps = self.descent.run(
            self.here, limits, self.scales.sizes, lambda: budget.expired(time_share)
        )
        self.steps += self.last_steps
        self.rounds += 1
        return self.estimate()

    def update(self, estimates: Estimates, error_ratio: float) -> None:
        """Before the next round. The point is `error_ratio` times as far from its goal as the slack."""
        if self.form.count:
            self.lagrangian.dual = self.here.dual
            step_ratio = SETTINGS.usual_round_steps / max(self.last_steps, 1)
            step_ratio = _clamped(step_ratio, (1 / SETTINGS.max_step_ratio, SETTINGS.max_step_ratio))
            self.penalty = _clamped(self.penalty * step_ratio**SETTINGS.penalty_rate, SETTINGS.penalty_range)
            self.balance = _clamped(self.balance * error_ratio**SETTINGS.balance_rate, SETTINGS.balance_range)
        block = self.here.block
        self.scales = measure_scales(self.form, block, self.slack, self.scales.sizes)
        if self.lowers_cost:
            self._lower_cost(estimates)
        self.lagrangian.weight = estimates.weight
        self._refactor(estimates)
        # Entries that decay for ever would become subnormal numbers, which are a hundred times slower.
        self.move_to(torch.nn.functional.hardshrink(block, torch.finfo(block.dtype).eps ** 2))

    def move_to(self, block: Tensor) -> None:
        """With the present penalty and scales."""
        self.lagrangian.penalties = self.scales.penalties * self.penalty
        if self.factoring is None or self.factoring.shift == math.inf:
            self.descent.precondition = diagonal_preconditioner(self.scales, self.penalty, block)
        self.here = self.lagrangian.at(block)

    def change_to_float64(self) -> None:
        old = self.lagrangian
        precondition = self.descent.precondition
        self.scales = Scales(*(each.double() for each in self.scales))
        self.descent = Descent(AugmentedLagrangian(self.float64_form, old.dual.double(), old.weight))
        if old.shifts is not None:
            self.lagrangian.lower_cost(old.shifts.double())
        if self.factoring is not None:
            self.descent.precondition = precondition
        self.move_to(self.form.retract(self.here.block.double()))

    def repair_dual(self, margin: float, allowed_loss: float) -> RepairedDual | None:
        """None unless the constraints fix the diagonal, and the bound loses at most that, in the program's units."""
        form = self.form
        shifts = self.lagrangian.shifts
        if form.row_spheres is None or shifts is None:
            return None
        self.repairer = self.repairer or DualRepairer(self.generator)
        allowed_loss /= form.unit * form.cost_unit
        return self.repairer.repair(form, self.slack, self.scales.sizes, shifts, self.here.block, margin, allowed_loss)

    def is_search_due(self, accuracy: float) -> bool:
        """Whether the steps since the last search for eigenvalues have cost more than another would."""
        steps = (self.steps - self.steps_at_search) * (self.width / SETTINGS.probes)
        return steps >= SETTINGS.steps_between_searches + spectrum.filter_degree(accuracy) / SETTINGS.degrees_per_step

    def negative_eigenpairs(self, accuracy: float) -> Eigenpairs:
        sizes = self.scales.sizes
        probes = sizes.new_empty(self.form.size, SETTINGS.probes).normal_(generator=self.generator)
        return spectrum.lowest_eigenpairs(self.form, self.slack, sizes, probes, accuracy)

    def escape(self, pairs: Eigenpairs, accuracy: float) -> None:
        """Step along the clearly negative eigenvectors, in spare columns or new ones."""
        form = self.form
        count = int((pairs.values < -SETTINGS.useful_eigenvalue * accuracy).sum())
        block, used = columns.principal(self.here.block, self.scales.sizes, form.program.cones.blocks)
        wanted = used + max(count, SETTINGS.spare_columns)
        if count and used + 1 >= self.width:
            block = columns.resized(block, max(self.width, min(wanted, self.max_columns)))
        elif used + SETTINGS.wasted_columns <= self.width:
            block = columns.resized(block, wanted)
        self.descent.forget()
        self.steps_at_search = self.steps
        self.move_to(form.retract(block))

        count = min(count, self.width - used)
        if count:
            direction = torch.zeros_like(block)
            direction[:, used : used + count] = pairs.vectors[:, :count] * (-pairs.values[:count]).sqrt().to(block)
            # An eigenvector has no sign of its own, so each gets the one that descends.
            direction *= torch.where((direction * self.here.gradient).sum(0) > 0, -1, 1)
            there, _ = self.lagrangian.line_search(self.here, direction, 1.0)
            self.here = there or self.here

    def _lower_cost(self, estimates: Estimates) -> None:
        """So that the bound loses what the margin was meant to cost, although the sizes have changed."""
        sizes = self.scales.sizes
        loss = estimates.margin * estimates.weight
        # If the sizes have collapsed, the margin grows at most fourfold.
        weight = max(dot(sizes, squared_row_lengths(self.here.block)), estimates.weight / 4)
        self.lagrangian.lower_cost(sizes * (loss / weight))

    def _refactor(self, estimates: Estimates) -> None:
        """The slack is factored once the steps have cost twice as much. A penalty's stiffness would undo its gain."""
        if self.form.count or self.steps < SETTINGS.steps_before_factoring:
            return
        self.factoring = factoring = self.factoring or SlackFactoring(self.form, self.width)
        is_due = self.steps - self.steps_at_factoring >= min(2 * factoring.cost_in_steps, self.steps)
        if not (factoring.is_worthwhile and is_due):
            return
        shift = max(min(factoring.shift / SETTINGS.shift_fall, estimates.stationarity), estimates.margin)
        precondition = factoring.preconditioner(self.form, self.slack, self.scales.sizes, shift)
        if precondition is not None:
            self.descent.precondition = precondition
        self.descent.forget()
        self.steps_at_factoring = self.steps
