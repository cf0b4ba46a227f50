"""Sparse rank-one terms w · u uᵀ, which costs and constraints may hold beside their entries."""

import torch
from torch import Tensor

from ..kernels import LowRank, Pattern


def no_terms(size: int, device: torch.device) -> LowRank:
    index = torch.zeros(0, dtype=torch.long, device=device)
    values = torch.zeros(0, dtype=torch.float64, device=device)
    return LowRank(Pattern(index, index, (0, size)), values, values)


def expand(terms: LowRank) -> tuple[Tensor, Tensor]:
    """The (term, row, column) index and the values of every entry of the terms."""
    pattern = terms.pattern
    lengths = pattern.offsets.diff()[pattern.rows]
    left = torch.repeat_interleave(lengths)
    starts = pattern.offsets[pattern.rows] - (lengths.cumsum(0) - lengths)
    right = torch.arange(len(left), device=left.device) + starts[left]
    index = torch.stack([pattern.rows[left], pattern.columns[left], pattern.columns[right]])
    return index, terms.weights[index[0]] * terms.values[left] * terms.values[right]


def selected(terms: LowRank, kept: Tensor) -> LowRank:
    pattern = terms.pattern
    is_kept = kept[terms.pattern.rows]
    rows = (kept.cumsum(0) - 1)[pattern.rows[is_kept]]
    shape = int(kept.sum()), pattern.shape[1]
    return LowRank(Pattern(rows, pattern.columns[is_kept], shape), terms.values[is_kept], terms.weights[kept])


def stacked(parts: list[LowRank], size: int, dtype: torch.dtype = torch.float64) -> LowRank | None:
    """All the terms, for an X of `size` rows, or None if there are none."""
    rows = []
    count = 0
    for part in parts:
        rows.append(part.pattern.rows + count)
        count += len(part.weights)
    if not count:
        return None
    pattern = Pattern(torch.cat(rows), torch.cat([part.pattern.columns for part in parts]), (count, size))
    values = torch.cat([part.values for part in parts])
    weights = torch.cat([part.weights for part in parts])
    return LowRank(pattern, values.to(dtype), weights.to(dtype))


def absolute(terms: LowRank) -> LowRank:
    return LowRank(terms.pattern, terms.values.abs(), terms.weights.abs())


def renumbered(terms: LowRank, places: Tensor, size: int) -> LowRank:
    """With row i of X at places[i], which must keep the order of the rows that the terms use."""
    pattern = Pattern(terms.pattern.rows, places[terms.pattern.columns], (len(terms.weights), size))
    return LowRank(pattern, terms.values, terms.weights)


def links(terms: LowRank) -> Tensor:
    """Pairs of rows of X that connect whatever a term connects: each entry with the term's first."""
    pattern = terms.pattern
    return torch.stack([pattern.columns, pattern.columns[pattern.offsets[pattern.rows]]])
