"""Seeded small graphs that are awkward for branch and bound, and their optimum by brute force."""

import numpy as np

KINDS = ("unit", "signs", "whole", "real", "negative", "huge range", "huge whole", "ties", "components", "hub", "tiny")


def awkward_graph(seed: int, largest: int = 25) -> np.ndarray:
    random = np.random.default_rng(seed)
    size = int(random.integers(min(5, largest), largest + 1))
    kind = KINDS[seed % len(KINDS)]
    shape = size, size
    signs = random.choice([-1.0, 1.0], shape)
    density = random.choice([0.2, 0.35, 0.6, 1.0])
    if kind in ("unit", "components"):
        weights = np.ones(shape)
    elif kind == "signs":
        weights = signs
    elif kind == "whole":
        weights = random.integers(-100, 100, shape).astype(float)
    elif kind == "huge range":
        weights = signs * 10 ** random.uniform(-8, 8, shape)
    elif kind == "huge whole":
        weights = signs * np.round(10 ** random.uniform(0, 12, shape))
    elif kind == "ties":
        weights = np.full(shape, 0.1) * random.choice([1, 1, 1, 2], shape)
    else:
        weights = random.normal(-0.6 if kind == "negative" else 0, 1, shape) * (1e-150 if kind == "tiny" else 1)
    weights = np.triu(weights * (random.random(shape) < density), 1)
    if kind == "components":
        groups = random.integers(3, size=size)
        # Node 0 joins some of the groups, so that there are blocks as well as components.
        weights[1:] *= groups[1:, None] == groups
        weights *= random.integers(1, 4, size)[groups]
    if kind == "hub":
        weights[0, 1:] = 10 * random.normal(size=size - 1)
    return weights + weights.T


def brute_force(weights: np.ndarray) -> float:
    """The cuts of the first k nodes are extended to those of k + 1. Only edges that are cut enter a sum."""
    cuts = np.zeros(1)
    for node in range(1, len(weights)):
        # These are the node's edges to either side, for each cut of the nodes before it. Node 0 stays on the first.
        to_first = weights[node, :1]
        to_second = np.zeros(1)
        for weight in weights[node, 1:node]:
            to_first = np.concatenate([to_first + weight, to_first])
            to_second = np.concatenate([to_second, to_second + weight])
        cuts = np.concatenate([cuts + to_second, cuts + to_first])
    return float(cuts.max())
