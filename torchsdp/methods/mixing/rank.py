"""How many columns the factor starts with, and how it gains more."""

import math

import numpy as np
import torch
from torch import Tensor

from ... import kernels
from ...kernels import Pattern
from ...kernels.factor import product
from ...runtime.memory import total_memory
from .settings import SETTINGS
from .sweeps import VECTOR_COLUMNS, sweep_entries, unit_rows


def first_rank(pattern: Pattern, gap: float, seconds: float | None = None) -> int:
    """A tight time limit is better spent on more sweeps of a narrower factor."""
    size = pattern.shape[0]
    affordable_vectors = (
        math.inf if seconds is None else seconds / (SETTINGS.seconds_per_entry * sweep_entries(pattern))
    )
    if size <= SETTINGS.one_vector_nodes or gap >= SETTINGS.rough_gap or affordable_vectors < 2:
        return VECTOR_COLUMNS
    if size <= SETTINGS.two_vector_nodes:
        return 2 * VECTOR_COLUMNS
    wanted = SETTINGS.rank_law_factor * _expander_size(pattern) ** SETTINGS.rank_law_exponent
    wanted *= min(SETTINGS.rank_law_gap / gap, 1.0) ** 0.5
    rank = min(wanted, _columns_in_memory(size, pattern.rows.device), VECTOR_COLUMNS * affordable_vectors)
    return VECTOR_COLUMNS * max(2, round(rank / VECTOR_COLUMNS))


def grown(factor: Tensor, generator: torch.Generator) -> Tensor | None:
    """None if there is no room, or if some columns are still spare."""
    size, rank = factor.shape
    larger = VECTOR_COLUMNS * math.ceil(SETTINGS.rank_growth * rank / VECTOR_COLUMNS)
    # Some optimum has r(r + 1)/2 ≤ n (Pataki, 1998).
    holds_an_optimum = rank * (rank + 1) // 2 > size
    if holds_an_optimum or larger > _columns_in_memory(size, factor.device):
        return None
    weights = torch.linalg.eigvalsh((factor.T @ factor).double())
    if weights[0] <= SETTINGS.used_column * weights[-1]:
        return None
    extra = factor.new_empty(size, larger - rank)
    extra.normal_(0, SETTINGS.growth_noise / math.sqrt(larger), generator=generator)
    return unit_rows(torch.cat([factor, extra], dim=1), factor.dtype)


def _columns_in_memory(size: int, device: torch.device) -> float:
    return total_memory(device) / (SETTINGS.bytes_per_factor_entry * size)


def _expander_size(pattern: Pattern) -> int:
    """The nodes in the busiest node's component, or 0 if that is long and thin."""
    from scipy.sparse import csgraph, csr_array

    if not kernels.has_cpu_kernel(pattern.rows):
        return _expander_size_by_products(pattern)
    offsets, columns = (part.numpy() for part in pattern.compressed)
    graph = csr_array((np.ones(len(columns)), columns, offsets), shape=pattern.shape)
    order, parents = csgraph.breadth_first_order(graph, int(np.diff(offsets).argmax()))
    # The last node of the search is the farthest, and its parents lead back to the start.
    node = order[-1]
    for _ in range(int(SETTINGS.expander_diameter * math.log2(len(order) + 1))):
        if (node := parents[node]) < 0:
            return len(order)
    return 0


def _expander_size_by_products(pattern: Pattern) -> int:
    """The same on a device, where each hop is one sparse product."""
    degrees = pattern.offsets.diff()
    reached = (torch.arange(len(degrees), device=degrees.device) == degrees.argmax()).float()[:, None]
    ones = reached.new_ones(len(pattern))
    sizes = [1]
    while len(sizes) <= SETTINGS.expander_diameter * math.log2(sizes[-1] + 1):
        reached = product(pattern, ones, reached).add_(reached).clamp_(max=1)
        sizes.append(int(reached.count_nonzero()))
        if sizes[-1] == sizes[-2]:
            return sizes[-1]
    return 0
