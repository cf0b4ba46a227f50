"""Anderson mixing of the scaling rule."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...optim.anderson import Mixing
from ...runtime import checks
from ..abilities import curvature
from ..evaluation import Iterate
from ..problem import Problem
from .base import Rule, scaling_step

# Where no objective can be trusted, a step is kept unless the residual grows this many times.
_TOLERATED_GROWTH = 2.0
# An exact objective may seem to rise by this many machine epsilons.
OBJECTIVE_ROUNDINGS = 64


@dataclass(frozen=True, eq=False)
class AndersonMemory:
    weights: Tensor  # They weigh the residual's entries, and are fixed at the first step.
    mixing: Mixing


@dataclass(frozen=True, kw_only=True)
class Anderson(Rule[AndersonMemory]):
    """The scaling rule, extrapolated. It needs exact gradients or fixed probes.

    An extrapolation that makes things worse is dropped for the plain step.

    Args:
        depth: how many past steps are mixed.

    Example:
        >>> ts.Trainer(beta=8, rule=ts.Anderson(), tol=1e-9).fit(ts.MaxCut(networkx.star_graph(3))).converged
        True
    """

    depth: int = 10
    takes_trial_steps = True

    def __post_init__(self) -> None:
        checks.integer("depth", self.depth)

    def update(self, problem: Problem, point: Iterate, memory: AndersonMemory | None) -> tuple[Tensor, AndersonMemory]:
        step = scaling_step(problem, point)
        is_exact = point.evaluation.exact
        weights = curvature(problem, point).sqrt() if memory is None else memory.weights
        image = point.dual + step
        residual = step * weights
        merit = point.objective if is_exact else torch.linalg.vector_norm(residual, dim=-1)
        if memory is None:
            return image, AndersonMemory(weights, Mixing.start(image, residual, merit, self.depth))

        def allowed(last: Tensor) -> Tensor:
            if is_exact:
                return last + OBJECTIVE_ROUNDINGS * self._rounding_of(last, point.beta, step.dtype)
            return _TOLERATED_GROWTH * last

        return memory.mixing.advance(image, residual, merit, allowed), memory

    def _rounding_of(self, objective: Tensor, beta: float, dtype: torch.dtype) -> Tensor:
        return torch.finfo(dtype).eps * (objective.abs() + 1 / beta)
