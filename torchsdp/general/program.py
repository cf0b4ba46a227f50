"""A semidefinite program as its user states it, checked but not yet in the Trainer's form."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..core.norms import Norm
from ..kernels import LowRank
from ..linalg.operators import Operator, symmetric_part
from ..runtime import checks
from .constraints import Constraints, RankOne, rank_one_terms

NEEDS_TRACE = (
    "the constraints don't fix Tr X. The method works on matrices of known trace, and its bound grows with "
    "that trace, so pass trace= if you know it, or trace_bound= with a number that an optimal X stays below"
)


@dataclass(frozen=True, eq=False)
class Cost:
    """The sum of a sparse symmetric matrix, rank-one terms and perhaps a matrix-free part."""

    index: Tensor
    values: Tensor
    rank_ones: LowRank
    operator: Operator | None = None

    @property
    def size(self) -> int:
        return self.rank_ones.pattern.shape[1]

    @classmethod
    def read(cls, C: Any, device: checks.Device) -> "Cost":
        if isinstance(C, Operator):
            empty = torch.zeros(2, 0, dtype=torch.long, device=C.device)
            return cls(empty, empty[0].to(C.dtype), rank_one_terms("C", [], C.size, C.device), C)
        if isinstance(C, RankOne):
            vector = checks.as_float("C's vector", C.vector, device=device)
            empty = torch.zeros(2, 0, dtype=torch.long, device=vector.device)
            return cls(empty, empty[0].to(vector.dtype), rank_one_terms("C", [C], vector.numel(), vector.device))
        matrix = checks.as_float("C", C, device=device)
        if matrix.ndim != 2:
            raise ValueError(f"C must be a square matrix, not of shape {tuple(matrix.shape)}")
        index, values = checks.nonzero_entries(symmetric_part("C", matrix))
        return cls(index, values, rank_one_terms("C", [], len(matrix), matrix.device))


@dataclass(frozen=True, eq=False)
class Program:
    cost: Cost
    constraints: Constraints
    b: Tensor
    maximize: bool = False
    trace: float | None = None
    trace_bound: float | None = None
    norm: Norm | None = None
    block_sizes: tuple[int, ...] | None = None  # as an SDPA file declared them

    def __post_init__(self) -> None:
        if self.b.shape != (len(self.constraints),):
            raise ValueError(
                f"b must have one entry for each of {len(self.constraints)} constraints, not {tuple(self.b.shape)}"
            )
        if self.trace is not None and self.trace_bound is not None:
            raise ValueError("give trace or trace_bound, not both")
        for name in ("trace", "trace_bound"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, checks.positive(name, getattr(self, name)))
        if not isinstance(self.norm, Norm | None):
            raise ValueError(f"norm must be a torchsdp.Norm, not {self.norm!r}")

    def scale(self) -> tuple[Tensor, bool]:
        """The trace that X is normalized by, and whether it is only a bound, which takes a slack row."""
        if self.trace is not None:
            return self.b.new_tensor(self.trace), False
        if (weights := self.constraints.trace_weights) is not None:
            implied = weights @ self.b
            if implied <= 1e-12 * (weights.abs() @ self.b.abs()):  # X = 0 or nothing is feasible, so any bound holds
                return self.b.new_tensor(self.trace_bound or 1.0), True
            if self.trace_bound is None or implied <= self.trace_bound * (1 + 1e-9):
                return implied, False
        if self.trace_bound is None:
            raise ValueError(NEEDS_TRACE)
        return self.b.new_tensor(self.trace_bound), True

    def without_cost(self) -> "Program":
        cost = self.cost
        nothing = Cost(cost.index[:, :0], cost.values[:0], rank_one_terms("C", [], cost.size, self.b.device))
        return dataclasses.replace(self, cost=nothing)

    def identity(self) -> list[Tensor]:
        cost, constraints = self.cost, self.constraints
        tensors = [
            cost.index,
            cost.values,
            constraints.index,
            constraints.values,
            constraints.owners,
            constraints.senses,
            self.b,
        ]
        for terms in (cost.rank_ones, constraints.rank_ones):
            tensors += [terms.pattern.index, terms.values, terms.weights]
        if cost.operator is not None:
            ramp = torch.linspace(1, 2, cost.size, dtype=cost.operator.dtype, device=cost.operator.device)
            tensors.append(cost.operator.matvec(ramp).bfloat16())  # coarse, since rounding differs between machines
        settings = self.b.new_tensor([self.maximize, self.trace or 0, self.trace_bound or 0])
        return [tensor.double() if tensor.is_floating_point() else tensor for tensor in (*tensors, settings)]


def right_hand_side(b: Any, device: torch.device) -> Tensor:
    return torch.atleast_1d(checks.as_float("b", b, torch.float64, device))
