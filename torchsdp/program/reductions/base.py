"""What a reduction is: a simpler program, and the way back from its answers."""

from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..cones import Point, Start
from ..program import Program


class WeakCombination(NamedTuple):
    """Equalities that nearly cancel, so that small residuals in them can hide a large error in X."""

    weights: Tensor  # This is a y with ‖y·A‖ = 1.
    separation: float  # This share of the rows' own size is left.


@dataclass(frozen=True, eq=False)
class Reduction:
    """This one leaves answers as they are. Every reduction keeps the objective's value."""

    program: Program
    _: KW_ONLY
    rays: tuple[Tensor, ...] = ()  # These multipliers of the earlier program may prove it infeasible.
    weak_combinations: tuple[WeakCombination, ...] = ()  # They combine the earlier program's rows.

    def restore_point(self, point: Point) -> Point:
        return point

    def restore_ray(self, ray: Tensor) -> Tensor:
        return ray

    def restore_dual(self, dual: Tensor) -> Tensor:
        return self.restore_ray(dual)

    def reduce_start(self, start: Start) -> Start:
        """The other way. It need be right only for an answer that was restored."""
        return start


@dataclass(frozen=True, eq=False)
class FewerConstraints(Reduction):
    kept: Tensor  # This is a mask over the earlier constraints.

    def restore_ray(self, ray: Tensor) -> Tensor:
        return torch.zeros_like(self.kept, dtype=ray.dtype).masked_scatter_(self.kept, ray)

    def reduce_start(self, start: Start) -> Start:
        return start._replace(dual=start.dual[self.kept])
