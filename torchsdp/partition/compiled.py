"""Annealing sweeps, one for each temperature. `noise` holds 2^j + k random numbers, read from random places."""

import numpy as np

from ..kernels.jit import inlined, lean

Array = np.ndarray
_PRESSURE = 0.02  # of the temperature, times the squared imbalance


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
    temperatures: Array,
    noise: Array,
    state: Array,
    inside: Array,
) -> int:
    """Each node draws its part anew, for Gumbel `noise`. `inside` has a place for each part. Counts the last moves."""
    moves = 0
    for temperature in temperatures:
        moves = 0
        for node in range(len(labels)):
            place = _place(state, len(noise) - len(inside) - 1)
            for part in range(len(inside)):
                inside[part] = -temperature * noise[place + part]
            for entry in range(offsets[node], offsets[node + 1]):
                inside[labels[columns[entry]]] += values[entry]
            best = labels[node]
            for part in range(len(inside)):
                best = part if inside[part] < inside[best] else best
            moves += best != labels[node]
            labels[node] = best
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
                spins[node], excess = -spin, excess - 2 * spin
                for entry in range(offsets[node], offsets[node + 1]):
                    fields[columns[entry]] -= 2 * spin * values[entry]
