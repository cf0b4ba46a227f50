"""The Max-Cut relaxation as a Trainer problem."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from ..core.evaluation import Iterate
from ..core.norms import MaxNorm
from ..core.problem import Problem
from ..graphs.convert import as_graph
from ..kernels import Pattern
from ..linalg.operators import SparseOperator
from ..runtime import checks
from .bound import CutBound, DualBound
from .rounding import RoundedMaxCut, cut_values


class DiagonalProblem(Problem):
    """Minimize Tr[CX] subject to diag X = b, for a sparse C with an empty diagonal."""

    def __init__(self, pattern: Pattern, values: Tensor, target: Tensor | None = None) -> None:
        self.size = pattern.shape[0]
        if self.size == 0:
            raise ValueError("the graph has no nodes")
        self.pattern, self.values = pattern, values
        self.target = values.new_full((self.size,), 1 / self.size) if target is None else target
        self.norm = MaxNorm()

    def hamiltonian(self, dual: Tensor) -> SparseOperator:
        return SparseOperator(self.pattern, self.values, -dual)

    def constraint_values(self, gibbs: Any) -> Tensor:
        return gibbs.diagonal()

    def scaling_step(self, point: Iterate) -> Tensor:
        diagonal = point.evaluation.values.clamp(min=torch.finfo(self.target.dtype).tiny)
        return (self.target.log() - diagonal.log()) / point.beta

    def curvature(self, point: Iterate) -> Tensor:
        return torch.maximum(self.target, point.evaluation.values.detach())

    def gauge(self) -> Tensor:
        return torch.ones_like(self.target)

    def round(self, gibbs: Any) -> RoundedMaxCut:
        return RoundedMaxCut(self.pattern, self.values.detach(), gibbs.factor, self.target)

    def identity(self) -> Iterable[Tensor]:
        return self.pattern.index, self.values, self.target


class MaxCut(DiagonalProblem):
    """Minimize Tr[CX] over X ⪰ 0 with diag X = b, where C, `cost`, is the adjacency as a sparse COO tensor.

    `graph` is anything that `as_graph` takes. `b` defaults to 1/n; any positive b is scaled to sum to 1.
    """

    def __init__(
        self,
        graph: Any,
        edge_weight: Any = None,
        *,
        num_nodes: int | None = None,
        b: Any = None,
        dtype: torch.dtype | None = None,
        device: checks.Device = None,
    ) -> None:
        graph = as_graph(graph, edge_weight, num_nodes=num_nodes, dtype=dtype, device=device)
        self.cost, self.nodes = graph.adjacency, graph.nodes
        if b is not None:
            b = checks.as_float("b", b, self.cost.dtype, self.cost.device)
            if b.shape != (graph.num_nodes,) or not (b > 0).all():
                raise ValueError(f"b must hold one positive number for each of {graph.num_nodes} nodes")
            b = b / b.sum()
        super().__init__(Pattern.of(self.cost), self.cost.values(), b)

    def cut_value(self, partition: Any) -> float:
        """The weight of the edges that a boolean (or ±1) partition cuts."""
        sides = checks.as_tensor("partition", partition, self.cost.device)
        if sides.shape != (self.size,):
            raise ValueError(f"partition must have shape ({self.size},), not {tuple(sides.shape)}")
        return float(cut_values(self.pattern, self.values.detach(), (sides > 0)[:, None]))

    def upper_bound(self, dual: Any, *, seed: int = 0) -> CutBound:
        """A proved bound on every cut, and on the relaxation, from any λ."""
        bound = DualBound(self.pattern, self.values.detach().double(), checks.integer("seed", seed, minimum=0))
        return bound.from_any_dual(self.as_dual(dual).detach().double())

    def __repr__(self) -> str:
        return f"MaxCut(nodes={self.size}, edges={len(self.pattern) // 2})"
