"""The matches between two images, from the forms in which matchers return them.

There are three: a list of index pairs, an assignment matrix, and a vector with the partner of each keypoint.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..runtime import checks
from ..runtime.status import warn

# The names that LightGlue, SuperGlue and SuperGlue's saved files give to the scores of a vector of partners.
_PARTNER_SCORES = ("matching_scores0", "match_confidence", "scores")
# Rows and columns of an assignment add up to at most 1. Sinkhorn's iteration leaves them this far above it.
_MOST_MASS = 1.01
_SAY_WHICH = 'write {"matches": pairs, "scores": scores} or {"assignment": matrix}'


class Placement(NamedTuple):
    """Where the matches lie in a vector or matrix that was given, so that a number for each can go back there."""

    shape: tuple[int, ...]
    positions: Tensor
    is_sparse: bool = False

    def fill(self, values: Tensor) -> Tensor:
        index = self.positions.to(values.device)
        if self.is_sparse:
            return checks.sparse_coo(index, values, self.shape, coalesced=True)
        return values.new_zeros(self.shape).index_put(tuple(index), values)


class PairList(NamedTuple):
    pairs: Tensor  # They have shape (k, 2), and are on the device of the scores.
    scores: Tensor | None
    placement: Placement | None = None  # None if they were given as a list


def read_pair(entry: Any, sizes: tuple[int, int], every_entry: bool) -> PairList:
    """`sizes` are the two images' numbers of keypoints. `every_entry` keeps a dense assignment's zeros."""
    if isinstance(entry, Mapping):
        return _from_dictionary(entry, sizes, every_entry)
    if isinstance(entry, tuple) and len(entry) in (2, 3) and (found := _from_tuple(entry, sizes)):
        return found
    array = checks.as_tensor("the matches", entry)
    if _is_assignment(array, sizes):
        return _from_assignment(array, sizes, every_entry)
    if _is_vector(array, sizes[0]):
        return _from_partners(array, None, sizes)
    if _could_be_rows_and_columns(entry, array):
        warn(f"{array.tolist()} is read as two matches, one to a row; for rows and columns, pass a tuple of two arrays")
    return _from_list(array, None, sizes)


def _from_dictionary(entry: Mapping[str, Any], sizes: tuple[int, int], every_entry: bool) -> PairList:
    if "assignment" in entry:
        return _from_assignment(checks.as_tensor("the assignment", entry["assignment"]), sizes, every_entry)
    # LightGlue gives both keys. Its "matches" is a list with a tensor for each member of the batch.
    has_list = "matches" in entry and not ("matches0" in entry and isinstance(entry["matches"], list))
    if not (has_list or "matches0" in entry):
        raise ValueError("a dictionary needs the key 'matches' (and may have 'scores'), 'matches0' or 'assignment'")
    array = checks.as_tensor("the indices", entry["matches" if has_list else "matches0"])
    if has_list and not (array.ndim == 1 and array.numel()):
        return _from_list(array, entry.get("scores"), sizes)
    return _from_partners(array, next((entry[name] for name in _PARTNER_SCORES if name in entry), None), sizes)


def _from_tuple(entry: tuple[Any, ...], sizes: tuple[int, int]) -> PairList | None:
    """None if its parts are just the rows of a list."""
    if all(isinstance(part, Tensor | np.ndarray) and part.ndim == 1 for part in entry):
        if len(entry[0]) != len(entry[1]):
            raise ValueError("the two index arrays differ in length")
        first, second = (checks.as_tensor("the indices", part) for part in entry[:2])
        has_scores = len(entry) == 2 and second.is_floating_point() and not first.is_floating_point()
        if has_scores and len(first) == sizes[0] and bool((first < 0).any() or (second != second.round()).any()):
            return _from_partners(first, second, sizes)
        return _from_list(torch.stack([first, second], dim=1), entry[2] if len(entry) == 3 else None, sizes)
    pairs = checks.as_tensor("the indices", entry[0])
    return _from_list(pairs, entry[1], sizes) if len(entry) == 2 and (pairs.ndim == 2 or not pairs.numel()) else None


def _from_list(pairs: Tensor, scores: Any, sizes: tuple[int, int]) -> PairList:
    pairs = pairs.reshape(0, 2) if pairs.numel() == 0 else pairs
    if pairs.ndim == 2 and pairs.shape[1] == 3 and scores is None:
        scores = pairs[:, 2]
        pairs = pairs[:, :2]
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(
            f"the indices must have shape (k, 2), not {tuple(pairs.shape)}; an assignment matrix would have shape "
            f"{sizes}, and a vector of partners ({sizes[0]},)"
        )
    pairs = _whole(pairs)
    if scores is None:
        return PairList(pairs, None)
    scores = _as_scores(scores)
    if scores.shape != (len(pairs),):
        raise ValueError(f"{len(pairs)} matches need as many scores, not shape {tuple(scores.shape)}")
    return _on_one_device(pairs, scores, None)


def _from_partners(partners: Tensor, scores: Any, sizes: tuple[int, int]) -> PairList:
    """Entry k is the partner of keypoint k, or −1. It may come in a batch of one."""
    if partners.shape not in ((sizes[0],), (1, sizes[0])):
        raise ValueError(f"a vector of partners must have shape ({sizes[0]},), not {tuple(partners.shape)}")
    partners = _whole(partners)
    index = (partners != -1).nonzero().T
    pairs = torch.stack([index[-1], partners[tuple(index)]], dim=1)
    placement = Placement(tuple(partners.shape), index)
    if scores is None:
        return PairList(pairs, None, placement)
    scores = _as_scores(scores)
    if scores.shape != partners.shape:
        raise ValueError(f"the scores must have the partners' shape {placement.shape}, not {tuple(scores.shape)}")
    return _on_one_device(pairs, scores[tuple(index.to(scores.device))], placement)


def _from_assignment(matrix: Tensor, sizes: tuple[int, int], every_entry: bool) -> PairList:
    if matrix.shape not in (sizes, (1, *sizes)):
        raise ValueError(f"an assignment matrix must have shape {sizes}, not {tuple(matrix.shape)}")
    index, scores = entries_of(matrix, every_entry)
    return PairList(index[-2:].T, scores, Placement(tuple(matrix.shape), index, matrix.is_sparse))


def entries_of(matrix: Tensor, every_entry: bool) -> tuple[Tensor, Tensor]:
    """The index and the scores of a matrix. The zeros of a dense one count if they can have a gradient."""
    matrix = matrix.to(checks.working_dtype(matrix))
    if not matrix.is_sparse and (every_entry or matrix.requires_grad):
        return torch.ones(matrix.shape, dtype=torch.bool, device=matrix.device).nonzero().T, matrix.flatten()
    return checks.nonzero_entries(matrix)


def _is_vector(array: Tensor, length: int) -> bool:
    """A batch of one with two or three entries is a list of one match."""
    return array.numel() > 0 and (array.ndim == 1 or (array.shape == (1, length) and length not in (2, 3)))


def _is_assignment(array: Tensor, sizes: tuple[int, int]) -> bool:
    """With two or three columns, an array of an assignment's shape may also be a list of matches."""
    if array.is_sparse or array.dtype == torch.bool:
        return True
    if array.shape not in (sizes, (1, *sizes)) or not array.numel():
        return False
    if array.ndim == 3 or sizes[1] not in (2, 3):
        return True
    array = array.detach()
    pairs = array[:, :2]
    if not bool(((pairs % 1 == 0) & (pairs >= 0) & (pairs < pairs.new_tensor(sizes))).all()):
        return bool(array.is_floating_point() and (pairs % 1 != 0).any())  # Otherwise an index is out of range.
    if array.min() < 0 or max(array.sum(0).max(), array.sum(1).max()) > _MOST_MASS:
        return False

    # It is both a list and an assignment. A list with a repeated pair or a score of zero is a very odd one.
    as_list = sorted(map(tuple, pairs.long().tolist()))
    if as_list == list(map(tuple, array.nonzero().tolist())):
        return False
    if sizes[1] == 2 and not array.is_floating_point():
        if array.any():
            warn(f"{array.tolist()} is read as a list of index pairs; for an assignment matrix, {_SAY_WHICH}")
        return False
    is_one_to_one = all(len(set(side)) == len(as_list) for side in zip(*as_list, strict=True))
    if is_one_to_one and (sizes[1] == 2 or bool(array[:, 2].all())):
        raise ValueError(f"{array.tolist()} could be a list of matches or an assignment matrix; {_SAY_WHICH}")
    return True


def _could_be_rows_and_columns(entry: Any, pairs: Tensor) -> bool:
    """Two rows of whole numbers, of which the third would be a score, or a tuple of two short lists."""
    if pairs.shape == (2, 3):
        return not pairs.is_floating_point() and all(len(set(row)) == 3 for row in pairs.tolist())
    are_lists = isinstance(entry, tuple) and all(isinstance(part, list) for part in entry)
    return are_lists and pairs.shape == (2, 2) and not torch.equal(pairs, pairs.T)


def _whole(indices: Tensor) -> Tensor:
    if indices.is_floating_point() and not (indices % 1 == 0).all():
        raise ValueError("the indices must be whole numbers")
    return indices.detach().long()


def _as_scores(scores: Any) -> Tensor:
    scores = checks.as_floating("the scores", scores)
    return scores.to(checks.working_dtype(scores))


def _on_one_device(pairs: Tensor, scores: Tensor, placement: Placement | None) -> PairList:
    """Lists and arrays become tensors on the CPU, so any other device is the one that was meant."""
    device = pairs.device if scores.is_cpu else scores.device
    return PairList(pairs.to(device), scores.to(device), placement)
