"""Best-first branch and bound for a maximum. It knows nothing of what a node is, or of how it is bounded.

The search goes in *turns*. At each, the best open nodes are dealt to the workers, which are threads of one or several
ranks. A worker spends a fixed amount of counted work on its own nodes and their children, and reports what is left.
Only then does the tree change. So it is always whole: a turn that fails loses work, and never a node.
"""

import bisect
import heapq
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from .settings import SETTINGS


class Node(NamedTuple):
    """No solution in the part of the problem that `content` describes exceeds `bound`.

    A `content` of None says that there is nothing left to search.
    """

    bound: float
    depth: int
    bytes: int
    content: Any


class Solution(NamedTuple):
    value: float
    point: Any


def better(best: Solution, other: Solution) -> Solution:
    return other if other.value > best.value else best


class Expansion(NamedTuple):
    """`nodes` take the expanded node's place: its children, itself if it is unfinished, or nothing."""

    nodes: Sequence[Node]
    best: Solution
    work: float


class Expander(Protocol):
    def threshold(self, value: float) -> float:
        """A node whose bound is at most this need not be searched, once a solution has that value."""

    def expand(self, node: Node, best: Solution, work: float, is_late: Callable[[], object]) -> Expansion:
        """Spend about `work` at most. A node that is settled comes back with a bound at or below the threshold."""


class Report(NamedTuple):
    """What became of a worker's nodes. `untouched` are places in its hand, so those nodes need not be sent back."""

    untouched: list[int]
    new: list[Node]
    best: Solution
    closed_bound: float
    branches: int


@dataclass(eq=False)
class Tree:
    """`open` is sorted, with the highest bound last. `closed_bound` is the highest of the closed nodes'."""

    best: Solution
    open: list[Node]
    closed_bound: float = -math.inf
    branches: int = 0
    _bytes: int = field(init=False, repr=False)

    def __post_init__(self) -> None:
        self.open.sort(key=_by_bound)
        self._bytes = sum(node.bytes for node in self.open)

    @property
    def bound(self) -> float:
        return max(self.best.value, self.closed_bound, *(node.bound for node in self.open[-1:]))

    def copy(self) -> "Tree":
        """Nodes never change, so they are shared."""
        return Tree(self.best, list(self.open), self.closed_bound, self.branches)

    def deal(self, workers: int, most_bytes: float) -> "Turn":
        """Over the limit on memory the deepest nodes go first, which closes nodes as fast as it opens them."""
        is_diving = self._bytes > most_bytes
        count = min(len(self.open), workers * SETTINGS.hand)
        places = range(len(self.open) - 1, -1, -1)
        chosen = heapq.nlargest(count, places, key=lambda at: self.open[at].depth) if is_diving else places[:count]
        hands = [[self.open[at] for at in chosen[worker::workers]] for worker in range(workers)]
        # While nodes are few, turns are short, so that a worker that runs out soon gets more.
        work = SETTINGS.turn_work * (1 if workers == 1 else (count / (workers * SETTINGS.hand)) ** 0.5)
        return Turn(list(chosen), hands, self.best, work, is_diving)

    def take(self, turn: "Turn", reports: Sequence[Report]) -> None:
        """There must be a report for every hand."""
        for at in sorted(turn.places, reverse=True):
            self._bytes -= self.open.pop(at).bytes
        for hand, report in zip(turn.hands, reports, strict=True):
            for node in [hand[at] for at in report.untouched] + report.new:
                bisect.insort(self.open, node, key=_by_bound)
                self._bytes += node.bytes
            self.best = better(self.best, report.best)
            self.closed_bound = max(self.closed_bound, report.closed_bound)
            self.branches += report.branches


class Turn(NamedTuple):
    places: list[int]
    hands: list[list[Node]]
    best: Solution
    work: float
    is_diving: bool

    def play(self, worker: int, expander: Expander, is_late: Callable[[], object]) -> Report:
        """It changes nothing but what it returns."""
        hand = self.hands[worker]
        best = self.best
        closed_bound = -math.inf
        branches = 0
        work_left = self.work
        # An entry is a key, a number that breaks ties and tells the hand's nodes from new ones, and the node.
        queue = [(self._key(node), number, node) for number, node in enumerate(hand)]
        heapq.heapify(queue)
        numbers = itertools.count(len(hand))
        while queue and work_left > 0 and not is_late():
            node = heapq.heappop(queue)[2]
            nodes: Sequence[Node] = [node]
            if node.bound > expander.threshold(best.value):
                nodes, best, work = expander.expand(node, best, work_left, is_late)
                work_left -= work
                branches += len(nodes) > 1
            for each in nodes:
                if each.bound <= expander.threshold(best.value) or each.content is None:
                    closed_bound = max(closed_bound, each.bound)
                else:
                    heapq.heappush(queue, (self._key(each), next(numbers), each))
            if len(self.hands) > 1 and branches and not all(self.hands):
                break
        untouched = [number for _, number, _ in queue if number < len(hand)]
        new = [node for _, number, node in queue if number >= len(hand)]
        return Report(untouched, new, best, closed_bound, branches)

    def _key(self, node: Node) -> float:
        return -node.depth if self.is_diving else -node.bound


def _by_bound(node: Node) -> float:
    return node.bound
