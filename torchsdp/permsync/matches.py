"""Reads pairwise matches, as a matrix or as a mapping from image pairs, and gives answers back in that form."""

import dataclasses
import itertools
import os
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import torch
from torch import Tensor

from ..graphs.edges import EdgeList, check_node_count
from ..kernels import Pattern
from ..runtime import checks
from ..runtime.types import ArrayLike, MatrixLike
from .pairs import Placement, entries_of, read_pair

PairMatches: TypeAlias = MatrixLike | tuple[ArrayLike, ArrayLike] | Mapping[str, ArrayLike]
MatchesLike: TypeAlias = MatrixLike | Mapping[tuple[int, int], PairMatches] | Mapping[tuple[str, str], PairMatches]
SizesLike: TypeAlias = ArrayLike | Mapping[int, int] | Mapping[str, int]
# It holds a number for each match, in the input's form.
PerMatch: TypeAlias = Tensor | dict[tuple[Hashable, Hashable], Tensor]


@dataclass(frozen=True, eq=False)
class Matches:
    """Checked matches in the user's order. Keypoints are numbered image by image."""

    edges: EdgeList
    sizes: tuple[int, ...]
    # If a mapping was given, each image pair's matches had this form.
    forms: dict[Any, tuple[int, Placement | None]] | None
    was_dense: bool = False
    # These (2, pairs) images are known to have been compared, though nothing may have matched.
    compared: Tensor | None = None
    names: tuple[Hashable, ...] | None = None  # These are the images' names, if they were given any.

    @cached_property
    def images(self) -> Tensor:
        """The image of each keypoint."""
        return torch.repeat_interleave(torch.tensor(self.sizes, device=self.edges.index.device))

    def symmetric(self) -> tuple[Pattern, Tensor]:
        """Q without its diagonal blocks. A pair given in both directions counts once, with the mean score."""
        return self.edges.symmetric()

    def like_input(self, values: Tensor) -> PerMatch:
        """One number per input match, in the form that the matches came in."""
        if self.forms is None:
            return Placement((self.edges.num_nodes,) * 2, self.edges.index, not self.was_dense).fill(values)
        parts = values.split([count for count, _ in self.forms.values()])
        return {
            key: part if placement is None else placement.fill(part)
            for (key, (_, placement)), part in zip(self.forms.items(), parts, strict=True)
        }


def _checked_sizes(sizes: Any) -> tuple[int, ...]:
    if isinstance(sizes, list | tuple) and all(type(size) is int for size in sizes):
        # Under torch.func, an older torch cannot read a tensor's values.
        counts = list(sizes)
    else:
        tensor = checks.as_tensor("sizes", sizes)
        counts = tensor.tolist() if tensor.ndim == 1 and not tensor.is_floating_point() else []
    if not any(counts) or min(counts) < 0:
        raise ValueError("sizes must list each image's number of keypoints, with at least one keypoint in all")
    check_node_count(sum(counts))
    return tuple(counts)


def _image_numbers(key: Any, numbers: Mapping[Hashable, int] | None, count: int) -> list[int]:
    if not isinstance(key, tuple) or len(key) != 2:
        raise ValueError("keys must be pairs of image numbers, or of the names in sizes")
    if numbers is not None:
        if unknown := [image for image in key if image not in numbers]:
            raise ValueError(f"sizes has no image {unknown[0]!r}")
        return [numbers[image] for image in key]
    if any(isinstance(image, str | os.PathLike) for image in key):
        raise ValueError("with names for keys, sizes must be a dictionary from each name to its number of keypoints")
    images = [checks.integer("an image number", image, minimum=0) for image in key]
    if max(images) >= count:
        raise ValueError(f"there are only {count} images")
    return images


def _from_mapping(
    matches: Mapping[Any, Any],
    sizes: tuple[int, ...],
    names: tuple[Hashable, ...] | None,
    device: torch.device | None,
    every_entry: bool,
) -> Matches:
    offsets = [0, *itertools.accumulate(sizes)]
    numbers = None if names is None else {name: number for number, name in enumerate(names)}
    indices = []
    weights = []
    compared = []
    forms: dict[Any, tuple[int, Placement | None]] = {}
    for key, entry in matches.items():
        try:
            images = _image_numbers(key, numbers, len(sizes))
            pairs, scores, placement = read_pair(entry, (sizes[images[0]], sizes[images[1]]), every_entry)
            ends = [
                offsets[image] + checks.indices(f"the index for image {key[side]}", pairs[:, side], sizes[image])
                for side, image in enumerate(images)
            ]
        except ValueError as error:
            raise ValueError(f"matches of image pair {key}: {error}") from error
        forms[key] = len(pairs), placement
        compared.append(images)
        if len(pairs):
            indices.append(torch.stack(ends))
            weights.append(torch.ones(len(pairs), device=pairs.device) if scores is None else scores)

    device = device or next((each.device for each in weights if not each.is_cpu), torch.device("cpu"))
    index = torch.cat(
        [each.to(device) for each in indices] or [torch.zeros(2, 0, dtype=torch.long, device=device)], dim=1
    )
    weight = torch.cat([each.to(device) for each in weights] or [torch.zeros(0, device=device)])
    image_pairs = torch.tensor(compared, dtype=torch.long, device="cpu").reshape(-1, 2).T
    return Matches(EdgeList(index, weight, offsets[-1]), sizes, forms, compared=image_pairs)


def _from_matrix(matches: Any, sizes: tuple[int, ...], device: checks.Device, every_entry: bool) -> Matches:
    matrix = checks.as_tensor("the match matrix", matches, device)
    size = sum(sizes)
    if matrix.shape != (size, size):
        raise ValueError(f"the match matrix must be {size}×{size}, as sizes add up to, not {tuple(matrix.shape)}")
    return Matches(EdgeList(*entries_of(matrix, every_entry), size, is_matrix=True), sizes, None, not matrix.is_sparse)


def read_matches(matches: Any, sizes: Any, device: checks.Device = None, *, every_entry: bool = False) -> Matches:
    """With the scores unchecked. `every_entry` keeps a dense matrix's zeros."""
    names = tuple(sizes) if isinstance(sizes, Mapping) else None
    counts = _checked_sizes(sizes if names is None else list(sizes.values()))
    place = checks.resolve_device(device)
    if isinstance(matches, Mapping):
        return dataclasses.replace(_from_mapping(matches, counts, names, place, every_entry), names=names)
    return dataclasses.replace(_from_matrix(matches, counts, place, every_entry), names=names)


def as_matches(matches: Any, sizes: Any, device: checks.Device = None) -> Matches:
    return matches if isinstance(matches, Matches) else with_checked_scores(read_matches(matches, sizes, device))


def with_checked_scores(result: Matches, *, for_layer: bool = False) -> Matches:
    """A layer's scores may be negative, and those within an image are ignored rather than refused."""
    index = result.edges.index
    scores = result.edges.weight.detach()
    images = result.images[index]
    faults = {"a score is not finite": ~scores.isfinite()}
    if not for_layer:
        faults["a score is negative"] = scores < 0
        faults["two keypoints of one image are matched"] = (
            (images[0] == images[1]) & (index[0] != index[1]) & (scores != 0)
        )
    for cause, is_faulty in faults.items():
        if is_faulty.any():
            names = result.names or range(len(result.sizes))
            pair = tuple(names[image] for image in images[:, is_faulty][:, 0].tolist())
            raise ValueError(f"matches of image pair {pair}: {cause}")
    return result
