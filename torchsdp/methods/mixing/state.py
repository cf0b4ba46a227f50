"""What the Mixing method holds between rounds."""

import math
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from ...certify.cut_bound import CutBoundProver, CutProof
from ...certify.stall import StallDetector
from ...certify.verdict import Goal
from ...runtime import clock
from .problem import CutProblem
from .settings import SETTINGS
from .sweeps import Sweeper


@dataclass(eq=False, kw_only=True)
class MixingState:
    """Values are in the problem's `unit`, and work is in vector operations."""

    problem: CutProblem
    goal: Goal
    places: Tensor
    sweeper: Sweeper
    prover: CutBoundProver
    generator: torch.Generator
    seconds: clock.Stopwatch
    factor: Tensor
    proof: CutProof  # This is the best so far.
    beta: float  # The starting ascent reached this.
    dual: Tensor = field(init=False)
    value: float = -math.inf  # It has the factor's precision.
    gain: float = math.inf  # The last round gained this, as a gap.
    expected_gain: float = math.inf  # All further rounds should gain this.
    age: int = 0  # Momentum has built up over this many sweeps.
    work: float = 0.0
    seconds_per_work: float = 0.0
    next_proof_work: float = 0.0  # At this work the last failed proof is paid for. It is 0 before any has failed.
    repair_directions: Tensor | None = None  # The last repair found negative curvature along these.
    repair_gap: float = math.inf  # The last repair would have left this gap.
    stall: StallDetector = field(default_factory=lambda: StallDetector(SETTINGS.progress))
    has_tried_interior: bool = False
    has_given_up: bool = False

    def gap(self, value: float, bound: float) -> float:
        problem = self.problem
        objective = problem.offset - problem.unit * value
        return self.goal.gap_between(objective, problem.offset - problem.unit * max(bound, value))

    @property
    def allowed_excess(self) -> float:
        """How far above the value a bound may lie."""
        problem = self.problem
        return self.goal.gap * self.goal.scale(problem.offset - problem.unit * self.value) / problem.unit

    @property
    def allowed_shift(self) -> float:
        """The most that λ may be shifted along the degrees. It is never zero, since steps grow as its inverse root."""
        return max(SETTINGS.usable_gap * self.allowed_excess * 4 / max(self.prover.total_degree, 1e-300), 1e-18)

    @property
    def is_proved(self) -> bool:
        return self.gap(self.value, self.proof.bound.value) <= self.goal.gap

    @property
    def is_stuck(self) -> bool:
        return self.stall.idle >= SETTINGS.stuck_after

    @property
    def next_round_sweeps(self) -> int:
        least = SETTINGS.rough_round_sweeps if self.goal.gap >= SETTINGS.rough_gap else SETTINGS.round_sweeps
        return max(least, self.age // 2)

    @property
    def sweep_work(self) -> int:
        return self.sweeper.work(self.factor)

    def sweep(self, omegas: np.ndarray) -> None:
        """If the last ω is 0, λ and the value are measured too."""
        work = len(omegas) * self.sweep_work
        began = clock.now()
        dual = self.sweeper.sweep(self.factor, omegas)
        self.seconds_per_work = max(clock.now() - began, 1e-6) / work
        self.work += work
        if not omegas[-1]:
            self.dual = dual
            self.value = float(self.problem.values.sum() - dual.sum()) / 4

    def measure(self) -> None:
        """Find λ and the value, and leave the factor as it is."""
        self.sweep(np.zeros(1))

    def note_repair(self, gap: float) -> None:
        """Count a round as idle unless the repair's cost or the value has moved."""
        self.repair_gap = gap
        self.stall.count()
        if gap > 0:
            self.stall.note("repair", gap)
        if self.gain > SETTINGS.moving_gain * max(gap, self.goal.gap):
            self.stall.note_progress()

    def keep_if_better(self, proof: CutProof | None) -> None:
        if proof is not None and proof.bound < self.proof.bound:
            self.proof = proof
