"""Improves a rounded partition on the CPU: annealing from several temperatures, and then only gains."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ..kernels import Pattern
from ..kernels.threads import run_parallel, split
from ..runtime.budget import Budget
from .rounding import cut_weight

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Array = np.ndarray
# By default a run makes this many choices of a part for a node, which takes about a second.
_WORK = 4 * 10**8
# Its sweeps stay between these two.
_LEAST_SWEEPS = 50
_MOST_SWEEPS = 5000
# The clock is read after this many entries of the graph.
_WORK_BETWEEN_CHECKS = 10**7
# The runs' first temperatures, in units of a node's typical field. Cold ones keep the relaxation's large shapes.
_HEATS_OF_PARTS = (0.28, 0.17)
_HEATS_OF_HALVES = (0.8, 0.6, 0.45, 0.3)
# A run ends at a temperature of this share of the median weight.
_COLDEST = 0.13
# This many random numbers are drawn once, and read from random places.
_NOISE = 2**16
# At first the halves may differ by this share of the nodes.
_LOOSEST = 0.02
# The last descent makes at most this many sweeps, or this many swaps.
_MOST_GREEDY_SWEEPS = 100
_MOST_SWAPS = 200
# A swap is the best pair among this many of each half's most promising nodes.
_SWAP_CHOICES = 16
# A gain below this share of the largest weight is rounding error.
_DUST = 1e-12


def default_sweeps(pattern: Pattern, parts: int) -> int:
    return min(max(_WORK // (len(pattern) // 8 + parts * pattern.shape[0]), _LEAST_SWEEPS), _MOST_SWEEPS)


def _temperatures(pattern: Pattern, values: Tensor, heat: float, sweeps: int) -> Array:
    fields = pattern.row_sums(values.square()).sqrt()
    typical = float(values.abs().median())
    hottest = heat * float(fields[fields > 0].mean())
    return np.geomspace(hottest, min(_COLDEST * typical, hottest / 2), sweeps)


def _stretches(pattern: Pattern, sweeps: int, budget: Budget) -> Iterator[slice]:
    length = max(_WORK_BETWEEN_CHECKS // (len(pattern) + pattern.shape[0]), 1)
    return (slice(first, first + length) for first in range(0, sweeps, length) if not budget.expired())


def _each(run: Callable[[int], Array], count: int) -> list[Tensor]:
    shares = run_parallel(lambda share: [run(number) for number in share], split(count, _WORK))
    return [torch.from_numpy(found) for share in shares for found in share]


def improve_parts(
    pattern: Pattern, values: Tensor, labels: Tensor, parts: int, sweeps: int, seed: int, budget: Budget
) -> Tensor:
    """No node of the result gains by changing its part, unless the time ran out."""
    from ..kernels.cpu import padded_csr
    from .compiled import anneal_labels

    graph = *padded_csr(pattern), values.numpy()
    schedules = [np.zeros(0), *(_temperatures(pattern, values, heat, sweeps) for heat in _HEATS_OF_PARTS)]

    start = values.new_zeros(len(labels), parts).index_put_(
        (pattern.rows, labels[pattern.columns]), values, accumulate=True
    )

    def run(number: int) -> Array:
        random = np.random.default_rng([seed, number])
        temperatures = schedules[number]
        found = labels.numpy().astype(np.uint64), start.numpy().copy()
        rest = random.gumbel(size=_NOISE + parts), random.integers(2**63, size=1, dtype=np.uint64)
        for stretch in _stretches(pattern, len(temperatures), budget):
            anneal_labels(*graph, *found, temperatures[stretch], *rest)
        for _ in range(_MOST_GREEDY_SWEEPS):
            if not anneal_labels(*graph, *found, np.zeros(1), *rest) or not budget.has_time_for(0):
                break
        return found[0].astype(np.int64)

    found = [torch.from_numpy(run(0))]
    if not budget.expired():
        found += _each(lambda number: run(number + 1), len(_HEATS_OF_PARTS))
    return max(found, key=lambda each: cut_weight(pattern, values, each))


def improve_halves(pattern: Pattern, values: Tensor, sides: Tensor, sweeps: int, seed: int, budget: Budget) -> Tensor:
    """For an even number of nodes."""
    from scipy.sparse import csr_array

    from ..kernels.cpu import padded_csr
    from .compiled import anneal_sides

    graph = (*padded_csr(pattern), values.numpy())
    start = 2.0 * sides.numpy() - 1
    matrix = csr_array((graph[2], pattern.columns.numpy(), pattern.offsets.numpy()), shape=pattern.shape)
    schedules = [_temperatures(pattern, values, heat, sweeps) for heat in _HEATS_OF_HALVES]
    limits = 2 + _LOOSEST * len(sides) * np.linspace(1, -0.5, sweeps).clip(0) ** 2

    def run(number: int) -> Array:
        random = np.random.default_rng([seed, number])
        spins = start.copy()
        fields = matrix @ start
        rest = random.exponential(size=_NOISE + 2), random.integers(2**63, size=1, dtype=np.uint64)
        for stretch in _stretches(pattern, sweeps, budget):
            anneal_sides(*graph, spins, fields, schedules[number][stretch], limits[stretch], *rest)
        return spins

    annealed = (each.numpy() for each in ([] if budget.expired() else _each(run, len(schedules))))
    found = (
        torch.from_numpy(_swapped(matrix, _balanced(matrix, spins), budget) > 0) for spins in (start.copy(), *annealed)
    )
    return min(found, key=lambda each: cut_weight(pattern, values, each))


def _balanced(matrix: "csr_array", spins: Array) -> Array:
    """The larger side gives up the nodes that cost least."""
    excess = int(spins.sum())
    larger = np.flatnonzero(spins * excess > 0)
    spins[larger[np.argsort((spins * (matrix @ spins))[larger], kind="stable")[: abs(excess) // 2]]] *= -1
    return spins


def _swapped(matrix: "csr_array", spins: Array, budget: Budget) -> Array:
    """Exchange pairs among the nodes that would lose least, while that gains."""
    fields = matrix @ spins
    count = min(_SWAP_CHOICES, len(spins) // 2)
    dust = _DUST * abs(matrix.data).max()
    for _ in range(_MOST_SWAPS):
        losses = spins * fields
        left, right = (np.argpartition(np.where(spins == side, losses, np.inf), count - 1)[:count] for side in (1, -1))
        changes = losses[left, None] + losses[right] + 2 * matrix[left][:, right].toarray()
        first, second = np.unravel_index(changes.argmin(), changes.shape)
        if changes[first, second] > -dust or budget.expired():
            break
        pair = np.array([left[first], right[second]])
        spins[pair] *= -1
        fields += 2 * (spins[pair] @ matrix[pair])
    return spins
