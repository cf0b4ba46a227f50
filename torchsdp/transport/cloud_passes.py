"""Passes over the pairs of two point clouds that hold no m×n array: compiled on the CPU, and in tiles elsewhere."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import kernels
from ..core.evaluation import Anchor
from ..kernels.threads import run_on_ranges, split
from .absorbed import (
    NUMBERS_PER_VECTOR,
    RANGES,
    Kernel,
    StoredKernel,
    exp_of_exponents,
    padded_length,
    sweep_by_products,
)
from .costs import tile_height

# A compiled pass looks at the clock and at Ctrl-C after this many pairs times coordinates, some hundredths of a second.
_SLAB_WORK = 2**28
# A product is at full speed with this many rows.
_MOST_ROWS_FOR_PRODUCTS = 128
# In more dimensions than this, squared distances and their gradients come sooner from matrix products. Fitted.
_MOST_COMPILED_DIMENSIONS = 256
# In float32, the logarithm of a zero mass is raised to this, which keeps it finite.
_LOWEST_FINITE = -1e30


def _within_range(vector: Tensor, dtype: torch.dtype) -> Tensor:
    return vector if dtype == torch.float64 else vector.clamp(min=_LOWEST_FINITE)


class Slopes(NamedTuple):
    """A plan's cost, and its gradients in the two clouds while the plan is held."""

    cost: Tensor
    x: Tensor
    y: Tensor


def distances(x: Tensor, y: Tensor, distance: str) -> Tensor:
    """Between matching points, over the last axis. Autograd takes the subgradient 0 where two meet."""
    if distance == "cityblock":
        return (x - y).abs().sum(-1)
    squares = (x - y).square().sum(-1)
    return squares if distance == "sqeuclidean" else squares.where(squares > 0, 1).sqrt().where(squares > 0, 0)


def passes_over(x: Tensor, y: Tensor, distance: str, dtype: torch.dtype, watch: Callable[[], None]) -> "TiledPasses":
    """x and y are float64, near the origin, and of the same batch shape. `watch` may raise to give up a pass."""
    is_product = distance == "sqeuclidean" and x.shape[-1] > _MOST_COMPILED_DIMENSIONS
    kind = _CompiledPasses if kernels.has_cpu_kernel(x) and not is_product else TiledPasses
    return kind(x, y, distance, dtype, watch)


class TiledPasses:
    """Vectors come and go in float64, and the pairs are computed in `dtype`."""

    def __init__(self, x: Tensor, y: Tensor, distance: str, dtype: torch.dtype, watch: Callable[[], None]) -> None:
        self._x = x
        self._y = y
        self._distance = distance
        self._dtype = dtype
        self._watch = watch
        self._batch = x.shape[:-2]
        self._m = x.shape[-2]
        self._n = y.shape[-2]

    def _runs_of_rows(self) -> Iterator[slice]:
        # A product of fewer rows than coordinates would spend its time on reading y.
        least = min(self._x.shape[-1], _MOST_ROWS_FOR_PRODUCTS) // math.prod(self._batch)
        height = max(tile_height(math.prod(self._batch) * self._n, self._x.device), least)
        for start in range(0, self._m, height):
            self._watch()
            yield slice(start, min(start + height, self._m))

    def tiles(self, g: Tensor, scale: float) -> Iterator[tuple[slice, Tensor]]:
        """Rows of g_j + scale · c_ij in float64. Each tile may be overwritten, and is gone when the next one comes."""
        if self._distance == "sqeuclidean":
            yield from self._squared_tiles(g, scale, torch.float64)
            return
        power = 2.0 if self._distance == "euclidean" else 1.0
        for rows in self._runs_of_rows():
            tile = torch.cdist(self._x[..., rows, :], self._y, power, compute_mode="donot_use_mm_for_euclid_dist")
            yield rows, torch.add(g[..., None, :], tile, alpha=scale, out=tile)

    def _squared_tiles(self, g: Tensor, scale: float, dtype: torch.dtype) -> Iterator[tuple[slice, Tensor]]:
        """One product of augmented points gives a whole tile."""
        x = self._x
        y = self._y
        shifts = _within_range(g, dtype) + scale * y.square().sum(-1)
        left = torch.cat([x, x.square().sum(-1, keepdim=True), torch.ones_like(x[..., :1])], dim=-1).to(dtype)
        right = torch.cat([-2 * scale * y, torch.full_like(y[..., :1], scale), shifts[..., None]], dim=-1)
        right = right.to(dtype).mT.contiguous()
        buffer = None
        for rows in self._runs_of_rows():
            is_reused = buffer is not None and buffer.shape[-2] == rows.stop - rows.start
            buffer = torch.matmul(left[..., rows, :], right, out=buffer if is_reused else None)
            yield rows, buffer

    def _exponents(self, g: Tensor, beta: float) -> Iterator[tuple[slice, Tensor]]:
        """As `tiles`, in the passes' own dtype where that is quicker."""
        return self._squared_tiles(g, -beta, self._dtype) if self._distance == "sqeuclidean" else self.tiles(g, -beta)

    def _room(self, height: int, old: Kernel | None) -> Tensor:
        if not kernels.has_cpu_kernel(self._x):
            return self._x.new_empty(*self._batch, height, self._n, dtype=self._dtype)
        return StoredKernel.room((*self._batch, height, self._n), self._dtype, old)

    def absorb(self, anchor: Anchor, old: Kernel | None, *, stores: bool) -> Kernel:
        peaks = self._x.new_empty(*self._batch, self._m)
        matrix = self._room(self._m if stores else 0, old)
        for rows, tile in self._exponents(anchor.point, anchor.beta):
            peaks[..., rows] = tile.amax(-1)
            if stores:
                matrix[..., rows, :] = self._entries(tile, peaks[..., rows])
        return StoredKernel(matrix, peaks, self._n) if stores else _RecomputedKernel(self, anchor, peaks)

    def _entries(self, exponents: Tensor, peaks: Tensor) -> Tensor:
        return exp_of_exponents(exponents.sub_(peaks[..., None].to(exponents.dtype)).to(self._dtype))

    def sweep(
        self, anchor: Anchor, peaks: Tensor, scaling: Tensor, weights: Tensor, power: float
    ) -> tuple[Tensor, Tensor]:
        sums = torch.empty_like(peaks)
        columns = torch.zeros_like(scaling)
        for rows, tile in self._exponents(anchor.point, anchor.beta):
            entries = self._entries(tile, peaks[..., rows])
            sums[..., rows], added = sweep_by_products(entries, scaling, weights[..., rows], power)
            columns += added
        return sums, columns

    def slopes(self, g: Tensor, beta: float, log_sums: Tensor, masses: Tensor, *, with_y: bool) -> Slopes:
        """For the plan masses_i · exp(g_j − β c_ij − log_sums_i). Unless `with_y`, that gradient may be left out."""
        if self._distance == "sqeuclidean":
            return self._squared_slopes(g, beta, log_sums, masses, with_y=with_y)
        x = self._x
        y = self._y
        total = x.new_zeros(self._batch)
        x_slopes = torch.empty_like(x)
        y_slopes = torch.zeros_like(y)
        for rows, costs in self.tiles(torch.zeros_like(g), 1.0):
            exponents = torch.sub(g[..., None, :], costs, alpha=beta).sub_(log_sums[..., rows, None])
            plan = exp_of_exponents(exponents).mul_(masses[..., rows, None])
            total += (plan * costs).sum((-2, -1))
            if self._distance == "cityblock":
                for axis in range(x.shape[-1]):
                    terms = (x[..., rows, axis, None] - y[..., None, :, axis]).sign_().mul_(plan)
                    x_slopes[..., rows, axis] = terms.sum(-1)
                    y_slopes[..., axis] -= terms.sum(-2)
                continue
            pulls = plan.div_(costs).masked_fill_(costs == 0, 0)
            x_slopes[..., rows, :] = pulls.sum(-1)[..., None] * x[..., rows, :] - pulls @ y
            y_slopes += pulls.sum(-2)[..., None] * y - pulls.mT @ x[..., rows, :]
        return Slopes(total, x_slopes, y_slopes)

    def _squared_slopes(self, g: Tensor, beta: float, log_sums: Tensor, masses: Tensor, *, with_y: bool) -> Slopes:
        """All follow from the plan's products with the points, their squared lengths, and ones."""
        x = self._x
        y = self._y
        sources = (masses[..., None] * torch.cat([torch.ones_like(x[..., :1]), x], dim=-1)).to(self._dtype)
        targets = torch.cat([torch.ones_like(y[..., :1]), y.square().sum(-1, keepdim=True), y], dim=-1).to(self._dtype)
        to_rows = x.new_empty(*x.shape[:-1], targets.shape[-1])
        to_columns = y.new_zeros(*y.shape[:-1], sources.shape[-1])
        for rows, tile in self._exponents(g, beta):
            shares = self._entries(tile, log_sums[..., rows])
            to_rows[..., rows, :] = shares @ targets
            if with_y:
                to_columns += shares.mT @ sources[..., rows, :]
        sums, squares, means = (masses[..., None] * to_rows).tensor_split([1, 2], dim=-1)
        total = squares.sum((-2, -1)) + (x * (sums * x - 2 * means)).sum((-2, -1))
        return Slopes(total, 2 * (sums * x - means), 2 * (to_columns[..., :1] * y - to_columns[..., 1:]))


class _RecomputedKernel:
    def __init__(self, passes: TiledPasses, anchor: Anchor, peaks: Tensor) -> None:
        self._passes = passes
        self._anchor = anchor
        self.peaks = peaks

    def sweep(self, scaling: Tensor, weights: Tensor, power: float) -> tuple[Tensor, Tensor]:
        return self._passes.sweep(self._anchor, self.peaks, scaling, weights, power)


class _CompiledPasses(TiledPasses):
    def __init__(self, x: Tensor, y: Tensor, distance: str, dtype: torch.dtype, watch: Callable[[], None]) -> None:
        from . import compiled_clouds

        super().__init__(x, y, distance, dtype, watch)
        self._compiled = compiled_clouds
        self._members = math.prod(self._batch)
        self._height = -(-self._m // compiled_clouds.GROUP) * compiled_clouds.GROUP
        self._width = padded_length(self._n, dtype)
        self._numpy_dtype = np.float32 if dtype == torch.float32 else np.float64
        self._lowest = RANGES[dtype].lowest_exponent

    @functools.cached_property
    def _points(self) -> Any:
        size = self._x.shape[-1]
        lanes = padded_length(1, self._dtype)
        x = np.zeros((self._members, self._height, size), self._numpy_dtype)
        y = np.zeros((self._members, self._width, size), self._numpy_dtype)
        x[:, : self._m] = self._x.reshape(-1, self._m, size).numpy()
        # A row of the padding repeats a real one, so that its sums are as harmless.
        x[:, self._m :] = x[:, self._m - 1 : self._m]
        y[:, : self._n] = self._y.reshape(-1, self._n, size).numpy()
        panels = y.reshape(self._members, -1, lanes, size).swapaxes(2, 3).copy()
        return self._compiled.Points(x, panels, self._compiled.DISTANCES.index(self._distance))

    def _by_column(self, vector: Tensor, padding: float) -> np.ndarray:
        array = np.full((self._members, self._width), padding, self._numpy_dtype)
        array[:, : self._n] = _within_range(vector, self._dtype).reshape(-1, self._n).numpy()
        return array

    def _by_row(self, vector: Tensor, padding: float | None = None) -> np.ndarray:
        """By default the padding repeats the last entry."""
        array = np.empty((self._members, self._height))
        array[:, : self._m] = vector.reshape(-1, self._m).numpy()
        array[:, self._m :] = array[:, self._m - 1 : self._m] if padding is None else padding
        return array

    def _unpadded(self, array: np.ndarray, count: int) -> Tensor:
        return torch.from_numpy(array[:, :count].astype(np.float64)).view(*self._batch, count, *array.shape[2:])

    def _run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call it on all groups of rows, and add up what it returns."""
        groups = self._members * self._height // self._compiled.GROUP
        pairs = self._compiled.GROUP * self._width
        slab = max(_SLAB_WORK // (pairs * self._x.shape[-1]), torch.get_num_threads())
        total = None
        for start in range(0, groups, slab):
            self._watch()
            count = min(slab, groups - start)
            shares = [range(start + each.start, start + each.stop) for each in split(count, count * pairs)]
            for part in run_on_ranges(function, (self._points, *arguments), shares):
                total = part if total is None else np.add(total, part, dtype=np.float64)
        return total

    def tiles(self, g: Tensor, scale: float) -> Iterator[tuple[slice, Tensor]]:
        if self._distance == "sqeuclidean" or self._batch or self._dtype != torch.float64:
            yield from super().tiles(g, scale)
            return
        # The compiled distances spare a call of `torch.cdist` for each tile.
        group = self._compiled.GROUP
        shifts = self._by_column(g, 0)
        for rows in self._runs_of_rows():
            top, skipped = divmod(rows.start, group)
            groups = -(-rows.stop // group) - top
            out = np.empty((group * groups, self._width))
            arguments = self._points, -float(scale), shifts, top, out
            run_on_ranges(self._compiled.fill_tile, arguments, split(groups, out.size / NUMBERS_PER_VECTOR))
            yield rows, torch.from_numpy(out)[skipped : skipped + rows.stop - rows.start, : self._n].contiguous()

    def absorb(self, anchor: Anchor, old: Kernel | None, *, stores: bool) -> Kernel:
        height = self._m if stores else 0
        matrix = StoredKernel.room((*self._batch, height, self._width), self._dtype, old)
        padded_peaks = np.empty((self._members, self._height))
        anchors = self._by_column(anchor.point, -math.inf)
        outputs = matrix.numpy().reshape(self._members, height, self._width), padded_peaks
        self._run(self._compiled.absorb, float(anchor.beta), anchors, self._lowest, *outputs)
        peaks = self._unpadded(padded_peaks, self._m)
        return StoredKernel(matrix, peaks, self._n) if stores else _RecomputedKernel(self, anchor, peaks)

    def sweep(
        self, anchor: Anchor, peaks: Tensor, scaling: Tensor, weights: Tensor, power: float
    ) -> tuple[Tensor, Tensor]:
        kernel = float(anchor.beta), self._by_column(anchor.point, -math.inf), self._lowest, self._by_row(peaks)
        vectors = self._by_column(scaling, 0), self._by_row(weights, 0)
        sums = np.empty((self._members, self._height))
        columns = self._run(self._compiled.sweep, *kernel, *vectors, float(power), sums)
        return self._unpadded(sums, self._m), self._unpadded(columns, self._n)

    def slopes(self, g: Tensor, beta: float, log_sums: Tensor, masses: Tensor, *, with_y: bool) -> Slopes:
        plan = float(beta), self._by_column(g, -math.inf), self._lowest, self._by_row(log_sums), self._by_row(masses, 0)
        row_costs = np.empty((self._members, self._height))
        x_slopes = np.empty(self._points.x.shape)
        panels = self._run(self._compiled.slopes, *plan, with_y, row_costs, x_slopes)
        y_slopes = panels.swapaxes(2, 3).reshape(self._members, self._width, -1)
        total = self._unpadded(row_costs, self._m).sum(-1)
        return Slopes(total, self._unpadded(x_slopes, self._m), self._unpadded(y_slopes, self._n))
