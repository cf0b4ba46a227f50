"""Norms on the dual variable. The paper needs ‖λ·A‖₂ ≤ ‖λ‖, and steps steepest in that norm."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from ..linalg.blocks import Blocks


class Norm(ABC):
    """A norm on λ with ‖λ·A‖₂ ≤ ‖λ‖. A subclass defines `__call__` and `steepest`.

    Example:
        >>> class Euclidean(ts.Norm):
        ...     def __call__(self, dual):
        ...         return dual.norm()
        ...     def steepest(self, gradient):
        ...         return -gradient
        >>> Euclidean().dual(torch.tensor([3.0, 4.0]))
        tensor(5.)
    """

    @abstractmethod
    def __call__(self, dual: Tensor) -> Tensor:
        """‖λ‖."""

    @abstractmethod
    def steepest(self, gradient: Tensor) -> Tensor:
        """The d that minimizes g·d + ‖d‖²/2."""

    def dual(self, gradient: Tensor) -> Tensor:
        """The dual norm ‖g‖_*, which equals ‖steepest(g)‖."""
        return self(self.steepest(gradient))

    def steepest_within(self, gradient: Tensor, room: Tensor) -> Tensor:
        """As `steepest`, subject to d ≤ room. Clipping is exact for weighted Euclidean norms."""
        return torch.minimum(self.steepest(gradient), room)


class MaxNorm(Norm):
    """√(k Σ ‖λ_group‖∞²) over k consecutive groups of the given `sizes`, each entry times its weight.

    One group is Max-Cut's ℓ∞ norm; two give the norm of transport and weak synchronization.

    Args:
        sizes: of the groups; by default there is one.
        weights: positive numbers, one for each entry of λ.

    Example:
        >>> ts.MaxNorm().steepest(torch.tensor([1.0, -2.0]))
        tensor([-3.,  3.])
    """

    def __init__(self, sizes: Sequence[int] | None = None, *, weights: Tensor | None = None) -> None:
        self._sizes = None if sizes is None else [size for size in sizes if size]
        self._weights = weights

    def _groups(self, vector: Tensor) -> Sequence[Tensor]:
        return (vector,) if self._sizes is None else vector.split(self._sizes, dim=-1)

    def _unweighted(self, vector: Tensor) -> Tensor:
        return vector if self._weights is None else vector / self._weights

    def __call__(self, dual: Tensor) -> Tensor:
        groups = self._groups(dual.abs() if self._weights is None else dual.abs() * self._weights)
        largest = torch.stack([group.amax(-1) for group in groups])
        return math.sqrt(len(groups)) * torch.linalg.vector_norm(largest, dim=0)

    def dual(self, gradient: Tensor) -> Tensor:
        totals = [torch.linalg.vector_norm(group, 1, dim=-1) for group in self._groups(self._unweighted(gradient))]
        if len(totals) == 1:
            return totals[0]
        return torch.linalg.vector_norm(torch.stack(totals), dim=0) / math.sqrt(len(totals))

    def steepest(self, gradient: Tensor) -> Tensor:
        groups = self._groups(self._unweighted(gradient))
        steps = [group.sign() * (group.abs().sum(-1, keepdim=True) / -len(groups)) for group in groups]
        return self._unweighted(torch.cat(steps, dim=-1))

    def steepest_within(self, gradient: Tensor, room: Tensor) -> Tensor:
        groups = self._groups(self._unweighted(gradient))
        reach = torch.where(gradient < 0, room if self._weights is None else room * self._weights, math.inf)
        steps = []
        for group, limits in zip(groups, self._groups(reach), strict=True):
            # The radius r solves k·r = Σ |g_i| over the entries that can still move that far.
            ordered, order = limits.sort(dim=-1, descending=True)
            pull = group.abs().gather(-1, order).cumsum(-1) / len(groups)
            radius = torch.minimum(pull, ordered).amax(-1, keepdim=True)
            steps.append(-group.sign() * torch.minimum(radius, limits))
        return self._unweighted(torch.cat(steps, dim=-1))


class BlockSpectralNorm(Norm):
    """The largest spectral norm among symmetric blocks. Its dual is the sum of their nuclear norms."""

    def __init__(self, blocks: Blocks) -> None:
        self._blocks = blocks

    def __call__(self, dual: Tensor) -> Tensor:
        return self._blocks.eigenvalues(dual).abs().max()

    def dual(self, gradient: Tensor) -> Tensor:
        return self._blocks.eigenvalues(gradient).abs().sum()

    def steepest(self, gradient: Tensor) -> Tensor:
        signs = self._blocks.map_spectrum(gradient, torch.sign)
        return -torch.dot(signs, gradient) * signs
