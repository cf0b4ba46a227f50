"""Where a program's variables live: free numbers z, and a block-diagonal X ⪰ 0.

A block of one row is a nonnegative number, so that one matrix holds both kinds of cone.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.blocks import Blocks
from ..linalg.psd import DenseGibbs, FactorGibbs, Gibbs


@dataclass(frozen=True, eq=False)
class Cones:
    labels: Tensor  # This is the block of each row of X.
    are_finest: bool = False  # The data is known to connect each block.

    @classmethod
    def semidefinite(cls, size: int, device: torch.device) -> "Cones":
        return cls(torch.zeros(size, dtype=torch.long, device=device))

    @classmethod
    def nonnegative(cls, size: int, device: torch.device) -> "Cones":
        return cls(torch.arange(size, device=device))

    @cached_property
    def blocks(self) -> Blocks:
        return Blocks(self.labels)

    @cached_property
    def is_nonnegative(self) -> Tensor:
        return torch.bincount(self.labels)[self.labels] == 1

    @property
    def is_linear(self) -> bool:
        return bool(self.is_nonnegative.all())

    def rearranged(self, places: Tensor, size: int) -> "Cones":
        """With row i at places[i], or gone if that is −1. The other rows are nonnegative numbers."""
        labels = torch.arange(size, device=places.device) + int(self.labels.max()) + 1
        labels[places[places >= 0]] = self.labels[places >= 0]
        return Cones(labels, self.are_finest)


class Point(NamedTuple):
    matrix: Gibbs
    free: Tensor | None = None


class Start(NamedTuple):
    """An earlier answer, as the factor V of X = VVᵀ and the multipliers of a minimization."""

    factor: Tensor
    dual: Tensor


def rearranged(matrix: Gibbs, places: Tensor, size: int, numbers: tuple[Tensor, Tensor] | None = None) -> Gibbs:
    """X with row i at places[i], or gone if that is −1. Other rows are zero, or `numbers`: (rows, values)."""
    kept = places >= 0
    if not isinstance(matrix, DenseGibbs):
        old = matrix.factor
        factor = old.new_zeros(size, old.shape[1]).index_copy_(0, places[kept], old[kept])
        if numbers is not None:
            # Nothing reads the entries between blocks.
            factor[numbers[0], 0] = numbers[1].sqrt()
        return FactorGibbs.of(factor)
    blocks = Cones(matrix.blocks.labels).rearranged(places, size).blocks
    rows, columns = matrix.blocks.coordinates()
    flat = matrix.flat.new_zeros(blocks.length)
    stays = kept[rows] & kept[columns]
    flat[blocks.position(places[rows[stays]], places[columns[stays]])] = matrix.flat[stays]
    if numbers is not None:
        flat[blocks.diagonal_position[numbers[0]]] = numbers[1]
    return DenseGibbs(blocks, flat)
