"""Annealing sweeps, one for each temperature. `noise` holds 2^j + k random numbers, read from random places."""

import numpy as np

from ..kernels.jit import inlined, lean

Array = np.ndarray
# Imbalance costs its square times this share of the temperature.
_PRESSURE = 0.02


@inlined
def _place(state: Array, mask: int) -> int:
    state[0] = state[0] * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    return int(np.int64(state[0] >> np.uint64(40))) & mask


@lean
def anneal_labels(
    offsets: Array,
    columns: Array,
    values: Array,
    labels: Array,
    inside: Array,
    temperatures: Array,
    noise: Array,
    state: Array,
) -> int:
    """Each node draws its part anew, for Gumbel `noise`. Returns how many moved in the last sweep.

    `inside` holds each node's weight to each part, and stays so.
    """
    moves = 0
    parts = inside.shape[1]
    for temperature in temperatures:
        moves = 0
        for node in range(np.uint64(len(labels))):
            place = np.uint64(_place(state, len(noise) - parts - 1))
            own = labels[node]
            best = own
            least = inside[node, own] - temperature * noise[place + own]
            for part in range(np.uint64(parts)):
                drawn = inside[node, part] - temperature * noise[place + part]
                best = part if drawn < least else best
                least = min(drawn, least)
            if best != own:
                labels[node] = best
                moves = moves + 1
                for entry in range(offsets[node], offsets[node + np.uint64(1)]):
                    inside[columns[entry], own] -= values[entry]
                    inside[columns[entry], best] += values[entry]
    return moves


@lean
def anneal_sides(
    offsets: Array,
    columns: Array,
    values: Array,
    spins: Array,
    fields: Array,
    temperatures: Array,
    limits: Array,
    noise: Array,
    state: Array,
) -> None:
    """Metropolis flips of ±1 `spins`, for exponential `noise`, that take |Σ spins| no further beyond a sweep's limit.

    `fields` is the adjacency times the spins, and stays so.
    """
    excess = 0.0
    for node in range(len(spins)):
        excess += spins[node]
    for sweep in range(len(temperatures)):
        for node in range(len(spins)):
            spin = spins[node]
            crowding = _PRESSURE * 4 * (1 - spin * excess)
            if spin * fields[node] < temperatures[sweep] * (noise[_place(state, len(noise) - 3)] - crowding) and (
                spin * excess > 0 or abs(excess - 2 * spin) <= limits[sweep]
            ):
                spins[node] = -spin
                excess = excess - 2 * spin
                for entry in range(offsets[node], offsets[node + 1]):
                    fields[columns[entry]] -= 2 * spin * values[entry]
