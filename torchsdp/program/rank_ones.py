"""Finds the constraints that a file wrote out entry by entry, but that are of rank one."""

import dataclasses

import torch

from ..kernels import LowRank, Pattern
from ..runtime import deadline
from .constraints import Constraints

# A written-out matrix counts as rank one if no entry misses by more than this share.
_RANK_ONE_ERROR = 8 * torch.finfo(torch.float64).eps
# Only a matrix whose trace is this share of its Frobenius norm is tested, since at rank one the two are equal.
_NEARLY_ALL = 1 - 1e-6


def with_found_rank_ones(constraints: Constraints, longer_than: int) -> Constraints:
    """With each matrix that is w · u uᵀ to rounding, for a u of more nonzeros than that, as a term."""
    owners, rows, columns = constraints.index
    values = constraints.values
    count = len(constraints)
    is_diagonal = rows == columns
    lengths = torch.bincount(owners[is_diagonal], minlength=count)
    is_found = (lengths > longer_than) & (torch.bincount(owners, minlength=count) == lengths.square())
    if not is_found.any():
        return constraints
    # Only at rank one is the trace as large as the Frobenius norm. That rules out most dense data without a copy of it.
    traces = values.new_zeros(count).index_add_(0, owners[is_diagonal], values[is_diagonal])
    is_found &= traces.abs() >= _NEARLY_ALL * constraints.frobenius
    if not is_found.any():
        return constraints
    deadline.check(deadline.sorting(2 * len(values), values.device))
    own = is_found.index_select(0, owners).nonzero()[:, 0]
    numbers, rows, columns, values = (each.index_select(0, own) for each in (owners, rows, columns, values))
    numbers = (is_found.cumsum(0) - 1).index_select(0, numbers)
    pivots = numbers.new_zeros(int(is_found.sum())).scatter_reduce_(0, numbers, rows, "amax")
    vectors = values.new_zeros(len(pivots), constraints.size)
    read = (rows == pivots.take(numbers)).nonzero()[:, 0]
    vectors[numbers[read], columns[read]] = values[read]
    weights = 1 / vectors.gather(1, pivots[:, None])[:, 0]
    starts = numbers * constraints.size
    misses = (
        (weights[:, None] * vectors).take(starts + rows).mul_(vectors.take(starts.add_(columns))).div_(values).sub_(1)
    )
    is_exact = (vectors != 0).sum(1) == lengths[is_found]
    is_exact[numbers[~(misses.abs() <= _RANK_ONE_ERROR)]] = False
    is_found[is_found.clone()] = is_exact
    vectors = vectors[is_exact]
    ones = constraints.rank_ones
    index = vectors.nonzero().T
    stays = (~is_found).index_select(0, owners).nonzero()[:, 0]
    shape = len(ones.weights) + len(vectors), constraints.size
    index = torch.cat([ones.pattern.index, index + index.new_tensor([[len(ones.weights)], [0]])], dim=1)
    values = torch.cat([ones.values, vectors[vectors != 0]])
    weights = torch.cat([ones.weights, weights[is_exact]])
    return dataclasses.replace(
        constraints,
        index=constraints.index[:, stays],
        values=constraints.values[stays],
        rank_ones=LowRank(Pattern(index[0], index[1], shape), values, weights),
        owners=torch.cat([constraints.owners, is_found.nonzero()[:, 0]]),
    )
