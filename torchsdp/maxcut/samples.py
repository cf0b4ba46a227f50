"""Many distinct good cuts of one graph, for callers that choose among them."""

import heapq

import numpy as np
import torch
from torch import Tensor

from ..graphs.edges import Graph
from ..kernels import Pattern
from ..kernels.threads import run_parallel, split
from ..methods.mixing.problem import CutProblem
from ..runtime.budget import Budget
from .result import MaxCutResult
from .rounding import hyperplane_sides
from .search import has_one_scale, search_all_scales

# The searches for the other cuts share this many times the length of the first one.
_TOTAL_LENGTH = 2
# Each has at least this many sweeps, which takes a QUBO with penalties to a feasible point.
_LEAST_SWEEPS = 20


def varied_cuts(graph: Graph, result: MaxCutResult, count: int, seed: int, budget: Budget) -> Tensor:
    """`count` rows of sides, with the last node on the side True. They differ unless the graph has too few cuts.

    The result's cut is among them. Short searches from hyperplanes give the others. Where those repeat one another,
    or the time is up, the best cuts that are one flip from those at hand fill their places.
    """
    adjacency = graph.adjacency.detach().cpu()
    problem = CutProblem.of(Pattern.of(adjacency), adjacency.values().double())
    found = [result.partition.cpu().numpy()]
    if count > 1 and len(problem.values):
        found += _short_searches(problem, result, count - 1, seed, budget)
    distinct = np.unique([sides == sides[-1] for sides in found], axis=0)
    filled = _with_neighbours(problem, distinct, count)
    return torch.from_numpy(filled[np.arange(count) % len(filled)])


def _short_searches(
    problem: CutProblem, result: MaxCutResult, count: int, seed: int, budget: Budget
) -> list[np.ndarray]:
    from .searcher import REPLICAS, Searcher

    searcher = Searcher(problem.pattern, problem.values, budget)
    sweeps = max(_LEAST_SWEEPS, _TOTAL_LENGTH * result.search_sweeps // count)
    is_plain = has_one_scale(problem.values)
    factor = result.factor.cpu()
    randoms = np.random.default_rng([seed, 1]).spawn(count)

    def search(random: np.random.Generator) -> np.ndarray:
        generator = torch.Generator().manual_seed(int(random.integers(2**63)))
        starts = hyperplane_sides(factor, REPLICAS, generator).numpy()
        if is_plain:
            sides = searcher.anneal_flips(starts, sweeps, random)
        else:
            sides = search_all_scales(searcher, starts[:, 0].copy(), starts, sweeps, random)
        searcher.descend(sides)
        return sides

    def run(share: range) -> list[np.ndarray]:
        return [search(randoms[read]) for read in share if not budget.expired()]

    shares = split(count, count * sweeps * searcher.sweep_work)
    return [sides for part in run_parallel(run, shares) for sides in part]


def _with_neighbours(problem: CutProblem, cuts: np.ndarray, count: int) -> np.ndarray:
    """Grow the rows to `count`, each time by the best new cut that one flip reaches. The last node stays."""
    matrix = problem.pattern.csr(problem.values)
    rows: list[np.ndarray] = []
    seen: set[bytes] = set()
    # An entry is a neighbour's energy, the row that it comes from, and its rank among that row's flips.
    waiting: list[tuple[float, int, int]] = []
    flips: list[tuple[np.ndarray, np.ndarray]] = []

    def add(sides: np.ndarray) -> None:
        spins = 2.0 * sides - 1
        gains = spins * (matrix @ torch.from_numpy(spins)).numpy()
        nodes = np.argsort(-gains[:-1], kind="stable")[:count]
        flips.append((nodes, gains.sum() / 4 - gains[nodes]))
        rows.append(sides)
        seen.add(sides.tobytes())
        offer(len(rows) - 1, 0)

    def offer(row: int, rank: int) -> None:
        energies = flips[row][1]
        if rank < len(energies):
            heapq.heappush(waiting, (energies[rank], row, rank))

    if len(cuts) >= count:
        return cuts
    for sides in cuts:
        add(sides)
    while waiting and len(rows) < count:
        _, row, rank = heapq.heappop(waiting)
        offer(row, rank + 1)
        sides = rows[row].copy()
        sides[flips[row][0][rank]] ^= True
        if sides.tobytes() not in seen:
            add(sides)
    return np.array(rows)
