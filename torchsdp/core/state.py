"""What a run holds between steps, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from torch import Tensor

from .problem import Memory, Problem
from .status import Status


@dataclass
class History:
    """One entry per step, taken after its update. `objective` is f = Ω − b·λ, which the rules minimize."""

    feasibility: list[float] = field(default_factory=list)
    objective: list[float] = field(default_factory=list)
    beta: list[float] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.feasibility)

    def __repr__(self) -> str:
        return f"History(steps={len(self)})"


@dataclass(eq=False)
class TrainerState:
    """All that is needed to go on with a run. Callbacks may read `step`, `beta`, `dual` and `history`."""

    step: int
    beta: float
    dual: Tensor = field(repr=False)
    fingerprint: Callable[[], str] = field(repr=False)  # of the problem; hashing waits until it is needed
    history: History = field(default_factory=History)
    settings: dict[str, Any] = field(default_factory=dict, repr=False)
    loop_memory: Memory = field(default_factory=dict, repr=False)
    rule_memory: Memory = field(default_factory=dict, repr=False)
    problem_memory: Memory = field(default_factory=dict, repr=False)
    is_distributed: bool = field(default=False, repr=False)


@dataclass(frozen=True, eq=False)
class Progress:
    """What a callback is given after each step. It stops the run by returning True."""

    step: int
    beta: float
    feasibility: float
    objective: float
    dual: Tensor = field(repr=False)
    gradient: Tensor = field(repr=False)
    gibbs: Any = field(repr=False)
    problem: Problem = field(repr=False)
    state: TrainerState = field(repr=False)


Callback = Callable[[Progress], bool | None]  # if it has a method `finish`, that gets the Fit


@dataclass(frozen=True, eq=False)
class Fit:
    """The end of a run. `gibbs`, `feasibility` and `objective` belong to `dual`, at inverse temperature `beta`."""

    status: Status
    steps: int
    beta: float
    feasibility: float
    objective: float
    dual: Tensor = field(repr=False)
    history: History = field(repr=False)
    problem: Problem = field(repr=False)
    state: TrainerState = field(repr=False)
    _gibbs: Callable[[], Any] = field(repr=False)

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    @cached_property
    def gibbs(self) -> Any:
        return self._gibbs()

    @cached_property
    def rounded(self) -> Any:
        """The exactly feasible point, or None where no rounding is known."""
        return self.problem.round(self.gibbs)
