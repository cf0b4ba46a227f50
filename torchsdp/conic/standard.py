"""A program written as tables over the entries of X, with free variables, and what `solve` says of it."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ..general.problem import SDP, program_of
from ..general.result import SolveResult
from ..linalg.psd import Gibbs
from ..program import terms
from ..program.cones import Cones
from ..program.constraints import Constraints, Sense
from ..program.cost import Cost
from ..program.maps import LONGEST_WRITTEN
from ..program.precision import relative_errors
from ..program.rank_ones import with_found_rank_ones

Array = np.ndarray


class Values(NamedTuple):
    entries: Array
    free: Array


@dataclass(frozen=True, eq=False)
class Standard:
    """Minimize the table's last row plus `offset`, with each other row equal to b, or at most b.

    The table's columns are the `positions` of X, and then the free variables. `solve` gets each of those as the
    difference of two nonnegative numbers, which its reductions join again.
    """

    table: sparse.csr_array
    b: Array
    is_inequality: Array
    offset: float
    positions: Array
    labels: Array
    device: torch.device

    @cached_property
    def _is_written(self) -> Array:
        """Of the constraints. An empty one that holds says nothing."""
        is_met = (self.b == 0) | (self.is_inequality & (self.b > 0))
        return (np.diff(self.table.indptr)[:-1] > 0) | ~is_met

    @cached_property
    def _free(self) -> Array:
        """The free variables that the table uses."""
        count = self.positions.shape[1]
        return np.unique(self.table.indices[self.table.indices >= count]) - count

    @cached_property
    def problem(self) -> SDP:
        entries, first = self.positions.shape[1], len(self.labels)
        numbers = first + np.arange(2 * len(self._free) + (not first))  # X needs a row
        table = self.table[np.append(self._is_written, True)]
        free = table[:, entries + self._free]
        stored = sparse.hstack([table[:, :entries], free, -free], format="csr").tocoo()
        positions = np.concatenate([self.positions, np.stack([numbers, numbers])], axis=1)
        index = np.concatenate([stored.coords[0][None], positions[:, stored.coords[1]]])
        is_off = index[1] != index[2]
        values = stored.data / (1 + is_off)
        index, values = (
            np.concatenate([index, index[[0, 2, 1]][:, is_off]], axis=1),
            np.concatenate([values, values[is_off]]),
        )
        senses = np.append(np.where(self.is_inequality[self._is_written], Sense.AT_MOST, Sense.EQUAL), Sense.EQUAL)
        arrays = index, values, senses, np.zeros_like(values), np.concatenate([self.labels, numbers])
        *parts, labels = (torch.from_numpy(each).to(self.device) for each in arrays)
        return self._problem(Constraints.sparse(len(labels), *parts), labels)

    def _problem(self, whole: Constraints, labels: Tensor) -> SDP:
        """The last constraint is the cost. A matrix such as that of sum(X) is found to be of rank one."""
        count = len(whole) - 1
        whole, is_cost = (
            with_found_rank_ones(whole, LONGEST_WRITTEN),
            torch.arange(count + 1, device=self.device) == count,
        )
        own, constraints = whole.selected(is_cost), whole.selected(~is_cost)
        cost = Cost(own.index[1:], own.values, terms.selected(whole.rank_ones, whole.owners == count)).merged()
        errors = relative_errors(constraints.values, torch.float64)
        precision = constraints.precision.scatter_reduce(0, constraints.index[0], errors, "amax")
        program = program_of(
            cost, dataclasses.replace(constraints, precision=precision), self.b[self._is_written], Cones(labels)
        )
        return SDP.of(dataclasses.replace(program, offset=float(self.offset)))

    def values(self, matrix: Gibbs | Tensor) -> Values:
        """Of a solution, or of an improving ray."""
        numbers = len(self.labels) + np.arange(2 * len(self._free))
        index = torch.from_numpy(np.concatenate([self.positions, np.stack([numbers, numbers])], axis=1)).to(self.device)
        entries, plus, minus = np.split(_entries(matrix, index), np.cumsum([self.positions.shape[1], len(self._free)]))
        free = np.zeros(self.table.shape[1] - len(entries))
        free[self._free] = plus - minus
        return Values(entries, free)

    def multipliers(self, dual: Tensor) -> Array:
        whole = np.zeros(len(self.b))
        whole[self._is_written] = dual.cpu().numpy()
        return whole

    def fits(self, result: SolveResult) -> bool:
        """Whether it could be the start."""
        is_same_size = isinstance(result.solution, Gibbs) and result.solution.size == self.problem.size
        return is_same_size and len(result.dual) == self._is_written.sum() and result.certificate is None


def _entries(matrix: Gibbs | Tensor, index: Tensor) -> Array:
    if isinstance(matrix, Gibbs):
        return matrix.entries(index).cpu().numpy()
    stored = matrix.to_sparse().coalesce().cpu()
    table = sparse.csr_array((stored.values().numpy(), stored.indices().numpy()), shape=stored.shape)
    return np.asarray(table[tuple(index.cpu().numpy())]) if index.numel() else np.zeros(0)
