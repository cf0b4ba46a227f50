"""The primal network simplex on a list of pairs (Ahuja, Magnanti and Orlin, 1993, chapter 11).

The nodes are the m rows, then the columns, then a root. A basis is a spanning tree, in which each node holds the arc to
its parent. Arcs run from a row to a column, so a row's arc points towards the root and a column's away from it.

At first all mass passes through the root, at a `penalty` for each unit. Flows are integers, and every arc without flow
points towards the root. Such a tree is strongly feasible, and degenerate pivots cannot cycle (Cunningham, 1976).

With p = φ on the rows and p = −ψ on the columns, a pair's reduced cost is c_ij − p_i + p_j.
"""

import numpy as np

from ...kernels.jit import inlined, lean
from .network import Pairs, Tree

Array = np.ndarray

# A reduced cost counts as negative below this share of the largest potential. Above, it may be the updates' rounding.
_ROUNDING = 2.0**-44
_NO_LIMIT = np.iinfo(np.int64).max


@inlined
def _link(tree: Tree, first: int, second: int) -> None:
    tree.following[first] = second
    tree.preceding[second] = first


@inlined
def _set_potentials(tree: Tree, rows: int, penalty: float) -> float:
    """From the tree's costs alone, which clears the rounding of earlier updates. Returns the largest in size."""
    root = len(tree.parent) - 1
    largest = 0.0
    tree.potential[root] = 0.0
    node = tree.following[root]
    while node != root:
        parent = tree.parent[node]
        if parent == root:
            tree.potential[node] = 0.0 if node < rows else -penalty
        else:
            tree.potential[node] = tree.potential[parent] + (tree.cost[node] if node < rows else -tree.cost[node])
        largest = max(largest, abs(tree.potential[node]))
        node = tree.following[node]
    return largest


@inlined
def _unrouted(tree: Tree, rows: int) -> int:
    """The flow that still passes through the root."""
    root = len(tree.parent) - 1
    total = 0
    for node in range(rows):
        total += tree.flow[node] if tree.parent[node] == root else 0
    return total


@inlined
def _ratio_test(tree: Tree, rows: int, source: int, target: int) -> tuple[int, int, int]:
    """The apex of the cycle that the pair closes, the node whose arc leaves, and the flow that the cycle can take.

    Of the arcs that block, the last one from the apex leaves. That keeps the tree strongly feasible.
    """
    source_room = _NO_LIMIT
    target_room = _NO_LIMIT
    source_block = -1
    target_block = -1
    while source != target:
        if tree.size[source] < tree.size[target]:
            if source < rows and tree.flow[source] < source_room:
                source_room = tree.flow[source]
                source_block = source
            source = tree.parent[source]
        else:
            if target >= rows and tree.flow[target] <= target_room:
                target_room = tree.flow[target]
                target_block = target
            target = tree.parent[target]
    if target_room <= source_room:
        return source, target_block, target_room
    return source, source_block, source_room


@inlined
def _update_path(tree: Tree, rows: int, node: int, apex: int, flow: int, size: int) -> None:
    """From `node` up to the apex, send more flow upwards, and add to the subtrees' sizes."""
    while node != apex:
        tree.flow[node] += flow if node < rows else -flow
        tree.size[node] += size
        node = tree.parent[node]


@inlined
def _replace_last(tree: Tree, node: int, old: int, new: int) -> None:
    """In `node` and in those of its ancestors whose subtrees end with `old`."""
    while node >= 0 and tree.last[node] == old:
        tree.last[node] = new
        node = tree.parent[node]


@inlined
def _rehang(tree: Tree, top: int, inner: int, outer: int, flow: int, cost: float) -> None:
    """Cut off the subtree of `top`, make its node `inner` its top, and hang that from `outer` by a new arc."""
    before = tree.preceding[top]
    _link(tree, before, tree.following[tree.last[top]])
    _replace_last(tree, tree.parent[top], tree.last[top], before)

    # The path from `inner` to `top` turns over. In the new preorder each of its nodes brings the rest of its old
    # subtree, which lies in two runs: one before its child on the path, and one after that child's subtree.
    total = tree.size[top]
    end = tree.last[inner]
    node = inner
    before = tree.preceding[node]
    after = tree.following[end]
    while node != top:
        parent = tree.parent[node]
        has_second_run = tree.last[parent] != tree.last[node]
        next_before = tree.preceding[parent]
        next_after = tree.following[tree.last[parent]] if has_second_run else after
        _link(tree, end, parent)
        end = before
        if has_second_run:
            _link(tree, end, after)
            end = tree.last[parent]
        node = parent
        before = next_before
        after = next_after

    # Each arc of the path passes to the node that was its parent.
    node = inner
    new_parent = outer
    size = total
    while new_parent != top:
        parent = tree.parent[node]
        size_below = tree.size[node]
        tree.parent[node] = new_parent
        tree.size[node] = size
        tree.last[node] = end
        tree.flow[node], flow = flow, tree.flow[node]
        tree.cost[node], cost = cost, tree.cost[node]
        size = total - size_below
        new_parent = node
        node = parent

    _link(tree, end, tree.following[outer])
    _link(tree, outer, inner)
    _replace_last(tree, outer, outer, end)


@inlined
def _shift_subtree(tree: Tree, top: int, shift: float) -> None:
    """Only differences of potentials matter, so the smaller side of the cut moves."""
    first = top
    last = tree.last[top]
    count = tree.size[top]
    if 2 * count > len(tree.parent):
        first = tree.following[last]
        last = tree.preceding[top]
        count = len(tree.parent) - count
        shift = -shift
    # Walking from both ends overlaps the waits for the links.
    for _ in range(count // 2):
        tree.potential[np.uint32(first)] += shift
        tree.potential[np.uint32(last)] += shift
        first = tree.following[np.uint32(first)]
        last = tree.preceding[np.uint32(last)]
    if count % 2:
        tree.potential[first] += shift


@inlined
def _pivot(tree: Tree, rows: int, source: int, target: int, cost: float) -> None:
    reduced = cost - tree.potential[source] + tree.potential[target]
    apex, leaving, flow = _ratio_test(tree, rows, source, target)
    # A row blocks on the source's side of the cycle, and a column on the target's.
    inner, outer, sign = (source, target, 1) if leaving < rows else (target, source, -1)
    moved = tree.size[leaving]
    above = tree.parent[leaving]
    _update_path(tree, rows, inner, above, -sign * flow, 0)
    _update_path(tree, rows, above, apex, -sign * flow, -moved)
    _update_path(tree, rows, outer, apex, sign * flow, moved)
    _rehang(tree, leaving, inner, outer, flow, cost)
    _shift_subtree(tree, inner, sign * reduced)


@inlined
def _improve(
    tree: Tree, rows: int, pairs: Pairs, tolerance: float, block: int, start: int, max_pivots: int
) -> tuple[int, int]:
    """Pivot on the best pair of each block in turn from `start`, until a whole sweep finds none.

    Returns the number of pivots, and where the next block starts.
    """
    count = len(pairs.costs)
    pivots = 0
    scanned = 0
    while scanned < count and pivots < max_pivots:
        stop = min(start + block, count)
        least = -tolerance
        best = -1
        for at in range(np.uint64(start), np.uint64(stop)):
            reduced = pairs.costs[at] - tree.potential[pairs.sources[at]] + tree.potential[pairs.targets[at]]
            if reduced < least:
                least = reduced
                best = int(np.int64(at))
        scanned += stop - start
        start = stop % count
        if best >= 0:
            _pivot(tree, rows, np.int64(pairs.sources[best]), np.int64(pairs.targets[best]), pairs.costs[best])
            pivots += 1
            scanned = 0
    return pivots, start


@inlined
def _member(trees: Tree, member: int) -> Tree:
    return Tree(
        trees.parent[member],
        trees.following[member],
        trees.preceding[member],
        trees.last[member],
        trees.size[member],
        trees.flow[member],
        trees.cost[member],
        trees.potential[member],
    )


@lean
def advance(
    trees: Tree,
    rows: int,
    pairs: Pairs,
    penalties: Array,
    ceilings: Array,
    growth: float,
    negligible: int,
    block: int,
    max_pivots: int,
    pivots: Array,
    starts: Array,
    first: int,
    last: int,
) -> None:
    """Optimize a run of members over the pairs, and count their `pivots`. Each scan goes on from its `starts`.

    While more than a negligible flow is unrouted, a member's penalty grows, until it has passed its ceiling.
    """
    for member in range(first, last):
        tree = _member(trees, member)
        own_pairs = Pairs(pairs.sources, pairs.targets, pairs.costs[member])
        pivots[member] = 0
        while True:
            tolerance = _ROUNDING * _set_potentials(tree, rows, penalties[member])
            left = max_pivots - pivots[member]
            count, starts[member] = _improve(tree, rows, own_pairs, tolerance, block, starts[member], left)
            pivots[member] += count
            is_settled = _unrouted(tree, rows) <= negligible or penalties[member] >= ceilings[member]
            if is_settled or pivots[member] == max_pivots:
                break
            penalties[member] *= growth
        _set_potentials(tree, rows, penalties[member])
