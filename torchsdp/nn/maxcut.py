"""The Max-Cut relaxation as a layer."""

from typing import NamedTuple

from torch import SymInt, Tensor
from torch.fx.experimental.symbolic_shapes import statically_known_true

from ..core.sampled import Sampled
from ..graphs.convert import GraphLike
from ..runtime import checks
from . import maxcut_task, operators
from .host import on_host_if_needed
from .layer import SolverLayer, optional_tensor
from .maxcut_input import GraphTensors, graph_tensors
from .maxcut_linear import with_linear_term


class MaxCutOutput(NamedTuple):
    value: Tensor  # There is one for each graph.
    correlation: Tensor  # X_ij per input edge or asked-for pair; for dense input, in the input's shape
    embedding: Tensor | None  # If all graphs were sampled, these are unit rows V with X = V Vᵀ within each graph.


class SpinOutput(NamedTuple):
    """What the layer gives where it has a linear term."""

    value: Tensor
    correlation: Tensor
    embedding: Tensor | None
    spins: Tensor  # Each node's soft spin is in [−1, 1]. They have the linear term's shape.


_maxcut = operators.register(
    "maxcut",
    maxcut_task.SCHEMA,
    MaxCutOutput._fields,
    solve=maxcut_task.solve,
    recorded=maxcut_task.recorded,
    fake=maxcut_task.shapes,
    pullback=maxcut_task.pullback,
)


class MaxCutLayer(SolverLayer):
    """X = argmin Tr[AX] + Tr[X log X]/β over X ⪰ 0 with unit diagonal, differentiable in the weights.

    The value is W/2 − (that minimum)/4, at most n ln n/(4β) below the relaxation's optimum.

    Args:
        beta: larger is closer to the unregularized solution, less smooth, and slower. It is learned if it is a
            tensor that requires a gradient, such as a `Parameter`.
        estimator: `Exact()` or `Sampled(probes)`. By default exact up to 500 rows, and sampled beyond.
        tol, max_steps: for the forward and backward solves. The default tolerance suits the input's dtype.
        seed: of the probes, which are the same in every call.
        warm_start: start each solve from the last one's dual, when the sizes agree.

    Example:
        >>> weights = torch.ones(3, requires_grad=True)
        >>> ts.nn.MaxCutLayer(beta=4.0)(torch.tensor([[0, 1, 2], [1, 2, 0]]), weights).value.backward()
        >>> weights.grad.round(decimals=2)  # each edge's share in the relaxed cut
        tensor([0.7500, 0.7500, 0.7500])
        >>> edge = torch.tensor([[0], [1]])
        >>> ts.nn.MaxCutLayer(beta=4.0)(edge, linear=torch.tensor([-50.0, 0.0])).spins.round(decimals=1)
        tensor([ 1., -1.])
    """

    @on_host_if_needed
    def forward(
        self,
        graph: GraphLike,
        edge_weight: Tensor | None = None,
        *,
        num_nodes: int | None = None,
        batch: Tensor | None = None,
        pairs: Tensor | None = None,
        num_graphs: int | None = None,
        linear: Tensor | None = None,
    ) -> MaxCutOutput | SpinOutput:
        """`graph` is an edge_index, a `Data` or `Batch`, a sparse or dense matrix, or (graphs, n, n) matrices.

        `pairs`, a (2, k) index, asks for those entries of X in place of the edges'. `num_graphs` is the length
        of `value`, for a `batch` whose last graphs are empty, or so that a compiler knows it.

        `linear` is an h with one number for each node. The relaxed energy is then Σ w_ij s_i s_j + h·s, with each edge
        counted once, and the output gains `spins`. A large h_i clamps node i to the spin of the opposite sign.
        """
        num_nodes = _count("num_nodes", num_nodes)
        num_graphs = _count("num_graphs", num_graphs)
        given = graph_tensors(graph, edge_weight, num_nodes, batch, num_graphs)
        pairs = optional_tensor("pairs", pairs)
        if linear is None:
            value, correlation, embedding = self._relax(given, pairs)
            is_matrix = given.edge_index is None and pairs is None
            return MaxCutOutput(value, correlation.view(given.weight.shape) if is_matrix else correlation, embedding)
        extended = with_linear_term(given, linear, pairs)
        value, entries, embedding = self._relax(extended.graphs, extended.pairs)
        correlation, spins = extended.split(entries)
        return SpinOutput(value, correlation, None if embedding is None else extended.own_rows(embedding), spins)

    def _relax(self, given: GraphTensors, pairs: Tensor | None) -> MaxCutOutput:
        estimator = self.estimator
        if isinstance(estimator, Sampled):
            probes = estimator.probes if isinstance(estimator.probes, Tensor) else None
            sampling = estimator.count, probes, estimator.memory, estimator.distributed
        else:
            sampling = maxcut_task.BY_SIZE if estimator is None else maxcut_task.EXACT, None, None, False
        options = self._solver_beta, self.tol, self.max_steps, (self.seed + 2**63) % 2**64 - 2**63, *sampling
        # The compiler of torch 2.6 cannot slice a named tuple.
        weight, *structure = given
        value, correlation, embedding = self._solve(_maxcut, self._times_beta(weight), *structure, pairs, *options)
        has_embedding = statically_known_true(embedding.shape[1] > 0)
        return MaxCutOutput(self._over_beta(value), correlation, embedding if has_embedding else None)


def _count(name: str, value: int | None) -> int | None:
    """An int is checked later, since the compiler may be holding it as a symbol."""
    return value if value is None or type(value) in (int, SymInt) else checks.integer(name, value, minimum=0)
