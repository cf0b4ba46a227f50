"""Over-relaxed sweeps of Wang, Chang and Kolter's Mixing method, on a low-rank factor with unit rows."""

import abc
import itertools
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...kernels import Pattern
from ...kernels.factor import new_factor
from ...kernels.threads import run_parallel, split

RANK_STEP = 16  # ranks are whole vectors of the CPU kernel
_WINDOW = 2**11  # nodes of a colour that are sorted by degree together; more would undo the user's locality
# 2 − ω starts at the first number, and falls like the damping over the age. A graph that is still at it after a few
# hundred sweeps is frustrated, and does better with more damping and with most of each round spent cooling.
_FIRST_DISTANCE, _FIRST_DAMPING, _LAST_DAMPING = 0.5, 3.0, 4.5
_FIRST_COOLING, _LAST_COOLING, _MATURE_AGE = 1 / 12, 0.7, 200


def by_colour(pattern: Pattern, values: Tensor) -> tuple[Pattern, Tensor, Tensor, list[range]]:
    """The graph with its nodes sorted by colour and then degree, the place of each given node, and each colour's run.

    Rows of equal length in a row make the inner loop predictable.
    """
    from ...kernels.cpu import padded_csr
    from .compiled_sweeps import colour, renumber

    size, (offsets, columns) = pattern.shape[0], padded_csr(pattern)
    colours, lengths = np.zeros(size, np.int64), np.diff(offsets).astype(np.int64)
    colour(offsets, columns, colours, np.full(size + 1, -1))
    keys = (colours * (size // _WINDOW + 1) + np.arange(size) // _WINDOW) * 64 + np.minimum(lengths, 63)
    order = np.argsort(
        keys.astype(np.uint16) if keys.max() < 2**16 else keys, kind="stable"
    )  # short keys sort by radix
    places, lengths = np.empty(size, np.uint32), lengths[order]
    places[order] = np.arange(size)
    new_columns, weights = np.empty(len(pattern), np.int64), np.empty(len(pattern))
    starts = np.cumsum(lengths) - lengths
    renumber(offsets, columns, values.contiguous().numpy(), order, places, starts, new_columns, weights)
    parts = np.repeat(np.arange(size), lengths), new_columns, weights, places.astype(np.int64)
    rows, *rest, sorted_values, nodes = map(torch.from_numpy, parts)
    runs = [range(*pair) for pair in itertools.pairwise([0, *np.cumsum(np.bincount(colours)).tolist()])]
    del pattern.layouts["padded"]
    return Pattern(rows, rest[0], pattern.shape), sorted_values, nodes, runs


def schedule(age: int, length: int) -> np.ndarray:
    """ω nears 2 as momentum builds in Nesterov's method, then falls to 1 so that λ stops oscillating."""
    maturity = min(age / _MATURE_AGE, 1.0)
    cooling = min(int(3 + (length - 4) * max(_FIRST_COOLING, _LAST_COOLING * maturity)), length - 1)
    damping = _FIRST_DAMPING + (_LAST_DAMPING - _FIRST_DAMPING) * (age >= _MATURE_AGE * 2 / 3)
    distances = np.minimum(_FIRST_DISTANCE, damping / np.arange(age + 1, age + length - cooling + 1))
    return 2 - np.concatenate([distances, distances[-1] ** np.linspace(1, 0, cooling + 1)[1:]])


class Refiner(abc.ABC):
    """Each row of weights is divided by its absolute sum, so that float32 serves any scale."""

    def __init__(self, pattern: Pattern, values: Tensor, degrees: Tensor) -> None:
        self._pattern, self._weights, self._degrees = pattern, values, degrees
        self._values: dict[torch.dtype, Tensor] = {}

    def work(self, factor: Tensor) -> int:
        """Of one sweep, in vector operations."""
        return (len(self._pattern) + 6 * len(factor)) * factor[0].nbytes // 64 + 6 * len(factor)

    def _shares(self, dtype: torch.dtype) -> Tensor:
        if dtype not in self._values:
            self._values[dtype] = (self._weights / self._degrees[self._pattern.rows]).to(dtype)
        return self._values[dtype]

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


class ColouredRefiner(Refiner):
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
    def _stops(self) -> np.ndarray:
        return np.repeat(np.array([run.stop for run in self._colours], np.uint32), [len(run) for run in self._colours])

    def _plan(self, block: Tensor) -> np.ndarray:
        from ...kernels import phases

        if (vectors := block[0].nbytes // 64) not in self._plans:
            self._plans[vectors] = phases.chunks(self._colours, self._csr[0], vectors)
        return self._plans[vectors]

    def sweep(self, factor: Tensor, omegas: np.ndarray) -> Tensor:
        from ...kernels import phases
        from .compiled_sweeps import BATCH, sweep

        overlaps = factor.new_empty(len(factor))
        plan, rows, values = self._plan(factor), factor.numpy(), self._shares(factor.dtype).numpy()
        scratch = new_factor(len(plan), BATCH * (factor.shape[1] + 4), factor).zero_().numpy()  # no line is shared
        arrays = values, self._stops, rows, omegas.astype(rows.dtype), scratch, overlaps.numpy()
        phases.run(sweep, plan, *self._csr, *arrays)
        return overlaps * self._degrees

    def settle(self, block: Tensor, diagonal: Tensor, omegas: np.ndarray) -> Tensor:
        from ...kernels import phases
        from .compiled_sweeps import settle

        lengths, rows, values = block.new_zeros(len(block)), block.numpy(), self._shares(block.dtype).numpy()
        arrays = values, rows, omegas.astype(rows.dtype), diagonal.to(block.dtype).numpy(), lengths.numpy()
        phases.run(settle, self._plan(block), *self._csr, *arrays)
        return lengths

    def value(self, factor: Tensor) -> float:
        from .compiled_sweeps import value

        lengths = [torch.linalg.vector_norm(part, dim=1, dtype=torch.float64) for part in factor.split(2**16)]
        arrays = *self._csr, self._weights.numpy(), factor.numpy(), torch.cat(lengths).reciprocal_().numpy()
        shares = split(len(factor), len(self._pattern))
        return sum(run_parallel(lambda share: value(*arrays, share.start, share.stop), shares))


def unit_rows(factor: Tensor, dtype: torch.dtype) -> Tensor:
    """A copy with rows of length 1, padded to whole vectors. A vanishing row points along the first axis."""
    result = new_factor(len(factor), -(-factor.shape[1] // RANK_STEP) * RANK_STEP, factor, dtype)
    result[:, : factor.shape[1]], result[:, factor.shape[1] :] = factor, 0
    result[:, 0] += torch.linalg.vector_norm(result, dim=1) < 1e-15
    return result.div_(torch.linalg.vector_norm(result, dim=1, keepdim=True))
