"""Limited-memory BFGS in Byrd, Nocedal and Schnabel's compact form."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

# Below this cosine between a step and its change of gradient, the curvature is rounding error.
_LEAST_COSINE = 1e-10


@dataclass(frozen=True, eq=False)
class Pairs:
    """Recent steps and their changes of gradient as rows, and the upper triangle of steps · changesᵀ."""

    steps: Tensor
    changes: Tensor
    overlaps: Tensor

    def direction(self, gradient: Tensor, precondition: Callable[[Tensor], Tensor]) -> Tensor:
        """The quasi-Newton step. `precondition` applies to columns a guess at the inverse Hessian, of any scale."""
        steps = self.steps
        changes = self.changes
        overlaps = self.overlaps
        column = gradient.reshape(-1, 1)
        first = torch.linalg.solve_triangular(overlaps, steps @ column, upper=True)
        inner, last = precondition(torch.cat([column - changes.T @ first, changes[-1:].T], dim=1)).split(1, dim=1)
        inner = inner * (overlaps[-1, -1] / (changes[-1] @ last))
        second = overlaps.diagonal()[:, None] * first - changes @ inner
        return -(inner + steps.T @ torch.linalg.solve_triangular(overlaps.T, second, upper=False)).view_as(gradient)


def remember(pairs: Pairs | None, step: Tensor, change: Tensor, depth: int) -> Pairs | None:
    """The last `depth` pairs with a new one, unless that shows no positive curvature."""
    step = step.flatten()
    change = change.flatten()
    if not (overlap := torch.dot(step, change)) > _LEAST_COSINE * step.norm() * change.norm():
        return pairs
    if pairs is None:
        return Pairs(step[None], change[None], overlap.view(1, 1))
    dropped = int(len(pairs.steps) == depth)
    steps = torch.cat([pairs.steps[dropped:], step[None]])
    changes = torch.cat([pairs.changes[dropped:], change[None]])
    overlaps = torch.nn.functional.pad(pairs.overlaps[dropped:, dropped:], (0, 1, 0, 1))
    overlaps[:, -1] = steps @ change
    return Pairs(steps, changes, overlaps)
