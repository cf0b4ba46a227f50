"""The sparse part of a Cholesky factorization: which nodes to eliminate, and their columns."""

from typing import Any

import numpy as np

from .jit import intrinsic, lean, types

Array = np.ndarray
_GENEROSITY = 12  # a pivot that is only just positive would pass its trouble on to later ones


@intrinsic
def _ones(_: Any, word: Any) -> Any:
    return types.int64(word), lambda context, builder, signature, args: builder.ctpop(args[0])


@lean
def eliminate(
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
    count, limit = 0, 1
    while count < size and limit <= ratio * (size - count):
        before = count
        for candidate in range(size):
            node, is_clique = candidate if work[0, candidate] <= limit else -1, False
            while node >= 0:
                first, degree, last, word, words = ends[count], work[0, node], ends[count], 0, 0
                if first + degree > len(found):
                    return count
                while last - first < degree:
                    rest = bits[node, word]
                    if rest and not is_clique:
                        work[1, words], work[2, words], words = word, rest, words + 1
                    while rest:
                        found[last] = 64 * word + _ones((rest & -rest) - 1)
                        rest, last = rest & (rest - 1), last + 1
                    word += 1
                twin = -1  # a neighbour with no others goes next, and needs no new edges
                for at in range(first, last):
                    other, added = np.uint64(found[at]), 0 if is_clique else -1  # its own bit is among the new
                    for each in range(np.uint64(words)):
                        place = np.uint64(work[1, each])
                        added += _ones(work[2, each] & ~bits[other, place])
                        bits[other, place] |= work[2, each]
                    bits[other, found[at] >> 6] &= ~(1 << (found[at] & 63))
                    bits[other, node >> 6] &= ~(1 << (node & 63))
                    work[0, other] += added - 1
                    twin = found[at] if work[0, other] == degree - 1 else twin
                order[count], ends[count + 1], work[0, node] = node, last, size + 1
                count, node, is_clique = count + 1, twin, True
        if 16 * (count - before) <= size - count:  # another pass at this limit would find too few
            limit += 1 + limit // 6
    return count


@lean
def factor(
    offsets: Array,
    columns: Array,
    values: Array,
    diagonal: Array,
    order: Array,
    places: Array,
    ends: Array,
    rows: Array,
    entries: Array,
    work: Array,
    links: Array,
    core: Array,
    raised: Array,
    floor: float,
) -> bool:
    """Factor the eliminated columns from the left, and leave the Schur complement in `core`'s upper triangle.

    A pivot below a positive `floor` is raised, by the amount noted in `raised`. With no floor, one that is not
    positive gives False.

    `work` starts as zeros, and ends with the factor's diagonal. `links` is −1, and comes to hold, for each row, a list
    of the columns whose next entry is there: its head, each column's successor, and where that entry lies.
    """
    count = len(ends) - 1
    for column in range(len(order)):
        node = order[column]
        for entry in range(offsets[node], offsets[node + 1]):
            row = places[columns[entry]]
            if row > column >= count:
                core[column - count, row - count] += values[entry]
            elif row > column:
                work[row] = values[entry]
        if column >= count:
            core[column - count, column - count] += diagonal[node]
            continue
        pivot, earlier = diagonal[node], links[0, column]
        while earlier >= 0:
            at, end, following = links[2, earlier], ends[earlier + 1], links[1, earlier]
            share = entries[at]
            pivot -= share * share
            for entry in range(np.uint64(at + 1), np.uint64(end)):
                work[rows[entry]] -= share * entries[entry]
            if at + 1 < end:
                links[1, earlier], links[2, earlier], links[0, rows[at + 1]] = links[0, rows[at + 1]], at + 1, earlier
            earlier = following
        if pivot < floor and floor > 0:
            raised[node] = _GENEROSITY * (-pivot if -pivot > floor else floor) - pivot
            pivot += raised[node]
        if not pivot > 0:
            return False
        first, end, root = ends[column], ends[column + 1], np.sqrt(pivot)
        work[column] = root  # no later column needs this place
        for entry in range(first, end):
            entries[entry], work[rows[entry]] = work[rows[entry]] / root, 0
        if first < end:
            links[1, column], links[2, column], links[0, rows[first]] = links[0, rows[first]], first, column
        for at in range(first, end):
            if rows[at] >= count:
                line, share = np.uint64(rows[at] - count), entries[at]
                for entry in range(np.uint64(at), np.uint64(end)):
                    core[line, np.uint64(rows[entry] - count)] -= share * entries[entry]
    return True
