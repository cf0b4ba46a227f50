"""From a Gibbs state to an exactly feasible point, and from there to cuts."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels import Pattern
from ..kernels.products import pair_products
from ..linalg.blocks import Blocks
from ..linalg.psd import DenseGibbs, FeasiblePoint
from ..runtime import checks
from ..runtime.arithmetic import full_precision

# A block of this many entries stays in cache.
_ENTRIES_AT_ONCE = 2**20
# It has at least this many columns, which fill a cache line.
_LEAST_WIDTH = 16
# Up to this ratio between the weights, float32 ranks cuts well enough.
_SINGLE_RANGE = 1e3


class Cut(NamedTuple):
    partition: Tensor
    cut: float


def cut_values(pattern: Pattern, values: Tensor, sides: Tensor) -> Tensor:
    """The float64 cut of each column of a boolean (n, k) tensor, summed over the cut edges themselves."""
    length = max(1, _ENTRIES_AT_ONCE // sides.shape[1])
    parts = (tensor.split(length) for tensor in (pattern.rows, pattern.columns, values.double()))
    total = values.new_zeros(sides.shape[1], dtype=torch.float64)
    for rows, columns, weights in zip(*parts, strict=True):
        total += (weights @ (sides[rows] ^ sides[columns]).double()) / 2
    return total


def best_hyperplane(pattern: Pattern, values: Tensor, factor: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """The sides that the best of `count` random hyperplanes gives."""
    sizes = values.abs()
    dtype = torch.float32 if sizes.max() < _SINGLE_RANGE * sizes.min() else torch.float64
    matrix = pattern.csr(values.to(dtype))
    width = max(_LEAST_WIDTH, _ENTRIES_AT_ONCE // len(factor))
    found = []
    directions = torch.randn(factor.shape[1], count, generator=generator, dtype=factor.dtype, device=factor.device)
    for part in directions.split(width, dim=1):
        signs = (factor @ part).sign_().to(dtype)
        found.append((matrix @ signs).mul_(signs).sum(0))
    return factor @ directions[:, torch.cat(found).argmin()] > 0


def hyperplane_sides(factor: Tensor, count: int, generator: torch.Generator, spare: Tensor | None = None) -> Tensor:
    """The signs of `count` Gaussian samples with covariance factor · factorᵀ + diag(spare)."""

    def normal(rows: int) -> Tensor:
        return torch.randn(rows, count, generator=generator, dtype=factor.dtype, device=factor.device)

    directions = normal(factor.shape[1])
    if spare is not None:
        return torch.addmm(spare.sqrt()[:, None] * normal(len(factor)), factor, directions) > 0
    return torch.cat([rows @ directions > 0 for rows in factor.split(max(1, _ENTRIES_AT_ONCE // count))])


class RoundedMaxCut(FeasiblePoint):
    """The paper's rounding: rows longer than √b are shrunk, and a diagonal makes up the rest."""

    def __init__(self, pattern: Pattern, values: Tensor, factor: Tensor, target: Tensor) -> None:
        lengths = torch.linalg.vector_norm(factor, dim=1).square()
        factor = factor * (target / torch.maximum(lengths, target)).sqrt()[:, None]
        singletons = Blocks(torch.arange(len(factor), device=factor.device))
        super().__init__(factor, DenseGibbs(singletons, (target - lengths).clamp(min=0)))
        self._pattern = pattern
        self._values = values
        self._target = target

    @property
    def objective(self) -> float:
        """Tr[C X′]."""
        return float(self._values.double() @ self.entries(self._pattern).double())

    @property
    def relaxation_value(self) -> float:
        """The value in cut units of X′ scaled to a unit diagonal: at most the relaxation's optimum."""
        factor = self.factor.double()
        lengths = torch.maximum(torch.linalg.vector_norm(factor, dim=1), self._target.double().sqrt())
        vectors = factor / lengths[:, None]
        products = pair_products(vectors, vectors, self._pattern.rows, self._pattern.columns)
        return float(self._values.double() @ (1 - products)) / 4

    @full_precision()
    def best_cut(self, hyperplanes: int = 64, *, seed: int = 0) -> Cut:
        """The best of Goemans and Williamson's random hyperplane cuts, or the empty cut if that is better."""
        generator = torch.Generator(self.device).manual_seed(checks.integer("seed", seed, minimum=0) % 2**63)
        sides = hyperplane_sides(
            self.factor, checks.integer("hyperplanes", hyperplanes), generator, self.remainder.flat
        )
        sides = torch.cat([torch.zeros_like(sides[:, :1]), sides], dim=1)
        cut, best = cut_values(self._pattern, self._values, sides).max(0)
        return Cut(sides[:, best].clone(), float(cut))
