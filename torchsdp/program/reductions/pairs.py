"""Finds equalities that were written as two inequalities, among the constraints or in the dual form.

A file that holds a matrix inequality has them in the dual. There each is a free variable, split into two
nonnegative ones. Either way the pair leaves no strictly feasible point, and multipliers drift.
"""

import dataclasses
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ..cones import Point, Start, rearranged
from ..constraints import Sense
from ..cost import Cost
from ..free import FreeVariables
from ..precision import ROUNDINGS, relative_errors
from ..program import Program
from .base import FewerConstraints, Reduction
from .blocks import places_of

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def _parallel_rows(matrix: "csr_array", precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A label that rows share if they are multiples of each other entry by entry, and each row's first entry."""
    matrix.sort_indices()
    starts = matrix.indptr[:-1]
    lengths = np.diff(matrix.indptr)
    random = np.random.default_rng(0)
    firsts = matrix.data[starts]
    ratios = matrix.data / np.repeat(firsts, lengths)
    patterns = np.add.reduceat(random.integers(2**62, size=matrix.shape[1])[matrix.indices], starts)
    order = np.lexsort((np.add.reduceat(ratios * random.random(matrix.shape[1])[matrix.indices], starts), patterns))
    one = order[:-1]
    other = order[1:]
    is_same = (patterns[one] == patterns[other]) & (lengths[one] == lengths[other])
    pair = np.repeat(np.flatnonzero(is_same), lengths[one[is_same]])
    within = np.arange(len(pair)) - np.searchsorted(pair, pair)
    left = starts[one[pair]] + within
    right = starts[other[pair]] + within
    tolerance = ROUNDINGS * np.maximum(precision[one] + precision[other], np.finfo(float).eps)[pair]
    differs = np.abs(ratios[left] - ratios[right]) > tolerance * np.abs(ratios[left])
    is_same[pair[differs | (matrix.indices[left] != matrix.indices[right])]] = False
    labels = np.empty(len(order), np.int64)
    labels[order] = np.concatenate([[0], np.cumsum(~is_same)])
    return labels, firsts


def _least_of_each(labels: np.ndarray, values: np.ndarray, among: np.ndarray) -> np.ndarray:
    """For each label, where `among` its members the value is least, or −1."""
    order = np.flatnonzero(among)
    order = order[np.lexsort((values[order], labels[order]))]
    found, first = np.unique(labels[order], return_index=True)
    least = np.full(labels.max() + 1, -1)
    least[found] = order[first]
    return least


@dataclass(frozen=True, eq=False)
class _MergedInequalities(FewerConstraints):
    """The equality has the place of one inequality. A multiplier of the wrong sign for that goes to the other."""

    pairs: Tensor
    ratios: Tensor  # Each is the first variable's matrix over the second's.
    signs: Tensor  # These are the first variable's.

    def restore_ray(self, ray: Tensor) -> Tensor:
        ray = super().restore_ray(ray)
        moved = ray[self.pairs[0]] * (self.signs * ray[self.pairs[0]] > 0)
        return ray.index_add_(0, self.pairs[0], -moved).index_add_(0, self.pairs[1], moved * self.ratios)

    def reduce_start(self, start: Start) -> Start:
        dual = start.dual.index_add(0, self.pairs[0], start.dual[self.pairs[1]] / self.ratios)
        return super().reduce_start(start._replace(dual=dual))


def merge_paired_inequalities(program: Program) -> Reduction | None:
    """Of parallel inequalities, keep the tightest on each side, or one equality if those two meet."""
    constraints = program.constraints
    b = program.b
    if int(constraints.is_inequality.sum()) < 2:
        return None
    matrix = constraints.table.matrix
    signs = constraints.signs.cpu().numpy()
    rows = np.flatnonzero(constraints.is_inequality.cpu().numpy() & (np.diff(matrix.indptr) > 0))
    if len(rows) < 2:
        return None
    labels, firsts = _parallel_rows(matrix[rows], constraints.precision.cpu().numpy()[rows])
    if labels.max() + 1 == len(rows):
        return None
    limits = b.cpu().numpy()[rows] / firsts
    is_upper = signs[rows] * firsts > 0
    upper = _least_of_each(labels, limits, is_upper)
    lower = _least_of_each(labels, -limits, ~is_upper)
    kept = np.ones(len(b), bool)
    kept[rows] = np.isin(np.arange(len(rows)), [upper, lower])
    pairs = np.stack([upper, lower])[:, (upper >= 0) & (lower >= 0)]
    rounding = program.allowance.cpu().numpy()[rows] / np.abs(firsts)
    room = limits[pairs[0]] - limits[pairs[1]]
    rounding = rounding[pairs].sum(0)

    rays = []
    if (room < -rounding).any():
        worst = pairs[:, np.argmin(room / rounding)]
        ray = np.zeros(len(b))
        ray[rows[worst]] = np.array([-1, 1]) / firsts[worst]
        rays.append(b.new_tensor(ray))
    pairs = pairs[:, np.abs(room) <= rounding]
    kept[rows[pairs[1]]] = False
    merged, mask = (torch.from_numpy(array).to(b.device) for array in (rows[pairs], kept))
    senses = constraints.senses.index_fill(0, merged[0], Sense.EQUAL)
    program = dataclasses.replace(program, constraints=dataclasses.replace(constraints, senses=senses))
    ratios = b.new_tensor(firsts[pairs[0]] / firsts[pairs[1]])
    return _MergedInequalities(
        program.with_constraints(mask), mask, merged, ratios, constraints.signs[merged[0]], rays=tuple(rays)
    )


@dataclass(frozen=True, eq=False)
class _MergedVariables(Reduction):
    """Each free z is x⁺ − ratio · x⁻, and goes back with one of the two at zero."""

    places: Tensor  # This is the earlier row of each row of X.
    size: int
    pairs: Tensor
    ratios: Tensor

    def restore_point(self, point: Point) -> Point:
        assert point.free is not None
        values = torch.cat([point.free, -point.free / self.ratios]).clamp(min=0)
        return Point(rearranged(point.matrix, self.places, self.size, (self.pairs.flatten(), values)))

    def reduce_start(self, start: Start) -> Start:
        return start._replace(factor=start.factor[self.places] * (self.places >= 0)[:, None])


def merge_split_variables(program: Program) -> Reduction | None:
    """Nonnegative numbers whose costs and coefficients are opposite become one free variable."""
    from scipy.sparse import csr_array, hstack

    cost = program.cost
    constraints = program.constraints
    device = program.b.device
    is_plain = program.cones.is_nonnegative.clone()
    is_plain[torch.cat([cost.rank_ones.pattern.columns, constraints.rank_ones.pattern.columns])] = False
    if program.trace is not None or int(is_plain.sum()) < 2:
        # A given trace tells the two halves apart.
        return None
    numbers = np.flatnonzero(is_plain.cpu().numpy())
    table = constraints.table
    diagonal = program.b.new_zeros(program.size).index_add_(0, cost.index[0], cost.values.double())[is_plain]
    columns = table.matrix[:, np.flatnonzero(table.positions[0] == table.positions[1])[numbers]]
    stacked = hstack([columns.T, csr_array(diagonal.cpu().numpy()[:, None])], format="csr")
    if not np.diff(stacked.indptr).all():
        # A row is empty only where nothing at all is used.
        return None
    precision = float(torch.cat([constraints.precision, relative_errors(diagonal, cost.values.dtype)]).max())
    # Bounds and certificates treat a pair as one variable, so it must be opposite as given, whatever its dtype.
    labels, firsts = _parallel_rows(stacked, np.zeros(len(numbers)))
    pairs = np.stack([_least_of_each(labels, -np.abs(firsts), side) for side in (firsts > 0, firsts < 0)])
    pairs = pairs[:, (pairs >= 0).all(0)]
    if not pairs.size:
        return None
    scales = constraints.scales.cpu().numpy()
    is_inequality = constraints.is_inequality.cpu().numpy()
    own = columns[:, pairs[0]]
    if (free := FreeVariables.of(diagonal.cpu().numpy()[pairs[0]], own, precision, scales, is_inequality)) is None:
        return None

    kept = torch.ones_like(is_plain)
    # Further copies stay at zero.
    kept[torch.from_numpy(numbers[np.isin(labels, labels[pairs[0]])]).to(device)] = False
    places = kept.nonzero()[:, 0]
    smaller = dataclasses.replace(program.rearranged(places_of(kept), max(len(places), 1)), free=free)
    if not len(places):  # X needs a row, so it gets one that is best left at zero
        places = places.new_full((1,), -1)
        smaller = dataclasses.replace(smaller, cost=Cost.sparse(places.new_zeros(2, 1), diagonal.new_ones(1), 1))
    ratios = diagonal.new_tensor(-firsts[pairs[1]] / firsts[pairs[0]])
    return _MergedVariables(smaller, places, program.size, torch.from_numpy(numbers[pairs]).to(device), ratios)
