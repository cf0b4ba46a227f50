"""The model's slacks as the program's X: minimize c·x with A x + s = b and s in the cone.

Rows are solved for x wherever that fills nothing in. The other rows become constraints, and any x that is left stays
free. That suits models with semidefinite variables, since the rows that say X ⪰ 0 all go.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ...linalg.hermitian import stacked_copies
from ...linalg.psd import Gibbs
from ...program.free import Pivots
from ...program.substitution import Substitution
from ..cones import Semidefinite
from ..hermitian import hermitian_cones
from ..model import ConicModel, ImprovingRay, ModelFarkasRay, ModelPoint
from .base import Entries, LinearSystem, Lowering

Array = np.ndarray

# A pivot below this share of its row's largest entry would magnify the other entries too much.
_LEAST_PIVOT = 1e-6
# Substituting fills nothing in if the row, or the variable's column, has at most this many entries.
_SHORT = 3


class _Step(NamedTuple):
    earlier: LinearSystem
    substitution: Substitution


class PrimalForm(Lowering):
    name = "primal"

    def __init__(self, model: ConicModel, device: torch.device) -> None:
        equalities, inequalities = (part.size for part in model.cone.parts[:2])
        self._mixing = _distinct_rows(model)
        system = LinearSystem(
            entry_rows=self._mixing[:, equalities:],
            free_rows=self._mixing @ model.A,
            b=self._mixing @ model.b,
            entry_cost=np.zeros(len(model.b) - equalities),
            free_cost=model.c,
        )
        self._steps: list[_Step] = []

        # The semidefinite rows go first, since a variable that they define is then an entry of X. Equalities come
        # before inequalities, whose slacks would have to become variables. Each round may free more for the next.
        rows = np.arange(len(system.b))
        starts = {"equal": 0, "unequal": equalities, "matrix": equalities + inequalities}
        ends = {"equal": equalities, "unequal": equalities + inequalities, "matrix": len(rows)}
        for kind in ("matrix", "matrix", "equal", "unequal", "equal", "unequal"):
            is_allowed = (starts[kind] <= rows) & (rows < ends[kind])
            if pivots := _sparse_pivots(system, np.flatnonzero(is_allowed), kind == "matrix"):
                step = _Step(system, Substitution.of(system.free_rows, system.free_cost, pivots))
                self._steps.append(step)
                system = _substituted(step)
                rows = rows[step.substitution.is_left]

        # An inequality that is left is the only row with its slack, so the program can do without that variable.
        is_inequality = (starts["unequal"] <= rows) & (rows < ends["unequal"])
        self._is_variable = np.ones(len(system.entry_cost), bool)
        self._is_variable[rows[is_inequality] - equalities] = False
        kept = np.flatnonzero(self._is_variable)
        system = dataclasses.replace(system, entry_rows=system.entry_rows[:, kept], entry_cost=system.entry_cost[kept])
        entries = Entries.of(model.cone, inequalities - int(is_inequality.sum()))
        super().__init__(system, is_inequality, entries, device)

    def restore(self, matrix: Gibbs, dual: Tensor) -> ModelPoint:
        return ModelPoint(self._x(matrix, is_ray=False), self._y(dual, is_ray=False))

    def restore_farkas_ray(self, dual: Tensor) -> ModelFarkasRay:
        return ModelFarkasRay(self._y(dual, is_ray=True))

    def restore_improving_ray(self, matrix: Gibbs) -> ImprovingRay:
        return ImprovingRay(self._x(matrix, is_ray=True))

    def _x(self, matrix: Gibbs, is_ray: bool) -> Array:
        slacks = np.zeros(len(self._is_variable))
        slacks[self._is_variable], x = self._variables(matrix)
        for system, substitution in reversed(self._steps):
            missing = (0.0 if is_ray else system.b) - system.entry_rows @ slacks - system.free_rows @ x
            x[substitution.pivots.columns] = substitution.restore_free(missing)
        return x

    def _y(self, dual: Tensor, is_ray: bool) -> Array:
        multipliers = self._multipliers(dual)
        for _, substitution in reversed(self._steps):
            multipliers = substitution.restore_ray(multipliers) if is_ray else substitution.restore_dual(multipliers)
        return self._mixing.T @ -multipliers


def _substituted(step: _Step) -> LinearSystem:
    system, substitution = step
    return LinearSystem(
        entry_rows=substitution.reduce_rows(system.entry_rows),
        free_rows=substitution.reduce_rows(system.free_rows),
        b=substitution.reduce_right_side(system.b),
        entry_cost=substitution.reduce_cost(system.entry_cost, system.entry_rows),
        free_cost=substitution.reduce_cost(system.free_cost, system.free_rows),
        offset=system.offset + float(substitution.prices @ system.b),
    )


def _sparse_pivots(system: LinearSystem, allowed: Array, is_matrix: bool) -> Pivots | None:
    """Entries of the allowed rows that form a diagonal submatrix, the largest first.

    A row qualifies if it has one variable. A semidefinite row also does if no other such row has any of its variables.
    """
    if not len(allowed) or not system.free_rows.nnz:
        return None
    stored = system.free_rows[allowed].tocoo()
    rows, variables = stored.coords
    values = stored.data
    is_fit = np.bincount(rows)[rows] == 1
    if is_matrix:
        is_shared = np.bincount(variables)[variables] > 1
        is_fit |= np.bincount(rows, is_shared)[rows] == 0
    else:
        others = abs(system.entry_rows[allowed])
        uses = np.bincount(system.free_rows.indices)[variables] + (system.free_cost[variables] != 0)
        is_fit &= (uses <= _SHORT) | (np.diff(others.indptr)[rows] <= _SHORT)
        if others.nnz:
            is_fit &= np.abs(values) >= _LEAST_PIVOT * others.max(axis=1).toarray().ravel()[rows]
    chosen = np.flatnonzero(is_fit)
    if not len(chosen):
        return None
    for keys in (variables, rows):
        if np.bincount(keys[chosen]).max() > 1:
            chosen = chosen[np.argsort(-np.abs(values[chosen]), kind="stable")]
            chosen = chosen[np.sort(np.unique(keys[chosen], return_index=True)[1])]
    return Pivots(allowed[rows[chosen]], variables[chosen], sparse.diags_array(1 / values[chosen], format="csr"))


def _distinct_rows(model: ConicModel) -> sparse.csr_array:
    """The rows that matter. In the real form of a Hermitian matrix, the two copies of an entry give their mean."""
    count = len(model.b)
    mates = np.arange(count)
    signs = np.ones(count)
    is_kept = np.ones(count, bool)
    for part, rows in model.cone:
        if not isinstance(part, Semidefinite):
            continue
        starts = np.arange(rows.start, rows.stop, part.length)[hermitian_cones(model, part, rows)]
        if len(starts):
            copies = stacked_copies(part.order)
            first, second = (starts[:, None] + part.place(*each) for each in (copies.first, copies.second))
            mates[first] = second
            signs[first] = copies.signs
            is_kept[second] = False  # An entry that is minus itself goes altogether.
    if is_kept.all():
        return sparse.eye_array(count, format="csr")
    kept = np.flatnonzero(is_kept)
    index = np.tile(np.arange(len(kept)), 2), np.concatenate([kept, mates[kept]])
    return sparse.csr_array((np.concatenate([np.ones(len(kept)), signs[kept]]) / 2, index), shape=(len(kept), count))
