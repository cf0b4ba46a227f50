"""Finite ranges for a model's variables, by the bound tightening of presolvers (Savelsbergh, 1994).

A row a·x ≤ h limits each of its variables once the others are limited. The diagonal of a semidefinite matrix gives such
rows, and its ranges limit the other entries in turn. The ranges only have to be right, so the passes end as soon as all
are finite.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..runtime.arithmetic import EPSILON
from .cones import Zero
from .model import ConicModel

Array = np.ndarray

# Each pass follows one more link from a variable to the next. Models that need more have long chains, and wide ranges.
_MAX_PASSES = 10


class Ranges(NamedTuple):
    low: Array
    high: Array

    @property
    def magnitudes(self) -> Array:
        return np.maximum(np.abs(self.low), np.abs(self.high))


def implied_ranges(model: ConicModel, cutoff: float) -> Ranges | None:
    """They hold every feasible x whose objective is at most `cutoff`. None if some variable has no finite range."""
    # The cost's row holds since the quadratic term is never negative.
    rows = _Rows(sparse.vstack([model.A, sparse.csr_array(model.c[None])], format="csr"))
    is_principal = model.cone.principal_rows()
    is_equality = model.cone.rows_of(Zero)
    ranges = Ranges(np.full(len(model.c), -np.inf), np.full(len(model.c), np.inf))
    open_ends = 2 * len(model.c)
    for _ in range(_MAX_PASSES):
        least = rows.least_values(ranges)
        most_slack = np.where(least.open_terms[:-1] > 0, np.inf, model.b - least.sums[:-1])
        most_slack = np.where(is_principal, _widened(most_slack, model.b).clip(min=0), np.inf)
        # The product of an infinite and a zero size is NaN, and then nothing is claimed.
        reach = np.nan_to_num(model.cone.implied_sizes(most_slack), nan=np.inf, posinf=np.inf)
        reach[is_equality] = 0.0

        # Now b − reach ≤ A x ≤ b + reach, and a principal row has A x ≤ b.
        most = np.append(_widened(model.b + np.where(is_principal, 0.0, reach), model.b), cutoff)
        most_negated = np.append(_widened(np.where(is_principal, np.inf, reach) - model.b, model.b), np.inf)
        ranges = rows.tightened(ranges, least, most)
        # A row's lower limit is an upper limit on its value at −x.
        mirrored = _mirrored(ranges)
        ranges = _mirrored(rows.tightened(mirrored, rows.least_values(mirrored), most_negated))

        earlier_open_ends = open_ends
        open_ends = int(np.isinf(ranges.low).sum() + np.isinf(ranges.high).sum())
        if open_ends in (0, earlier_open_ends):
            break
    return None if open_ends else ranges


def _mirrored(ranges: Ranges) -> Ranges:
    return Ranges(-ranges.high, -ranges.low)


def _widened(sums: Array, term: Array) -> Array:
    """Beyond the rounding of a sum with that term, and of a few products."""
    return sums + 16 * EPSILON * (np.abs(sums) + np.abs(term))


class _LeastValues(NamedTuple):
    sums: Array  # Each lies below the sum of its row's terms that have a least value.
    open_terms: Array  # This many have none.


class _Rows:
    def __init__(self, matrix: sparse.csr_array) -> None:
        matrix.eliminate_zeros()
        self._matrix = matrix
        self._lengths = np.diff(matrix.indptr)
        self._positive = self._with_entries(matrix.data.clip(min=0))
        self._negative = self._with_entries((-matrix.data).clip(min=0))
        self._is_positive = self._with_entries(1.0 * (matrix.data > 0))
        self._is_negative = self._with_entries(1.0 * (matrix.data < 0))

    def _with_entries(self, entries: Array) -> sparse.csr_array:
        return sparse.csr_array((entries, self._matrix.indices, self._matrix.indptr), shape=self._matrix.shape)

    def least_values(self, ranges: Ranges) -> _LeastValues:
        low, high = (np.where(np.isinf(each), 0.0, each) for each in ranges)
        sums = self._positive @ low - self._negative @ high
        sizes = self._positive @ np.abs(low) + self._negative @ np.abs(high)
        open_terms = self._is_positive @ np.isinf(ranges.low) + self._is_negative @ np.isinf(ranges.high)
        return _LeastValues(sums - (self._lengths + 16) * EPSILON * sizes, open_terms)

    def tightened(self, ranges: Ranges, least: _LeastValues, most: Array) -> Ranges:
        """By the rows a·x ≤ most. A term is at most that, less the least values of the row's other terms."""
        usable = np.flatnonzero(np.isfinite(most) & (least.open_terms <= 1))
        entries = self._matrix[usable].tocoo()
        rows = usable[entries.row]
        columns = entries.col
        is_positive = entries.data > 0
        own_least = entries.data * np.where(is_positive, ranges.low[columns], ranges.high[columns])
        is_open = np.isinf(own_least)
        room = _widened(most[rows] - least.sums[rows] + np.where(is_open, 0.0, own_least), most[rows])
        limits = np.where(least.open_terms[rows] == is_open, room / np.abs(entries.data), np.inf)

        found = np.full((2, len(ranges.low)), np.inf)
        np.minimum.at(found.ravel(), is_positive * len(ranges.low) + columns, limits)
        return Ranges(np.maximum(ranges.low, -found[0]), np.minimum(ranges.high, found[1]))
