"""What the exact and the sampled path ask of the observables."""

from abc import ABC, abstractmethod
from typing import TypeAlias

import torch
from torch import Tensor

from ...linalg.operators import Operator

# One observable: the coefficients of its Pauli strings, or a dense or sparse Hermitian matrix in double precision.
Term: TypeAlias = dict[str, float] | Tensor
# Work on all observables at once is cut into pieces of about this many numbers, which bounds the temporaries.
NUMBERS_AT_ONCE = 2**22


class Observables(ABC):
    """`count` matrices A_i of `size` rows. `scales` bound their spectral norms, and are 1 for a zero matrix."""

    count: int
    size: int
    device: torch.device
    is_real: bool
    scales: Tensor

    @abstractmethod
    def matrix(self, coefficients: Tensor) -> Tensor:
        """Σ c_i A_i as a dense matrix, for float64 coefficients with any leading axes. It is differentiable."""

    @abstractmethod
    def traces(self, matrix: Tensor) -> Tensor:
        """Tr[A_i M] for a Hermitian M with any leading axes. It is the adjoint of `matrix`."""

    @abstractmethod
    def operator(self, coefficients: Tensor) -> Operator:
        """The real form of Σ c_i A_i, in the coefficients' dtype. It is differentiable."""

    @abstractmethod
    def forms(self, block: Tensor) -> Tensor:
        """wᴴA_i w for each observable, and each column w of a block in real form."""

    def summed_forms(self, block: Tensor) -> Tensor:
        """Over the columns. It is differentiable."""
        return self.forms(block).sum(1)

    @abstractmethod
    def images(self, vectors: Tensor, rows: Tensor) -> Tensor:
        """These distinct rows of each A_i V, as (count, rows, columns). V is complex unless all A_i are real."""

    @abstractmethod
    def combination(self, coefficients: Tensor) -> Term:
        """Σ c_i A_i in the form that they are held in."""

    @abstractmethod
    def identity(self) -> list[Tensor]:
        """The tensors that tell these from any others."""


def positive_scales(norms: Tensor) -> Tensor:
    return torch.where(norms > 0, norms, 1.0)
