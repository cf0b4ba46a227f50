"""The order in which a sparse Cholesky factorization eliminates nodes: by least degree.

A small graph is held as rows of bits. In a large one, an eliminated node leaves a clique on its neighbours, and nodes
list their cliques and not those cliques' edges. So it never outgrows its first storage (Amestoy, Davis and Duff).
"""

from typing import Any

import numpy as np

from .jit import inlined, intrinsic, lean, types

Array = np.ndarray
# Rows of `work`, by node; then by degree; then by clique, which is numbered as the step that made it.
_DEGREE, _CLIQUES, _LENGTH, _MARK, _NEXT, _BEFORE, _HEAD, _OUTSIDE, _SEEN = range(9)
WORK_ROWS = 9
# This marks a clique that has become part of another.
_ABSORBED = -2


@intrinsic
def _ones(_: Any, word: Any) -> Any:
    return types.int64(word), lambda context, builder, signature, args: builder.ctpop(args[0])


@lean
def eliminate_by_bits(
    offsets: Array,
    columns: Array,
    bits: Array,
    work: Array,
    order: Array,
    ends: Array,
    found: Array,
    ratio: float,
) -> int:
    """Eliminate nodes of low degree until the least exceeds `ratio` of those left, or `found` is full.

    The graph is held as rows of `bits`. Node order[k] has the neighbours found[ends[k] : ends[k + 1]] when it goes.
    `work` holds the degrees, and the places and contents of a row's nonzero words. Returns how many went.
    """
    size = len(bits)
    for node in range(size):
        work[0, node] = offsets[node + 1] - offsets[node]
        for entry in range(offsets[node], offsets[node + 1]):
            bits[node, columns[entry] >> 6] |= 1 << (np.int64(columns[entry]) & 63)
    count = 0
    limit = 1
    while count < size and limit <= ratio * (size - count):
        before = count
        for candidate in range(size):
            node = candidate if work[0, candidate] <= limit else -1
            is_clique = False
            while node >= 0:
                first = ends[count]
                degree = work[0, node]
                last = ends[count]
                word = 0
                words = 0
                if first + degree > len(found):
                    return count
                while last - first < degree:
                    rest = bits[node, word]
                    if rest and not is_clique:
                        work[1, words] = word
                        work[2, words] = rest
                        words = words + 1
                    while rest:
                        found[last] = 64 * word + _ones((rest & -rest) - 1)
                        rest = rest & (rest - 1)
                        last = last + 1
                    word += 1
                # A neighbour with no others goes next, and needs no new edges.
                twin = -1
                for at in range(first, last):
                    # Its own bit is among the new.
                    other, added = np.uint64(found[at]), 0 if is_clique else -1
                    for each in range(np.uint64(words)):
                        place = np.uint64(work[1, each])
                        added += _ones(work[2, each] & ~bits[other, place])
                        bits[other, place] |= work[2, each]
                    bits[other, found[at] >> 6] &= ~(1 << (found[at] & 63))
                    bits[other, node >> 6] &= ~(1 << (node & 63))
                    work[0, other] += added - 1
                    twin = found[at] if work[0, other] == degree - 1 else twin
                order[count] = node
                ends[count + 1] = last
                work[0, node] = size + 1
                count = count + 1
                node = twin
                is_clique = True
        if 16 * (count - before) <= size - count:
            # Another pass at this limit would find too few.
            limit += 1 + limit // 6
    return count


@inlined
def _link(work: Array, node: int) -> None:
    head = work[_HEAD, work[_DEGREE, node]]
    work[_NEXT, node] = head
    work[_BEFORE, node] = -1
    work[_HEAD, work[_DEGREE, node]] = node
    if head >= 0:
        work[_BEFORE, head] = node


@inlined
def _unlink(work: Array, node: int) -> None:
    before = work[_BEFORE, node]
    after = work[_NEXT, node]
    if before >= 0:
        work[_NEXT, before] = after
    else:
        work[_HEAD, work[_DEGREE, node]] = after
    if after >= 0:
        work[_BEFORE, after] = before


@lean
def eliminate_by_cliques(
    offsets: Array,
    lists: Array,
    work: Array,
    order: Array,
    ends: Array,
    found: Array,
    ratio: float,
    hub: int,
    most_work: float,
) -> int:
    """As `eliminate_by_bits`, with approximate degrees. It also stops once the rest would take over `most_work`.

    `lists` starts as the graph's columns, and `work` as −1. Nodes with more than `hub` neighbours stay, since reading
    their lists again and again would take most of the time.
    """
    size = len(order)
    least = 0
    for node in range(size - 1, -1, -1):
        work[_DEGREE, node] = work[_LENGTH, node] = offsets[node + 1] - offsets[node]
        work[_CLIQUES, node] = 0
        if work[_LENGTH, node] <= hub:
            _link(work, node)
    for step in range(size):
        while least < size and work[_HEAD, least] < 0:
            least += 1
        left = size - step
        first = ends[step]
        if least > ratio * left or first + left > len(found) or float(least) * least * left > most_work:
            return step
        pivot = work[_HEAD, least]
        last = first
        _unlink(work, pivot)
        work[_MARK, pivot] = step
        start = offsets[pivot]
        for at in range(start, start + work[_LENGTH, pivot]):
            source = lists
            low = at
            high = at + 1
            if at < start + work[_CLIQUES, pivot]:
                if work[_SEEN, lists[at]] == _ABSORBED:
                    continue
                source = found
                low = ends[lists[at]]
                high = ends[lists[at] + 1]
                work[_SEEN, lists[at]] = _ABSORBED
            for place in range(low, high):
                if work[_MARK, source[place]] != step:
                    work[_MARK, source[place]] = step
                    found[last] = source[place]
                    last = last + 1
        order[step] = pivot
        ends[step + 1] = last

        for place in range(first, last):
            # Count each older clique's nodes outside the new one.
            start = offsets[found[place]]
            for at in range(start, start + work[_CLIQUES, found[place]]):
                clique = lists[at]
                if work[_SEEN, clique] != _ABSORBED:
                    if work[_SEEN, clique] != step:
                        work[_SEEN, clique] = step
                        work[_OUTSIDE, clique] = ends[clique + 1] - ends[clique]
                    work[_OUTSIDE, clique] -= 1
        for place in range(first, last):
            node = found[place]
            if work[_LENGTH, node] > hub:
                continue
            start = end = offsets[node]
            degree = last - first - 1
            for at in range(start, start + work[_CLIQUES, node]):
                clique = lists[at]
                if work[_SEEN, clique] != _ABSORBED and work[_OUTSIDE, clique] > 0:
                    lists[end] = clique
                    end = end + 1
                    degree = degree + work[_OUTSIDE, clique]
                else:
                    work[_SEEN, clique] = _ABSORBED
            middle = end
            for at in range(start + work[_CLIQUES, node], start + work[_LENGTH, node]):
                if work[_MARK, lists[at]] != step:
                    lists[end] = lists[at]
                    end = end + 1
                    degree = degree + 1
            # The pivot, or a clique of it, has made room.
            lists[end], lists[middle] = lists[middle], step
            _unlink(work, node)
            work[_CLIQUES, node] = middle + 1 - start
            work[_LENGTH, node] = end + 1 - start
            work[_DEGREE, node] = min(degree, work[_DEGREE, node] + last - first - 2, left - 2)
            least = min(least, work[_DEGREE, node])
            _link(work, node)
    return size
