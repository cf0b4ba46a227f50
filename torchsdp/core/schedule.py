"""Raising β in stages."""

from dataclasses import dataclass

from .. import _checks


@dataclass(frozen=True, kw_only=True)
class Annealing:
    """Start at β = `start` and multiply by `factor` until the Trainer's β is reached.

    A stage ends after `steps` steps, or as soon as the feasibility error is at most `tol`.
    """

    start: float
    factor: float = 2.0
    steps: int = 10
    tol: float | None = None

    def __post_init__(self) -> None:
        _checks.positive("start", self.start)
        _checks.integer("steps", self.steps)
        if _checks.positive("factor", self.factor) <= 1:
            raise ValueError(f"factor must exceed 1, not {self.factor}")
        if self.tol is not None:
            _checks.positive("tol", self.tol)

    def next_beta(self, beta: float, final: float, stage_steps: int, feasibility: float) -> float:
        if stage_steps < self.steps and (self.tol is None or feasibility > self.tol):
            return beta
        return final if beta * self.factor > final * (1 - 1e-9) else beta * self.factor
