"""Costs between point clouds, computed a few rows at a time so that no m×n array is held."""

import contextlib
import copy
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property

import torch
from torch import Tensor

from ..core.evaluation import Context
from ..runtime import checks
from ..runtime.memory import require_memory
from ..runtime.types import ArrayLike
from .costs import LOWEST_EXPONENT, TransportCost

_METRICS = ("sqeuclidean", "euclidean", "cityblock")
# On the CPU a tile has this many entries, which stay in a core's cache.
_CPU_TILE_ENTRIES = 2**18
# On a device it has this many, so that launches are few.
_DEVICE_TILE_ENTRIES = 2**25


class PointClouds(TransportCost):
    """The cost metric(x_i, y_j) between the rows of x (m, d) and y (n, d).

    Args:
        x, y: the points.
        metric: "sqeuclidean", "euclidean" or "cityblock".
        device: where they are held; by default where x is.

    Example:
        >>> round(ts.solve_transport(ts.PointClouds([[0.0], [1.0]], [[2.0], [3.0]]), accuracy=1e-4).cost, 3)
        4.0
    """

    # The default is on the class, since clouds that an earlier release pickled lack it.
    _watch: Callable[[], None] | None = None

    def __init__(
        self, x: ArrayLike, y: ArrayLike, *, metric: str = "sqeuclidean", device: checks.Device = None
    ) -> None:
        checks.one_of("metric", metric, _METRICS)
        x = checks.as_float("x", x, device=device).detach()
        y = checks.as_float("y", y, device=x.device).detach()
        self.x, self.y = (points[:, None] if points.ndim == 1 else points for points in (x, y))
        if self.x.ndim != 2 or self.x.shape[1:] != self.y.shape[1:] or not (x.numel() and y.numel()):
            raise ValueError(f"x and y must have shapes (m, d) and (n, d), not {tuple(x.shape)} and {tuple(y.shape)}")
        self.metric = metric
        self.shape = (len(x), len(y))
        self.device = x.device
        self.dtype = torch.promote_types(x.dtype, y.dtype)
        # Expanding the square far from the origin would lose digits.
        centre = self.y.double().mean(0)
        self._x = self.x.double() - centre
        self._y = self.y.double() - centre

    def __repr__(self) -> str:
        return f"PointClouds(shape={self.shape}, metric={self.metric!r})"

    def tiles(self, g: Tensor | None = None, scale: float = 1.0) -> Iterator[tuple[slice, Tensor]]:
        """Rows of g_j + scale · c_ij. Each tile may be overwritten, and is gone when the next one comes."""
        x = self._x
        y = self._y
        g = y.new_zeros(len(y)) if g is None else g
        height = max(1, (_CPU_TILE_ENTRIES if x.is_cpu else _DEVICE_TILE_ENTRIES) // len(y))
        buffer = x.new_empty(min(height, len(x)), len(y))
        if self.metric == "sqeuclidean":
            # One product of augmented points gives a whole tile.
            left = torch.cat([x, x.square().sum(1, keepdim=True), x.new_ones(len(x), 1)], dim=1)
            right = torch.cat([-2 * scale * y.T, y.new_full((1, len(y)), scale), (g + scale * y.square().sum(1))[None]])
        for start in range(0, len(x), height):
            if self._watch is not None:
                self._watch()
            rows = slice(start, start + height)
            tile = buffer[: len(x) - start]
            if self.metric == "sqeuclidean":
                yield rows, torch.mm(left[rows], right, out=tile)
            else:
                power = 2.0 if self.metric == "euclidean" else 1.0
                distances = torch.cdist(x[rows], y, power, compute_mode="donot_use_mm_for_euclid_dist")
                yield rows, torch.add(g, distances, alpha=scale, out=tile)

    def to_dense(self) -> Tensor:
        require_memory(32 * self.shape[0] * self.shape[1], f"a dense cost of shape {self.shape}", self.device)
        return torch.cat([tile.clone() for _, tile in self.tiles()])

    def balance(self, g: Tensor, beta: float, mass: Tensor, context: Context) -> tuple[Tensor, Tensor]:
        log_sums = torch.empty_like(mass)
        columns = torch.zeros_like(g)
        for rows, tile in self.tiles(g, -beta):
            peaks = tile.amax(1)
            sums = tile.sub_(peaks[:, None]).clamp_(min=LOWEST_EXPONENT).exp_().sum(1)
            columns.addmv_(tile.T, mass[rows] / sums)
            torch.add(peaks, sums.log_(), out=log_sums[rows])
        return log_sums, columns

    def round_trip(self, g: Tensor, beta: float, mass: Tensor, context: Context) -> Callable[[Tensor], Tensor]:
        def product(vector: Tensor) -> Tensor:
            result = torch.zeros_like(vector)
            for rows, tile in self.tiles(g, -beta):
                shares = tile.softmax(1)
                result.addmv_(shares.T, mass[rows] * (shares @ vector))
            return result

        return product

    def row_minima(self, psi: Tensor) -> Tensor:
        minima = psi.new_empty(self.shape[0])
        for rows, tile in self.tiles(-psi):
            torch.amin(tile, 1, out=minima[rows])
        return minima

    def column_minima(self, phi: Tensor) -> Tensor:
        minima = phi.new_full((self.shape[1],), torch.inf)
        for rows, tile in self.tiles():
            torch.minimum(minima, tile.sub_(phi[rows, None]).amin(0), out=minima)
        return minima

    @cached_property
    def extent(self) -> tuple[float, float]:
        # By the triangle inequality through the centre, no distance exceeds the two radii.
        power = 1 if self.metric == "cityblock" else 2
        reach = sum(float(torch.linalg.vector_norm(points, power, dim=1).max()) for points in (self._x, self._y))
        return 0.0, reach**2 if self.metric == "sqeuclidean" else reach

    def identity(self) -> Iterable[Tensor]:
        return [self.x, self.y, self.x.new_tensor(_METRICS.index(self.metric))]


@contextlib.contextmanager
def watched(clouds: PointClouds, watch: Callable[[], None]) -> Iterator[PointClouds]:
    """A twin that calls `watch` before each tile, which may raise to give up a pass."""
    twin = copy.copy(clouds)
    twin._watch = watch
    try:
        yield twin
    finally:
        del twin._watch


class TiledPlan:
    """The plan exp(f_i + g_j − β c_ij) + left_i · right_j between point clouds, computed when it is used.

    Any `pairs`, a coalesced sparse matrix, are added to it.
    """

    # The default is on the class, since a plan that an earlier release pickled lacks it.
    pairs: Tensor | None = None

    def __init__(
        self,
        cost: PointClouds,
        beta: float,
        f: Tensor,
        g: Tensor,
        left: Tensor,
        right: Tensor,
        pairs: Tensor | None = None,
    ) -> None:
        self.cost = cost
        self.beta = beta
        self.shape = cost.shape
        self.dtype = cost.dtype
        self.f = f
        self.g = g
        self.left = left
        self.right = right
        self.pairs = pairs

    def __repr__(self) -> str:
        return f"TiledPlan(shape={self.shape})"

    def tiles(self) -> Iterator[tuple[slice, Tensor]]:
        """The plan a few rows at a time, in float64. Each tile is gone when the next one comes."""
        for rows, tile in self.cost.tiles(self.g, -self.beta):
            exponents = tile.add_(self.f[rows, None]).clamp_(min=LOWEST_EXPONENT)
            # What was raised to the lowest exponent becomes an exact zero.
            weights = torch.threshold_(exponents.exp_(), 1e-200, 0)
            if self.pairs is not None:
                sources, targets = self.pairs.indices()
                masses = self.pairs.values()
                part = slice(*torch.searchsorted(sources, sources.new_tensor([rows.start, rows.stop])).tolist())
                weights.index_put_((sources[part] - rows.start, targets[part]), masses[part], accumulate=True)
            yield rows, weights.addr_(self.left[rows], self.right)

    def apply(self, V: ArrayLike, *, transpose: bool = False) -> Tensor:
        """plan @ V, or planᵀ @ V."""
        block = checks.as_float("V", V, torch.float64, self.cost.device)
        size = self.shape[not transpose]
        if block.ndim not in (1, 2) or len(block) != size:
            raise ValueError(f"V must be a vector or matrix of {size} rows, not {tuple(block.shape)}")
        result = block.new_zeros(self.shape[transpose], *block.shape[1:])
        for rows, tile in self.tiles():
            if transpose:
                result += tile.T @ block[rows]
            else:
                result[rows] = tile @ block
        return result.to(self.dtype)

    def to_dense(self) -> Tensor:
        require_memory(16 * self.shape[0] * self.shape[1], f"a dense plan of shape {self.shape}", self.cost.device)
        return torch.cat([tile.to(self.dtype, copy=True) for _, tile in self.tiles()])
