"""The form that the splitting method works on."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .cones import Projector

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True, eq=False, kw_only=True)
class SplitProblem:
    """Minimize ½ xᵀPx + c·x with s = b − A x in the `cones`, which take consecutive rows.

    At the optimum P x + c + Aᵀy = 0 for a y in the dual cone. The data is on the host, and the steps run on `device`.
    """

    P: "csr_array"
    c: np.ndarray
    A: "csr_array"
    b: np.ndarray
    cones: tuple[Projector, ...]
    device: torch.device

    def parts(self) -> Iterator[tuple[Projector, slice]]:
        """Each batch of cones that has any rows, with those rows."""
        first = 0
        for cone in self.cones:
            if cone.size:
                yield cone, slice(first, first + cone.size)
            first += cone.size


class SplitPoint(NamedTuple):
    """The slack s lies in the cone and y in its dual, and they are orthogonal. The two equations hold only nearly."""

    x: Tensor
    s: Tensor
    y: Tensor
