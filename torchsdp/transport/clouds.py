"""Costs between point clouds, and plans between them that are computed a few rows at a time."""

import contextlib
import copy
import math
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from ..core.evaluation import Anchor
from ..runtime import checks
from ..runtime.arithmetic import EPSILON
from ..runtime.memory import require_memory, total_memory
from ..runtime.types import ArrayLike
from .absorbed import AbsorbedCost, Kernel
from .cloud_passes import TiledPasses, distances, passes_over
from .costs import LOG_ZERO, LOWEST_EXPONENT, tile_height
from .settings import SETTINGS

_METRICS = ("sqeuclidean", "euclidean", "cityblock", "cosine")
# Squares of distances beyond this, or below its inverse, would leave the range of float32.
_WIDEST_SINGLE = 1e15


def embedded(points: Tensor, metric: str) -> Tensor:
    """In float64. The cosine distance is the squared distance on the sphere of radius 1/√2."""
    points = points.double()
    if metric != "cosine":
        return points
    return points / (math.sqrt(2) * torch.linalg.vector_norm(points, dim=-1, keepdim=True))


def as_cloud(points: Tensor) -> Tensor:
    """A vector holds points on a line."""
    return points[:, None] if points.ndim == 1 else points


def _batch_of(x: Tensor, y: Tensor) -> tuple[int, ...]:
    shapes = f"{tuple(x.shape)} and {tuple(y.shape)}"
    if min(x.ndim, y.ndim) < 2 or x.shape[-1] != y.shape[-1] or not (x.numel() and y.numel()):
        raise ValueError(f"x and y must have shapes (m, d) and (n, d), after any batch axes, not {shapes}")
    if x.is_sparse or y.is_sparse:
        raise ValueError("x and y must be dense")
    try:
        return tuple(torch.broadcast_tensors(x[..., 0, 0], y[..., 0, 0])[0].shape)
    except RuntimeError as error:
        raise ValueError(f"the batch axes of x and y, whose shapes are {shapes}, don't broadcast") from error


class PointClouds(AbsorbedCost):
    """The cost metric(x_i, y_j) between the rows of x (..., m, d) and y (..., n, d).

    Args:
        x, y: the points. Batch axes broadcast. `TransportLayer` gives them gradients.
        metric: "sqeuclidean", "euclidean", "cityblock" or "cosine", which is 1 less the cosine of the angle.
        device: where they are held; by default where x is.

    Example:
        >>> round(ts.solve_transport(ts.PointClouds([[0.0], [1.0]], [[2.0], [3.0]]), accuracy=1e-4).cost, 3)
        4.0
    """

    # The defaults are on the class, since clouds that an earlier release pickled lack them.
    batch: tuple[int, ...] = ()
    _watch: Callable[[], None] | None = None
    _given: tuple[Tensor, Tensor] | None = None

    def __init__(
        self, x: ArrayLike, y: ArrayLike, *, metric: str = "sqeuclidean", device: checks.Device = None
    ) -> None:
        checks.one_of("metric", metric, _METRICS)
        x = as_cloud(checks.as_float("x", x, device=device))
        y = as_cloud(checks.as_float("y", y, device=x.device))
        self.batch = _batch_of(x, y)
        self._given = x, y
        self.x = x.detach()
        self.y = y.detach()
        self.metric = metric
        self.shape = (x.shape[-2], y.shape[-2])
        self.device = x.device
        self.dtype = torch.promote_types(x.dtype, y.dtype)
        if metric == "cosine" and not (self.x.any(-1).all() and self.y.any(-1).all()):
            raise ValueError("the cosine metric needs a direction for every point, but one is at the origin")
        # Expanding the square far from the origin would lose digits.
        targets = embedded(self.y, metric)
        centre = targets.mean(-2, keepdim=True)
        self._x = embedded(self.x, metric) - centre
        self._y = (targets - centre).expand(*self.batch, -1, -1)

    def __repr__(self) -> str:
        return f"PointClouds(shape={(*self.batch, *self.shape)}, metric={self.metric!r})"

    def __getstate__(self) -> dict[str, Any]:
        """A copy holds no autograd graph."""
        return {name: value for name, value in vars(self).items() if name != "_given"}

    @property
    def given_points(self) -> tuple[Tensor, Tensor]:
        """x and y with their autograd history."""
        return self._given or (self.x, self.y)

    @property
    def centred_points(self) -> tuple[Tensor, Tensor]:
        """In float64 and near the origin. The cost is `distance` between them."""
        return self._x, self._y

    @property
    def distance(self) -> str:
        return "sqeuclidean" if self.metric == "cosine" else self.metric

    def between(self, x: Tensor, y: Tensor) -> Self:
        """The same `distance` between other points, which are given as `centred_points` are."""
        twin = copy.copy(self)
        vars(twin).pop("extent", None)
        twin.metric = self.distance
        twin.x = twin._x = x
        twin.y = twin._y = y
        twin.shape = (x.shape[-2], y.shape[-2])
        twin.batch = tuple(x.shape[:-2])
        return twin

    def transposed(self) -> Self:
        return self.between(self._y, self._x)

    def restricted(self, rows: Tensor, columns: Tensor) -> Self:
        return self.between(self._x[rows], self._y[columns])

    def expanded(self, batch: tuple[int, ...]) -> Self:
        return (
            self
            if batch == self.batch
            else self.between(self._x.expand(*batch, -1, -1), self._y.expand(*batch, -1, -1))
        )

    def at(self, rows: Tensor, columns: Tensor) -> Tensor:
        """The costs of these pairs, a tile's worth at a time."""
        count = tile_height(self._x.shape[-1], self.device)
        parts = zip(rows.split(count), columns.split(count), strict=True)
        return torch.cat([distances(self._x[own], self._y[other], self.distance) for own, other in parts])

    def passes(self) -> TiledPasses:
        return passes_over(self._x, self._y, self.distance, self.precision, self._watch or (lambda: None))

    def tiles(self, g: Tensor | None = None, scale: float = 1.0) -> Iterator[tuple[slice, Tensor]]:
        """Rows of g_j + scale · c_ij. Each tile may be overwritten, and is gone when the next one comes."""
        return self.passes().tiles(torch.zeros_like(self._y[..., 0]) if g is None else g, scale)

    def to_dense(self) -> Tensor:
        shape = (*self.batch, *self.shape)
        require_memory(32 * math.prod(shape), f"a dense cost of shape {shape}", self.device)
        matrix = self._x.new_empty(shape)
        for rows, tile in self.tiles():
            matrix[..., rows, :] = tile
        return matrix

    def is_worth_storing(self, dtype: torch.dtype) -> bool:
        """Whether a number for each pair should be held."""
        room: float = SETTINGS.stored_bytes
        if self.device.type == "cpu" and self._x.shape[-1] <= SETTINGS.cheap_dimensions:
            room = SETTINGS.cached_bytes * (SETTINGS.single_cache_share if dtype == torch.float32 else 1)
        room = min(room, total_memory(self.device) / 8)
        return math.prod((*self.batch, *self.shape)) * dtype.itemsize <= room

    @property
    def is_recomputed(self) -> bool:
        return not self.is_worth_storing(self.precision)

    def in_single_precision(self, beta: float) -> Self | None:
        # The exponents are then computed in float32 too.
        least, most = SETTINGS.single_exponents
        is_resolved = least <= beta * self.extent[1] <= most and 1 / _WIDEST_SINGLE < self.extent[1] < _WIDEST_SINGLE
        return super().in_single_precision(beta) if is_resolved else None

    def _kernel(self, anchor: Anchor, old: Kernel | None) -> Kernel:
        return self.passes().absorb(anchor, old, stores=not self.is_recomputed)

    def row_minima(self, psi: Tensor) -> Tensor:
        minima = psi.new_empty(self.shape[0])
        for rows, tile in self.tiles(-psi):
            torch.amin(tile, 1, out=minima[rows])
        return minima

    def column_minima(self, phi: Tensor) -> Tensor:
        return self.transposed().row_minima(phi)

    @cached_property
    def extent(self) -> tuple[float, float]:
        # By the triangle inequality through the centre, no distance exceeds the two radii.
        power = 1 if self.metric == "cityblock" else 2
        reach = sum(float(torch.linalg.vector_norm(points, power, dim=-1).max()) for points in (self._x, self._y))
        return 0.0, reach**2 if self.distance == "sqeuclidean" else reach

    @property
    def rounding(self) -> float:
        # An entry is a sum over the coordinates and two more terms, none larger than the extent.
        return (self._x.shape[-1] + 2) * EPSILON * self.extent[1]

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

    @classmethod
    def of_pairs(cls, cost: PointClouds, rows: Tensor, columns: Tensor, masses: Tensor) -> "TiledPlan":
        pairs = checks.sparse_coo(torch.stack([rows, columns]), masses, cost.shape).coalesce()
        left, right = (masses.new_zeros(size) for size in cost.shape)
        return cls(cost, 0.0, torch.full_like(left, LOG_ZERO), right, left, right, pairs)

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
        if self.pairs is not None and not self.beta and not self.left.any() and (self.f == LOG_ZERO).all():
            # The pairs are the whole plan.
            product = (self.pairs.T if transpose else self.pairs) @ block.reshape(size, -1)
            return product.reshape(self.shape[transpose], *block.shape[1:]).to(self.dtype)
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
