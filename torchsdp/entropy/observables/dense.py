"""Observables as one dense stack."""

import torch
from torch import Tensor

from ...linalg.hermitian import complex_vectors, dense_real_matrix
from ...linalg.operators import DenseOperator
from .base import Observables, positive_scales


class DenseObservables(Observables):
    def __init__(self, stack: Tensor) -> None:
        self.count, self.size, _ = stack.shape
        self.device = stack.device
        self.is_real = not stack.is_complex()
        self._stack = stack.contiguous()
        sizes = stack.abs()
        self.scales = positive_scales(torch.minimum(sizes.sum(2).amax(1), torch.linalg.matrix_norm(sizes)))

    def matrix(self, coefficients: Tensor) -> Tensor:
        return torch.tensordot(coefficients.to(self._stack.dtype), self._stack, 1)

    def traces(self, matrix: Tensor) -> Tensor:
        transposed = (matrix.real if self.is_real else matrix).mT.to(self._stack.dtype)
        return (transposed.flatten(-2) @ self._stack.flatten(1).T).real

    def operator(self, coefficients: Tensor) -> DenseOperator:
        return DenseOperator(dense_real_matrix(self.matrix(coefficients)).to(coefficients.dtype))

    def forms(self, block: Tensor) -> Tensor:
        vectors = complex_vectors(block.double())
        return torch.stack(
            [torch.linalg.vecdot(vectors, each.to(vectors) @ vectors, dim=0).real for each in self._stack]
        )

    def images(self, vectors: Tensor, rows: Tensor) -> Tensor:
        return self._stack[:, rows].to(vectors.dtype) @ vectors

    def combination(self, coefficients: Tensor) -> Tensor:
        return self.matrix(coefficients)

    def identity(self) -> list[Tensor]:
        return [self._stack]
