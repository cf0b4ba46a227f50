"""The moves of the search on a CPU: single flips, chains of flips, clusters, and the recombination of two cuts."""

import functools
from collections.abc import Iterator

import numpy as np
import scipy.sparse
from torch import Tensor

from ..kernels import Pattern
from ..kernels.cpu import padded_csr
from ..kernels.simd import aligned
from ..linalg.components import component_labels
from ..runtime import clock
from ..runtime.budget import Budget
from .compiled_chains import anneal_chains
from .compiled_clusters import flip_clusters, heaviest_edges
from .compiled_random import new_state
from .compiled_search import anneal, descend, recombine
from .settings import SETTINGS

Array = np.ndarray
# One vector holds this many replicas, which are annealed together.
REPLICAS = 16
# A gain below this share of the largest absolute degree may be a rounding error.
_NOISE = 1e-13


class Searcher:
    """Holds what the moves need of one graph. Threads may share it. A cut is a boolean array of sides.

    Where a move is given a `time_share`, it takes at most that share of the time that the budget has left.
    """

    def __init__(self, pattern: Pattern, values: Tensor, budget: Budget) -> None:
        self.size = pattern.shape[0]
        self.sweep_work = len(pattern) + 2 * self.size
        self._pattern = pattern
        self._values = values
        self._graph = (*padded_csr(pattern), values.numpy())
        self._budget = budget

    def cut(self, sides: Array) -> float:
        return float(sides @ (self._matrix @ ~sides))

    def descend(self, sides: Array) -> None:
        descend(*self._graph, sides)

    def combine(self, best: Array, other: Array) -> None:
        """Make `best` at least as good as both."""
        recombine(*self._graph, best, other, np.empty((2, self.size), np.uint32))

    def anneal_flips(self, starts: Array, sweeps: int, random: np.random.Generator, time_share: float = 1.0) -> Array:
        """Anneal the `REPLICAS` columns of `starts` by single flips, and then reheat the best that they combine to."""
        length = int(SETTINGS.reheat_share * sweeps)
        reheats = SETTINGS.reheats if length >= SETTINGS.combining_sweeps else 0
        main_share = 1 - reheats * SETTINGS.reheat_share
        main_sweeps = sweeps - reheats * (length + SETTINGS.combining_sweeps)
        best = self._cool(starts, SETTINGS.hot, main_sweeps, random, main_share * time_share)
        time_share = time_share * (1 - main_share) / (1 - main_share * time_share) if reheats else 0.0
        for left in range(reheats, 0, -1):
            if not self._budget.expired(SETTINGS.time_share):
                copies = np.repeat(best[:, None], REPLICAS, axis=1)
                self.combine(best, self._cool(copies, SETTINGS.warm, length, random, time_share / left))
        return best

    def restarts(self, sweeps: int, work: int, random: np.random.Generator) -> Iterator[Array]:
        """As many annealings from random sides as `work` pays for, in half of the time that is left."""
        run_work = sweeps * self.sweep_work
        for first, stop in self._paced(work // (run_work + SETTINGS.restart_work), run_work, 0.5):
            for _ in range(first, stop):
                starts = random.random((self.size, REPLICAS)) < 0.5
                yield self._cool(starts, SETTINGS.restart_heat, sweeps, random, 0.5)

    def anneal_chains(self, start: Array, work: int, random: np.random.Generator, time_share: float = 1.0) -> Array:
        """The best cut on the way of an annealing by chains, which is at least as good as `start`."""
        stages = max(SETTINGS.acceptance_stages, work // self._work_between_checks)
        stage_work = work // stages
        fall = SETTINGS.last_acceptance / SETTINGS.first_acceptance
        state = new_state(random)
        best = start.copy()
        spins = 2.0 * start - 1
        fields = self._matrix @ spins
        deficit = 0.0
        # The steering raises a low temperature before the start is lost, where a high one would melt it first.
        temperature = 1e-3 * float(np.abs(fields).mean()) + self._noise
        for first, stop in self._paced(stages, stage_work, time_share):
            for stage in range(first, stop):
                acceptance = SETTINGS.first_acceptance * fall ** (stage / (stages - 1))
                deficit, temperature = anneal_chains(
                    *self._graph, spins, fields, best, deficit, temperature, acceptance, self._noise, stage_work, state
                )
        self.combine(best, spins > 0)
        return best

    def flip_clusters(self, start: Array, work: int, random: np.random.Generator, time_share: float = 1.0) -> Array:
        """A cut at least as good as `start`."""
        pass_work = SETTINGS.cluster_entry_work * len(self._pattern) + SETTINGS.cluster_node_work * self.size
        if work < pass_work or self._budget.expired(SETTINGS.time_share):
            return start
        ends, weights = self._heavy_edges
        spins = 2.0 * start - 1
        for first, stop in self._paced(work // pass_work, pass_work, time_share):
            for _ in range(first, stop):
                # A satisfied edge has a negative key.
                keys = weights * spins[ends[:, 0]] * spins[ends[:, 1]] * random.random(len(weights))
                flip_clusters(*self._graph, spins, ends, self._noise, keys.argsort())
        return spins > 0

    def _cool(self, starts: Array, heat: float, sweeps: int, random: np.random.Generator, time_share: float) -> Array:
        """One annealing of all replicas, which are then combined."""
        scaled, lowest = self._in_field_units
        logs = -random.standard_exponential((2**13 if self.sweep_work > 1000 else 2**10) + REPLICAS, np.float32)
        state = new_state(random)
        spins = aligned(starts.size, np.float32).reshape(starts.shape)
        np.subtract(starts, ~starts, out=spins, dtype=np.float32)
        graph = *self._graph[:2], scaled
        for first, stop in self._paced(sweeps, self.sweep_work, time_share):
            anneal(*graph, spins, _temperatures(np.arange(first, stop) / sweeps, heat, lowest), logs, state)
        anneal(*graph, spins, np.zeros(2), logs, state)

        best, *others = np.ascontiguousarray((spins > 0).T)
        for other in others:
            if not self._budget.expired():
                self.combine(best, other)
        return best

    @property
    def _work_between_checks(self) -> int:
        return SETTINGS.work_between_checks // (1 if self._budget.remaining() is None else 10)

    def _paced(self, steps: int, step_work: int, time_share: float) -> Iterator[tuple[int, int]]:
        """Runs of steps, between which the clock is read. Under a time limit, steps are skipped to end in time."""
        remaining = self._budget.remaining(SETTINGS.time_share)
        batch = max(1, self._work_between_checks // max(step_work, 1))
        began = clock.now()
        done = 0
        while done < steps and not self._budget.expired(SETTINGS.time_share):
            stop = min(done + batch, steps)
            yield done, stop
            due = int(steps * (clock.now() - began) / (time_share * remaining)) if remaining else 0
            done = max(stop, due)

    @functools.cached_property
    def _matrix(self) -> scipy.sparse.csr_array:
        parts = self._values, self._pattern.columns, self._pattern.offsets
        return scipy.sparse.csr_array(tuple(part.numpy() for part in parts), shape=self._pattern.shape)

    @functools.cached_property
    def _noise(self) -> float:
        return _NOISE * float(self._pattern.row_sums(self._values.abs()).max())

    @functools.cached_property
    def _in_field_units(self) -> tuple[Array, float]:
        """The weights over their component's mean field, so that one temperature suits all; and the quench's end."""
        labels = component_labels(self._pattern).numpy()
        strengths = self._pattern.row_sums(self._values.square()).sqrt().numpy()
        typical = np.maximum(np.bincount(labels, strengths) / np.bincount(labels), 1e-300)
        scaled = (self._values.numpy() / typical[labels[self._pattern.rows.numpy()]]).astype(np.float32)
        return scaled, float(np.clip(np.abs(scaled).min(), 1e-8, 0.1))

    @functools.cached_property
    def _heavy_edges(self) -> tuple[Array, Array]:
        """The ends and the weights of the edges along which clusters grow."""
        _, columns, weights = self._graph
        nodes, entries = heaviest_edges(*self._graph, SETTINGS.cluster_edges).T
        ends = np.sort(np.stack([nodes, columns[entries]], axis=1))
        _, distinct = np.unique(ends[:, 0] * self.size + ends[:, 1], return_index=True)
        return ends[distinct], weights[entries[distinct]]


def _temperatures(progress: Array, heat: float, lowest: float) -> Array:
    quench = 1 - SETTINGS.quench_share
    linear = np.interp(progress, [0, quench], [heat, SETTINGS.cold])
    return linear * lowest ** np.interp(progress, [quench, 1], [0, 1])
