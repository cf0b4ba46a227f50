"""The cones' entries as the variables of a program, which suits models with semidefinite variables.

Rows of h − G x = z are solved for x wherever that is plain. The other rows become constraints, and any x that is left
stays free.
"""

import numpy as np
import torch
from scipy import sparse

from ..general.result import SolveResult
from ..runtime.status import Status
from .cones import Conic
from .hermitian import distinct_entries
from .standard import Standard

Array = np.ndarray
_CANCELLED = 8 * np.finfo(float).eps  # of a sum's terms
_LEAST_PIVOT = 1e-6  # of its row's largest entry
_SHORT = 3  # entries of a row or a column, whose substitution fills nothing in


def _product(left: sparse.csr_array, right: sparse.csr_array) -> sparse.csr_array:
    """Without the entries that cancel to rounding."""
    product = left @ right
    if (np.diff(left.indptr) <= 1).all() or (np.bincount(right.indices, minlength=1) <= 1).all():
        return product
    return product.multiply(abs(product) > _CANCELLED * (abs(left) @ abs(right))).tocsr()


class _Elimination:
    """`rows` holds G x + z − h, and last the cost. It and `x` are linear in (x, z, 1), with no x that is solved."""

    def __init__(self, G: sparse.csr_array, h: Array, c: Array) -> None:
        self._count, self._free = G.shape
        parts = [[G, sparse.eye_array(len(h)), sparse.csr_array(-h[:, None])], [sparse.csr_array(c[None]), None, None]]
        self.rows = sparse.block_array(parts, format="csr")
        self.x, self.is_solved = sparse.eye_array(len(c), self.rows.shape[1], format="csr"), np.zeros(len(h), bool)

    def solve(self, is_allowed: Array, may_share: bool = False) -> None:
        """The allowed rows with one x. With `may_share`, also those whose several x are in no other allowed row."""
        numbers = np.flatnonzero(is_allowed & ~self.is_solved)
        rows = self.rows[numbers]
        stored = rows[:, : self._free].tocoo()
        (places, variables), values = stored.coords, stored.data
        if not len(values):
            return
        is_fit = np.bincount(places)[places] == 1
        if may_share:
            is_fit |= np.bincount(places, np.bincount(variables)[variables] > 1)[places] == 0
        else:
            uses, lengths = np.bincount(self.rows.indices)[variables], np.diff(rows.indptr)[places] - 2
            is_fit &= (uses <= _SHORT) | (lengths <= _SHORT)
        is_fit &= np.abs(values) >= _LEAST_PIVOT * abs(rows[:, : self._free + self._count]).max(
            axis=1
        ).toarray().ravel()[places] * (not may_share)
        chosen = np.flatnonzero(is_fit)
        chosen = chosen[np.argsort(-np.abs(values[chosen]), kind="stable")]
        for keys in (variables, places):
            chosen = np.sort(chosen[np.unique(keys[chosen], return_index=True)[1]])
        if len(chosen):
            self._substitute(numbers[places[chosen]], variables[chosen], values[chosen])

    def _substitute(self, numbers: Array, variables: Array, pivots: Array) -> None:
        width = self.rows.shape[1]
        placing = sparse.csr_array((-1 / pivots, (variables, np.arange(len(numbers)))), shape=(width, len(numbers)))
        change = (placing @ self.rows[numbers]).tocoo()
        is_other, stays = change.coords[0] != change.coords[1], np.delete(np.arange(width), variables)
        index = (np.concatenate([each[is_other], stays]) for each in change.coords)
        step = sparse.csr_array(
            (np.concatenate([change.data[is_other], np.ones(len(stays))]), tuple(index)), shape=(width, width)
        )
        self.is_solved[numbers] = True
        self.rows = _product(sparse.diags_array(np.append(1.0 * ~self.is_solved, 1.0), format="csr") @ self.rows, step)
        self.x = _product(self.x, step)


class PrimalForm:
    name = "primal"
    infeasible, unbounded = Status.INFEASIBLE, Status.UNBOUNDED

    def __init__(self, conic: Conic, device: torch.device) -> None:
        self._conic, count, free = conic, conic.equalities, len(conic.c)
        self._readings = distinct_entries(conic)
        self._fold = sparse.block_diag([sparse.eye_array(count), self._readings], format="csr")
        self._G, is_number = self._fold @ conic.G, np.pad(self._readings @ (1.0 * conic.is_number) > 0, (count, 0))
        is_equality = np.arange(len(is_number)) < count
        done = _Elimination(self._G, self._fold @ conic.h, conic.c)
        done.solve(~is_equality & ~is_number, may_share=True)
        for is_allowed in (is_equality, is_number, is_equality, is_number):
            done.solve(is_allowed)
        self._x, self._left = done.x, np.flatnonzero(~done.is_solved)

        # The z of an inequality that is left is no variable, and that of an equality is 0.
        self._is_variable = ~is_equality & (done.is_solved | ~is_number)
        rows = done.rows[np.append(self._left, len(is_number))]
        entries = rows[:, free + count : -1] @ sparse.diags_array(1.0 * self._is_variable[count:]) @ self._readings
        table, constants = sparse.hstack([entries, rows[:, :free]], format="csr"), rows[:, [-1]].toarray()[:, 0]
        is_used = np.ones(conic.positions.shape[1], bool)
        is_used[conic.is_number] = self._is_variable[is_number]
        is_row = np.ones(len(conic.labels), bool)
        is_row[conic.positions[0, ~is_used]] = False
        self._used, places = np.flatnonzero(is_used), np.cumsum(is_row) - 1
        table = table[:, np.flatnonzero(np.pad(is_used, (0, free), constant_values=True))]
        layout = places[conic.positions[:, is_used]], places[conic.labels[is_row]], device
        self.standard = Standard(table, -constants[:-1], is_number[self._left], constants[-1], *layout)

    def _multipliers(self, own: torch.Tensor, cost: Array) -> Array:
        """Those of the solved rows follow from Gᵀy + c = 0."""
        dual, free = np.zeros(self._G.shape[0]), len(cost)
        dual[self._left] = -self.standard.multipliers(own)
        dual += self._x[:, free:-1].T @ (cost + self._G.T @ dual)
        return self._conic.fold.T @ (self._fold.T @ dual)

    def solution(self, result: SolveResult) -> tuple[Array, Array]:
        """x, and the multipliers of the given rows."""
        values, entries = self.standard.values(result.solution), np.zeros(self._readings.shape[1])
        entries[self._used] = values.entries
        z = np.pad(self._readings @ entries, (self._conic.equalities, 0))
        return self._x @ np.concatenate([values.free, z, [1.0]]), self._multipliers(result.dual, self._conic.c)

    def certificate(self, ray: torch.Tensor) -> Array:
        return self._multipliers(ray, np.zeros_like(self._conic.c))
