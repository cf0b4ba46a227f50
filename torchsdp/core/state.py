"""What a run holds between steps, and what it returns."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..runtime.arithmetic import full_precision
from ..runtime.status import Status
from .evaluation import Anchor
from .problem import Problem, RoundedT, StateT
from .rules.anderson import AndersonMemory
from .rules.line_search import SearchMemory

_Part = TypeVar("_Part")
# These options say where the work is done, and not what it gives.
_PLACEMENT = ("memory", "distributed")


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


class Setting(NamedTuple):
    """An option that decides the course of a run, under the name by which messages call it."""

    name: str
    value: str | float | None


def settings_of(role: str, part: object) -> Iterator[Setting]:
    yield Setting(role, type(part).__name__)
    for name, value in getattr(part, "__dict__", {}).items():
        if name not in _PLACEMENT and isinstance(value, int | float | None):
            yield Setting(f"{role}.{name}", value)


@dataclass(eq=False)
class Stage:
    """What a run has seen since β last changed."""

    steps: int = 0
    noisy_steps: int = 0
    best_dual: Tensor | None = None
    best_feasibility: float = math.inf
    memory: AndersonMemory | SearchMemory | None = None  # It belongs to the rule.


@dataclass(eq=False)
class TrainerState:
    """All that is needed to go on with a run. Callbacks may read `step`, `beta`, `dual` and `history`."""

    step: int
    beta: float
    dual: Tensor = field(repr=False)
    fingerprint: Callable[[], str] = field(repr=False)  # It gives the problem's.
    settings: tuple[Setting, ...] = field(repr=False)
    history: History = field(default_factory=History)
    stage: Stage = field(default_factory=Stage, repr=False)
    anchor: Anchor | None = field(default=None, repr=False)
    is_distributed: bool = field(default=False, repr=False)


def copied_to(part: _Part, device: torch.device) -> _Part:
    """A copy of a state, or of any part of one, that shares nothing mutable with it."""
    if isinstance(part, Tensor):
        return part.to(device, copy=True)  # type: ignore[return-value]
    if dataclasses.is_dataclass(part) and not isinstance(part, type):
        return dataclasses.replace(part, **{name: copied_to(value, device) for name, value in vars(part).items()})
    return part.copy() if isinstance(part, list) else part  # type: ignore[return-value]


@dataclass(frozen=True, eq=False)
class StepReport(Generic[StateT]):
    """What a callback is given after each step. It stops the run by returning True."""

    step: int
    beta: float
    feasibility: float
    objective: float
    dual: Tensor = field(repr=False)
    gradient: Tensor = field(repr=False)
    gibbs: StateT = field(repr=False)
    problem: Problem = field(repr=False)
    state: TrainerState = field(repr=False)


# If it has a method `finish`, that gets the Fit.
Callback = Callable[[StepReport], bool | None]


@dataclass(frozen=True, eq=False)
class Fit(Generic[StateT, RoundedT]):
    """The end of a Trainer's run.

    Attributes:
        status, steps: why and when it ended.
        dual, beta: λ, and the inverse temperature that was reached.
        gibbs, feasibility, objective: X, the gradient's dual norm and f = Ω − b·λ, all at that λ and β. If the
            time did not suffice for one evaluation, the two numbers are inf and NaN, and X is computed when it is read.
        rounded: an exactly feasible point near X, or None where no rounding is known.
        history: lists of the feasibility, objective, beta and seconds after each step.
        problem, state: what was solved, and what `fit(problem, resume=state)` goes on from.

    Example:
        >>> fit = ts.Trainer(beta=4, max_steps=10).fit(ts.MaxCut(networkx.star_graph(3)))
        >>> fit.status, len(fit.history.feasibility), fit.rounded.best_cut().cut
        ('max_steps', 10, 3.0)
    """

    status: Status
    steps: int
    beta: float
    feasibility: float
    objective: float
    dual: Tensor = field(repr=False)
    history: History = field(repr=False)
    problem: Problem[StateT, RoundedT] = field(repr=False)
    state: TrainerState = field(repr=False)
    _gibbs: Callable[[], StateT] = field(repr=False)

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    @cached_property
    @full_precision()
    def gibbs(self) -> StateT:
        return self._gibbs()

    @cached_property
    @full_precision()
    def rounded(self) -> RoundedT:
        return self.problem.round(self.gibbs)  # type: ignore[return-value]  # None only where RoundedT is


class Fingerprint:
    """A problem's digest, taken once in a run and only if it is needed, since that copies the problem to the host."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._digest = ""

    def __call__(self) -> str:
        self._digest = self._digest or self._problem.fingerprint()
        return self._digest
