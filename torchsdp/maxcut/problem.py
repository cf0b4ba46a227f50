"""The Max-Cut relaxation as a Trainer problem."""

import torch

from ..certify.cut_bound import CutBound, CutBoundProver
from ..core.diagonal import DiagonalProblem
from ..graphs.convert import GraphLike, as_graph
from ..kernels import Pattern
from ..linalg.psd import Gibbs
from ..runtime import checks
from ..runtime.arithmetic import full_precision
from ..runtime.types import ArrayLike
from .rounding import RoundedMaxCut, cut_values


class MaxCut(DiagonalProblem[RoundedMaxCut]):
    """Minimize Tr[CX] over X ⪰ 0 with diag X = b, where C, `cost`, is the adjacency as a sparse COO tensor.

    Args:
        graph, edge_weight, num_nodes, dtype, device: as for `as_graph`.
        b: positive numbers, which are scaled to sum to 1. By default 1/n.

    Example:
        >>> problem = ts.MaxCut(networkx.cycle_graph(4))
        >>> fit = ts.Trainer(beta=10).fit(problem)
        >>> problem.cut_value(fit.rounded.best_cut().partition), problem.upper_bound(fit.dual).value
        (4.0, 4.0)
    """

    def __init__(
        self,
        graph: GraphLike,
        edge_weight: ArrayLike | None = None,
        *,
        num_nodes: int | None = None,
        b: ArrayLike | None = None,
        dtype: torch.dtype | None = None,
        device: checks.Device = None,
    ) -> None:
        graph = as_graph(graph, edge_weight, num_nodes=num_nodes, dtype=dtype, device=device)
        self.cost = graph.adjacency
        self.nodes = graph.nodes
        target = None if b is None else checks.as_float("b", b, self.cost.dtype, self.cost.device)
        if target is not None and (target.shape != (graph.num_nodes,) or not (target > 0).all()):
            raise ValueError(f"b must hold one positive number for each of {graph.num_nodes} nodes")
        super().__init__(Pattern.of(self.cost), self.cost.values(), None if target is None else target / target.sum())

    @full_precision()
    def round(self, gibbs: Gibbs) -> RoundedMaxCut:
        return RoundedMaxCut(self.pattern, self.values.detach(), gibbs.factor, self.target)

    def cut_value(self, partition: ArrayLike) -> float:
        """The weight of the edges that a boolean (or ±1) partition cuts."""
        sides = checks.as_tensor("partition", partition, self.cost.device)
        if sides.shape != (self.size,):
            raise ValueError(f"partition must have shape ({self.size},), not {tuple(sides.shape)}")
        return float(cut_values(self.pattern, self.values.detach(), (sides > 0)[:, None]))

    @full_precision()
    def upper_bound(self, dual: ArrayLike, *, seed: int = 0) -> CutBound:
        """A proved bound on every cut, and on the relaxation, from any λ."""
        bound = CutBoundProver(self.pattern, self.values.detach().double(), checks.integer("seed", seed, minimum=0))
        return bound.from_any_dual(self.as_dual(dual).detach().double())

    def __repr__(self) -> str:
        return f"MaxCut(nodes={self.size}, edges={len(self.pattern) // 2})"
