"""The one place where a method is picked for a reduced program."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from ..certify.judge import Candidate
from ..certify.loop import Method
from ..core.free_energy import Estimator
from ..program.program import Program
from .entropic.method import Entropic
from .mixing.fixed_diagonal import FixedDiagonal


class ProgramMethod(Method[Program, Any, Candidate], Protocol):
    @property
    def name(self) -> str:
        """What the result calls it."""


@dataclass(frozen=True, kw_only=True)
class Wishes:
    """The options of `solve` that concern a method."""

    estimator: Estimator | None = None
    seed: int = 0
    progress: bool = False


# In order of preference. Each gives the method with its settings, or the reason why it cannot serve.
METHODS: dict[str, Callable[[Program, Wishes], ProgramMethod | str]] = {
    "maxcut": lambda program, wishes: FixedDiagonal.of(program, wishes.estimator, wishes.seed, wishes.progress),
    "entropic": lambda program, wishes: Entropic.of(program, wishes.estimator, wishes.seed, wishes.progress),
}


def choose(program: Program, name: str | None, wishes: Wishes) -> ProgramMethod:
    reasons = []
    for each in METHODS if name is None else (name,):
        method = METHODS[each](program, wishes)
        if not isinstance(method, str):
            return method
        reasons.append(f"method={each!r} {method}")
    raise ValueError("; ".join(reasons))
