"""Anderson mixing of the scaling rule."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ... import _checks, kernels
from ..problem import Iterate, Memory, Problem
from .base import Rule

_LARGEST_COMPILED = 10_000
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
        if not memory:
            curvature = problem.curvature(point)
            memory["weights"] = torch.ones_like(step) if curvature is None else curvature.sqrt()
        image, residual = point.dual + step, step * memory["weights"]
        merit = point.objective if point.evaluation.exact else torch.linalg.vector_norm(residual, dim=-1)
        if "count" not in memory:
            for name in ("residual_changes", "image_changes"):
                memory[name] = step.new_zeros(*step.shape[:-1], self.depth, step.shape[-1])
            memory.update(count=0, image=image, residual=residual, merit=merit)
            return image

        residual_changes, image_changes = memory["residual_changes"], memory["image_changes"]
        if (merit > (last := memory["merit"])).any():
            rounding = 64 * torch.finfo(step.dtype).eps * (last.abs() + 1 / point.beta)
            worse = merit > (last + rounding if point.evaluation.exact else _TOLERATED_GROWTH * last)
            image = torch.where(worse[..., None], memory["image"], image)
            residual = torch.where(worse[..., None], memory["residual"], residual)
            merit = merit.masked_fill(worse, math.inf)  # the plain step is always accepted
            for changes in (residual_changes, image_changes):
                changes.masked_fill_(worse[..., None, None], 0)
        slot = memory["count"] % self.depth
        torch.sub(residual, memory["residual"], out=residual_changes.select(-2, slot))
        torch.sub(image, memory["image"], out=image_changes.select(-2, slot))
        memory.update(count=memory["count"] + 1, image=image, residual=residual, merit=merit)

        return _extrapolate(residual_changes, image_changes, residual, image, min(memory["count"], self.depth))


def _extrapolate(residual_changes: Tensor, image_changes: Tensor, residual: Tensor, image: Tensor, used: int) -> Tensor:
    """image − γ · image_changes, for the γ that minimizes ‖residual − γ · residual_changes‖."""
    limits = torch.finfo(image.dtype)
    ridge = max(1e-10, 100 * limits.eps)
    if image.ndim == 1 and len(image) <= _LARGEST_COMPILED and kernels.has_cpu_kernel(image):
        from ...kernels.compiled_mixing import extrapolate

        changes = residual_changes.numpy()[:used], image_changes.numpy()[:used]
        return torch.from_numpy(extrapolate(*changes, residual.numpy(), image.numpy(), ridge))
    residual_changes, image_changes = residual_changes[..., :used, :], image_changes[..., :used, :]
    gram = residual_changes @ residual_changes.mT
    gram.diagonal(dim1=-2, dim2=-1).mul_(1 + ridge).add_(limits.tiny**0.75)
    mixture = torch.linalg.solve_ex(gram, residual_changes @ residual[..., None]).result
    return image - (mixture.mT @ image_changes).squeeze(-2).nan_to_num_(0, 0, 0)
