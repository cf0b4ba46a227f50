"""Seeded QUBOs whose constraints are penalty terms, and spin glasses. A QUBO is a matrix Q with its constant."""

import itertools
from collections.abc import Callable

import networkx
import numpy as np

Qubo = tuple[np.ndarray, float]


def penalized(objective: np.ndarray, rows: np.ndarray, sides: np.ndarray, penalty: float) -> Qubo:
    """xᵀ objective x + penalty ‖rows x − sides‖²."""
    quadratic = objective + penalty * (rows.T @ rows - 2 * np.diag(sides @ rows))
    return quadratic, penalty * float(sides @ sides)


def _as_permutation(objective: np.ndarray, size: int, penalty: float) -> Qubo:
    rows = np.vstack([np.kron(np.eye(size), np.ones(size)), np.kron(np.ones(size), np.eye(size))])
    return penalized(objective, rows, np.ones(2 * size), penalty)


def cardinality(size: int, seed: int) -> Qubo:
    """A fifth of the assets, of least risk less return."""
    random = np.random.default_rng(seed)
    loadings = random.normal(size=(size, 5))
    objective = loadings @ loadings.T + np.diag(random.random(size) - 3 * random.random(size))
    return penalized(objective, np.ones((1, size)), np.array([size // 5]), 10.0 ** (2 + seed % 3))


def assignment(size: int, seed: int) -> Qubo:
    """Workers to jobs. Odd seeds add flows between the workers, which makes it a quadratic assignment."""
    random = np.random.default_rng(seed)
    objective = np.diag(random.integers(1, 100, size * size)).astype(float)
    if seed % 2:
        flows, distances = (np.triu(random.integers(0, 6, (size, size)), 1) for _ in range(2))
        objective += np.kron(flows, distances + distances.T)
    return _as_permutation(objective, size, 100.0 + 25 * size * (seed % 2))


def tour(size: int, seed: int) -> Qubo:
    """Cities in the plane. A variable says that a city is visited at a step."""
    points = 100 * np.random.default_rng(seed).random((size, 2))
    distances = np.linalg.norm(points[:, None] - points, axis=2).round()
    objective = np.kron(distances, np.roll(np.eye(size), 1, axis=1))
    return _as_permutation(objective, size, distances.max() * (1 + seed % 3))


def colouring(size: int, seed: int) -> Qubo:
    """The fewest edges within a colour, with four colours and a mean degree of 10."""
    adjacency = networkx.to_numpy_array(networkx.gnm_random_graph(size, 5 * size, seed=seed))
    objective = np.kron(np.triu(adjacency), np.eye(4))
    return penalized(objective, np.kron(np.eye(size), np.ones(4)), np.ones(size), 2.0 * (1 + seed % 3))


def knapsack_items(size: int, seed: int) -> tuple[np.ndarray, np.ndarray, int]:
    """Values, weights and the capacity."""
    values, weights = np.random.default_rng(seed).integers(1, 40, (2, size))
    return values, weights, int(weights.sum()) // 2


def knapsack(size: int, seed: int) -> Qubo:
    """Binary slack variables fill the capacity."""
    values, weights, capacity = knapsack_items(size, seed)
    slack = 2 ** np.arange(capacity.bit_length())
    objective = -np.diag(np.pad(values, (0, len(slack)))).astype(float)
    row = np.concatenate([weights, slack])[None].astype(float)
    return penalized(objective, row, np.array([capacity]), 40.0 * (1 + seed % 3))


FAMILIES: dict[str, tuple[Callable[[int, int], Qubo], tuple[int, ...]]] = {
    "cardinality": (cardinality, (100, 300)),
    "assignment": (assignment, (10, 20)),
    "tour": (tour, (12, 20)),
    "colouring": (colouring, (50, 200)),
    "knapsack": (knapsack, (50, 150)),
}


def spin_chain(size: int, decay: float, seed: int) -> np.ndarray:
    """A ring whose Gaussian couplings fall with a power of the distance, as in Biq Mac's ising files."""
    first, second = np.triu_indices(size, 1)
    chords = size / np.pi * np.sin(np.pi * (second - first) / size)
    weights = np.zeros((size, size))
    weights[first, second] = np.round(1e5 * np.random.default_rng(seed).normal(size=len(first)) / chords**decay)
    return weights + weights.T


def torus(side: int, dimensions: int, seed: int) -> np.ndarray:
    """A periodic grid with Gaussian couplings, as in Biq Mac's t2g and t3g files."""
    random = np.random.default_rng(seed)
    nodes = np.arange(side**dimensions).reshape((side,) * dimensions)
    weights = np.zeros((nodes.size, nodes.size))
    for axis in range(dimensions):
        weights[nodes.ravel(), np.roll(nodes, 1, axis).ravel()] = np.round(1e5 * random.normal(size=nodes.size))
    return weights + weights.T


def spin_glasses(seeds: range) -> dict[str, list[np.ndarray]]:
    """The sizes of Biq Mac's set."""
    chains = itertools.product((100, 150, 200, 250, 300), (2.5, 3.0), seeds)
    return {
        "chains": [spin_chain(size, decay, seed) for size, decay, seed in chains],
        "square tori": [torus(side, 2, seed) for side in (10, 15, 20) for seed in seeds],
        "cubic tori": [torus(side, 3, seed) for side in (5, 6, 7) for seed in seeds],
    }
