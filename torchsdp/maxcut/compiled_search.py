"""The compiled loops of the cut search: annealing of 16 replicas at once, and their recombination."""

import numpy as np

from ..kernels.cpu import LOOKAHEAD
from ..kernels.jit import lean
from ..kernels.simd import lanes, load, prefetch, splat, store, where_greater

Array = np.ndarray
# A node is on the same side in both cuts, or it differs and has not yet been reached, or it has.
_SAME = 0
_WAITING = 1
_FOUND = 2
# Fewer spins stay in cache, where prefetching only costs.
_CACHED_SPIN_BYTES = 2**20


@lean
def anneal(
    offsets: Array, columns: Array, values: Array, spins: Array, temperatures: Array, logs: Array, state: Array
) -> None:
    """One Metropolis sweep per temperature over (n, 16) spins, one replica to a lane.

    `logs` holds logarithms of uniform numbers, 2^k + 16 of them; each node reads 16 from a random place.
    """
    width = lanes(spins)
    zero = splat(spins, 0)
    one = np.uint64(1)
    far = spins.nbytes > _CACHED_SPIN_BYTES
    mask = np.uint64(len(logs) - width - 1)
    random = state[0]
    for temperature in temperatures:
        heat = splat(spins, temperature)
        entry = np.uint64(0)
        for node in range(len(spins)):
            field = zero
            end = offsets[node + 1]
            while entry < end:
                if far:
                    prefetch(spins, columns[entry + np.uint64(LOOKAHEAD)] * width)
                field = field + splat(spins, values[entry]) * load(spins, columns[entry] * width)
                entry += one
            random = random * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
            spin = load(spins, node * width)
            threshold = heat * load(logs, (random >> np.uint64(40)) & mask)
            store(spins, node * width, where_greater(spin * field, threshold, zero - spin, spin))
    state[0] = random


@lean
def recombine(offsets: Array, columns: Array, values: Array, best: Array, other: Array, work: Array) -> None:
    """Improve `best` in place with the good parts of `other`, or of its mirror image.

    The nodes where two cuts differ fall into connected clusters, and flipping one cluster changes the
    cut by an amount that doesn't depend on the others. So every cluster that gains is flipped.
    `work` has a row for each node's state, and one for a cluster's members.
    """
    for mirrored in range(2):
        for node in range(len(best)):
            work[0, node] = _WAITING if (best[node] != other[node]) != mirrored else _SAME
        for root in range(len(best)):
            if work[0, root] != _WAITING:
                continue
            work[0, root] = _FOUND
            work[1, 0] = root
            visited = 0
            found = 1
            gain = 0.0
            while visited < found:
                node = work[1, visited]
                visited += 1
                for entry in range(offsets[node], offsets[node + 1]):
                    neighbour = columns[entry]
                    if work[0, neighbour] == _SAME:
                        gain += values[entry] if best[node] == best[neighbour] else -values[entry]
                    elif work[0, neighbour] == _WAITING:
                        work[0, neighbour] = _FOUND
                        work[1, found] = neighbour
                        found += 1
            for at in range(found if gain > 0 else 0):
                best[work[1, at]] = not best[work[1, at]]


@lean
def descend(offsets: Array, columns: Array, values: Array, sides: Array) -> None:
    """Flip single nodes until none gains more than rounding error."""
    improved = True
    while improved:
        improved = False
        for node in range(len(sides)):
            gain = 0.0
            size = 0.0
            for entry in range(offsets[node], offsets[node + 1]):
                gain += values[entry] if sides[node] == sides[columns[entry]] else -values[entry]
                size += abs(values[entry])
            if gain > 1e-12 * size:
                sides[node] = not sides[node]
                improved = True
