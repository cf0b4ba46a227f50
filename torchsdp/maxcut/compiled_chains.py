"""Annealing whose move is a chain of flips, which crosses a penalty that no single flip can.

A chain starts with a random flip, the *kick*. It then flips, one at a time, the node that gains most among the
neighbours of those flipped so far. It is kept as soon as its total passes the Metropolis test, and is undone otherwise.
Two flips swap the members of a count, and four swap two rows of a permutation. Such moves are known as ejection chains.

Spins are ±1, and a node's field is Σ_j w_ij s_j. Flipping it adds spin × field to the cut.
"""

import numpy as np

from ..kernels.jit import always_inlined, compiled
from .compiled_random import next_uniform
from .settings import SETTINGS

Array = np.ndarray
_LONGEST = SETTINGS.longest_chain
_CLIMB = SETTINGS.chain_climb
_SECOND_KICK_SHARE = SETTINGS.second_kick_share
_STEERING = SETTINGS.steering
# Drawing and testing a chain costs as much as reading this many entries, and so does a flip.
_OVERHEAD = 15


@always_inlined
def _flip(offsets: Array, columns: Array, values: Array, spins: Array, fields: Array, node: int) -> None:
    change = -2 * spins[node]
    spins[node] = -spins[node]
    for entry in range(offsets[node], offsets[node + 1]):
        fields[columns[entry]] += change * values[entry]


@always_inlined
def _try_chain(
    offsets: Array,
    columns: Array,
    values: Array,
    spins: Array,
    fields: Array,
    stamps: Array,
    stamp: int,
    candidates: Array,
    chain: Array,
    threshold: float,
    random: Array,
) -> tuple[float, int, int]:
    """Flip nodes until their total gain passes `threshold`, or there is no hope. Gives total, length and work.

    A node's stamp is `stamp` while it is a candidate, and one more once it is in the chain.
    """
    node = int(next_uniform(random) * len(spins))
    kick = spins[node] * fields[node]
    kicks = 2 if next_uniform(random) < _SECOND_KICK_SHARE else 1
    total = 0.0
    length = 0
    count = 0
    work = _OVERHEAD
    while True:
        total += spins[node] * fields[node]
        chain[length] = node
        length += 1
        stamps[node] = stamp + 1
        _flip(offsets, columns, values, spins, fields, node)
        work += 2 * int(np.int64(offsets[node + 1] - offsets[node])) + _OVERHEAD
        if total > threshold or length == _LONGEST:
            return total, length, work

        if count < len(spins) - 1:
            for entry in range(offsets[node], offsets[node + 1]):
                other = columns[entry]
                if stamps[other] < stamp:
                    stamps[other] = stamp
                    candidates[count] = other
                    count += 1
        if length < kicks and count:
            node = candidates[int(next_uniform(random) * count)]
            continue

        best_gain = -np.inf
        for at in range(count):
            other = candidates[at]
            gain = spins[other] * fields[other]
            if gain > best_gain and stamps[other] == stamp:
                best_gain = gain
                node = other
        work += count
        if not best_gain > _CLIMB * kick:
            return total, length, work


@compiled
def anneal_chains(
    offsets: Array,
    columns: Array,
    values: Array,
    spins: Array,
    fields: Array,
    best: Array,
    deficit: float,
    temperature: float,
    acceptance: float,
    noise: float,
    work: int,
    random: Array,
) -> tuple[float, float]:
    """Spend `work` on chains. `best` holds the best sides seen, whose cut is `deficit` above that of `spins`.

    No scale of the weights tells a good temperature, since penalties and objective differ by any factor. So it is
    steered until the share `acceptance` of the chains that lose more than `noise` are kept.
    Returns the new deficit and temperature.
    """
    stamps = np.zeros(len(spins), np.int64)
    candidates = np.empty(len(spins), np.uint32)
    chain = np.empty(_LONGEST, np.uint32)
    # These nodes were flipped since `best` was written. Once the list is full, every node is copied.
    journal = np.empty(len(spins) + _LONGEST, np.uint32)
    journalled = len(spins)
    steering = _STEERING / np.sqrt(acceptance)
    stamp = 0
    while work > 0:
        stamp += 2
        threshold = temperature * np.log(next_uniform(random))
        total, length, spent = _try_chain(
            offsets, columns, values, spins, fields, stamps, stamp, candidates, chain, threshold, random
        )
        work -= spent
        is_kept = total > threshold
        if total < -noise:
            temperature *= 1 + steering * (acceptance - is_kept)
        if not is_kept:
            for at in range(length):
                _flip(offsets, columns, values, spins, fields, chain[at])
            continue

        deficit -= total
        if journalled < len(spins):
            for at in range(length):
                journal[journalled + at] = chain[at]
            journalled += length
        if deficit < 0:
            if journalled < len(spins):
                for at in range(journalled):
                    best[journal[at]] = spins[journal[at]] > 0
            else:
                for node in range(len(spins)):
                    best[node] = spins[node] > 0
            journalled = 0
            deficit = 0.0
    return deficit, temperature
