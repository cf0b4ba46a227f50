"""What the Max-Cut method is given, what it holds, and what it proposes."""

import math
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from ...certify.cut_bound import CutBound, CutProof, DualBound
from ...certify.verdict import Goal
from ...kernels import Pattern
from ...runtime import checks, clock
from .rank import ROUGH_GAP
from .refine import Refiner

ROUGH_ROUND, ROUND = 12, 32  # sweeps at least; later rounds add half of the age
USABLE = 0.97  # of the allowed gap; the rest covers rounding, the factor's and the proof's
_NEAR = 1.4  # times the goal
_STUCK = 2  # failed proofs in a row with no sign of progress
_PROGRESS, _STILL = 0.9, 0.02  # of the last need, and of the gap that is left


@dataclass(frozen=True, eq=False)
class CutProblem:
    """Minimize offset − Σ w_ij (1 − X_ij)/4 with a unit diagonal. The float64 weights are `values` times `unit`."""

    pattern: Pattern
    values: Tensor
    unit: float
    offset: float

    @classmethod
    def of(cls, pattern: Pattern, weights: Tensor, offset: float = 0.0) -> "CutProblem":
        if not (nonzero := weights != 0).all():
            pattern, weights = Pattern(pattern.rows[nonzero], pattern.columns[nonzero], pattern.shape), weights[nonzero]
        checks.finite("the total weight", weights.abs().sum())
        largest = float(weights.abs().max()) if len(weights) else 1.0
        unit = 2.0 ** max(math.frexp(largest)[1] - 1, -1000)  # scaling by it loses no bits
        return cls(pattern, weights / unit, unit, offset)


@dataclass(frozen=True, eq=False, kw_only=True)
class CutCandidate:
    """The relaxation's optimum lies between `value`, which `factor` attains, and `bound`.

    `factor` belongs to `problem`, whose node places[i] stands for the given node i. `dual` is the given problem's y
    with A − diag(y) ⪰ 0, which proves the bound.
    """

    problem: CutProblem
    places: Tensor
    factor: Tensor
    value: float
    bound: CutBound
    dual: Tensor
    beta: float
    seconds: clock.Stopwatch

    def in_given_order(self, tensor: Tensor) -> Tensor:
        return tensor[self.places]


@dataclass(eq=False)
class MixingState:
    """Values are in the problem's `unit`."""

    problem: CutProblem
    goal: Goal
    places: Tensor
    refiner: Refiner
    bounds: DualBound
    generator: torch.Generator
    seconds: clock.Stopwatch
    factor: Tensor
    proof: CutProof
    beta: float
    dual: Tensor = field(init=False)
    value: float = -math.inf  # to the factor's precision
    gain: float = math.inf  # of the last round, as a gap
    error: float = math.inf  # what further rounds should gain
    directions: Tensor | None = None  # of negative curvature, from the last repair
    age: int = 0  # sweeps of momentum
    work: float = 0.0  # vector operations so far
    next_try: float = 0.0  # the work at which a failed proof has been paid for; 0 before any has failed
    pace: float = 0.0  # seconds for one of them
    need: float = math.inf  # the gap that the last repair would have left
    idle: int = 0  # failed proofs in a row with no sign of progress
    has_gone_dense: bool = False
    is_spent: bool = False

    def gap(self, value: float, bound: float) -> float:
        offset, unit = self.problem.offset, self.problem.unit
        return self.goal.gap_between(offset - unit * value, offset - unit * max(bound, value))

    @property
    def allowed(self) -> float:
        """How far above the value a bound may lie."""
        problem = self.problem
        return self.goal.gap * self.goal.scale(problem.offset - problem.unit * self.value) / problem.unit

    @property
    def is_proved(self) -> bool:
        return self.gap(self.value, self.proof.bound.value) <= self.goal.gap

    def is_near(self, bound: float) -> bool:
        """Whether a bound misses the goal by no more than rounding may explain."""
        return self.gap(self.value, bound) < _NEAR * self.goal.gap

    @property
    def shift(self) -> float:
        """The most that λ may be shifted along the degrees."""
        return max(USABLE * self.allowed * 4 / max(self.bounds.total_degree, 1e-300), 1e-18)

    @property
    def is_stuck(self) -> bool:
        return self.idle >= _STUCK

    @property
    def next_round(self) -> int:
        return max(ROUGH_ROUND if self.goal.gap >= ROUGH_GAP else ROUND, self.age // 2)

    def sweep(self, omegas: np.ndarray) -> None:
        """If the last ω is 0, λ and the value are measured too."""
        began, work = clock.now(), len(omegas) * self.refiner.work(self.factor)
        dual = self.refiner.sweep(self.factor, omegas)
        self.pace, self.work = max(clock.now() - began, 1e-6) / work, self.work + work
        if not omegas[-1]:
            self.dual, self.value = dual, float(self.problem.values.sum() - dual.sum()) / 4

    def note_need(self, need: float) -> None:
        """Count a round in which neither the repair's cost nor the value has moved."""
        is_moving = 0 < need < _PROGRESS * self.need or self.gain > _STILL * max(need, self.goal.gap)
        self.idle, self.need = 0 if is_moving else self.idle + 1, need

    def keep(self, proof: CutProof | None) -> None:
        if proof is not None and proof.bound < self.proof.bound:
            self.proof = proof
