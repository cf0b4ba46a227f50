"""Large sparse SDPs, built from a seed or a graph."""

import itertools

import numpy as np
import torch
from scipy.sparse import coo_array
from torch import Tensor

import torchsdp as ts


def symmetric(index: np.ndarray, values: np.ndarray | float, shape: tuple[int, ...]) -> Tensor:
    """(M + Mᵀ)/2 over the last two axes."""
    mirrored, halves = np.concatenate([index[:-2], index[:-3:-1]]), np.broadcast_to(values, index.shape[1]) / 2
    both = torch.from_numpy(np.concatenate([index, mirrored], axis=1))
    return torch.sparse_coo_tensor(both, np.tile(halves, 2), shape, check_invariants=False).coalesce()


def measurements(nodes: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """A path with random edges up to a mean degree of 8, each turned by 0.2 radians of noise about each axis."""
    from scipy.spatial.transform import Rotation  # It would add to the memory figures of the others.

    random, path = np.random.default_rng(seed), np.arange(nodes - 1)
    first = random.integers(nodes, size=3 * nodes + 1)
    extra = np.stack([first, (first + random.integers(1, nodes, size=len(first))) % nodes])
    edges, truth = np.concatenate([np.stack([path, path + 1]), extra], axis=1), Rotation.random(nodes, rng=random)
    noise = Rotation.from_rotvec(0.2 * random.standard_normal((edges.shape[1], 3)))
    return edges, (truth[edges[0]].inv() * truth[edges[1]] * noise).as_matrix()


def rotations(nodes: int, seed: int = 0) -> ts.SDP:
    """Minimize Σ ‖R_j − R_i R_ij‖² over X = RᵀR, whose diagonal blocks are I."""
    (first, second), relative = measurements(nodes, seed)
    rows, columns = np.indices((3, 3)).reshape(2, -1)
    index = np.stack([3 * first[:, None] + rows, 3 * second[:, None] + columns]).reshape(2, -1)
    degrees, size = np.bincount(np.concatenate([first, second])).repeat(3), 3 * nodes
    index = np.concatenate([index, np.tile(np.arange(size), (2, 1))], axis=1)
    cost = symmetric(index, np.concatenate([-2 * relative.ravel(), degrees]), (size, size))
    pinned = (3 * np.arange(nodes)[:, None] + np.stack(np.triu_indices(3))[:, None]).reshape(2, -1)
    A = symmetric(np.vstack([np.arange(6 * nodes), pinned]), 1.0, (6 * nodes, size, size))
    return ts.SDP(cost, A, (pinned[0] == pinned[1]).astype(float))


def phases(nodes: int, noise: float, seed: int = 0) -> ts.SDP:
    """Maximize the agreement with noisy relative phases on the same graph, over a Hermitian X with a unit diagonal."""
    edges, random = measurements(nodes, seed)[0], np.random.default_rng(seed)
    truth = random.uniform(0, 2 * np.pi, nodes)
    relative = np.exp(1j * (truth[edges[0]] - truth[edges[1]] + noise * random.standard_normal(edges.shape[1])))
    cost = coo_array((relative / 2, edges), shape=(nodes, nodes))
    units = symmetric(np.tile(np.arange(nodes), (3, 1)), 1.0, (nodes,) * 3)
    return ts.SDP(cost + cost.conj().T, units, np.ones(nodes), maximize=True)


def completion(side: int, seed: int = 0, rank: int = 3, seen: int = 40) -> ts.SDP:
    """The least nuclear norm of a square matrix of that rank, from about `seen` entries a row."""
    random, size = np.random.default_rng(seed), 2 * side
    left, right = random.standard_normal((2, side, rank))
    rows, columns = np.divmod(np.unique(random.integers(side**2, size=seen * side)), side)
    A = symmetric(np.stack([np.arange(len(rows)), rows, side + columns]), 1.0, (len(rows), size, size))
    cost = symmetric(np.tile(np.arange(size), (2, 1)), 0.5, (size, size))
    return ts.SDP(cost, A, (left[rows] * right[columns]).sum(1))


def arrow_theta(graph: ts.Graph) -> ts.SDP:
    """Lovász's θ with no known trace: maximize Σ X_ii with X₀₀ = 1, X_ii = X_0i, and X_ij = 0 on the edges."""
    index, size = graph.adjacency.indices().numpy() + 1, len(graph.adjacency) + 1
    edges, nodes = index[:, index[0] < index[1]], np.arange(1, size)
    count = size + edges.shape[1]
    parts = [np.zeros((3, 1), int), [nodes] * 3, [nodes, 0 * nodes, nodes], [np.arange(size, count), *edges]]
    values = np.repeat([1.0, 1.0, -1.0, 1.0], [1, size - 1, size - 1, edges.shape[1]])
    A = symmetric(np.concatenate(parts, axis=1), values, (count, size, size))
    return ts.SDP(symmetric(np.stack([nodes, nodes]), 1.0, (size, size)), A, np.eye(1, count)[0], maximize=True)


def hamming(length: int, distances: tuple[int, ...]) -> ts.Graph:
    """Binary words, joined at those distances."""
    words = np.arange(2**length)
    flips = [
        sum(1 << bit for bit in bits) for each in distances for bits in itertools.combinations(range(length), each)
    ]
    return ts.as_graph(torch.from_numpy(np.stack([words.repeat(len(flips)), (words[:, None] ^ flips).ravel()])))


def partial_views(noise: str, seed: int) -> tuple[dict[tuple[int, int], np.ndarray], list[np.ndarray]]:
    """Matches for every pair of 5 to 15 images that each see some of 6 to 15 points, and the planted labels.

    The `noise` strikes 5 to 40% of the "pairs", as in the paper, or of the "matches", or of "both" the true matches,
    which are lost, and the remaining ones.
    """
    random = np.random.default_rng(seed)
    images, points, share = random.integers(5, 16), random.integers(6, 16), random.uniform(0.05, 0.4)
    planted = [
        random.choice(points, random.integers(max(2, points // 3), points), replace=False) for _ in range(images)
    ]
    matches = {}
    for pair in itertools.combinations(range(images), 2):
        views = [planted[image] for image in pair]
        if noise == "pairs" and random.random() < share:
            views = [random.choice(points, len(view), replace=False) for view in views]
        found = np.stack(np.intersect1d(*views, return_indices=True)[1:], axis=1)
        found = found[random.random(len(found)) > share] if noise == "both" else found
        if noise != "pairs":
            is_wrong = random.random(len(found)) < share
            free = np.setdiff1d(np.arange(len(views[1])), found[~is_wrong, 1])
            found[is_wrong, 1] = random.permutation(free)[: is_wrong.sum()]
        matches[pair] = found
    return matches, planted


def fits_of(matches: dict[tuple[int, int], np.ndarray], labels: list[np.ndarray]) -> tuple[int, int]:
    """The input matches that the labels keep, and those less the matches that they add."""
    kept = sum(int((labels[i][found[:, 0]] == labels[j][found[:, 1]]).sum()) for (i, j), found in matches.items())
    return kept, 2 * kept - sum(len(np.intersect1d(labels[i], labels[j])) for i, j in matches)


def kmeans(count: int, clusters: int = 4) -> ts.SDP:
    """The relaxation of Peng and Wei, for overlapping Gaussian clusters in five dimensions."""
    random = np.random.default_rng(0)
    centres = 1.5 * random.normal(size=(clusters, 5))
    points = torch.from_numpy(centres[np.arange(count) % clusters] + random.normal(size=(count, 5)))
    own, other = np.divmod(np.arange(count**2), count)
    row_sums = symmetric(np.stack([own, own, other]), 1.0, (count,) * 3)
    return ts.SDP(torch.cdist(points, points).square() / 2, row_sums, torch.ones(count), trace=clusters, lower=0)
