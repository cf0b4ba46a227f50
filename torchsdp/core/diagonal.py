"""The paper's first problem: a fixed diagonal, for which λ·A is diagonal and the norm is ℓ∞."""

from collections.abc import Iterable

import torch
from torch import Tensor

from ..kernels import Pattern
from ..linalg.operators import SparseOperator
from ..linalg.psd import Gibbs
from .evaluation import Iterate
from .norms import MaxNorm
from .problem import Problem, RoundedT


class DiagonalProblem(Problem[Gibbs, RoundedT]):
    """Minimize Tr[CX] subject to diag X = b, for a sparse C with an empty diagonal."""

    def __init__(self, pattern: Pattern, values: Tensor, target: Tensor | None = None) -> None:
        self.size = pattern.shape[0]
        if self.size == 0:
            raise ValueError("the graph has no nodes")
        self.pattern = pattern
        self.values = values
        self.target = values.new_full((self.size,), 1 / self.size) if target is None else target
        self.norm = MaxNorm()

    def hamiltonian(self, dual: Tensor) -> SparseOperator:
        return SparseOperator(self.pattern, self.values, -dual)

    def constraint_values(self, gibbs: Gibbs) -> Tensor:
        return gibbs.diagonal()

    def scaling_step(self, point: Iterate) -> Tensor:
        diagonal = point.evaluation.values.clamp(min=torch.finfo(self.target.dtype).tiny)
        return (self.target.log() - diagonal.log()) / point.beta

    def curvature(self, point: Iterate) -> Tensor:
        return torch.maximum(self.target, point.evaluation.values.detach())

    def gauge(self) -> Tensor:
        return torch.ones_like(self.target)

    def identity(self) -> Iterable[Tensor]:
        return self.pattern.index, self.values, self.target
