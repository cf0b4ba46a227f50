"""Over-relaxed sweeps of the Mixing method, on a low-rank factor with unit rows."""

import abc
import itertools
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...kernels import Pattern
from ...kernels.factor import new_factor
from ...kernels.threads import run_parallel, split
from .settings import SETTINGS

# The CPU kernel works on vectors of one cache line, which holds this many columns in float32.
VECTOR_BYTES = 64
VECTOR_COLUMNS = 16
# Moving a row costs as much as reading this many of its neighbours. Fitted.
_ROW_COST = 6
# This many consecutive nodes are sorted by degree together. More would undo the locality of the user's numbering.
_SORTING_WINDOW = 2**11
# Rows longer than this sort as equal, since the loop's end is then a small part of their cost.
_LONGEST_SORTED_ROW = 63
# Rows are converted to float64 this many at a time, which bounds the memory.
_ROWS_AT_ONCE = 2**16


class ColouredGraph(NamedTuple):
    """A graph whose nodes are numbered colour by colour. No edge joins two nodes of one colour."""

    pattern: Pattern
    values: Tensor
    places: Tensor  # This is the new number of each given node.
    colours: list[range]


def by_colour(pattern: Pattern, values: Tensor) -> ColouredGraph:
    """Within a colour the nodes are sorted by degree, since rows of equal length make the inner loop predictable."""
    from ...kernels.cpu import padded_csr
    from .compiled_sweeps import colour, renumber

    size = pattern.shape[0]
    offsets, columns = padded_csr(pattern)
    colours = np.zeros(size, np.int64)
    colour(offsets, columns, colours, np.full(size + 1, -1))

    lengths = np.diff(offsets).astype(np.int64)
    groups = colours * (size // _SORTING_WINDOW + 1) + np.arange(size) // _SORTING_WINDOW
    keys = groups * (_LONGEST_SORTED_ROW + 1) + np.minimum(lengths, _LONGEST_SORTED_ROW)
    # NumPy sorts 16-bit keys by radix, which is several times faster.
    order = np.argsort(keys.astype(np.uint16) if keys.max() < 2**16 else keys, kind="stable")
    places = np.empty(size, np.uint32)
    places[order] = np.arange(size)

    lengths = lengths[order]
    new_rows = np.repeat(np.arange(size), lengths)
    new_columns = np.empty(len(pattern), np.int64)
    new_values = np.empty(len(pattern))
    starts = np.cumsum(lengths) - lengths
    renumber(offsets, columns, values.contiguous().numpy(), order, places, starts, new_columns, new_values)
    # The given pattern will not be swept, so its compiled layout is freed.
    del pattern.layouts["padded"]
    ends = np.cumsum(np.bincount(colours)).tolist()
    return ColouredGraph(
        Pattern(torch.from_numpy(new_rows), torch.from_numpy(new_columns), pattern.shape),
        torch.from_numpy(new_values),
        torch.from_numpy(places.astype(np.int64)),
        [range(*pair) for pair in itertools.pairwise([0, *ends])],
    )


def sweep_entries(pattern: Pattern) -> int:
    """What a sweep costs for each vector of a row, in entries read."""
    return len(pattern) + _ROW_COST * pattern.shape[0]


def omega_schedule(age: int, length: int) -> np.ndarray:
    """ω for a round that follows `age` sweeps. It nears 2 as momentum builds, and then cools geometrically to 1."""
    if not length:
        return np.zeros(0)
    frustration = min(age / SETTINGS.frustrated_sweeps, 1.0)
    cooling_share = max(SETTINGS.early_cooling, SETTINGS.late_cooling * frustration)
    # At least three sweeps cool, and at least one does not.
    cooling = min(int(3 + (length - 4) * cooling_share), length - 1)
    damping = SETTINGS.late_damping if frustration >= 2 / 3 else SETTINGS.early_damping
    ages = np.arange(age + 1, age + length - cooling + 1)
    distances = np.minimum(2 - SETTINGS.first_omega, damping / ages)
    return 2 - np.concatenate([distances, distances[-1] ** np.linspace(1, 0, cooling + 1)[1:]])


class Sweeper(abc.ABC):
    """Each row of weights is divided by its absolute sum, so that float32 serves any scale."""

    def __init__(self, pattern: Pattern, values: Tensor, degrees: Tensor) -> None:
        self._pattern = pattern
        self._weights = values
        self._degrees = degrees
        self._normalized: dict[torch.dtype, Tensor] = {}

    def work(self, factor: Tensor) -> int:
        """Of one sweep, in vector operations."""
        return sweep_entries(self._pattern) * factor[0].nbytes // VECTOR_BYTES + _ROW_COST * len(factor)

    def _normalized_weights(self, dtype: torch.dtype) -> Tensor:
        if dtype not in self._normalized:
            self._normalized[dtype] = (self._weights / self._degrees[self._pattern.rows]).to(dtype)
        return self._normalized[dtype]

    @abc.abstractmethod
    def sweep(self, factor: Tensor, omegas: np.ndarray) -> Tensor:
        """One sweep in place for each ω in [0, 2). If the last is 0, it returns λ_i = Σ_j w_ij v_i·v_j."""

    @abc.abstractmethod
    def settle(self, block: Tensor, diagonal: Tensor, omegas: np.ndarray) -> Tensor:
        """Lower Σ d_i ‖x_i‖² + Σ w_ij x_i·x_j over rows of one vector in the unit ball, and return each ‖Σ_j w_ij x_j‖.

        The diagonal d and the result are shares of the degrees.
        """

    @abc.abstractmethod
    def value(self, factor: Tensor) -> float:
        """The relaxed cut, with the rows normalized in float64 so that they are a feasible point."""


class ColouredSweeper(Sweeper):
    """Compiled sweeps for a graph whose nodes are numbered colour by colour. Rows of one colour are independent."""

    def __init__(self, pattern: Pattern, values: Tensor, degrees: Tensor, colours: list[range]) -> None:
        super().__init__(pattern, values, degrees)
        self._colours = colours
        self._plans: dict[int, np.ndarray] = {}

    @cached_property
    def _csr(self) -> tuple[np.ndarray, np.ndarray]:
        from ...kernels.cpu import padded_csr

        return padded_csr(self._pattern)

    @cached_property
    def _colour_ends(self) -> np.ndarray:
        """For each node, where its colour ends."""
        return np.repeat(np.array([run.stop for run in self._colours], np.uint32), [len(run) for run in self._colours])

    def _plan(self, block: Tensor) -> np.ndarray:
        """How the threads share the rows."""
        from ...kernels import phases

        vectors = block[0].nbytes // VECTOR_BYTES
        if vectors not in self._plans:
            self._plans[vectors] = phases.chunks(self._colours, self._csr[0], vectors)
        return self._plans[vectors]

    def sweep(self, factor: Tensor, omegas: np.ndarray) -> Tensor:
        from ...kernels import phases
        from .compiled_sweeps import BATCH, sweep

        overlaps = factor.new_empty(len(factor))
        plan = self._plan(factor)
        rows = factor.numpy()
        weights = self._normalized_weights(factor.dtype).numpy()
        # Beside a batch's pulls there are two numbers for each row, and padding so that no two threads share a line.
        scratch = new_factor(len(plan), BATCH * (factor.shape[1] + 4), factor).zero_().numpy()
        arrays = weights, self._colour_ends, rows, omegas.astype(rows.dtype), scratch, overlaps.numpy()
        phases.run(sweep, plan, *self._csr, *arrays)
        return overlaps * self._degrees

    def settle(self, block: Tensor, diagonal: Tensor, omegas: np.ndarray) -> Tensor:
        from ...kernels import phases
        from .compiled_sweeps import settle

        lengths = block.new_zeros(len(block))
        rows = block.numpy()
        weights = self._normalized_weights(block.dtype).numpy()
        arrays = weights, rows, omegas.astype(rows.dtype), diagonal.to(block.dtype).numpy(), lengths.numpy()
        phases.run(settle, self._plan(block), *self._csr, *arrays)
        return lengths

    def value(self, factor: Tensor) -> float:
        from .compiled_sweeps import value

        lengths = [torch.linalg.vector_norm(part, dim=1, dtype=torch.float64) for part in factor.split(_ROWS_AT_ONCE)]
        arrays = *self._csr, self._weights.numpy(), factor.numpy(), torch.cat(lengths).reciprocal_().numpy()
        shares = split(len(factor), len(self._pattern))
        return sum(run_parallel(lambda share: value(*arrays, share.start, share.stop), shares))


def unit_rows(factor: Tensor, dtype: torch.dtype) -> Tensor:
    """A copy with rows of length 1, padded to whole vectors. A vanishing row points along the first axis."""
    rank = factor.shape[1]
    result = new_factor(len(factor), VECTOR_COLUMNS * math.ceil(rank / VECTOR_COLUMNS), factor, dtype)
    result[:, :rank] = factor
    result[:, rank:] = 0
    result[:, 0] += torch.linalg.vector_norm(result, dim=1) < 1e-15
    return result.div_(torch.linalg.vector_norm(result, dim=1, keepdim=True))
