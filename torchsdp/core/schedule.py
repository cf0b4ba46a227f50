"""Raising β in stages."""

from dataclasses import dataclass

from ..runtime import checks


@dataclass(frozen=True, kw_only=True)
class Annealing:
    """Raise β in stages until the Trainer's own is reached.

    Args:
        start: the first β.
        factor: from one stage to the next.
        steps: the most that a stage takes.
        tol: a feasibility error that ends a stage sooner.

    Example:
        >>> trainer = ts.Trainer(beta=4, max_steps=5, schedule=ts.Annealing(start=1, steps=2))
        >>> trainer.fit(ts.MaxCut(networkx.star_graph(3))).history.beta
        [1.0, 2.0, 2.0, 4.0, 4.0]
    """

    start: float
    factor: float = 2.0
    steps: int = 10
    tol: float | None = None

    def __post_init__(self) -> None:
        checks.positive("start", self.start)
        checks.integer("steps", self.steps)
        if checks.positive("factor", self.factor) <= 1:
            raise ValueError(f"factor must exceed 1, not {self.factor}")
        if self.tol is not None:
            checks.positive("tol", self.tol)

    def next_beta(self, beta: float, final: float, stage_steps: int, feasibility: float) -> float:
        if stage_steps < self.steps and (self.tol is None or feasibility > self.tol):
            return beta
        return final if beta * self.factor > final * (1 - 1e-9) else beta * self.factor
