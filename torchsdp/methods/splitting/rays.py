"""If there is no solution, the steps settle on a constant change, and that is a certificate (Banjac et al., 2019).

A change of y in the dual cone with AᵀΔy = 0 and b·Δy < 0 shows infeasibility. A change of x with −A Δx in the cone,
P Δx = 0 and c·Δx < 0 is a direction without end. These tests only say which are worth a judge's time.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .iteration import Iteration
from .problem import SplitPoint
from .settings import SETTINGS


class Rays(NamedTuple):
    dual: Tensor | None = None
    primal: Tensor | None = None

    @property
    def has_any(self) -> bool:
        return self.dual is not None or self.primal is not None


def rays_between(iteration: Iteration, before: SplitPoint, after: SplitPoint) -> Rays:
    return Rays(_dual_ray(iteration, after, after.y - before.y), _primal_ray(iteration, after, after.x - before.x))


def _dual_ray(iteration: Iteration, point: SplitPoint, change: Tensor) -> Tensor | None:
    """A miss is weighed by the present point: for any feasible one, b·Δy = x·AᵀΔy + s·Δy."""
    allowed = -SETTINGS.ray_miss * float(iteration.b @ change)
    if not float(point.x.abs() @ (iteration.A_transposed @ change).abs()) < allowed:
        return None
    # What lies outside the dual cone is the projection of the negative onto the cone.
    outside = iteration.project(-change)
    return change + outside if _weighed(iteration, point.s, outside) < allowed else None


def _primal_ray(iteration: Iteration, point: SplitPoint, change: Tensor) -> Tensor | None:
    """Likewise, for any solution of the dual, c·Δx = −x·PΔx − y·AΔx."""
    allowed = -SETTINGS.ray_miss * float(iteration.c @ change)
    if iteration.P is not None:
        allowed -= float(point.x.abs() @ (iteration.P @ change).abs())
    slack = -(iteration.A @ change)
    # A direction in the cone has y·s ≥ 0, and at a solution that product is the whole gain.
    # So this test is nearly free.
    if not abs(float(point.y @ slack)) < allowed:
        return None
    return change if _weighed(iteration, iteration.project(slack) - slack, point.y) < allowed else None


def _weighed(iteration: Iteration, slack: Tensor, dual: Tensor) -> float:
    """A bound on |s·y| for vectors of these sizes."""
    roots = iteration.penalties.sqrt()
    return float(torch.linalg.vector_norm(slack * roots) * torch.linalg.vector_norm(dual / roots))
