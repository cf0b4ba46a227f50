"""Consistent labels in the time of a few passes over the matches, for when no time is left for the relaxation."""

import torch
from torch import Tensor

from .matches import Matches


def chained_labels(given: Matches) -> Tensor:
    """Each image takes its labels from one earlier image, along matches that are the best of both their keypoints.

    The images then form a forest, so no label can come back to an image that has it. Wrong matches are not noticed.
    """
    images = given.images
    scores = given.edges.weight
    size = given.edges.num_nodes
    columns, rows = given.edges.index.aminmax(dim=0)  # Keypoints are numbered image by image.
    is_earlier = (images[columns] < images[rows]) & (scores > 0)
    rows = rows[is_earlier]
    columns = columns[is_earlier]
    scores = scores[is_earlier]
    parents = images.new_zeros(len(given.sizes)).scatter_reduce_(0, images[rows], images[columns], "amax")
    to_parent = images[columns] == parents[images[rows]]
    rows = rows[to_parent]
    columns = columns[to_parent]
    scores = scores[to_parent]

    order = scores.argsort(descending=True, stable=True)
    rows = rows[order]
    columns = columns[order]
    is_best = _is_first(rows) & _is_first(images[rows] * size + columns)
    roots = torch.arange(size, device=images.device).index_copy_(0, rows[is_best], columns[is_best])
    for _ in range(len(given.sizes).bit_length()):  # Each pass doubles how far up its chain a keypoint has looked.
        roots = roots[roots]
    return torch.unique(roots, return_inverse=True)[1]


def _is_first(keys: Tensor) -> Tensor:
    places = torch.arange(len(keys), device=keys.device)
    groups = torch.unique(keys, return_inverse=True)[1]
    return torch.full_like(places, len(keys)).scatter_reduce_(0, groups, places, "amin")[groups] == places
