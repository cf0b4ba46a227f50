"""Plans between point clouds that autograd can follow without holding them.

Each run of rows is one node, which saves only its inputs and computes its tile again for every derivative.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..runtime import checks
from ..runtime.memory import release_freed_memory, require_memory
from ..runtime.types import ArrayLike
from ..transport.cloud_passes import distances
from ..transport.costs import tile_height
from ..transport.dense import DenseCost
from .opaque import Opaque

# A tile's small results settle in the holes that its arrays leave, so the heap would grow by a tile each time.
# The holes go back to the system after this many.
_TILES_PER_RELEASE = 16


def _pairwise(x: Tensor, y: Tensor, distance: str) -> Tensor:
    if distance != "sqeuclidean":
        return distances(x[..., :, None, :], y[..., None, :, :], distance)
    # Expanding the square far from the origin would lose digits.
    centre = y.detach().mean(-2, keepdim=True)
    x = x - centre
    y = y - centre
    return x.square().sum(-1)[..., :, None] + y.square().sum(-1)[..., None, :] - 2 * x @ y.mT


@dataclass(frozen=True, eq=False)
class RowShares:
    """P_ij = softmax_j(g_j − β c_ij), where c is the `distance` between the float64 points x and y."""

    x: Tensor
    y: Tensor
    g: Tensor
    beta: float
    distance: str

    def _over_tiles(
        self, reduce: Callable[..., Sequence[Tensor]], by_row: Tensor | None = None, by_column: Tensor | None = None
    ) -> Iterator[Sequence[Tensor]]:
        """reduce(costs, log sums, P, block) for each run of rows. The block is `by_column`, or that run of `by_row`."""

        calls = itertools.count(1)

        def recorded(x: Tensor, y: Tensor, g: Tensor, block: Tensor | None) -> Sequence[Tensor]:
            if next(calls) % _TILES_PER_RELEASE == 0:
                release_freed_memory(_TILES_PER_RELEASE * x.shape[-2] * g.nbytes)
            costs = _pairwise(x, y, self.distance)
            return reduce(costs, *DenseCost(costs).conditional(g, self.beta), block)

        numbers_per_pair = 1 if self.distance == "sqeuclidean" else self.x.shape[-1]
        height = tile_height(numbers_per_pair * math.prod(self.g.shape), self.g.device)
        runs = self.x.split(height, dim=-2)
        blocks = [by_column] * len(runs) if by_row is None else by_row.split(height, dim=-2)
        node = Opaque.of(recorded)
        return (node(run, self.y, self.g, block) for run, block in zip(runs, blocks, strict=True))

    def log_sums_and_costs(self) -> tuple[Tensor, Tensor]:
        """log Σ_j exp(g_j − β c_ij), and Σ_j P_ij c_ij."""
        parts = self._over_tiles(lambda costs, log_sums, shares, _: (log_sums, (shares * costs).sum(-1)))
        log_sums, costs = (torch.cat(each, dim=-1) for each in zip(*parts, strict=True))
        return log_sums, costs

    def product(self, block: Tensor) -> Tensor:
        parts = self._over_tiles(lambda costs, log_sums, shares, block: [shares @ block], by_column=block)
        return torch.cat([part for (part,) in parts], dim=-2)

    def transposed_product(self, block: Tensor) -> Tensor:
        parts = self._over_tiles(lambda costs, log_sums, shares, block: [shares.mT @ block], by_row=block)
        return functools.reduce(torch.add, (part for (part,) in parts))

    def to_dense(self) -> Tensor:
        parts = self._over_tiles(lambda costs, log_sums, shares, _: [shares])
        return torch.cat([part for (part,) in parts], dim=-2)


class LazyPlan:
    """The plan of a layer between point clouds. What its methods return is differentiable."""

    def __init__(self, shares: RowShares, row_sums: Tensor, dtype: torch.dtype) -> None:
        self._shares = shares
        self._row_sums = row_sums[..., None]
        self.shape = (*row_sums.shape, shares.g.shape[-1])
        self.dtype = dtype

    def __repr__(self) -> str:
        return f"LazyPlan(shape={self.shape})"

    def apply(self, V: ArrayLike, *, transpose: bool = False) -> Tensor:
        """plan @ V, or planᵀ @ V, for a vector or for matrices whose batch axes broadcast."""
        given = checks.as_tensor("V", V, self._row_sums.device).double()
        block = given[:, None] if given.ndim == 1 else given
        size = self.shape[-2 if transpose else -1]
        if block.ndim < 2 or block.shape[-2] != size:
            raise ValueError(f"V must be a vector or matrix of {size} rows, not {tuple(given.shape)}")
        if transpose:
            result = self._shares.transposed_product(self._row_sums * block)
        else:
            result = self._row_sums * self._shares.product(block)
        return (result.squeeze(-1) if given.ndim == 1 else result).to(self.dtype)

    def to_dense(self) -> Tensor:
        require_memory(24 * math.prod(self.shape), f"a dense plan of shape {self.shape}", self._row_sums.device)
        return (self._row_sums * self._shares.to_dense()).to(self.dtype)
