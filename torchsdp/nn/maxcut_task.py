"""One call of the Max-Cut layer: its checks, and the split into graphs that are solved exactly and by sampling."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.exact import Exact
from ..core.free_energy import LARGEST_DEFAULT_EXACT
from ..core.sampled import Sampled
from ..graphs.edges import EdgeList
from ..linalg.autodiff import pull_back
from ..runtime import checks
from ..runtime.status import Status
from .layer import checked_pairs
from .maxcut_union import Union
from .settings import DEFAULT_PROBES, Settings, Solver
from .small_graphs.graphs import SmallGraphs

# These stand in place of a number of probes.
EXACT = 0
BY_SIZE = -1


class Call(NamedTuple):
    """The operator's arguments."""

    weight: Tensor
    edge_index: Tensor | None
    batch: Tensor | None
    num_nodes: int | None
    num_graphs: int | None
    is_matrix: bool
    pairs: Tensor | None
    beta: float
    tol: float | None
    max_steps: int
    seed: int  # It is taken modulo 2⁶⁴, as the probes take it.
    probes: int
    given_probes: Tensor | None
    memory: float | None
    distributed: bool

    def settings(self) -> Settings:
        estimator: Exact | Sampled | None = None if self.probes == BY_SIZE else Exact()
        if self.probes > 0:
            probes = self.probes if self.given_probes is None else self.given_probes
            estimator = Sampled(probes, memory=self.memory, distributed=self.distributed)
        return Settings("MaxCutLayer", self.beta, estimator, self.tol, self.max_steps, self.seed % 2**64)


SCHEMA = (
    "Tensor weight, Tensor? edge_index, Tensor? batch, SymInt? num_nodes, SymInt? num_graphs, bool is_matrix, "
    "Tensor? pairs, float beta, float? tol, int max_steps, int seed, "
    "int probes, Tensor? given_probes, float? memory, bool distributed"
)
_COUNT = len(Call._fields)


class _Part(NamedTuple):
    """Some of the graphs, renumbered, and where their nodes, edges and pairs came from."""

    solver: Solver
    edges: EdgeList
    batch: Tensor
    pairs: Tensor
    own_nodes: Tensor | slice
    own_edges: Tensor | slice
    own_pairs: Tensor | slice

    def small_graphs(self) -> SmallGraphs:
        return SmallGraphs(self.edges, self.batch, self.pairs, self.solver.beta)

    def union(self) -> Union:
        return Union(self.edges, self.batch, self.solver)


def _matrix_entries(call: Call, with_zeros: bool) -> tuple[EdgeList, Tensor | None, Tensor]:
    """The edges, the batch, and the pairs of all entries."""
    weight = checks.as_float("the adjacency matrix", call.weight)
    size, width = call.weight.shape[-2:]
    count = len(weight) if weight.ndim == 3 else 1
    batch = call.batch
    device = weight.device
    if weight.ndim == 3:
        if size != width or batch is not None:
            shape = tuple(weight.shape)
            raise ValueError(f"a batch of matrices must have shape (graphs, n, n) and come alone, not {shape}")
        batch = torch.arange(count, device=device).repeat_interleave(size)
    elif call.num_nodes not in (None, size):
        raise ValueError(f"num_nodes is {call.num_nodes}, but the graph has {size} nodes")
    nodes = torch.arange(count * size, device=device).view(count, size, 1).expand(-1, -1, size)
    pairs = torch.stack([nodes, nodes.mT]).flatten(1)
    weight = weight.flatten()
    if with_zeros and call.batch is None:
        return EdgeList(pairs, weight, count * size, is_matrix=True), batch, pairs
    kept = weight != 0
    if with_zeros and batch is not None:
        # They have gradients too, but not between two graphs.
        kept |= batch[pairs[0]] == batch[pairs[1]]
    return EdgeList(pairs[:, kept], weight[kept], count * size, is_matrix=True), batch, pairs


class _Graphs:
    def __init__(self, call: Call, with_zeros: bool = False) -> None:
        batch = call.batch
        self.call = call
        if call.edge_index is None:
            edges, batch, pairs = _matrix_entries(call, with_zeros)
        else:
            size = len(batch) if call.num_nodes is None and batch is not None and batch.ndim else call.num_nodes
            edges = EdgeList.checked(call.edge_index, call.weight, size, is_matrix=call.is_matrix)
            pairs = edges.index
        self.edges = edges
        self.dtype = edges.weight.dtype
        self.batch = edges.index.new_zeros(edges.num_nodes) if batch is None else edges.checked_batch(batch)
        self.pairs = pairs if call.pairs is None else checked_pairs(call.pairs, edges.num_nodes, pairs.device)
        self._sizes = torch.bincount(self.batch, minlength=len(call.weight) if call.weight.ndim == 3 else 1)
        self.count = len(self._sizes) if call.num_graphs is None else call.num_graphs
        if edges.num_nodes and self.count < len(self._sizes):
            raise ValueError(f"num_graphs is {self.count}, but there are {len(self._sizes)} graphs")

    def parts(self) -> list[_Part]:
        edges = self.edges
        batch = self.batch
        pairs = self.pairs
        call = self.call
        settings = self.call.settings()
        if not edges.num_nodes:
            return []
        largest = int(self._sizes.max())
        everything = slice(None)
        if call.probes != BY_SIZE or largest <= LARGEST_DEFAULT_EXACT:
            solver = settings.resolved(largest, self.dtype, batch.device)
            if pairs is edges.index or call.batch is call.pairs is None:
                return [_Part(solver, edges, batch, pairs, everything, everything, everything)]
            asked = batch[pairs[0]] == batch[pairs[1]]
            return [_Part(solver, edges, batch, pairs[:, asked], everything, everything, asked)]
        is_large = self._sizes[batch] > LARGEST_DEFAULT_EXACT
        parts = []
        for nodes, size in ((~is_large, 0), (is_large, largest)):
            if count := int(nodes.sum()):
                number = nodes.cumsum(0) - 1
                kept = nodes[edges.index[0]]
                asked = nodes[pairs[0]] & (batch[pairs[0]] == batch[pairs[1]])
                own = EdgeList(number[edges.index[:, kept]], edges.weight[kept], count, is_matrix=edges.is_matrix)
                solver = settings.resolved(size, self.dtype, batch.device)
                parts.append(_Part(solver, own, batch[nodes], number[pairs[:, asked]], nodes, kept, asked))
        return parts

    def joined(self, parts: list[_Part], results: Sequence[Sequence[Tensor]]) -> list[Tensor]:
        """Each part's values, correlations and embedding as the operator's. That has no columns if there is none."""
        zeros = self.edges.weight.new_zeros
        value = zeros(self.count)
        correlation = zeros(self.pairs.shape[1])
        embedding = zeros(self.edges.num_nodes, 0)
        for part, (values, entries, *vectors) in zip(parts, results, strict=True):
            value = value + values.to(self.dtype)
            correlation[part.own_pairs] = entries.to(self.dtype)
            embedding = vectors[0].to(self.dtype) if vectors and len(parts) == 1 else embedding
        return [value, correlation, embedding]


def solve(*arguments: Any) -> list[Tensor]:
    graphs = _Graphs(Call(*arguments[:_COUNT]))
    start = arguments[_COUNT]
    dual = graphs.batch.new_zeros(len(graphs.batch), dtype=torch.float64)
    parts = graphs.parts()
    results = []
    for part in parts:
        solver = part.solver
        own = None
        if start is not None and start.shape == dual.shape:
            own = start.to(dual.device)[part.own_nodes]
        if solver.is_exact:
            solution = part.small_graphs().solve(graphs.count, own, solver.tol, solver.max_steps)
            if not solution.error <= solver.tol:
                status = Status.MAX_STEPS if solution.steps == solver.max_steps else Status.STALLED
                solver.warn_short(status, solution.error)
            own = solution.dual
            result = [solution.value, solution.correlation]
        else:
            union = part.union()
            own = union.dual(own)
            result = union.outputs(own, part.pairs, graphs.count)
        dual[part.own_nodes] = own.double()
        results.append(result)
    return [*graphs.joined(parts, results), dual]


def recorded(*arguments: Any) -> list[Tensor]:
    graphs = _Graphs(Call(*arguments[:_COUNT]), with_zeros=True)
    dual = arguments[_COUNT]
    parts = graphs.parts()
    return graphs.joined(
        parts, [part.union().outputs(dual[part.own_nodes], part.pairs, graphs.count) for part in parts]
    )


def pullback(wanted: list[int], *arguments: Any) -> list[Tensor]:
    call = Call(*arguments[:_COUNT])
    dual, for_value, for_correlation, for_embedding = arguments[_COUNT:]
    if wanted != [0] or (call.edge_index is None and call.batch is not None):
        return pull_back(recorded, arguments[: _COUNT + 1], wanted, arguments[_COUNT + 1 :])
    graphs = _Graphs(call, with_zeros=True)
    gradient = torch.zeros_like(graphs.edges.weight)
    parts = graphs.parts()
    for part in parts:
        own = dual[part.own_nodes]
        for_entries = None if for_correlation is None else for_correlation[part.own_pairs]
        if part.solver.is_exact:
            found = part.small_graphs().pull_back(own, for_value, for_entries, part.solver.backward_tol(torch.float64))
        else:

            def outputs(weight: Tensor, part: _Part = part, own: Tensor = own) -> Sequence[Tensor]:
                union = part._replace(edges=dataclasses.replace(part.edges, weight=weight)).union()
                return [each.to(weight.dtype) for each in union.outputs(own, part.pairs, graphs.count)]

            cotangents = for_value, for_entries, for_embedding if len(parts) == 1 else None
            (found,) = pull_back(outputs, [part.edges.weight], [0], cotangents)
        gradient[part.own_edges] = found.to(gradient.dtype)
    return [gradient.view(call.weight.shape).to(call.weight.dtype)]


def shapes(*arguments: Any) -> tuple[Tensor, ...]:
    """What the compiler may know of the outputs. Sizes that depend on values are left open."""
    call = Call(*arguments[:_COUNT])
    unknown = torch.library.get_ctx().new_dynamic_size
    weight = call.weight
    batch = call.batch
    is_stack = call.edge_index is None and call.weight.ndim == 3
    count = weight.shape[0] if is_stack else 1 if batch is None else None
    count = count if call.num_graphs is None else call.num_graphs
    nodes = call.num_nodes
    if call.edge_index is None:
        nodes = math.prod(weight.shape[:-1])
        entries = weight.numel()
    else:
        nodes = nodes if batch is None else batch.shape[0]
        entries = call.edge_index.shape[1]
    columns = call.probes
    if columns == BY_SIZE and call.edge_index is None and batch is None:
        columns = DEFAULT_PROBES if weight.shape[-1] > LARGEST_DEFAULT_EXACT else 0
    value = weight.new_empty(unknown() if count is None else count, dtype=checks.working_dtype(weight))
    dual = value.new_empty(unknown() if nodes is None else nodes, dtype=torch.float64)
    correlation = value.new_empty(entries if call.pairs is None else call.pairs.shape[1])
    return value, correlation, value.new_empty(dual.shape[0], unknown() if columns == BY_SIZE else columns), dual
