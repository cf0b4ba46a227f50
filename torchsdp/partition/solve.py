"""`solve_max_k_cut` and `solve_bisection`."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..certify import loop
from ..certify.residuals import goal_for
from ..certify.verdict import Goal, Verdict
from ..graphs import relaxations
from ..graphs.convert import GraphLike, as_graph
from ..kernels import Pattern
from ..methods.drive import DEFAULT_MAX_STEPS, drive
from ..methods.options import MethodOptions
from ..program.program import Program
from ..runtime import checks, deadline
from ..runtime.arithmetic import EPSILON, full_precision
from ..runtime.bar import IterationLog
from ..runtime.budget import Budget
from ..runtime.memory import require_memory
from ..runtime.status import Status, warn_short
from ..runtime.types import ArrayLike
from .result import BisectionResult, MaxKCutResult
from .rounding import cut_weight, round_to_halves, round_to_parts
from .search import default_sweeps, improve_halves, improve_parts

# The relaxation gets this share of a time limit, and the search the rest.
_RELAXATION_SHARE = 0.7
# The search holds this much for each node and part.
_BYTES_PER_CHOICE = 32
# Forming the Laplacian errs by this many machine epsilons for each weight in a node's degree.
_ROUNDINGS = 8


class _Relaxed(NamedTuple):
    """Of a minimization, on the CPU."""

    factor: Tensor
    verdict: Verdict[object]
    bound: float
    failure_probability: float
    status: Status
    goal: Goal


class _Settled(NamedTuple):
    value: float
    bound: float
    gap: float
    status: Status


@torch.inference_mode(False)
@torch.no_grad()
@full_precision()
def solve_max_k_cut(
    graph: GraphLike,
    edge_weight: ArrayLike | None = None,
    *,
    k: int = 3,
    num_nodes: int | None = None,
    tol: float = 1e-3,
    seed: int = 0,
    search_sweeps: int | None = None,
    time_limit: float | None = None,
    device: checks.Device = None,
    progress: bool = False,
) -> MaxKCutResult:
    """Maximize the weight of the edges between k parts, and bound the maximum by Frieze and Jerrum's relaxation.

    Args:
        graph, edge_weight, num_nodes: as for `as_graph`. Weights may be negative.
        k: the number of parts, of which some may stay empty.
        tol: the relative gap of the relaxation to certify.
        seed: of all that is random.
        search_sweeps: the length of the annealing; 0 keeps the best rounding.
        time_limit: seconds for the whole call. Then, or at Ctrl-C, the best cut so far comes with a valid bound.
        device: where to solve the relaxation. Results come back on the graph's device.
        progress: show the relaxation's iterations on stderr.

    Example:
        >>> result = ts.solve_max_k_cut(networkx.complete_graph(6), k=3)
        >>> result.cut, round(result.upper_bound, 1)
        (12.0, 12.0)
    """
    if isinstance(edge_weight, int):
        raise ValueError(
            f"edge_weight must hold a weight for each edge; for the number of parts, write k={edge_weight}"
        )
    k = checks.integer("k", k, minimum=2)
    options = _method_options(tol, seed, search_sweeps, progress, -1.0)
    with Budget(time_limit) as budget:
        given = as_graph(graph, edge_weight, num_nodes=num_nodes)
        adjacency = given.adjacency.detach().double()
        parts = max(min(k, given.num_nodes), 2)
        pattern = Pattern.of(adjacency.cpu())
        values = adjacency.values().cpu()
        require_memory(_BYTES_PER_CHOICE * parts * given.num_nodes, f"a search over {parts:,} parts")
        program = functools.partial(relaxations.k_cut, adjacency.to(checks.resolve_device(device)), parts)
        labels = pattern.rows.new_zeros(given.num_nodes)
        ceiling = math.fsum(values.clamp(min=0).numpy()) / 2
        relaxed = (
            _relaxed(program, pattern, values, options, budget) if ceiling else _trivial(labels[:, None] + 1, options)
        )
        if ceiling:
            found = round_to_parts(pattern, values, relaxed.factor, parts, _generator(options), budget)
            labels = found if cut_weight(pattern, values, found) > 0 else labels
            if sweeps := default_sweeps(pattern, parts) if search_sweeps is None else search_sweeps:
                labels = improve_parts(pattern, values, labels, parts, sweeps, options.seed, budget)
        cut = cut_weight(pattern, values, labels)
        value, bound, gap, status = _settled("solve_max_k_cut", relaxed, -cut, -ceiling, budget)
    return MaxKCutResult(
        cut=cut,
        relaxation_value=0 - value,
        upper_bound=0 - bound,
        gap=gap,
        converged=status is Status.CONVERGED,
        status=status,
        labels=labels.to(adjacency.device),
        nodes=given.nodes,
        factor=relaxed.factor.to(adjacency.device, given.adjacency.dtype),
        failure_probability=relaxed.failure_probability,
        seconds=budget.elapsed,
    )


@torch.inference_mode(False)
@torch.no_grad()
@full_precision()
def solve_bisection(
    graph: GraphLike,
    edge_weight: ArrayLike | None = None,
    *,
    num_nodes: int | None = None,
    tol: float = 1e-3,
    seed: int = 0,
    search_sweeps: int | None = None,
    time_limit: float | None = None,
    device: checks.Device = None,
    progress: bool = False,
) -> BisectionResult:
    """Minimize the weight of the edges between two halves, and bound the minimum by the relaxation `min_bisection`.

    Args:
        graph, edge_weight, num_nodes: as for `as_graph`. Weights may be negative.
        tol, seed, search_sweeps, time_limit, device, progress: as for `solve_max_k_cut`.

    Example:
        >>> result = ts.solve_bisection(networkx.hypercube_graph(3))
        >>> result.cut, round(result.lower_bound, 1)
        (4.0, 4.0)
    """
    options = _method_options(tol, seed, search_sweeps, progress, 1.0)
    with Budget(time_limit) as budget:
        given = as_graph(graph, edge_weight, num_nodes=num_nodes)
        adjacency = given.adjacency.detach().double()
        count = given.num_nodes
        # A further node with no edge lets either half be the smaller.
        size = count + count % 2
        rows, columns = adjacency.indices().cpu()
        values = adjacency.values().cpu()
        pattern = Pattern(rows, columns, (size, size))
        sides = torch.arange(size, device="cpu") % 2 == 1
        if values.any():
            program = functools.partial(relaxations.bisection, adjacency.to(checks.resolve_device(device)), size)
            relaxed = _relaxed(program, pattern, values, options, budget)
            sides = round_to_halves(pattern, values, relaxed.factor, _generator(options), budget)
            if sweeps := default_sweeps(pattern, 2) if search_sweeps is None else search_sweeps:
                sides = improve_halves(pattern, values, sides, sweeps, options.seed, budget)
        else:
            relaxed = _trivial(2 * sides[:, None] - 1, options)
        cut = cut_weight(pattern, values, sides)
        floor = math.fsum(values.clamp(max=0).numpy()) / 2
        value, bound, gap, status = _settled("solve_bisection", relaxed, cut, floor, budget)
    return BisectionResult(
        cut=cut,
        relaxation_value=value,
        lower_bound=bound,
        gap=gap,
        converged=status is Status.CONVERGED,
        status=status,
        partition=(sides ^ sides[:1])[:count].to(adjacency.device),
        nodes=given.nodes,
        factor=relaxed.factor[:count].to(adjacency.device, given.adjacency.dtype),
        failure_probability=relaxed.failure_probability,
        seconds=budget.elapsed,
    )


def _method_options(tol: float, seed: int, search_sweeps: int | None, progress: bool, sign: float) -> MethodOptions:
    if search_sweeps is not None:
        checks.integer("search_sweeps", search_sweeps, minimum=0)
    tol = checks.positive("tol", tol)
    seed = checks.integer("seed", seed, minimum=0)
    return MethodOptions(tol=tol, seed=seed, progress=progress, log=IterationLog(bool(progress), sign))


def _generator(options: MethodOptions) -> torch.Generator:
    return torch.Generator("cpu").manual_seed((options.seed + 1) % 2**63)


def _relaxed(
    build: Callable[[], Program], pattern: Pattern, values: Tensor, options: MethodOptions, budget: Budget
) -> _Relaxed:
    with Budget(budget.remaining(_RELAXATION_SHARE), DEFAULT_MAX_STEPS) as own:
        try:
            with deadline.enforced(own):
                program = build()
                goal = goal_for(program, options.tol)
            outcome = drive(program, goal, None, options, own)
        except deadline.Overdue:
            return _unsolved(pattern.shape[0], options, own.why_cut_short())
    rounding = _ROUNDINGS * EPSILON * float(values.abs() @ pattern.offsets.diff()[pattern.rows].double())
    factor = outcome.verdict.answer.matrix.factor.cpu()
    chance = outcome.judge.bound.failure_probability
    return _Relaxed(factor, outcome.verdict, outcome.bound - rounding, chance, outcome.status, goal)


def _unsolved(size: int, options: MethodOptions, reason: Status) -> _Relaxed:
    """Random unit vectors, whose rounding gives the search a random start."""
    factor = torch.randn(size, 2, generator=_generator(options), dtype=torch.float64, device="cpu")
    goal = Goal(gap=options.tol)
    verdict = goal.verdict_on(math.inf, -math.inf)
    return _Relaxed(torch.nn.functional.normalize(factor, dim=1), verdict, -math.inf, 0.0, reason, goal)


def _trivial(factor: Tensor, options: MethodOptions) -> _Relaxed:
    """With no weight that counts, the point is optimal and no method has to run."""
    goal = Goal(gap=options.tol)
    return _Relaxed(factor.double(), goal.verdict_on(0.0, 0.0), 0.0, 0.0, Status.STALLED, goal)


def _settled(what: str, relaxed: _Relaxed, cut: float, plain_bound: float, budget: Budget) -> _Settled:
    """With what the partition and the weights' signs add to the relaxation, and a warning if it is still short."""
    goal = relaxed.goal
    bound = min(max(relaxed.bound, plain_bound), cut)
    rounded = goal.verdict_on(cut, bound)
    gap = min(relaxed.verdict.gap, rounded.gap)
    status = loop.conclude([rounded, relaxed.verdict], goal, budget, relaxed.status)
    if status is not Status.CONVERGED:
        warn_short(what, status, "a gap of", gap, goal.gap)
    return _Settled(min(max(relaxed.verdict.objective, bound), cut), bound, gap, status)
