"""Several graphs as one Trainer problem: the sampled path, and the exact path's derivatives beyond the gradient."""

import math

import torch
from torch import Tensor

from ..core.diagonal import DiagonalProblem
from ..core.envelope import zero_with_slope
from ..core.evaluation import Iterate
from ..graphs.edges import EdgeList
from ..kernels import Pattern
from ..linalg.blocks import Blocks
from ..linalg.krylov import LinearMap
from ..linalg.operators import SparseOperator
from .settings import Solver

# This lies between 1/6, which is exact at a small β, and the 1/2 of a large one. Too much overshoots.
_STIFFNESS = 0.2

# A step of more than this over β has left the range where X responds linearly.
_LONGEST_EXTRA = 8.0


class _SideBySide(DiagonalProblem[None]):
    """Its solution is those of the graphs, up to a common factor."""

    def __init__(self, pattern: Pattern, values: Tensor, graphs: Blocks) -> None:
        super().__init__(pattern, values)
        self.blocks = graphs
        self._smoother: tuple[float, LinearMap] | None = None

    def probe_rows(self) -> Tensor:
        # So a graph gets the same probes alone as in any batch.
        return self.blocks.places

    def feasibility(self, residual: Tensor) -> Tensor:
        return residual.abs().max() * self.size

    def _stiffened(self, point: Iterate) -> LinearMap:
        """I plus a multiple of the Laplacian with weights −βA_ij X_ij, made once for each β.

        Strongly tied nodes hardly respond to a difference in their λ. As β grows, that Laplacian is what it takes.
        """
        if self._smoother is None or self._smoother[0] != point.beta:
            with torch.no_grad():
                pattern = self.pattern
                lengths = point.evaluation.values.clamp(min=1e-30).sqrt()
                entries = point.evaluation.gibbs.entries(pattern) / lengths[pattern.rows] / lengths[pattern.columns]
                ties = (-_STIFFNESS * point.beta * self.values * entries).clamp_(min=0)
            self._smoother = point.beta, SparseOperator(pattern, -ties, 1 + pattern.row_sums(ties)).matvec
        return self._smoother[1]

    def preconditioner(self, point: Iterate) -> LinearMap:
        return lambda vector: self._stiffened(point)(self.size * vector)


class _Stiffened(_SideBySide):
    def scaling_step(self, point: Iterate) -> Tensor:
        plain = super().scaling_step(point)
        extra = self._stiffened(point)(plain) - plain
        return plain + extra / (point.beta * extra.abs().max() / _LONGEST_EXTRA).clamp(min=1)


class Union:
    def __init__(self, edges: EdgeList, batch: Tensor, solver: Solver) -> None:
        self._pattern, weights = edges.symmetric()
        self._weights = solver.in_working_dtype(self._pattern, weights)
        self._batch = batch
        self._graphs = Blocks(batch)
        self._solver = solver

    def _problem(self, weights: Tensor) -> _SideBySide:
        return _SideBySide(self._pattern, weights, self._graphs)

    def dual(self, start: Tensor | None) -> Tensor:
        scale = float(self._pattern.row_sums(self._weights.square()).max().sqrt())
        bolder = _Stiffened(self._pattern, self._weights, self._graphs)
        return self._solver.fit(self._problem(self._weights), start, scale, bolder=bolder).dual

    def outputs(self, dual: Tensor, pairs: Tensor, count: int) -> list[Tensor]:
        """The value of each of `count` graphs, the entries at `pairs`, and the embedding if it is sampled."""
        pattern = self._pattern
        weights = self._weights
        solver = self._solver
        size = len(self._batch)
        dual, state = solver.attached(self._problem, dual.to(weights.dtype), weights)
        # With this shift of λ, X = exp(−β(A − diag λ)) has a unit diagonal and the minimum is Σλ.
        minimum = dual - state.free_energy + (math.log(size) - size * state.values + 1) / solver.beta
        by_node = (pattern.row_sums(weights) - minimum).double() / 4
        rest = [state.gibbs.correlations(pairs)]
        if solver.is_exact:
            slopes = (1 - size * state.gibbs.entries(pattern)) / 4
            by_node = by_node.detach() + pattern.row_sums(zero_with_slope(weights, slopes))
        else:
            rest.append(torch.nn.functional.normalize(state.gibbs.factor, dim=1, eps=1e-30))
        return [by_node.new_zeros(count).index_add(0, self._batch, by_node), *rest]
