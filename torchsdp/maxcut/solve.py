"""`solve_maxcut`: a certified bound and a near-best cut in one call."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypedDict, Unpack, cast, overload

import numpy as np
import torch
from torch import Tensor

from .. import kernels
from ..certify import loop
from ..certify.cut_bound import CutBound
from ..certify.verdict import Goal, Verdict
from ..graphs.convert import GeometricData, GraphDataset, GraphLike, NetworkxGraph, as_graph, members
from ..graphs.edges import Graph
from ..kernels import Pattern
from ..methods.mixing.contraction import Contracting
from ..methods.mixing.method import MixingMethod
from ..methods.mixing.problem import CutCandidate, CutProblem
from ..runtime import checks, clock
from ..runtime.arithmetic import full_precision
from ..runtime.bar import progress_bar
from ..runtime.budget import Budget
from ..runtime.status import Status, warn_short
from ..runtime.types import ArrayLike, Device, ScipySparse
from .device_search import improve_on_device
from .enumerate import best_sides
from .exact.options import ExactOptions, exact_options
from .exact.settings import SETTINGS as EXACT_SETTINGS
from .exact.state import Resumable, TreeCallback
from .optimality import Objective, Optimality
from .result import MaxCutResult
from .rounding import best_hyperplane, cut_values, hyperplane_sides
from .search import default_sweeps, expected_seconds, improve, local_optimum

# More hyperplanes gain little in Goemans and Williamson's rounding.
_HYPERPLANES = 64
# The method detects a stall long before this many.
MOST_SWEEPS = 100_000
# The gap is relative to at least this share of the positive weights, since the bound may be near zero.
_GAP_FLOOR = 1e-3
_EXACT_ADVICE = {
    Status.TIME_LIMIT: "allow more time; the bound is valid as it stands",
    Status.STALLED: "the problem is too large, or its optimum is too small beside its weights for float64",
}
_STAGES = ("ascent", "refine", "bound", "search")
# The search gets what it should need of a time limit, between these shares.
_LEAST_SEARCH_SHARE = 0.05
_MOST_SEARCH_SHARE = 0.4
# With `exact`, the relaxation and the search get this share of a time limit.
_FIRST_CUT_SHARE = 0.3
# They get this one on a graph so large that only its reductions could bring it within reach.
_LARGE_FIRST_CUT_SHARE = 0.8
_CUT = Objective()


@dataclass(frozen=True)
class MaxCutOptions:
    tol: float
    seed: int
    search_sweeps: int | None
    ascent_steps: int = 2
    progress: bool = False
    exact: ExactOptions | None = None

    def __post_init__(self) -> None:
        checks.positive("tol", self.tol)
        object.__setattr__(self, "seed", checks.integer("seed", self.seed, minimum=0))  # NumPy's would overflow
        checks.integer("ascent_steps", self.ascent_steps, minimum=0)
        if self.search_sweeps is not None:
            checks.integer("search_sweeps", self.search_sweeps, minimum=0)


class _Judge:
    """Unit rows are feasible, and `certify` has proved the bound, so only the gap is left to measure."""

    def __init__(self, goal: Goal) -> None:
        self.goal = goal

    def assess(self, candidate: CutCandidate, budget: Budget) -> Verdict[CutCandidate]:
        gap = self.goal.gap_between(-candidate.value, -max(candidate.bound.value, candidate.value))
        return Verdict(answer=candidate, objective=-candidate.value, gap=gap)


class _Keywords(TypedDict, total=False):
    num_nodes: int | None
    exact: bool
    tol: float
    seed: int
    search_sweeps: int | None
    ascent_steps: int
    time_limit: float | None
    callbacks: Sequence[TreeCallback]
    resume: Resumable | None
    distributed: bool
    device: Device
    progress: bool


# A `Batch` and a stack of matrices give lists too, which their types do not show.
@overload
def solve_maxcut(
    graph: Graph | Tensor | np.ndarray | ScipySparse | NetworkxGraph | GeometricData,
    edge_weight: ArrayLike | None = None,
    **options: Unpack[_Keywords],
) -> MaxCutResult: ...
@overload
def solve_maxcut(  # type: ignore[overload-overlap]
    graph: Sequence[Graph | Tensor | np.ndarray | ScipySparse | NetworkxGraph | GeometricData] | GraphDataset,
    **options: Unpack[_Keywords],
) -> list[MaxCutResult]: ...
@overload
def solve_maxcut(
    graph: GraphLike, edge_weight: ArrayLike | None = None, **options: Unpack[_Keywords]
) -> MaxCutResult: ...
def solve_maxcut(  # type: ignore[misc]
    graph: GraphLike | Sequence[GraphLike] | GraphDataset,
    edge_weight: ArrayLike | None = None,
    *,
    num_nodes: int | None = None,
    exact: bool = False,
    tol: float = 1e-4,
    seed: int = 0,
    search_sweeps: int | None = None,
    ascent_steps: int = 2,
    time_limit: float | None = None,
    callbacks: Sequence[TreeCallback] = (),
    resume: Resumable | None = None,
    distributed: bool = False,
    device: checks.Device = None,
    progress: bool = False,
) -> MaxCutResult | list[MaxCutResult]:
    """Maximize the weight of the edges between two sides, and bound the maximum by the semidefinite relaxation.

    Args:
        graph, edge_weight, num_nodes: as for `as_graph`. A dataset, a `Batch` or a list gives a list of results.
        exact: go on by branch and bound, on the CPU, until the cut is proved optimal.
        tol: the relative gap of the relaxation to certify. Unless the weights are whole, optimal means within it.
        seed: of all that is random.
        search_sweeps: the length of the search; 0 keeps the best hyperplane cut.
        ascent_steps: of the paper's method, which gives the start; 0 refines from a random one.
        time_limit: seconds for the whole call. Then, or at Ctrl-C, the best cut so far comes with a valid bound.
        callbacks: with `exact`, functions such as a `Checkpoint`. Each gets a report after every step, with `step`,
            `objective`, `bound`, `open_nodes`, `branches` and `state`, and stops the run by returning True.
        resume: with `exact`, such a `state`, or what `load_checkpoint` read.
        distributed: with `exact`, share the tree among the ranks of torch.distributed. All must make the same call.
        device: where to work. Results come back on the graph's device.
        progress: draw a bar on stderr.

    Example:
        >>> result = ts.solve_maxcut(networkx.petersen_graph())
        >>> result.cut, round(result.upper_bound, 2)
        (12.0, 12.5)
        >>> ts.solve_maxcut(networkx.karate_club_graph(), exact=True).is_optimal
        True
    """
    options = MaxCutOptions(
        tol, seed, search_sweeps, ascent_steps, progress, exact_options(exact, callbacks, resume, distributed)
    )
    several = members(graph)
    if several is not None and (callbacks or resume):
        raise ValueError("callbacks and resume go with a single graph, not with several")
    with Budget(time_limit, MOST_SWEEPS) as budget:
        if several is None:
            results = [
                solve_graph(as_graph(cast(GraphLike, graph), edge_weight, num_nodes=num_nodes), options, budget, device)
            ]
        elif edge_weight is not None or num_nodes is not None:
            raise ValueError("edge_weight and num_nodes go with a single edge_index, not with several graphs")
        else:
            results = _solve_each([as_graph(member) for member in several], options, budget, device)
    if short := [result for result in results if not result.converged]:
        what = "solve_maxcut" if several is None else f"solve_maxcut, on {len(short)} of {len(results)} graphs,"
        warn_if_short(what, max(short, key=lambda result: result.optimality_gap if exact else result.gap), options)
    return results[0] if several is None else results


def warn_if_short(what: str, result: MaxCutResult, options: MaxCutOptions) -> None:
    if not result.converged and options.exact:
        advice = _EXACT_ADVICE.get(result.status)
        warn_short(what, result.status, "an optimality gap of", result.optimality_gap, options.tol, advice)
    elif not result.converged:
        warn_short(what, result.status, "a gap of", result.gap, options.tol)


def _solve_each(
    graphs: list[Graph], options: MaxCutOptions, budget: Budget, device: checks.Device
) -> list[MaxCutResult]:
    """Each graph gets the share of the remaining time that its size calls for."""
    results = []
    quiet = dataclasses.replace(options, progress=False)
    sizes = [graph.num_nodes + graph.num_edges + 1000 for graph in graphs]
    left = sum(sizes)
    with progress_bar(options.progress, "graphs", len(graphs)) as advance:
        for graph, size in zip(graphs, sizes, strict=True):
            remaining = budget.remaining()
            with Budget(remaining and remaining * size / left, MOST_SWEEPS) as own:
                results.append(solve_graph(graph, quiet, own, device))
            left -= size
            advance(1)
    return results


@torch.no_grad()
@full_precision()
def solve_graph(
    graph: Graph, options: MaxCutOptions, budget: Budget, device: checks.Device, objective: Objective = _CUT
) -> MaxCutResult:
    """One graph, with no warning. Tensors come back on the graph's device and in its dtype."""
    if options.exact is None:
        return _relax_and_search(graph, options, budget, device, objective)
    is_large = graph.num_nodes > EXACT_SETTINGS.largest_block
    with Budget(budget.remaining(_LARGE_FIRST_CUT_SHARE if is_large else _FIRST_CUT_SHARE), MOST_SWEEPS) as first:
        result = _relax_and_search(graph, options, first, device, objective)
    return _with_proof(graph, result, options, budget, objective)


def _relax_and_search(
    graph: Graph, options: MaxCutOptions, budget: Budget, device: checks.Device, objective: Objective
) -> MaxCutResult:
    adjacency = graph.adjacency.detach().to(checks.resolve_device(device))
    weights = adjacency.values().double()
    if not (weights > 0).any():
        return _empty_cut(graph, Optimality(objective, 0.0, options.tol), budget)
    pattern = Pattern.of(adjacency)
    problem = CutProblem.of(pattern, weights)
    optimality = Optimality.of(pattern, weights, objective, options.tol)
    sweeps = default_sweeps(problem.pattern) if options.search_sweeps is None else options.search_sweeps
    method = MixingMethod(ascent_steps=options.ascent_steps, seed=options.seed, progress=options.progress)
    if limit := budget.remaining():
        share = expected_seconds(problem.pattern, sweeps) / (limit + budget.elapsed)
        method = dataclasses.replace(method, time_share=1 - min(_LEAST_SEARCH_SHARE + share, _MOST_SEARCH_SHARE))
    judge = _Judge(Goal(gap=options.tol, floor=_GAP_FLOOR * float(weights.clamp(min=0).sum()) / 2))
    verdict, status = loop.run(Contracting(method), problem, judge, budget)

    relaxed = verdict.answer
    problem = verdict.answer.problem
    with relaxed.seconds.timing("search"):
        enumerated = best_sides(problem.pattern, problem.values) if sweeps else None
        sides = _find_cut(relaxed, sweeps, options.seed, budget) if enumerated is None else enumerated
        cut = problem.unit * float(cut_values(problem.pattern, problem.values, sides[:, None]))
    factor = relaxed.factor
    value = max(cut, relaxed.value)
    bound = relaxed.bound
    if cut > relaxed.value:
        # A cut is a feasible point too.
        factor = torch.zeros_like(factor)
        factor[:, 0] = 2.0 * sides - 1
    final = judge.goal.verdict_on(-value, -max(bound.value, value))
    status = loop.conclude([final, verdict], judge.goal, budget, status)

    best_bound = bound.value if enumerated is None else cut
    home = graph.adjacency.device
    dtype = graph.adjacency.dtype
    return MaxCutResult(
        cut=cut,
        optimality_gap=optimality.gap(cut, best_bound),
        is_optimal=optimality.is_proved(cut, best_bound),
        relaxation_value=min(value, bound.value),
        upper_bound=bound.value,
        gap=final.gap,
        converged=status is Status.CONVERGED,
        status=status,
        failure_probability=bound.failure_probability,
        partition=relaxed.in_given_order(sides).to(home),
        nodes=graph.nodes,
        factor=relaxed.in_given_order(factor).to(home, dtype),
        dual=relaxed.dual.to(home, dtype),
        beta=relaxed.beta,
        sweeps=budget.steps,
        search_sweeps=sweeps,
        seconds={stage: relaxed.seconds[stage] for stage in _STAGES},
    )


def _with_proof(
    graph: Graph, result: MaxCutResult, options: MaxCutOptions, budget: Budget, objective: Objective
) -> MaxCutResult:
    from .exact.prove import Proof, prove

    assert options.exact is not None
    began = clock.now()
    adjacency = graph.adjacency.detach().cpu()
    weights = adjacency.values().double()
    reason = Status.STALLED
    if (weights > 0).any():
        pattern = Pattern.of(adjacency)
        optimality = Optimality.of(pattern, weights, objective, options.tol)
        bound = CutBound(result.upper_bound, result.failure_probability)
        first = Proof(result.partition.cpu().numpy(), result.cut, bound)
        proof = prove(pattern, weights, first, optimality, options.exact, options.seed, options.progress, budget)
        result = dataclasses.replace(
            result,
            partition=torch.from_numpy(proof.sides).to(result.partition.device),
            cut=proof.cut,
            upper_bound=max(optimality.rounded(proof.bound.value), proof.cut),
            failure_probability=proof.bound.failure_probability,
            optimality_gap=optimality.gap(proof.cut, proof.bound.value),
            is_optimal=optimality.is_proved(proof.cut, proof.bound.value),
            branches=proof.branches,
        )
        reason = proof.reason
    verdict = Verdict(answer=None, objective=-result.cut, gap=0.0 if result.is_optimal else math.inf)
    status = loop.conclude([verdict], Goal(gap=options.tol), budget, reason)
    seconds = {**result.seconds, "tree": clock.now() - began}
    return dataclasses.replace(result, status=status, converged=status is Status.CONVERGED, seconds=seconds)


def _find_cut(relaxed: CutCandidate, sweeps: int, seed: int, budget: Budget) -> Tensor:
    pattern = relaxed.problem.pattern
    values = relaxed.problem.values
    generator = torch.Generator(values.device).manual_seed((seed + 1) % 2**63)

    def draw(count: int) -> Tensor:
        return hyperplane_sides(relaxed.factor, count, generator)

    searches = sweeps > 0 and not budget.expired()
    count = 4 if budget.expired() else _HYPERPLANES
    best = best_hyperplane(pattern, values, relaxed.factor, count, generator)
    if (values < 0).any() and cut_values(pattern, values, best[:, None]) < 0:
        best = torch.zeros_like(best)
    if searches and kernels.has_cpu_kernel(values):
        return improve(pattern, values, best, draw, sweeps, seed, budget)
    if searches:
        return improve_on_device(pattern, values, best, draw, sweeps, generator, budget)
    if sweeps and kernels.has_cpu_kernel(values):  # The time is up, but one descent is quick and gains much.
        return local_optimum(pattern, values, best)
    return best


def _empty_cut(graph: Graph, optimality: Optimality, budget: Budget) -> MaxCutResult:
    """With no positive weight, putting every node on one side is optimal, for the relaxation too."""
    weights = graph.adjacency.values().detach()
    goal = Goal(gap=optimality.tol)
    status = loop.conclude([goal.verdict_on(0.0, 0.0)], goal, budget)
    return MaxCutResult(
        cut=0.0,
        optimality_gap=optimality.gap(0.0, 0.0),
        is_optimal=optimality.is_proved(0.0, 0.0),
        relaxation_value=0.0,
        upper_bound=0.0,
        gap=0.0,
        converged=status is Status.CONVERGED,
        status=status,
        failure_probability=0.0,
        partition=weights.new_zeros(graph.num_nodes, dtype=torch.bool),
        nodes=graph.nodes,
        factor=weights.new_ones(graph.num_nodes, 1),
        dual=Pattern.of(graph.adjacency).row_sums(weights),
        beta=0.0,
        sweeps=0,
        search_sweeps=0,
        seconds=dict.fromkeys(_STAGES, 0.0),
    )
