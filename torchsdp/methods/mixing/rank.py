"""How many columns the factor starts with, and how it gains more."""

import math

import numpy as np
import torch
from torch import Tensor

from ... import kernels
from ...kernels import Pattern
from ...kernels.factor import product
from ...runtime.memory import total_memory
from .refine import RANK_STEP, unit_rows

ROUGH_GAP = 5e-3  # above it, one vector a row serves
_SMALL, _MEDIUM = 1000, 40_000  # nodes up to which one vector serves, and two
_COLUMNS, _EXPONENT, _FITTED_GAP = 0.35, 0.43, 1e-4  # random graphs of n nodes need about 0.35 n^0.43 for that gap
_COMPACT = 3  # times log₂ n: the most hops across an expander. Meshes have far more, and need few columns.
_SECONDS_PER_ENTRY = 7e-7  # for each vector of a row: about 200 sweeps, a proof included, on a graph out of cache
_GROWTH = 1.4  # of the rank; sweeps have to find a use for new columns, so small steps would waste them
_BYTES_PER_ENTRY = 48  # for the factor's copies, in float64
_NOISE, _DIRECTION = 0.1, 0.3  # lengths of a row's random new part, and of its part along negative curvature
_USED, _USED_SOMEWHERE = 1e-3, 1e-9  # of the largest column's weight


def _most(size: int, device: torch.device) -> float:
    return total_memory(device) / (_BYTES_PER_ENTRY * size)


def _expander_size(pattern: Pattern) -> int:
    """The nodes in the busiest node's component, or 0 if that is long and thin."""
    from scipy.sparse import csgraph, csr_array

    if not kernels.has_cpu_kernel(pattern.rows):
        return _expander_size_by_products(pattern)
    offsets, columns = (part.numpy() for part in pattern.compressed)
    graph = csr_array((np.ones(len(columns)), columns, offsets), shape=pattern.shape)
    order, parents = csgraph.breadth_first_order(graph, int(np.diff(offsets).argmax()))
    node = order[-1]
    for _ in range(int(_COMPACT * math.log2(len(order) + 1))):
        if (node := parents[node]) < 0:
            return len(order)
    return 0


def _expander_size_by_products(pattern: Pattern) -> int:
    degrees = pattern.offsets.diff()
    reached = (torch.arange(len(degrees), device=degrees.device) == degrees.argmax()).float()[:, None]
    ones, sizes = reached.new_ones(len(pattern)), [1]
    while len(sizes) <= _COMPACT * math.log2(sizes[-1] + 1):
        reached = product(pattern, ones, reached).add_(reached).clamp_(max=1)
        sizes.append(int(reached.count_nonzero()))
        if sizes[-1] == sizes[-2]:
            return sizes[-1]
    return 0


def first_rank(pattern: Pattern, gap: float, seconds: float | None = None) -> int:
    """A tight time limit is better spent on more sweeps of a narrower factor."""
    size = pattern.shape[0]
    affordable = math.inf if seconds is None else seconds / (_SECONDS_PER_ENTRY * (len(pattern) + 6 * size))
    if size <= _SMALL or gap >= ROUGH_GAP or affordable < 2:
        return RANK_STEP
    if size <= _MEDIUM:
        return 2 * RANK_STEP
    wanted = _COLUMNS * _expander_size(pattern) ** _EXPONENT * min(_FITTED_GAP / gap, 1.0) ** 0.5
    return RANK_STEP * max(2, round(min(wanted, _most(size, pattern.rows.device), RANK_STEP * affordable) / RANK_STEP))


def grown(factor: Tensor, directions: Tensor | None, is_stuck: bool, generator: torch.Generator) -> Tensor | None:
    """None if there is no room, or if some columns are still spare. One part of the graph may be full on its own."""
    size, rank = factor.shape
    larger = RANK_STEP * math.ceil(_GROWTH * rank / RANK_STEP)
    if rank * (rank + 1) // 2 > size or larger > _most(size, factor.device):  # past the first, an optimum always fits
        return None
    spectrum = torch.linalg.eigvalsh((factor.T @ factor).double())
    if spectrum[0] <= (_USED_SOMEWHERE if is_stuck else _USED) * spectrum[-1]:
        return None
    extra = factor.new_empty(size, larger - rank).normal_(0, _NOISE / math.sqrt(larger), generator=generator)
    if directions is not None:
        extra[:, : directions.shape[1]] += _DIRECTION * directions
    return unit_rows(torch.cat([factor, extra], dim=1), factor.dtype)
