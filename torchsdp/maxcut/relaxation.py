"""Solves the relaxation to a certified gap: ascent, then rounds of refinement until the bound closes."""

import contextlib
import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from ..kernels import Pattern
from ..linalg.lanczos import Lanczos
from ..runtime import clock
from ..runtime.budget import Budget
from ..runtime.memory import total_memory
from ..runtime.status import Status
from .ascent import ascend
from .bound import CutBound, DualBound
from .refine import RANK_STEP, Refiner, colour_order, renumbered, unit_rows

_SMALLEST_ASCENT = 128  # nodes; below this a step's overhead exceeds all of the refinement
_MOST_SWEEPS = 100_000
_WORK_BETWEEN_CHECKS = 3 * 10**7  # vector operations between looks at the clock
_GAP_FLOOR = 1e-3  # of the positive weights; a bound near zero would make any gap look large
_PATIENCE = 6  # rounds without progress


class Relaxation:
    """The state of one solve, on float64 weights of magnitude near 1. Nodes are numbered by colour.

    `value` belongs to the feasible point factor · factorᵀ and `bound` is valid at all times.
    """

    def __init__(self, pattern: Pattern, values: Tensor, seed: int, budget: Budget) -> None:
        self.seconds = dict.fromkeys(("ascent", "refine", "bound", "search"), 0.0)
        with self.timed("refine"):
            order, colours = colour_order(pattern)
            self.pattern, source = renumbered(pattern, order)
            self.order, self.values = torch.from_numpy(order).to(values.device), values[source]
            self._refiner = Refiner(self.pattern, self.values, colours)
        with self.timed("bound"):
            self._bounds = DualBound(self.pattern, self.values, seed)
        self.generator = torch.Generator(values.device).manual_seed(seed % 2**63)
        self.size, self.sweeps, self.beta = pattern.shape[0], 0, 0.0
        self.bound: CutBound = self._bounds.trivial
        self.certificate = -self._bounds.degrees  # the y behind the bound
        self.value = -math.inf
        self._seed, self._budget, self._sweep_seconds = seed, budget, 0.0

    @contextlib.contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        began = clock.now()
        yield
        self.seconds[stage] += clock.now() - began

    def gap(self, value: float, bound: float | None = None) -> float:
        bound = self.bound.value if bound is None else bound
        scale = max(bound, _GAP_FLOOR * self._bounds.trivial.value)
        return max(bound - value, 0.0) / scale if scale else 0.0

    def start(self, tol: float, ascent_steps: int) -> None:
        rank = RANK_STEP * (2 if self.size > 1000 and tol < 5e-3 else 1)
        with self.timed("ascent"):
            if ascent_steps and self.size >= _SMALLEST_ASCENT and not self._budget.expired(0.2):
                limit = self._budget.remaining(0.1)
                factor, self.beta = ascend(self.pattern, self.values, rank, ascent_steps, self._seed, limit)
            else:
                factor = self._normal(rank, torch.float32)
            self.factor = unit_rows(factor, torch.float32 if tol >= 1e-5 else torch.float64)
        with self.timed("refine"):
            self.measure()

    def _normal(self, columns: int, dtype: torch.dtype) -> Tensor:
        return torch.randn(self.size, columns, generator=self.generator, dtype=dtype, device=self.values.device)

    def measure(self) -> None:
        self.dual = self._refiner.multipliers(self.factor)
        self.value = float(self.values.sum() - self.dual.sum()) / 4

    def solve(self, tol: float, time_share: float, report: Callable[..., None]) -> Status:
        """Refine until the gap is at most `tol`, using at most `time_share` of the time limit."""
        age, idle, best_gap, last_gap = 0, 0, math.inf, math.inf
        while True:
            before, length = self.value, max(16 if tol >= 5e-3 else 32, age // 2)
            with self.timed("refine"):
                stop = self._sweep(age, length, 0.7 * time_share)
                self.measure()
            age += length
            gain = self.gap(before, self.value)
            report(length, value_gain=gain)
            if self.gap(self.value) <= tol:
                return Status.CONVERGED
            if stop is None and self.sweeps >= _MOST_SWEEPS:
                stop = Status.MAX_STEPS
            # What the last round gained predicts the gap well enough to skip hopeless tries at the bound.
            if stop is None and gain > 2 * tol and self._bounds.certifier.needs_estimate:
                continue
            with self.timed("bound"):
                gap = self.tighten(tol, time_share, is_last=stop is not None or idle >= _PATIENCE)
            if self.gap(self.value) <= tol:
                return Status.CONVERGED
            if stop is not None or idle >= _PATIENCE:
                return stop or Status.STALLED
            idle = 0 if gap < 0.9 * best_gap or gain > gap / 100 else idle + 1
            if gap > last_gap / 2 and gain < gap / 20 and self._enlarge(idle):
                age, idle, gap, best_gap = min(age, 32), 0, math.inf, math.inf
            best_gap, last_gap = min(best_gap, gap), gap

    def _sweep(self, age: int, length: int, time_share: float) -> Status | None:
        """ω nears 2 as momentum builds in Nesterov's method, then falls to 1 so that λ stops oscillating."""
        cooling = 3 + length // 12
        distances = np.minimum(0.5, 4 / np.arange(age + 1, age + length - cooling + 1))
        omegas = (2 - np.concatenate([distances, np.geomspace(distances[-1], 1, cooling + 1)[1:]])).tolist()
        batch = max(1, _WORK_BETWEEN_CHECKS * RANK_STEP // (self.factor.shape[1] * (len(self.pattern) + 4 * self.size)))
        for first in range(0, length, batch):
            if stop := self._budget.expired(time_share):
                return stop
            began, part = clock.now(), omegas[first : first + batch]
            self._refiner.sweep(self.factor, part)
            self._sweep_seconds = (clock.now() - began) / len(part)
            self.sweeps += len(part)
        return None

    def tighten(self, tol: float, time_share: float, is_last: bool) -> float:
        """Try for a bound within `tol`; the last try takes any bound. Returns the estimated gap."""
        bounds = self._bounds
        per_unit = bounds.total_degree / 4  # of cut, for each unit that the eigenvalue lies below zero
        allowed = tol * max(self.value, _GAP_FLOOR * bounds.trivial.value) / per_unit
        if not bounds.certifier.needs_estimate:
            return self._keep_better(*bounds.certify(self.dual, allowed))

        remaining = 0.0 if self._budget.expired() else self._budget.remaining(time_share)
        step_seconds = max(self._sweep_seconds, 1e-9 * len(self.pattern), 2e-5)
        products = 10**6 if remaining is None else max(24, int(remaining / step_seconds))
        lanczos = Lanczos(bounds.normalized(self.dual))
        steps = int(min(2 / math.sqrt(allowed) + 10, 1000, products / 2))
        for part in (steps // 2, steps - steps // 2):
            deficit = max(-lanczos.advance(part).lowest, 0.0)
            if deficit > 3 * allowed and not is_last and lanczos.steps**2 * deficit > 25:
                break
        if deficit <= 0.6 * allowed or is_last:
            slack = 0.7 * (allowed - deficit) if deficit <= 0.6 * allowed else 0.1 * deficit
            return self._keep_better(
                *bounds.certify(self.dual, slack, -deficit, highest_degree=min(products // 2, 50_000))
            )
        return self.gap(self.value, self.value + deficit * per_unit)

    def _keep_better(self, bound: CutBound, certificate: Tensor) -> float:
        if bound < self.bound:
            self.bound, self.certificate = bound, certificate
        return self.gap(self.value, bound.value)

    def _enlarge(self, idle: int) -> bool:
        """Answer a stall with more columns if all are in use, and otherwise with more precision."""
        rank = self.factor.shape[1]
        larger = RANK_STEP * math.ceil(1.5 * rank / RANK_STEP)
        spectrum = torch.linalg.eigvalsh((self.factor.T @ self.factor).double())
        is_full = bool(spectrum[0] > 1e-3 * spectrum[-1]) or idle >= 2  # one component may be full on its own
        has_room = 48 * self.size * larger < total_memory(self.factor.device)
        if self.factor.dtype == torch.float32 and (idle >= 2 or not is_full):
            self.factor = unit_rows(self.factor, torch.float64)
        elif is_full and has_room and rank * (rank + 1) // 2 <= self.size:  # beyond, an optimum always fits
            extra = self._normal(larger - rank, self.factor.dtype) * (0.1 / math.sqrt(larger - rank))
            self.factor = unit_rows(torch.cat([self.factor, extra], dim=1), self.factor.dtype)
        else:
            return False
        return True
