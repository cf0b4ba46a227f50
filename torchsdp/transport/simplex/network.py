"""The simplex's state on the host: a tree for each member of a batch, with masses in integers.

Costs are measured from starting potentials. That takes out any offsets, and keeps the tree's own potentials small.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...kernels.threads import run_on_ranges, split
from .pricing import Listed
from .settings import SETTINGS

Array = np.ndarray

# The whole mass is this many units, which resolves it more finely than float64 does.
UNITS = 2**61


class Tree(NamedTuple):
    """Each array has an entry for each node. In a batch it has a row for each member."""

    parent: Array
    # These two link the nodes in a ring, in preorder.
    following: Array
    preceding: Array
    last: Array  # The node's subtree ends with this node.
    size: Array  # The subtree has this many nodes.
    flow: Array
    cost: Array
    potential: Array


class Pairs(NamedTuple):
    """The arcs that may enter, by their nodes. In a batch only `costs` has a row for each member."""

    sources: Array
    targets: Array
    costs: Array


def _as_rows(tensor: Tensor) -> Array:
    return tensor.reshape(-1, tensor.shape[-1]).cpu().numpy()


def _in_units(masses: Tensor) -> Array:
    """No mass is rounded to zero. The largest entry makes up for the rounding of all."""
    shares = _as_rows(masses)
    units = np.maximum(np.rint(shares * UNITS).astype(np.int64), shares > 0)
    units[np.arange(len(units)), units.argmax(1)] += UNITS - units.sum(1)
    return units


def _star(supplies: Array) -> Tree:
    """Every node hangs from the root."""
    members, root = supplies.shape
    nodes = np.tile(np.arange(root + 1, dtype=np.int32), (members, 1))
    tree = Tree(
        parent=np.full_like(nodes, root),
        following=(nodes + 1) % (root + 1),
        preceding=(nodes - 1) % (root + 1),
        last=nodes,
        size=np.ones_like(nodes),
        flow=np.concatenate([supplies, np.zeros((members, 1), np.int64)], axis=1),
        cost=np.zeros(nodes.shape),
        potential=np.zeros(nodes.shape),
    )
    tree.parent[:, root] = -1
    tree.last[:, root] = root - 1
    tree.size[:, root] = root + 1
    return tree


class Network:
    """`mu` and `nu` have mass 1. They and the starting potentials may have batch axes."""

    def __init__(self, mu: Tensor, nu: Tensor, phi: Tensor, psi: Tensor) -> None:
        self._like = mu
        self._rows = mu.shape[-1]
        supplies = np.concatenate([_in_units(mu), _in_units(nu)], axis=1)
        self._tree = _star(supplies)
        self._start = np.concatenate([_as_rows(phi), _as_rows(psi)], axis=1)
        # A node without mass must stay out of every cycle. This makes its pairs' reduced costs infinite.
        self._start[supplies == 0] = -math.inf
        self._penalties = np.zeros(len(supplies))
        self._ceilings = np.zeros(len(supplies))
        self._pivots = np.zeros(len(supplies), np.int64)
        self._starts = np.zeros(len(supplies), np.int64)
        # Each mass was rounded by up to a unit more.
        self._negligible = int(SETTINGS.negligible_mass * UNITS) + supplies.shape[1]
        self._pairs: Pairs | None = None

    def offer(self, listed: Listed, *, is_whole: bool) -> None:
        """Replace the pairs that may enter. If they are not all pairs, the penalty grows only one step with them."""
        sources = listed.rows.cpu().numpy().astype(np.uint32)
        targets = listed.columns.cpu().numpy().astype(np.uint32) + np.uint32(self._rows)
        costs = listed.costs.cpu().numpy() - self._start.take(sources, axis=1) - self._start.take(targets, axis=1)
        if self._pairs is None:
            self._penalties = self._first_penalties(costs)
            self._ceilings = self._penalties.copy()
        if is_whole:
            # No path through the network costs more.
            largest = np.where(costs < math.inf, costs, 0).max(1, initial=0)
            self._ceilings = np.minimum(largest, 1e290) * self._start.shape[1]
        else:
            self._ceilings = self._penalties * SETTINGS.penalty_growth
        self._pairs = Pairs(sources, targets, costs)
        self._starts[:] = 0

    def _first_penalties(self, costs: Array) -> Array:
        """One of the small reduced costs. A pair that costs far more than the optimum needs then never enters."""
        if not costs.size:
            return np.ones(len(costs))
        positive = np.where(costs > 0, costs, math.inf)
        rank = min(self._rows, self._start.shape[1] - self._rows, costs.shape[1]) // 2
        small = np.partition(positive, rank, axis=1)[:, rank]
        small = np.where(small < math.inf, small, positive.min(1))
        return np.where(small < math.inf, small, 1.0)

    def pivot(self) -> bool:
        """Work for a short while, and tell whether nothing more can be done with these pairs."""
        from .compiled_tree import advance

        assert self._pairs is not None
        members, count = self._pairs.costs.shape
        block = max(1, round(SETTINGS.block_share * math.sqrt(count)))
        max_pivots = max(1, SETTINGS.pivot_work // self._tree.parent.size)
        penalties = self._penalties, self._ceilings, SETTINGS.penalty_growth, self._negligible
        arguments = self._tree, self._rows, self._pairs, *penalties, block, max_pivots, self._pivots, self._starts
        shares = split(members, 10 * members * count)
        run_on_ranges(advance, arguments, shares)
        return bool((self._pivots < max_pivots).all())

    @property
    def has_pivoted(self) -> bool:
        """Whether the last call of `pivot` changed a tree."""
        return bool(self._pivots.any())

    @property
    def is_routed(self) -> bool:
        return bool((self._unrouted()[:, : self._rows].sum(1) <= self._negligible).all())

    def _unrouted(self) -> Array:
        root = self._start.shape[1]
        return np.where(self._tree.parent == root, self._tree.flow, 0)[:, :root]

    def _by_side(self, values: Array) -> tuple[Tensor, Tensor]:
        both = torch.from_numpy(values).to(self._like.device).reshape(*self._like.shape[:-1], -1)
        return both[..., : self._rows], both[..., self._rows :]

    def potentials(self) -> tuple[Tensor, Tensor]:
        """φ and ψ, which are −∞ where there is no mass."""
        changes = self._tree.potential[:, :-1].copy()
        changes[:, self._rows :] *= -1
        return self._by_side(self._start + changes)

    def deficits(self) -> tuple[Tensor, Tensor]:
        """The mass that the rows and the columns still lack."""
        return self._by_side(self._unrouted() / UNITS)

    def flows(self) -> list[Tensor]:
        """The member, row, column and mass of each pair in use."""
        tree = self._tree
        members, nodes = ((tree.flow > 0) & (tree.parent != self._start.shape[1])).nonzero()
        parents = tree.parent[members, nodes]
        rows = np.minimum(nodes, parents)
        columns = np.maximum(nodes, parents) - self._rows
        parts = members, rows, columns, tree.flow[members, nodes] / UNITS
        return [torch.from_numpy(part).to(self._like.device) for part in parts]
