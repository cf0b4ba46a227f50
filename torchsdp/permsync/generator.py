"""The paper's random synchronization instances."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..runtime import checks


class SyncInstance(NamedTuple):
    matches: Tensor  # Q: sparse COO, symmetric, with a unit diagonal
    sizes: list[int]
    labels: Tensor  # This is the registry point behind each keypoint.


def _image_pairs(images: int, neighbours: int | None, random: np.random.Generator) -> np.ndarray:
    if neighbours is None or neighbours >= images - 1:
        return np.stack(np.triu_indices(images, 1), axis=1)
    # Each random cycle adds two neighbours and keeps the view graph connected.
    cycles = [random.permutation(images) for _ in range(-(-neighbours // 2))]
    pairs = np.concatenate([np.stack([cycle, np.roll(cycle, 1)], axis=1) for cycle in cycles])
    return np.unique(np.sort(pairs, axis=1), axis=0)


def sync_instance(
    images: int,
    keypoints: int,
    *,
    registry: int | None = None,
    corruption: float = 0.0,
    neighbours: int | None = None,
    seed: int = 0,
) -> SyncInstance:
    """The paper's random matches, with the labels behind them.

    Args:
        images, keypoints: how many images there are, and how many points each sees.
        registry: how many points there are; by default each image sees all.
        corruption: the chance that a pair's matches come from two fresh random draws instead.
        neighbours: about how many others an image is matched with; by default all.
        seed: of the draws.

    Example:
        >>> matches, sizes, labels = ts.sync_instance(3, 2)
        >>> matches.shape, sizes
        (torch.Size([6, 6]), [2, 2, 2])
    """
    images = checks.integer("images", images)
    keypoints = checks.integer("keypoints", keypoints)
    registry = keypoints if registry is None else checks.integer("registry", registry, minimum=keypoints)
    if checks.positive("corruption", corruption, or_zero=True) > 1:
        raise ValueError(f"corruption is a probability and cannot be {corruption}")
    neighbours = None if neighbours is None else checks.integer("neighbours", neighbours)
    random = np.random.default_rng(checks.integer("seed", seed, minimum=0))
    size = images * keypoints

    def draw() -> np.ndarray:
        return random.choice(registry, keypoints, replace=False)

    labels = np.stack([draw() for _ in range(images)])
    parts = [np.tile(np.arange(size), (2, 1))]
    for first, second in _image_pairs(images, neighbours, random):
        left, right = (draw(), draw()) if random.random() < corruption else (labels[first], labels[second])
        _, rows, columns = np.intersect1d(left, right, assume_unique=True, return_indices=True)
        pair = np.stack([first * keypoints + rows, second * keypoints + columns])
        parts += [pair, pair[::-1]]
    index = torch.from_numpy(np.concatenate(parts, axis=1))
    matches = checks.sparse_coo(index, torch.ones(index.shape[1], device="cpu"), (size, size)).coalesce()
    return SyncInstance(matches, [keypoints] * images, torch.from_numpy(labels.reshape(-1)))
