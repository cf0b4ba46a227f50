"""Reads pairwise matches, as a matrix or as a mapping from image pairs, and gives answers back in that form."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ..graphs.edges import EdgeList, check_node_count
from ..kernels import Pattern
from ..runtime import checks
from ..runtime.status import warn
from ..runtime.types import ArrayLike, MatrixLike

PairMatches: TypeAlias = ArrayLike | tuple[ArrayLike, ArrayLike] | Mapping[str, ArrayLike]
MatchesLike: TypeAlias = MatrixLike | Mapping[tuple[int, int], PairMatches]
PerMatch: TypeAlias = Tensor | dict[tuple[int, int], Tensor]  # one number for each match, in the form they came in


@dataclass(frozen=True, eq=False)
class Matches:
    """Checked matches in the user's order. Keypoints are numbered image by image."""

    edges: EdgeList
    sizes: tuple[int, ...]
    counts: dict[Any, int] | None  # matches per image pair, if a mapping was given
    was_dense: bool = False
    compared: Tensor | None = None  # (2, pairs): images known to have been compared, though nothing may have matched

    @cached_property
    def images(self) -> Tensor:
        """The image of each keypoint."""
        return torch.repeat_interleave(torch.tensor(self.sizes, device=self.edges.index.device))

    def symmetric(self) -> tuple[Pattern, Tensor]:
        """Q without its diagonal blocks. A pair given in both directions counts once, with the mean score."""
        return self.edges.symmetric()

    def like_input(self, values: Tensor) -> PerMatch:
        """One number per input match, in the form that the matches came in."""
        if self.counts is not None:
            return dict(zip(self.counts, values.split(list(self.counts.values())), strict=True))
        if self.was_dense:
            return values.new_zeros((self.edges.num_nodes,) * 2).index_put(tuple(self.edges.index), values)
        return checks.sparse_coo(self.edges.index, values, (self.edges.num_nodes,) * 2, coalesced=True)


def _checked_sizes(sizes: Any) -> tuple[int, ...]:
    if isinstance(sizes, list | tuple) and all(type(size) is int for size in sizes):
        counts = list(sizes)  # under torch.func, an older torch cannot read a tensor's values
    else:
        tensor = checks.as_tensor("sizes", sizes)
        counts = tensor.tolist() if tensor.ndim == 1 and not tensor.is_floating_point() else []
    if not any(counts) or min(counts) < 0:
        raise ValueError("sizes must list each image's number of keypoints, with at least one keypoint in all")
    check_node_count(sum(counts))
    return tuple(counts)


def _could_be_rows_and_columns(entry: Any, pairs: Tensor) -> bool:
    """Two rows of whole numbers, of which the third would be a score, or a tuple of two short lists."""
    if pairs.shape == (2, 3):
        return not pairs.is_floating_point() and all(len(set(row)) == 3 for row in pairs.tolist())
    are_lists = isinstance(entry, tuple) and all(isinstance(part, list) for part in entry)
    return are_lists and pairs.shape == (2, 2) and not torch.equal(pairs, pairs.T)


def _pair_matches(entry: Any) -> tuple[Tensor, Tensor | None]:
    """(k, 2) indices and optional scores, from the forms in which matchers return them."""
    scores = None
    if isinstance(entry, Mapping):
        if "matches" not in entry:
            raise ValueError("a dictionary needs the key 'matches', and may have 'scores'")
        entry, scores = entry["matches"], entry.get("scores")
    elif isinstance(entry, tuple) and len(entry) in (2, 3):
        if all(isinstance(part, Tensor | np.ndarray) and part.ndim == 1 for part in entry):
            if len(entry[0]) != len(entry[1]):
                raise ValueError("the two index arrays differ in length")
            scores = entry[2] if len(entry) == 3 else None
            entry = torch.stack([checks.as_tensor("the indices", part) for part in entry[:2]], dim=1)
        elif len(entry) == 2 and (checks.as_tensor("the indices", entry[0]).ndim == 2 or len(entry[0]) == 0):
            entry, scores = entry
    pairs = checks.as_tensor("the indices", entry)
    pairs = pairs.reshape(0, 2) if pairs.numel() == 0 else pairs
    if scores is None and _could_be_rows_and_columns(entry, pairs):
        warn(f"{pairs.tolist()} is read as two matches, one to a row; for rows and columns, pass a tuple of two arrays")
    if pairs.ndim == 2 and pairs.shape[1] == 3 and scores is None:
        pairs, scores = pairs[:, :2], pairs[:, 2]
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(f"the indices must have shape (k, 2), not {tuple(pairs.shape)}")
    if pairs.is_floating_point() and not (pairs == pairs.round()).all():
        raise ValueError("the indices must be whole numbers")
    if scores is not None:
        scores = checks.as_floating("the scores", scores, pairs.device)
        scores = scores.to(checks.working_dtype(scores))
        if scores.shape != (len(pairs),):
            raise ValueError(f"{len(pairs)} matches need as many scores, not shape {tuple(scores.shape)}")
    return pairs.detach().long(), scores


def _from_mapping(matches: Mapping[Any, Any], sizes: tuple[int, ...], device: checks.Device) -> Matches:
    offsets = [0, *itertools.accumulate(sizes)]
    indices, weights, counts, compared = [], [], {}, []
    for key, entry in matches.items():
        try:
            if not isinstance(key, tuple) or len(key) != 2:
                raise ValueError("keys must be pairs of image numbers")
            images = [checks.integer("an image number", image, minimum=0) for image in key]
            if max(images) >= len(sizes):
                raise ValueError(f"there are only {len(sizes)} images")
            pairs, scores = _pair_matches(entry)
            ends = [
                offsets[image] + checks.indices(f"the index for image {image}", pairs[:, side], sizes[image])
                for side, image in enumerate(images)
            ]
        except ValueError as error:
            raise ValueError(f"matches of image pair {key}: {error}") from error
        counts[key] = len(pairs)
        compared.append(images)
        if len(pairs):
            device = device or pairs.device
            indices.append(torch.stack(ends).to(device))
            weights.append(torch.ones(len(pairs), device=device) if scores is None else scores.to(device))
    if not indices:
        indices, weights = (
            [torch.zeros(2, 0, dtype=torch.long, device=device or "cpu")],
            [torch.zeros(0, device=device or "cpu")],
        )
    edges = EdgeList(torch.cat(indices, dim=1), torch.cat(weights), offsets[-1])
    return Matches(
        edges, sizes, counts, compared=torch.tensor(compared, dtype=torch.long, device="cpu").reshape(-1, 2).T
    )


def _from_matrix(matches: Any, sizes: tuple[int, ...], device: checks.Device, every_entry: bool) -> Matches:
    matrix, size = checks.as_tensor("the match matrix", matches, device), sum(sizes)
    if matrix.shape != (size, size):
        raise ValueError(f"the match matrix must be {size}×{size}, as sizes add up to, not {tuple(matrix.shape)}")
    matrix = matrix.to(checks.working_dtype(matrix))
    if not matrix.is_sparse and (every_entry or matrix.requires_grad):
        index, values = torch.ones(size, size, dtype=torch.bool, device=matrix.device).nonzero().T, matrix.flatten()
    else:
        index, values = checks.nonzero_entries(matrix)
    return Matches(EdgeList(index, values, size, is_matrix=True), sizes, None, not matrix.is_sparse)


def read_matches(matches: Any, sizes: Any, device: checks.Device = None, *, every_entry: bool = False) -> Matches:
    """With the scores unchecked. `every_entry` keeps a dense matrix's zeros."""
    sizes, device = _checked_sizes(sizes), checks.resolve_device(device)
    if isinstance(matches, Mapping):
        return _from_mapping(matches, sizes, device)
    return _from_matrix(matches, sizes, device, every_entry)


def as_matches(matches: Any, sizes: Any, device: checks.Device = None) -> Matches:
    return matches if isinstance(matches, Matches) else with_checked_scores(read_matches(matches, sizes, device))


def with_checked_scores(result: Matches, *, for_layer: bool = False) -> Matches:
    """A layer's scores may be negative, and those within an image are ignored rather than refused."""
    index, scores = result.edges.index, result.edges.weight.detach()
    images = result.images[index]
    faults = {"a score is not finite": ~scores.isfinite()}
    if not for_layer:
        faults["a score is negative"] = scores < 0
        faults["two keypoints of one image are matched"] = (
            (images[0] == images[1]) & (index[0] != index[1]) & (scores != 0)
        )
    for cause, is_faulty in faults.items():
        if is_faulty.any():
            raise ValueError(f"matches of image pair {tuple(images[:, is_faulty][:, 0].tolist())}: {cause}")
    return result
