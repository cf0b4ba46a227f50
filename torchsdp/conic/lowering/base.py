"""What the two ways of lowering share: where the cones lie in X, and a `Program` from rows over X's entries."""

import dataclasses
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ...general.problem import program_of
from ...linalg.psd import Gibbs
from ...program import terms
from ...program.cones import Cones
from ...program.constraints import Constraints, Sense
from ...program.cost import Cost
from ...program.maps import LONGEST_WRITTEN
from ...program.precision import relative_errors
from ...program.program import Program
from ...program.rank_ones import with_found_rank_ones
from ..cones import Product, Semidefinite
from ..model import ModelPoint, Proposal

Array = np.ndarray


class Entries(NamedTuple):
    """Some entries of a block-diagonal X."""

    positions: Array  # They have shape (2, entries), and lie in the upper triangle.
    labels: Array  # This is the block of each row of X.

    @classmethod
    def of(cls, cone: Product, numbers: int) -> "Entries":
        """That many nonnegative numbers, and then the rows of the semidefinite cones."""
        own = np.arange(numbers)
        positions = [np.stack([own, own])]
        labels = [own]
        size = numbers
        for part in cone.parts[2:]:
            assert isinstance(part, Semidefinite)
            firsts = size + part.order * np.arange(part.count)
            positions.append((part.positions[:, None, :] + firsts[:, None]).reshape(2, -1))
            labels.append(np.repeat(firsts, part.order))
            size += part.count * part.order
        return cls(np.concatenate(positions, axis=1), np.concatenate(labels))


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearSystem:
    """Minimize entry_cost·v + free_cost·z + offset with entry_rows v + free_rows z = b.

    Here v holds entries of X, and z is free.
    """

    entry_rows: sparse.csr_array
    free_rows: sparse.csr_array
    b: Array
    entry_cost: Array
    free_cost: Array
    offset: float = 0.0


class Lowering(ABC):
    """A `program`, and the way back from its answers.

    The program has each free variable as the difference of two nonnegative numbers. Its own reductions join them again.
    """

    name: ClassVar[str]

    def __init__(self, system: LinearSystem, is_inequality: Array, entries: Entries, device: torch.device) -> None:
        """The rows of `is_inequality` say ≤ instead of =."""
        self._system = system
        self._is_inequality = is_inequality
        self._device = device

        # An empty row that holds says nothing, and a free variable that occurs nowhere may as well be zero.
        is_empty = np.diff(system.entry_rows.indptr) + np.diff(system.free_rows.indptr) == 0
        self._is_written = ~(is_empty & ((system.b == 0) | (is_inequality & (system.b > 0))))
        is_used = system.free_cost != 0
        is_used[system.free_rows.indices] = True
        self._used = np.flatnonzero(is_used)

        first = len(entries.labels)
        halves = first + np.arange(2 * len(self._used))
        self._positions = np.concatenate([entries.positions, np.stack([halves, halves])], axis=1)
        self._labels = np.concatenate([entries.labels, halves]) if first or len(halves) else np.zeros(1, int)

    @property
    def constraint_count(self) -> int:
        return int(np.count_nonzero(self._is_written))

    @abstractmethod
    def restore(self, matrix: Gibbs, dual: Tensor) -> ModelPoint:
        """From the program's solution and multipliers."""

    @abstractmethod
    def restore_farkas_ray(self, dual: Tensor) -> Proposal:
        """From multipliers that prove the program infeasible."""

    @abstractmethod
    def restore_improving_ray(self, matrix: Gibbs) -> Proposal:
        """From a matrix along which the program's cost falls without end."""

    @cached_property
    def program(self) -> Program:
        """The cost is built as one more constraint, so that it too is searched for a matrix of rank one."""
        system = self._system
        count = self.constraint_count
        both = with_found_rank_ones(self._matrices(), LONGEST_WRITTEN)
        is_cost = torch.arange(count + 1, device=self._device) == count
        own = both.selected(is_cost)
        constraints = both.selected(~is_cost)
        cost = Cost(own.index[1:], own.values, terms.selected(both.rank_ones, both.owners == count)).merged()
        errors = relative_errors(constraints.values, torch.float64)
        precision = constraints.precision.scatter_reduce(0, constraints.index[0], errors, "amax")
        constraints = dataclasses.replace(constraints, precision=precision)
        cones = Cones(torch.from_numpy(self._labels).to(self._device))
        program = program_of(cost, constraints, system.b[self._is_written], cones)
        return dataclasses.replace(program, offset=float(system.offset))

    def _matrices(self) -> Constraints:
        """Those of the constraints, and last that of the cost."""
        system = self._system
        written = np.flatnonzero(self._is_written)
        entries = sparse.vstack([system.entry_rows[written], sparse.csr_array(system.entry_cost[None])], format="csr")
        free = sparse.vstack([system.free_rows[written], sparse.csr_array(system.free_cost[None])], format="csr")
        free = free[:, self._used]
        stored = sparse.hstack([entries, free, -free], format="csr").tocoo()

        # An entry off the diagonal occurs twice in a symmetric matrix, so each place gets half of its coefficient.
        index = np.concatenate([stored.coords[0][None], self._positions[:, stored.coords[1]]])
        is_off = index[1] != index[2]
        values = stored.data / (1 + is_off)
        index = np.concatenate([index, index[[0, 2, 1]][:, is_off]], axis=1)
        values = np.concatenate([values, values[is_off]])
        senses = np.append(np.where(self._is_inequality[written], Sense.AT_MOST, Sense.EQUAL), Sense.EQUAL)
        arrays = index, values, senses, np.zeros_like(values)
        return Constraints.sparse(len(self._labels), *(torch.from_numpy(each).to(self._device) for each in arrays))

    def _variables(self, matrix: Gibbs) -> tuple[Array, Array]:
        """The system's v and z."""
        values = matrix.entries(torch.from_numpy(self._positions).to(self._device)).cpu().numpy()
        count = len(self._system.entry_cost)
        positive, negative = values[count:].reshape(2, -1)
        free = np.zeros(len(self._system.free_cost))
        free[self._used] = positive - negative
        return values[:count], free

    def _multipliers(self, dual: Tensor) -> Array:
        """Of the system's rows."""
        whole = np.zeros(len(self._is_written))
        whole[self._is_written] = dual.cpu().numpy()
        return whole
