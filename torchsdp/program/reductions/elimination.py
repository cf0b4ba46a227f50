"""Eliminates a program's free variables by one `Substitution`, and restores them."""

import dataclasses
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ..cones import Point, Start, rearranged
from ..constraints import Constraints, Sense
from ..cost import Cost
from ..maps import ConstraintMap
from ..program import Program
from ..substitution import OWN_PRECISION, Substitution
from .base import Reduction

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Substitution may fill in this many entries, which take about 2 GB while they are sorted.
_MOST_ENTRIES = 5 * 10**7


@dataclass(frozen=True, eq=False)
class _Eliminated(Reduction):
    earlier: Program  # It has a slack variable in each inequality that was solved for z.
    size: int  # X had this many rows before that.
    substitution: Substitution

    def restore_point(self, point: Point) -> Point:
        earlier = self.earlier
        matrix = point.matrix
        assert earlier.free is not None
        missing = (earlier.b - ConstraintMap(earlier.constraints, earlier.size)(matrix)).cpu().numpy()
        free = np.zeros(len(earlier.free.cost))
        free[earlier.free.pivots.columns] = self.substitution.restore_free(missing)
        if earlier.size > self.size:
            places = torch.arange(earlier.size, device=matrix.device)
            matrix = rearranged(matrix, places.masked_fill(places >= self.size, -1), self.size)
        return Point(matrix, earlier.b.new_tensor(free))

    def restore_ray(self, ray: Tensor) -> Tensor:
        return ray.new_tensor(self.substitution.restore_ray(ray.cpu().numpy()))

    def restore_dual(self, dual: Tensor) -> Tensor:
        return dual.new_tensor(self.substitution.restore_dual(dual.cpu().numpy()))

    def reduce_start(self, start: Start) -> Start:
        """The new slacks start at zero."""
        dual = start.dual.new_tensor(start.dual.cpu().numpy()[self.substitution.is_left])
        return Start(torch.nn.functional.pad(start.factor, (0, 0, 0, self.earlier.size - self.size)), dual)


def _with_slacks(program: Program, rows: Tensor) -> Program:
    """With these inequalities as equalities. The slacks add to the trace, so no bound on it carries over."""
    if not len(rows):
        return program
    places = torch.arange(program.size + len(rows), device=rows.device)
    slacks = places[program.size :]
    larger = program.rearranged(places[: program.size], len(places))
    constraints = larger.constraints
    constraints = dataclasses.replace(
        constraints,
        index=torch.cat([constraints.index, torch.stack([rows, slacks, slacks])], dim=1),
        values=torch.cat([constraints.values, (constraints.signs * constraints.scales)[rows]]),
        senses=constraints.senses.index_fill(0, rows, Sense.EQUAL),
    )
    return dataclasses.replace(larger, constraints=constraints, trace_bound=None)


def _entries(matrix: "csr_array", positions: np.ndarray, like: Tensor) -> tuple[Tensor, Tensor]:
    """The (constraint, row, column) index over both triangles, and the values, of a table."""
    stored = matrix.tocoo()
    index = np.concatenate([stored.coords[0][None], positions[:, stored.coords[1]]])
    is_off = index[1] != index[2]
    index = np.concatenate([index, index[[0, 2, 1]][:, is_off]], axis=1)
    return torch.from_numpy(index).to(like.device), like.new_tensor(np.concatenate([stored.data, stored.data[is_off]]))


def eliminate_free(program: Program, most_entries: int | None = None) -> Reduction | None:
    """None if the result would be too dense."""
    from scipy.sparse import csr_array

    assert program.free is not None
    free = program.free
    size = program.size
    b = program.b
    solved = torch.from_numpy(free.pivots.rows).to(b.device)
    program = _with_slacks(program, solved[program.constraints.is_inequality[solved]])
    table = program.constraints.table
    substitution = Substitution.of(free.columns, free.cost, free.pivots)
    if not table.is_written.all() or substitution.entries_after(table.matrix) > (most_entries or _MOST_ENTRIES):
        return None

    matrix_precision = max(free.precision, OWN_PRECISION)
    index, values = _entries(substitution.reduce_rows(table.matrix, matrix_precision), table.positions, b)
    senses = program.constraints.senses[torch.from_numpy(substitution.is_left).to(b.device)]
    constraints = Constraints.sparse(program.size, index, values, senses, torch.full_like(values, matrix_precision))
    b_precision = max(matrix_precision, float(program.precision.max()))
    right = b.new_tensor(substitution.reduce_right_side(b.cpu().numpy(), b_precision))

    priced, amounts = _entries(csr_array(substitution.prices[None]) @ table.matrix, table.positions, b)
    cost = program.cost
    cost = Cost(torch.cat([cost.index, priced[1:]], dim=1), torch.cat([cost.values.double(), -amounts]), cost.rank_ones)
    smaller = dataclasses.replace(
        program,
        cost=cost.merged(),
        constraints=constraints,
        b=right,
        b_precision=torch.full_like(right, b_precision),
        free=None,
        offset=program.offset + float(substitution.prices @ b.cpu().numpy()),
    )
    return _Eliminated(smaller, program, size, substitution)
