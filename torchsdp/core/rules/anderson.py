"""Anderson mixing of the scaling rule."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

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
            memory["gram"] = step.new_zeros(*step.shape[:-1], self.depth, self.depth)  # of the residual changes
            memory.update(count=0, image=image, residual=residual, merit=merit)
            return image

        history, last = (memory["residual_changes"], memory["image_changes"], memory["gram"]), memory["merit"]
        if (merit > last).any() if merit.ndim else merit.item() > last.item():
            rounding = 64 * torch.finfo(step.dtype).eps * (last.abs() + 1 / point.beta)
            worse = merit > (last + rounding if point.evaluation.exact else _TOLERATED_GROWTH * last)
            image = torch.where(worse[..., None], memory["image"], image)
            residual = torch.where(worse[..., None], memory["residual"], residual)
            merit = merit.masked_fill(worse, math.inf)  # the plain step is always accepted
            for part in history:
                part.masked_fill_(worse[..., None, None], 0)

        tensors, count = (*history, residual, memory["residual"], image, memory["image"]), memory["count"]
        memory.update(count=count + 1, image=image, residual=residual, merit=merit)
        ridge = max(1e-10, 100 * torch.finfo(image.dtype).eps)
        if image.ndim == 1 and len(image) <= _LARGEST_COMPILED and kernels.has_cpu_kernel(image):
            return torch.from_numpy(_compiled_mix()(*[tensor.numpy() for tensor in tensors], count, ridge))
        return _mix(*tensors, count, ridge)


@functools.cache
def _compiled_mix() -> Callable[..., Any]:
    from ...kernels.compiled_mixing import mix

    return mix


def _mix(
    residual_changes: Tensor,
    image_changes: Tensor,
    gram: Tensor,
    residual: Tensor,
    last_residual: Tensor,
    image: Tensor,
    last_image: Tensor,
    count: int,
    ridge: float,
) -> Tensor:
    """Record change number `count`. Return image − γ · image_changes, where γ minimizes the residual likewise."""
    slot, used = count % gram.shape[-1], min(count + 1, gram.shape[-1])
    change = torch.sub(residual, last_residual, out=residual_changes.select(-2, slot))
    torch.sub(image, last_image, out=image_changes.select(-2, slot))
    overlaps, right = (residual_changes[..., :used, :] @ torch.stack([change, residual], dim=-1)).unbind(-1)
    gram[..., slot, :used] = gram[..., :used, slot] = overlaps
    system = gram[..., :used, :used].clone()
    system.diagonal(dim1=-2, dim2=-1).mul_(1 + ridge).add_(torch.finfo(image.dtype).tiny ** 0.75)
    mixture = torch.linalg.solve_ex(system, right[..., None]).result
    return image - (mixture.mT @ image_changes[..., :used, :]).squeeze(-2).nan_to_num_(0, 0, 0)
