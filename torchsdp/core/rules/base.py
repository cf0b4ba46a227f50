"""The rule interface, and the two rules that need no memory."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Generic, TypeVar

from torch import Tensor

from ...runtime import checks
from ..abilities import Scalable, centred, offers
from ..evaluation import Iterate
from ..problem import Problem

MemoryT = TypeVar("MemoryT")


class Rule(ABC, Generic[MemoryT]):
    takes_trial_steps: ClassVar[bool] = False  # A step may be worse, so the Trainer keeps the best.
    needs_curvature: ClassVar[bool] = False  # The iterate's gradient must carry its autograd graph.

    @abstractmethod
    def update(self, problem: Problem, point: Iterate, memory: MemoryT | None) -> tuple[Tensor | None, MemoryT | None]:
        """The next λ, or None if no progress is possible, and the next memory. That starts as None at each β."""


@dataclass(frozen=True, kw_only=True)
class PaperStep(Rule[None]):
    """Cai and Lindsey's step: λ += argmin_d g·d + ‖d‖²/(2η), in the problem's norm. It is the default rule.

    Args:
        step_size: η. The default, 1/β, always descends.

    Example:
        >>> fit = ts.Trainer(beta=2, rule=ts.PaperStep(), tol=1e-3).fit(ts.MaxCut(networkx.star_graph(3)))
        >>> fit.converged
        True
    """

    step_size: float | None = None

    def __post_init__(self) -> None:
        if self.step_size is not None:
            checks.positive("step_size", self.step_size)

    def update(self, problem: Problem, point: Iterate, memory: None) -> tuple[Tensor, None]:
        pull = point.gradient.detach() * (self.step_size or 1 / point.beta)
        dual = point.dual.detach()
        if problem.inequality is None:
            return centred(problem, dual + problem.norm.steepest(pull)), None
        room = (-dual).masked_fill(~problem.inequality, math.inf)
        return problem.project(centred(problem, dual + problem.norm.steepest_within(pull, room))), None


def scaling_step(problem: Problem, point: Iterate) -> Tensor:
    if not offers(problem, Scalable):
        raise ValueError(f"{type(problem).__name__} has no scaling step; use PaperStep, LBFGS or Newton")
    return problem.scaling_step(point)


@dataclass(frozen=True)
class Scaling(Rule[None]):
    """λ += log(b / Tr[A X]) / β, with a matrix logarithm for blocks. For transport it is Sinkhorn's method.

    It serves Max-Cut, transport and synchronization.

    Example:
        >>> ts.Trainer(beta=2, rule=ts.Scaling(), tol=1e-9).fit(ts.MaxCut(networkx.star_graph(3))).converged
        True
    """

    def update(self, problem: Problem, point: Iterate, memory: None) -> tuple[Tensor, None]:
        return centred(problem, point.dual + scaling_step(problem, point)), None
