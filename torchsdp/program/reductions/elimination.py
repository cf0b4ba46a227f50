"""Eliminates free variables: each is solved for in one constraint, and substituted into the rest."""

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
from ..precision import ROUNDINGS
from ..program import Program
from .base import Reduction

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_MOST_ENTRIES = 5 * 10**7  # that substitution may fill in; about 2 GB while they are sorted
_OWN_PRECISION = 16 * float(np.finfo(float).eps)  # of a small inverse and a product with it


@dataclass(frozen=True, eq=False)
class _Eliminated(Reduction):
    earlier: Program  # with a slack variable in each inequality that was solved for z
    size: int  # of X before that
    combinations: "csr_array"  # of the earlier constraints, one for each that is left
    prices: np.ndarray  # the multipliers that cancel the cost of z

    def restore_point(self, point: Point) -> Point:
        earlier, matrix = self.earlier, point.matrix
        assert earlier.free is not None
        rows, columns, inverse = earlier.free.pivots
        missing = (earlier.b - ConstraintMap(earlier.constraints, earlier.size)(matrix)).cpu().numpy()
        free = np.zeros(len(earlier.free.cost))
        free[columns] = inverse @ missing[rows]
        if earlier.size > self.size:
            places = torch.arange(earlier.size, device=matrix.device)
            matrix = rearranged(matrix, places.masked_fill(places >= self.size, -1), self.size)
        return Point(matrix, earlier.b.new_tensor(free))

    def restore_ray(self, ray: Tensor) -> Tensor:
        return ray.new_tensor(self.combinations.T @ ray.cpu().numpy())

    def restore_dual(self, dual: Tensor) -> Tensor:
        return self.restore_ray(dual) + dual.new_tensor(self.prices)

    def reduce_start(self, start: Start) -> Start:
        """The new slacks start at zero."""
        assert self.earlier.free is not None
        dual = start.dual.new_tensor(np.delete(start.dual.cpu().numpy(), self.earlier.free.pivots[0]))
        return Start(torch.nn.functional.pad(start.factor, (0, 0, 0, self.earlier.size - self.size)), dual)


def _with_slacks(program: Program, rows: Tensor) -> Program:
    """With these inequalities as equalities. The slacks add to the trace, so no bound on it carries over."""
    if not len(rows):
        return program
    places = torch.arange(program.size + len(rows), device=rows.device)
    slacks, larger = places[program.size :], program.rearranged(places[: program.size], len(places))
    constraints = larger.constraints
    constraints = dataclasses.replace(
        constraints,
        index=torch.cat([constraints.index, torch.stack([rows, slacks, slacks])], dim=1),
        values=torch.cat([constraints.values, (constraints.signs * constraints.scales)[rows]]),
        senses=constraints.senses.index_fill(0, rows, Sense.EQUAL),
    )
    return dataclasses.replace(larger, constraints=constraints, trace_bound=None)


def _product(left: "csr_array", right: "csr_array", precision: float) -> "csr_array":
    """Without the entries that cancel to rounding, which would pass for data."""
    product = left @ right
    product = product.multiply(abs(product) > ROUNDINGS * precision * (abs(left) @ abs(right))).tocsr()
    product.eliminate_zeros()
    return product


def _entries(matrix: "csr_array", positions: np.ndarray, like: Tensor) -> tuple[Tensor, Tensor]:
    """The (constraint, row, column) index over both triangles, and the values, of a table."""
    stored = matrix.tocoo()
    index = np.concatenate([stored.coords[0][None], positions[:, stored.coords[1]]])
    is_off = index[1] != index[2]
    index = np.concatenate([index, index[[0, 2, 1]][:, is_off]], axis=1)
    return torch.from_numpy(index).to(like.device), like.new_tensor(np.concatenate([stored.data, stored.data[is_off]]))


def eliminate_free(program: Program, most_entries: int | None = None) -> Reduction | None:
    """None if the result would be too dense."""
    from scipy.sparse import csr_array, eye_array

    assert program.free is not None
    free, size, b = program.free, program.size, program.b
    rows, columns, inverse = free.pivots
    solved = torch.from_numpy(rows).to(b.device)
    program = _with_slacks(program, solved[program.constraints.is_inequality[solved]])
    constraints, table, identity = program.constraints, program.constraints.table, eye_array(len(b), format="csr")
    is_left = np.ones(len(b), bool)
    is_left[rows] = False
    shares = _product(free.columns[is_left][:, columns], inverse, _OWN_PRECISION)
    combinations = (identity[is_left] - shares @ identity[rows]).tocsr()
    if not table.is_written.all() or np.diff(table.matrix.indptr)[combinations.indices].sum() > (
        most_entries or _MOST_ENTRIES
    ):
        return None

    precision = max(free.precision, float(program.precision.max()), _OWN_PRECISION)
    index, values = _entries(
        _product(combinations, table.matrix, max(free.precision, _OWN_PRECISION)), table.positions, b
    )
    senses = constraints.senses[torch.from_numpy(is_left).to(b.device)]
    errors = torch.full_like(values, max(free.precision, _OWN_PRECISION))
    right = b.new_tensor(_product(combinations, csr_array(b.cpu().numpy()[:, None]), precision).toarray()[:, 0])

    prices = np.zeros(len(b))
    prices[rows] = inverse.T @ free.cost[columns]
    priced, amounts = _entries(csr_array(prices[None]) @ table.matrix, table.positions, b)
    cost = program.cost
    cost = Cost(torch.cat([cost.index, priced[1:]], dim=1), torch.cat([cost.values.double(), -amounts]), cost.rank_ones)
    smaller = dataclasses.replace(
        program,
        cost=cost.merged(),
        constraints=Constraints.sparse(program.size, index, values, senses, errors),
        b=right,
        b_precision=torch.full_like(right, precision),
        free=None,
        offset=program.offset + float(prices @ b.cpu().numpy()),
    )
    return _Eliminated(smaller, program, size, combinations, prices)
