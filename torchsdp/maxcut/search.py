"""Improves hyperplane cuts on all of a CPU's cores. It decides which of the `Searcher`'s moves get the work.

Where all weights have one size, annealing by single flips is the best search that we know. Other graphs may hide
penalties, or weights on many scales. There, single flips and chains of flips each get a short trial. The better one
gets the full length. Short restarts follow, and the best cut is polished by clusters.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ..kernels import Pattern
from ..kernels.threads import run_parallel
from ..runtime.budget import Budget
from .settings import SETTINGS

if TYPE_CHECKING:
    from .searcher import Searcher

# With less work than this, starting threads costs more than it gains.
_LEAST_SHARED_WORK = 10**5
# The better move gets this share of what is left of a time limit after the trials.
_MAIN_TIME_SHARE = 0.7


def default_sweeps(pattern: Pattern) -> int:
    """More for larger graphs, up to a few seconds' work."""
    size = pattern.shape[0]
    return int(max(100, min(20 * size, 4000, 2e9 / (len(pattern) + 2 * size))))


def expected_seconds(pattern: Pattern, sweeps: int) -> float:
    """On the slow side. Setting up and recombining cost about a hundred sweeps."""
    return (sweeps + 100) * (len(pattern) + 2 * pattern.shape[0]) / SETTINGS.work_per_second if sweeps else 0.0


def has_one_scale(values: Tensor) -> bool:
    least, most = values.abs().aminmax()
    return bool(least == most)


def local_optimum(pattern: Pattern, values: Tensor, start: Tensor) -> Tensor:
    """A partition at least as good as `start` that no single flip improves."""
    from .searcher import Searcher

    sides = start.numpy().copy()
    Searcher(pattern, values, Budget()).descend(sides)
    return torch.from_numpy(sides)


def improve(
    pattern: Pattern,
    values: Tensor,
    best: Tensor,
    draw_starts: Callable[[int], Tensor],
    sweeps: int,
    seed: int,
    budget: Budget,
) -> Tensor:
    """A partition at least as good as `best`, and optimal under single flips.

    `draw_starts(k)` gives k partitions as columns. Under a time limit the cooling speeds up to end in time.
    """
    from .searcher import REPLICAS, Searcher

    searcher = Searcher(pattern, values, budget)
    teams = torch.get_num_threads() if sweeps * searcher.sweep_work > _LEAST_SHARED_WORK else 1
    randoms = np.random.default_rng(seed).spawn(teams)
    starts = [draw_starts(REPLICAS).numpy() for _ in range(teams)]
    sides = best.numpy().copy()
    is_plain = has_one_scale(values)

    def run(share: range) -> np.ndarray:
        if is_plain:
            return searcher.anneal_flips(starts[share.start], sweeps, randoms[share.start])
        return search_all_scales(searcher, sides, starts[share.start], sweeps, randoms[share.start])

    for champion in run_parallel(run, [range(team, team + 1) for team in range(teams)]):
        searcher.combine(sides, champion)
    searcher.descend(sides)
    return torch.from_numpy(sides)


def search_all_scales(
    searcher: "Searcher", rounded: np.ndarray, starts: np.ndarray, sweeps: int, random: np.random.Generator
) -> np.ndarray:
    """`rounded` is the best hyperplane cut, and the columns of `starts` are others."""
    least_work = sweeps * SETTINGS.least_sweep_work
    full_work = max(sweeps * searcher.sweep_work, least_work)
    trial = SETTINGS.trial_share

    def polished(sides: np.ndarray, share: float) -> np.ndarray:
        return searcher.flip_clusters(sides, int(share * SETTINGS.cluster_share * full_work), random, share / 2)

    best = searcher.anneal_flips(starts, max(1, int(trial * sweeps)), random, trial)
    chained = searcher.anneal_chains(rounded, int(trial * full_work), random, trial)
    chains_lead = searcher.cut(chained) > searcher.cut(best)
    best = polished(best, trial)
    searcher.combine(best, polished(chained, trial))
    if chains_lead:
        best = searcher.anneal_chains(best, full_work, random, _MAIN_TIME_SHARE)
    else:
        searcher.combine(best, searcher.anneal_flips(starts, sweeps, random, _MAIN_TIME_SHARE))
        best = searcher.anneal_chains(best, least_work // 2, random, 1 / 3)

    # Restarts forget the relaxation, which can mislead on the largest scale.
    length = max(1, int(SETTINGS.restart_share * sweeps))
    for other in searcher.restarts(length, least_work // (2 if chains_lead else 1), random):
        searcher.combine(best, other)
    return polished(best, 1.0)
