"""Shrinks a sparse graph without changing its best cut, and splits what is left into blocks that can be solved apart.

A node is *eliminated* where its best answer to its neighbours' sides can be written as edges between them. That is so
if one of its edges outweighs all the others, as one always does of one or two, and if it has three. Blocks are
biconnected components: two of them share at most a node, and mirroring a block makes that agree.

The weights are scaled to Python's whole numbers, so nothing is rounded before a block is written out.
"""

import heapq
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...kernels import Pattern
from ...runtime import deadline
from ...runtime.arithmetic import EPSILON
from ...runtime.memory import require_memory
from ..optimality import common_divisor

Array = np.ndarray
Neighbours = dict[int, int]
# Python takes about this long over an entry of the graph, and this many bytes to hold it. Fitted.
_SECONDS_PER_ENTRY = 3e-6
_BYTES_PER_ENTRY = 400
# A weight that is this near to a multiple of the lightest was meant as one.
_STEP_ERROR = 16 * EPSILON
# Beside a heaviest weight near 1, a smaller step would round no bound by much.
_LEAST_STEP = 1e-6


class Block(NamedTuple):
    """Edges between places in `nodes`, each given once. Times `unit`, their weights are the reduced graph's.

    Rounding them has changed no cut by more than `error`.
    """

    nodes: Array
    ends: Array
    weights: Array
    unit: float
    error: float

    def dense(self) -> Array:
        matrix = np.zeros((len(self.nodes),) * 2)
        matrix[tuple(self.ends)] = self.weights
        return matrix + matrix.T

    def cut(self, sides: Array) -> float:
        return float(self.weights[sides[self.ends[0]] != sides[self.ends[1]]].sum())


@dataclass(frozen=True, eq=False)
class Reduction:
    """The cut that `lifted` gives is a constant plus the blocks' cuts, and the best cut is among those.

    Each block shares at most one node with all those before it.
    """

    size: int
    eliminated: list[tuple[int, Neighbours]]
    blocks: list[Block]

    @classmethod
    def of(cls, pattern: Pattern, weights: Tensor) -> "Reduction":
        require_memory(_BYTES_PER_ENTRY * len(weights), f"proving a cut of {len(weights) // 2:,} edges optimal")
        deadline.check(_SECONDS_PER_ENTRY * len(weights))
        size = pattern.shape[0]
        numbers, denominator = _as_whole_numbers(weights.cpu().numpy())
        columns = pattern.columns.tolist()
        graph = {
            node: dict(zip(columns[first:stop], numbers[first:stop], strict=True))
            for node, (first, stop) in enumerate(itertools.pairwise(pattern.offsets.tolist()))
            if first < stop
        }
        eliminated = list(_eliminate(graph))
        return cls(size, eliminated, [_block(graph, nodes, denominator) for nodes in _biconnected(graph)])

    def lifted(self, block_sides: list[Array]) -> Array:
        sides = np.zeros(self.size, bool)
        is_placed = np.zeros(self.size, bool)
        for block, own in zip(self.blocks, block_sides, strict=True):
            is_mirrored = (is_placed[block.nodes] & (sides[block.nodes] != own)).any()
            sides[block.nodes] = own ^ is_mirrored
            is_placed[block.nodes] = True
        listed = sides.tolist()
        for node, neighbours in reversed(self.eliminated):
            listed[node] = sum(weight if listed[other] else -weight for other, weight in neighbours.items()) < 0
        return np.array(listed, bool)


def _as_whole_numbers(weights: Array) -> tuple[list[int], int]:
    """Even numerators over one denominator. Every node's weights then have an even sum, and elimination keeps that."""
    distinct, places = np.unique(weights, return_inverse=True)
    ratios = [value.as_integer_ratio() for value in distinct.tolist()]
    denominator = 2 * max(below for _, below in ratios)
    numerators = [above * (denominator // below) for above, below in ratios]
    return [numerators[place] for place in places.tolist()], denominator


def _eliminate(graph: dict[int, Neighbours]) -> Iterator[tuple[int, Neighbours]]:
    """Low degrees go first, so that a hub's many edges are not added up again after every change."""
    queue = [(len(neighbours), node) for node, neighbours in graph.items()]
    heapq.heapify(queue)
    waiting = set(graph)
    while queue:
        degree, node = heapq.heappop(queue)
        if node not in waiting or degree != len(graph[node]):
            continue
        waiting.remove(node)
        neighbours = graph[node]
        edges = _replacement(neighbours)
        if edges is None:
            continue
        del graph[node]
        for other in neighbours:
            del graph[other][node]
        for one, other, weight in edges:
            total = graph[one].pop(other, 0) + weight
            graph[other].pop(one, None)
            if total:
                graph[one][other] = graph[other][one] = total
        for other in neighbours:
            waiting.add(other)
            heapq.heappush(queue, (len(graph[other]), other))
        yield node, neighbours


def _replacement(neighbours: Neighbours) -> list[tuple[int, int, int]] | None:
    """Edges whose energy Σ w s_i s_j is, up to a constant, the node's least, which is −|Σ_k w_k s_k|."""
    if not neighbours:
        return []
    total = sum(map(abs, neighbours.values()))
    leader = max(neighbours, key=lambda other: abs(neighbours[other]))
    if 2 * abs(neighbours[leader]) >= total:
        sign = -1 if neighbours[leader] > 0 else 1
        return [(leader, other, sign * weight) for other, weight in neighbours.items() if other != leader]
    if len(neighbours) > 3:
        return None
    # A star becomes a triangle.
    edges = []
    for (one, first), (other, second) in itertools.combinations(neighbours.items(), 2):
        size = abs(first) + abs(second) - total // 2
        edges.append((one, other, -size if (first > 0) == (second > 0) else size))
    return edges


def _biconnected(graph: dict[int, Neighbours]) -> list[list[int]]:
    if all(2 * len(neighbours) >= len(graph) for neighbours in graph.values()):
        # By Dirac's theorem, so dense a graph has a cycle through all its nodes.
        return [sorted(graph)] if graph else []
    import networkx

    edges = ((node, other) for node, neighbours in graph.items() for other in neighbours if node < other)
    # Its depth-first search gives a block after all those that hang from it.
    return [sorted(nodes) for nodes in networkx.biconnected_components(networkx.Graph(edges))][::-1]


def _block(graph: dict[int, Neighbours], nodes: list[int], denominator: int) -> Block:
    places = {node: place for place, node in enumerate(nodes)}
    edges = [
        (place, places[other], graph[node][other])
        for node, place in places.items()
        # A node that many blocks share has far more neighbours than this block has nodes.
        for other in min(graph[node], places, key=len)
        if other > node and other in places and other in graph[node]
    ]
    *ends, numbers = zip(*edges, strict=True)
    unit = 1 << max(map(abs, numbers)).bit_length() - 1
    bits = 0
    for number in set(numbers):
        bits |= abs(number)
    weights = np.array([number / unit for number in numbers])
    error = 0.0 if bits // (bits & -bits) < 2**53 else EPSILON * float(np.abs(weights).sum())
    return _in_whole_steps(Block(np.array(nodes), np.array(ends), weights, unit / denominator, error))


def _in_whole_steps(block: Block) -> Block:
    """Weights such as 0.1 and 0.3 become multiples of the lightest, so that bounds can be rounded down."""
    sizes = np.abs(block.weights)
    step = float(sizes.min())
    if step < _LEAST_STEP or common_divisor(torch.from_numpy(sizes)):
        return block
    multiples = block.weights / step
    if np.abs(multiples / multiples.round() - 1).max() > _STEP_ERROR:
        return block
    error = block.error / step + 2 * _STEP_ERROR * float(np.abs(multiples).sum())
    return block._replace(weights=multiples.round(), unit=block.unit * step, error=error)
