"""A fixed complex diagonal as a fixed real one, which the Max-Cut method can take.

Multiplying a complex factor by i changes no objective, and swaps the two parts of each row. So an optimal X gives each
part half of the diagonal, and the mean of the two parts' multipliers has a slack no less definite than theirs.
"""

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor

from ...linalg.hermitian import times_i
from ..cones import Start
from ..constraints import Constraints
from ..program import Program
from .base import Reduction


@dataclass(frozen=True, eq=False)
class _Halved(Reduction):
    owners: Tensor  # This is the earlier constraint behind each one.

    def restore_ray(self, ray: Tensor) -> Tensor:
        return ray.new_zeros(len(ray) // 2).index_add_(0, self.owners, ray / 2)

    def reduce_start(self, start: Start) -> Start:
        return Start(torch.cat([start.factor, times_i(start.factor)], dim=1) / 2**0.5, start.dual[self.owners])


def halve_diagonal(program: Program) -> Reduction | None:
    constraints = program.constraints
    size = program.size
    entries = len(constraints.values) + len(constraints.rank_ones.values)
    if not (program.is_complex and 2 * len(constraints) == entries == size) or program.trace is not None:
        return None
    (owners, rows, columns), values = constraints.expanded()
    index = torch.stack([torch.arange(len(rows), device=rows.device), rows, columns])
    halves = Constraints.sparse(size, index, values, constraints.senses[owners], constraints.precision[owners])
    halved = dataclasses.replace(
        program, constraints=halves, b=program.b[owners] / 2, b_precision=program.b_precision[owners]
    )
    is_paired = halved.fixed_diagonal is not None and bool((torch.bincount(owners, minlength=size // 2) == 2).all())
    return _Halved(halved, owners) if is_paired else None
