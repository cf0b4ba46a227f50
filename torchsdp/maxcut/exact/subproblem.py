"""A node of the tree: the graph with some of its nodes merged, on the same side or on opposite sides."""

from typing import NamedTuple

import numpy as np

from ...runtime.arithmetic import EPSILON
from .compiled_inequalities import first_equal, renamed
from .dual import Multipliers
from .schedule import Schedule
from .tree import Node

Array = np.ndarray
# The Python objects around a node's arrays take about this much.
_OBJECT_BYTES = 1000


class Merged(NamedTuple):
    """A cut of the given graph is `base` plus a cut of `weights`, to within `error`."""

    weights: Array
    base: float
    error: float


class Subproblem(NamedTuple):
    """Given node i is in the cluster terms[i] // 2, and on its other side if terms[i] is odd.

    `start` has the multipliers to go on from, if there are any. A node that was left unfinished has its `schedule`.
    """

    terms: Array
    start: Multipliers | None = None
    schedule: Schedule | None = None

    @classmethod
    def whole(cls, size: int) -> "Subproblem":
        return cls(2 * np.arange(size, dtype=np.int16))

    def as_node(self, bound: float) -> Node:
        depth = len(self.terms) - 1 - int(self.terms.max()) // 2
        arrays = self.terms.nbytes + sum(part.nbytes for part in self.start or ())
        return Node(bound, depth, _OBJECT_BYTES + arrays, self)

    def merged(self, weights: Array, is_exact: bool) -> Merged:
        """`is_exact` says that float64 holds any sum of the weights."""
        clusters = self.terms.astype(np.int64) >> 1
        size = int(clusters.max()) + 1
        is_cut = (self.terms[:, None] ^ self.terms) & 1 == 1
        places = (clusters[:, None] * size + clusters).ravel()
        sums = np.tril(np.bincount(places, np.where(is_cut, -weights, weights).ravel()).reshape(size, size), -1)
        base = float(weights[is_cut].sum()) / 2
        if is_exact:
            return Merged(sums + sums.T, base, 0.0)
        # An edge inside a cluster that is not cut enters no sum, however heavy it is.
        counted = np.abs(weights[is_cut | (clusters[:, None] != clusters)]).sum()
        longest_sum = int(np.bincount(clusters).max()) ** 2 + 2 * len(weights)
        return Merged(sums + sums.T, base, longest_sum * EPSILON * float(counted))

    def sides(self, cluster_sides: Array) -> Array:
        return cluster_sides[self.terms >> 1] ^ (self.terms & 1 == 1)

    def child(self, weights: Array, kept: int, joined: int, is_opposite: bool) -> "Subproblem":
        """Cluster `joined` becomes part of `kept`. The child's multipliers prove the parent's bound, or a lower one."""
        assert self.start is not None
        diagonal, inequalities, multipliers = self.start
        clusters = np.arange(len(diagonal))
        clusters -= clusters > joined
        clusters[joined] = clusters[kept]
        new_terms = (2 * clusters[:, None] + np.arange(2)).astype(np.int16)
        new_terms[joined] ^= is_opposite
        new_terms = new_terms.ravel()

        is_active = multipliers > 0
        multipliers = multipliers[is_active]
        inequalities, has_shrunk = renamed(inequalities[is_active], new_terms)
        # What has moved to the diagonal, from the edge between the two and from terms that cancelled, is put into y.
        diagonal = np.bincount(clusters, diagonal)
        diagonal[clusters[kept]] += weights[kept, joined] / (-2 if is_opposite else 2) + multipliers[has_shrunk].sum()
        multipliers = np.bincount(first_equal(inequalities), multipliers, len(multipliers))
        is_kept = (multipliers > 0) & (inequalities[:, 2] >= 0)
        return Subproblem(new_terms[self.terms], Multipliers(diagonal, inequalities[is_kept], multipliers[is_kept]))
