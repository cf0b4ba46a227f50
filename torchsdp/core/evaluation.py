"""What one evaluation of a problem is given, and what it gives."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor


def inner(left: Tensor, right: Tensor) -> Tensor:
    """The dot product over the last axis."""
    return torch.dot(left, right) if left.ndim == 1 else torch.linalg.vecdot(left, right)


@dataclass(frozen=True, eq=False)
class Anchor:
    """The point about which a closed form last took its exponentials. It decides the rounding of later steps."""

    point: Tensor
    beta: float


@dataclass(eq=False)
class Cache:
    """What evaluations could compute again, each beside what it was computed for."""

    probes: tuple[range, Tensor] | None = None
    kernel: tuple[Anchor, Any] | None = None


@dataclass
class Context:
    """Where in a run an evaluation happens."""

    seed: int = 0
    step: int = 0
    wants_noise: bool = False
    anchor: Anchor | None = None
    cache: Cache = field(default_factory=Cache)


class Evaluation(NamedTuple):
    gibbs: Any  # It is a `Gibbs`, unless a closed form has a state of its own.
    values: Tensor  # Tr[A X]
    free_energy: Tensor
    exact: bool = True  # If so, `values` is the true gradient of `free_energy`.
    noise: Tensor | None = None  # This is a sample of the error in `values`.


@dataclass(frozen=True, eq=False)
class Iterate:
    """A dual point, with all that a rule may use to choose the next."""

    dual: Tensor
    beta: float
    evaluation: Evaluation
    gradient: Tensor  # Tr[A X] − b
    objective: Tensor  # This is f = Ω − b·λ.
    feasibility: float

    def jacobian_product(self, vector: Tensor) -> Tensor:
        """By autograd, for a point that was evaluated with its graph."""
        return torch.autograd.grad(self.evaluation.values, self.dual, vector, retain_graph=True)[0]
