"""A tree for each block of a reduced graph, and what they prove together."""

import hashlib
import math
from dataclasses import dataclass

import numpy as np
import torch

from ...kernels import Pattern
from ...runtime.arithmetic import EPSILON
from ..optimality import Optimality, cut_grain
from .reduction import Block, Reduction
from .settings import SETTINGS
from .subproblem import Subproblem
from .tree import Solution, Tree

Array = np.ndarray


@dataclass(eq=False)
class BlockTree:
    """In the block's unit, every cut is a multiple of `grain`. Rounded weights and sums may be off by `error`."""

    block: Block
    tree: Tree
    grain: float
    error: float

    @classmethod
    def of(cls, block: Block, sides: Array) -> "BlockTree":
        size = len(block.nodes)
        rows, columns = np.concatenate([block.ends, block.ends[::-1]], axis=1)
        order = np.lexsort((columns, rows))
        pattern = Pattern(torch.from_numpy(rows[order]), torch.from_numpy(columns[order]), (size, size))
        grain = cut_grain(pattern, torch.from_numpy(np.tile(block.weights, 2)[order]))
        summing = 0.0 if grain else (size + 32) * EPSILON * float(np.abs(block.weights).sum())
        # Both the best cut and the bound may be off.
        error = 2 * (block.error + summing)
        content = Subproblem.whole(size) if size <= SETTINGS.largest_block else None
        positive_weight = float(block.weights.clip(min=0).sum()) * (1 if grain else 1 + size * EPSILON)
        best = max((Solution(block.cut(each), each) for each in (sides, sides & False)), key=lambda each: each.value)
        tree = Tree(best, [], positive_weight) if content is None else Tree(best, [content.as_node(positive_weight)])
        return cls(block, tree, grain, error)

    @property
    def value(self) -> float:
        """The best cut, in the graph's unit."""
        return self.block.unit * self.tree.best.value

    @property
    def excess(self) -> float:
        """How far the block's optimum may lie above that."""
        bound = self.tree.bound
        rounded = bound - bound % self.grain if self.grain else bound
        return self.block.unit * (rounded - self.tree.best.value + self.error)


class Forest:
    """`known_bound` is the plain relaxation's."""

    def __init__(self, reduction: Reduction, sides: Array, optimality: Optimality, known_bound: float) -> None:
        self.reduction = reduction
        self.parts = [BlockTree.of(block, sides[block.nodes]) for block in reduction.blocks]
        self._optimality = optimality
        self._known_bound = known_bound
        self._total_weight = sum(map(_weight, reduction.blocks))

    def fingerprint(self) -> str:
        digest = hashlib.sha256()
        for block in self.reduction.blocks:
            for array in (
                block.nodes.astype("<i8"),
                block.ends.astype("<i8"),
                block.unit * block.weights.astype("<f8"),
            ):
                digest.update(array.tobytes())
        return digest.hexdigest()

    def sides(self) -> Array:
        return self.reduction.lifted([part.tree.best.point for part in self.parts])

    def value(self) -> float:
        """The cut of `sides`, less a constant."""
        return math.fsum(part.value for part in self.parts)

    def excess(self) -> float:
        """How far the graph's optimum may lie above the cut of `sides`."""
        return math.fsum(part.excess for part in self.parts)

    def threshold(self, part: BlockTree, other_cuts: float, value: float) -> float:
        """In a block's unit: the highest bound that closes a node, given its best cut and the rest of the graph's."""
        below_next_cut = math.nextafter(value + part.grain, -math.inf) if part.grain else value
        if self._optimality.is_whole:
            return below_next_cut
        # The gap will be relative to the last objective, so the least size that this can still have is what counts.
        objective = self._optimality.objective
        cut = other_cuts + part.block.unit * value
        size = max(cut - objective.origin, objective.origin - self._known_bound, objective.floor)
        allowed = SETTINGS.usable_tolerance * self._optimality.tol * size - objective.error
        own_share = _weight(part.block) / self._total_weight
        return max(below_next_cut, value + own_share * allowed / part.block.unit - part.error)


def _weight(block: Block) -> float:
    return block.unit * float(np.abs(block.weights).sum())
