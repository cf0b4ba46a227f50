"""`solve_maxcut`: a certified bound and a near-best cut in one call."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..graphs.convert import as_graph, members
from ..graphs.edges import Graph
from ..kernels import Pattern
from ..runtime import checks
from ..runtime.bar import progress_bar
from ..runtime.budget import Budget
from ..runtime.status import Status, warn_short
from .relaxation import Relaxation
from .result import MaxCutResult
from .rounding import cut_values, hyperplane_sides
from .search import default_sweeps, improve

_HYPERPLANES = 64
_RELAXATION_SHARE = 0.6  # of a time limit; the search gets the rest


@dataclass(frozen=True)
class Options:
    tol: float
    seed: int
    search_sweeps: int | None
    ascent_steps: int = 2
    progress: bool = False

    def __post_init__(self) -> None:
        checks.positive("tol", self.tol)
        object.__setattr__(self, "seed", checks.integer("seed", self.seed, minimum=0))  # NumPy's would overflow
        checks.integer("ascent_steps", self.ascent_steps, minimum=0)
        if self.search_sweeps is not None:
            checks.integer("search_sweeps", self.search_sweeps, minimum=0)


def solve_maxcut(
    graph: Any,
    edge_weight: Any = None,
    *,
    num_nodes: int | None = None,
    tol: float = 1e-4,
    seed: int = 0,
    search_sweeps: int | None = None,
    ascent_steps: int = 2,
    time_limit: float | None = None,
    device: checks.Device = None,
    progress: bool = False,
) -> Any:
    """Maximize the weight of the edges between two sides, and bound the maximum by the semidefinite relaxation.

    `graph` is anything that `as_graph` takes, and gives a `MaxCutResult`. A dataset, a `Batch` or a list of
    graphs gives a list of them. The relaxation is solved until the certified relative gap is at most `tol`.
    `search_sweeps` sets the length of the annealing (0 keeps the best hyperplane cut), and `ascent_steps=0`
    refines from a random start. At `time_limit`, which covers the whole call, or at Ctrl-C, the best cut so
    far is returned with a valid bound.
    """
    options, several = Options(tol, seed, search_sweeps, ascent_steps, progress), members(graph)
    with Budget(time_limit) as budget:
        if several is None:
            results = [solve_graph(as_graph(graph, edge_weight, num_nodes=num_nodes), options, budget, device)]
        elif edge_weight is not None or num_nodes is not None:
            raise ValueError("edge_weight and num_nodes go with a single edge_index, not with several graphs")
        else:
            results = _solve_each([as_graph(member) for member in several], options, budget, device)
    if short := [result for result in results if not result.converged]:
        worst = max(short, key=lambda result: result.gap)
        what = "solve_maxcut" if several is None else f"solve_maxcut, on {len(short)} of {len(results)} graphs,"
        warn_short(what, worst.status, "a gap of", worst.gap, tol)
    return results[0] if several is None else results


def _solve_each(graphs: list[Graph], options: Options, budget: Budget, device: checks.Device) -> list[MaxCutResult]:
    """Each graph gets the share of the remaining time that its size calls for."""
    results, quiet = [], dataclasses.replace(options, progress=False)
    sizes = [graph.num_nodes + graph.num_edges + 1000 for graph in graphs]
    left = sum(sizes)
    with progress_bar(options.progress, "graphs", len(graphs)) as advance:
        for graph, size in zip(graphs, sizes, strict=True):
            remaining = budget.remaining()
            with Budget(remaining and remaining * size / left) as own:
                results.append(solve_graph(graph, quiet, own, device))
            left -= size
            advance(1)
    return results


@torch.no_grad()
def solve_graph(graph: Graph, options: Options, budget: Budget, device: checks.Device) -> MaxCutResult:
    """One graph, with no warning. Tensors come back on the graph's device and in its dtype."""
    adjacency = graph.adjacency.detach().to(checks.resolve_device(device))
    index, weights = adjacency.indices(), adjacency.values().double()
    if not (nonzero := weights != 0).all():
        index, weights = index[:, nonzero], weights[nonzero]
    if not (weights > 0).any():
        return _empty_cut(graph)
    checks.finite("the total weight", weights.abs().sum())
    unit = 2.0 ** max(math.frexp(float(weights.abs().max()))[1] - 1, -1000)  # scaling by it loses no bits
    pattern = Pattern(index[0], index[1], (graph.num_nodes, graph.num_nodes))
    sweeps = default_sweeps(pattern) if options.search_sweeps is None else options.search_sweeps

    relaxation = Relaxation(pattern, weights / unit, options.seed, budget)
    relaxation.start(options.tol, options.ascent_steps)
    with progress_bar(options.progress, "refine") as advance:
        status = relaxation.solve(options.tol, _RELAXATION_SHARE if sweeps else 0.9, advance)
    with relaxation.timed("search"):
        sides = _find_cut(relaxation, sweeps, options.seed, budget)
        cut = float(cut_values(relaxation.pattern, relaxation.values, sides[:, None]))

    factor = relaxation.factor
    if cut > relaxation.value:  # a cut is a feasible point too
        factor = torch.zeros_like(factor)
        factor[:, 0] = 2.0 * sides - 1
    value = max(cut, relaxation.value)
    if budget.expired() is Status.INTERRUPTED:
        status = Status.INTERRUPTED
    elif relaxation.gap(value) <= options.tol:
        status = Status.CONVERGED

    def in_user_order(tensor: Tensor) -> Tensor:
        ordered = torch.empty_like(tensor).index_copy_(0, relaxation.order, tensor)
        return ordered.to(graph.adjacency.device, graph.adjacency.dtype if tensor.is_floating_point() else None)

    return MaxCutResult(
        cut=cut * unit,
        relaxation_value=min(value, relaxation.bound.value) * unit,
        upper_bound=relaxation.bound.value * unit,
        gap=relaxation.gap(value),
        converged=status is Status.CONVERGED,
        status=status,
        failure_probability=relaxation.bound.failure_probability,
        partition=in_user_order(sides),
        nodes=graph.nodes,
        factor=in_user_order(factor),
        dual=in_user_order(relaxation.certificate * unit),
        beta=relaxation.beta,
        sweeps=relaxation.sweeps,
        search_sweeps=sweeps,
        seconds=relaxation.seconds,
    )


def _find_cut(relaxation: Relaxation, sweeps: int, seed: int, budget: Budget) -> Tensor:
    def draw(count: int) -> Tensor:
        return hyperplane_sides(relaxation.factor, count, relaxation.generator)

    searches = sweeps > 0 and not budget.expired()
    sides = draw(1 if searches else 4 if budget.expired() else _HYPERPLANES)  # the search draws its own
    sides = torch.cat([torch.zeros_like(sides[:, :1]), sides], dim=1)
    best = sides[:, cut_values(relaxation.pattern, relaxation.values, sides).argmax()]
    return improve(relaxation.pattern, relaxation.values, best, draw, sweeps, seed, budget) if searches else best


def _empty_cut(graph: Graph) -> MaxCutResult:
    """With no positive weight, putting every node on one side is optimal, for the relaxation too."""
    weights = graph.adjacency.values().detach()
    return MaxCutResult(
        cut=0.0,
        relaxation_value=0.0,
        upper_bound=0.0,
        gap=0.0,
        converged=True,
        status=Status.CONVERGED,
        failure_probability=0.0,
        partition=weights.new_zeros(graph.num_nodes, dtype=torch.bool),
        nodes=graph.nodes,
        factor=weights.new_ones(graph.num_nodes, 1),
        dual=Pattern.of(graph.adjacency).row_sums(weights),
        beta=0.0,
        sweeps=0,
        search_sweeps=0,
        seconds=dict.fromkeys(("ascent", "refine", "bound", "search"), 0.0),
    )
