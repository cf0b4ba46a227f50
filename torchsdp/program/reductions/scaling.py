"""Brings the constraints to one size."""

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor

from ..cones import Start
from ..program import Program
from ..trace import rescaled
from .base import Reduction

# The methods' own preconditioners absorb sizes within 2 to this power of 1.
_HARMLESS_EXPONENT = 10


@dataclass(frozen=True, eq=False)
class _ScaledRows(Reduction):
    factors: Tensor

    def restore_ray(self, ray: Tensor) -> Tensor:
        return ray * self.factors

    def reduce_start(self, start: Start) -> Start:
        return start._replace(dual=start.dual / self.factors)


def scale_constraints(program: Program) -> Reduction | None:
    """By powers of two, which round nothing."""
    exponents = torch.frexp(program.constraints.scales).exponent
    if not (exponents.abs() > _HARMLESS_EXPONENT).any():
        return None
    factors = torch.exp2(-exponents.double())
    scaled = dataclasses.replace(program, constraints=rescaled(program.constraints, factors), b=program.b * factors)
    return _ScaledRows(scaled, factors)
