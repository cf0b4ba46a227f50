"""Cuts from a node's relaxation, by which the tree mends a first cut that was not optimal."""

import numpy as np

from ...kernels.jit import compiled
from ..compiled_random import next_uniform

Array = np.ndarray


@compiled
def best_sample(weights: Array, correlations: Array, samples: int, random: Array) -> Array:
    """The best of the signs of random sums of three of X's rows, each brought to a local optimum. X needs no factor."""
    size = len(weights)
    best = np.zeros(size, np.bool_)
    lowest = np.inf
    spins = np.empty(size)
    fields = np.empty(size)
    for _ in range(samples):
        for node in range(size):
            spins[node] = fields[node] = 0
        for _ in range(3):
            row = int(next_uniform(random) * size)
            share = next_uniform(random) - 0.5
            for node in range(size):
                spins[node] += share * correlations[row, node]
        for node in range(size):
            spins[node] = 1 if spins[node] > 0 else -1
        for row in range(size):
            for node in range(size):
                fields[node] += spins[row] * weights[row, node]

        # Rounding errors could make flips go round in circles, so the passes are counted.
        for _ in range(size):
            flips = 0
            for row in range(size):
                if spins[row] * fields[row] > 0:
                    spins[row] = -spins[row]
                    flips += 1
                    for node in range(size):
                        fields[node] += 2 * spins[row] * weights[row, node]
            if not flips:
                break

        energy = 0.0
        for node in range(size):
            energy += spins[node] * fields[node]
        if energy < lowest:
            lowest = energy
            for node in range(size):
                best[node] = spins[node] > 0
    return best
