"""Improves hyperplane cuts by simulated annealing on all of a CPU's cores."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..kernels import Pattern
from ..kernels.threads import run_parallel
from ..linalg.components import component_labels
from ..runtime import clock
from ..runtime.budget import Budget

# A thread anneals one vector of replicas together.
REPLICAS_PER_THREAD = 16
# In units of a node's typical field √Σw². Spin glasses freeze at 0.5; above that the start would be forgotten.
_HOT = 0.45
_COLD = 0.07
# This last share of the sweeps cools on geometrically, for weights far below the typical one.
_QUENCH_SHARE = 0.04
# The clock is read after this many entries of the graph.
_WORK_BETWEEN_CHECKS = 10**7
# This many entries are read in a second, on a graph that is out of cache. Fitted.
_WORK_PER_SECOND = 3e8


def default_sweeps(pattern: Pattern) -> int:
    """More for larger graphs, up to a few seconds' work."""
    size = pattern.shape[0]
    return int(max(100, min(20 * size, 4000, 2e9 / (len(pattern) + 2 * size))))


def expected_seconds(pattern: Pattern, sweeps: int) -> float:
    """On the slow side. Setting up and recombining cost about a hundred sweeps."""
    return (sweeps + 100) * (len(pattern) + 2 * pattern.shape[0]) / _WORK_PER_SECOND if sweeps else 0.0


def _temperatures(progress: np.ndarray, lowest: float) -> np.ndarray:
    linear = np.interp(progress, [0, 1 - _QUENCH_SHARE], [_HOT, _COLD])
    return linear * lowest ** np.interp(progress, [1 - _QUENCH_SHARE, 1], [0, 1])


def _in_field_units(pattern: Pattern, values: Tensor) -> np.ndarray:
    """The weights over the mean field strength of their component, so that one temperature suits all."""
    labels = component_labels(pattern).numpy()
    strengths = pattern.row_sums(values.square()).sqrt().numpy()
    typical = np.bincount(labels, strengths) / np.bincount(labels)
    return (values.numpy() / np.maximum(typical, 1e-300)[labels[pattern.rows.numpy()]]).astype(np.float32)


def local_optimum(pattern: Pattern, values: Tensor, start: Tensor) -> Tensor:
    """A partition at least as good as `start` that no single flip improves."""
    from ..kernels.cpu import padded_csr
    from .compiled_search import descend

    sides = start.numpy().copy()
    descend(*padded_csr(pattern), values.numpy(), sides)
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
    from ..kernels.cpu import padded_csr
    from ..kernels.simd import aligned
    from .compiled_search import anneal, descend, recombine

    graph = padded_csr(pattern)
    weights = values.numpy()
    scaled = _in_field_units(pattern, values)
    lowest = float(np.clip(np.abs(scaled).min(), 1e-8, 0.1))
    random = np.random.default_rng(seed)
    work = len(pattern) + len(best)
    logs = -random.standard_exponential((2**13 if work > 1000 else 2**10) + REPLICAS_PER_THREAD, np.float32)
    teams = torch.get_num_threads() if sweeps * work > 10**5 else 1
    states = random.integers(2**63, size=(teams, 1), dtype=np.uint64)
    starts = [draw_starts(REPLICAS_PER_THREAD).numpy() for _ in range(teams)]
    allowed = budget.remaining(0.9)
    began = clock.now()

    def run(share: range) -> np.ndarray:
        start = starts[share.start]
        spins = aligned(start.size, np.float32).reshape(start.shape)
        np.subtract(start, ~start, out=spins, dtype=np.float32)
        done = 0
        batch = max(1, _WORK_BETWEEN_CHECKS // work // (1 if allowed is None else 10))
        while done < sweeps and not budget.expired(0.9):
            stop = min(done + batch, sweeps)
            anneal(
                *graph, scaled, spins, _temperatures(np.arange(done, stop) / sweeps, lowest), logs, states[share.start]
            )
            done = max(stop, int(sweeps * (clock.now() - began) / allowed)) if allowed else stop
        anneal(*graph, scaled, spins, np.zeros(2), logs, states[share.start])
        replicas = np.ascontiguousarray((spins > 0).T)
        space = np.empty((2, len(spins)), np.uint32)
        for other in replicas[1:]:
            if not budget.expired():
                recombine(*graph, weights, replicas[0], other, space)
        return replicas[0]

    sides = best.numpy().copy()
    for champion in run_parallel(run, [range(team, team + 1) for team in range(teams)]):
        recombine(*graph, weights, sides, champion, np.empty((2, len(best)), np.uint32))
    descend(*graph, weights, sides)
    return torch.from_numpy(sides)
