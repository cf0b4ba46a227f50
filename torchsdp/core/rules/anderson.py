"""Anderson mixing of the scaling rule."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ... import _checks
from ..problem import Iterate, Memory, Problem
from .base import Rule

_TOLERATED_GROWTH = 2.0  # of the residual, where no trustworthy objective exists


@dataclass(frozen=True, kw_only=True)
class Anderson(Rule):
    """The scaling rule, extrapolated from the last `depth` steps. It needs exact gradients or fixed probes.

    An extrapolation that makes things worse is dropped for the plain step. Leading axes of λ are
    independent problems, each mixed on its own.
    """

    depth: int = 10
    takes_trial_steps = True

    def __post_init__(self) -> None:
        _checks.integer("depth", self.depth)

    def update(self, problem: Problem, point: Iterate, memory: Memory) -> Tensor:
        step = problem.scaling_step(point)
        image, weights = point.dual + step, problem.curvature(point)
        residual = step if weights is None else step * weights.sqrt()
        epsilon = torch.finfo(step.dtype).eps
        if point.evaluation.exact:
            merit = point.objective
            ceiling = torch.add(merit, merit.abs() + 1 / point.beta, alpha=64 * epsilon)
        else:
            merit = torch.linalg.vector_norm(residual, dim=-1)
            ceiling = _TOLERATED_GROWTH * merit
        if not memory:
            changes = step.new_zeros(2, *step.shape[:-1], self.depth, step.shape[-1])
            memory.update(changes=changes, count=0, image=image, residual=residual, ceiling=ceiling)
            return image

        residual_changes, image_changes = memory["changes"]
        worse = merit > memory["ceiling"]
        if worse.any():
            image = torch.where(worse[..., None], memory["image"], image)
            residual = torch.where(worse[..., None], memory["residual"], residual)
            ceiling = ceiling.masked_fill(worse, math.inf)  # the plain step is always accepted
            memory["changes"].masked_fill_(worse[..., None, None], 0)
        slot = memory["count"] % self.depth
        torch.sub(residual, memory["residual"], out=residual_changes.select(-2, slot))
        torch.sub(image, memory["image"], out=image_changes.select(-2, slot))
        memory.update(count=memory["count"] + 1, image=image, residual=residual, ceiling=ceiling)

        gram = residual_changes @ residual_changes.mT
        gram.diagonal(dim1=-2, dim2=-1).mul_(1 + max(1e-10, 100 * epsilon)).add_(torch.finfo(step.dtype).tiny ** 0.75)
        mixture = torch.linalg.solve_ex(gram, residual_changes @ residual[..., None]).result
        return image - (mixture.mT @ image_changes).squeeze(-2).nan_to_num_(0, 0, 0)
