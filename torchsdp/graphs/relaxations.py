"""The semidefinite relaxations of partitioning a graph, as programs."""

import torch
from torch import Tensor

from ..kernels import LowRank, Pattern
from ..program.cones import Cones
from ..program.constraints import Constraints, Sense
from ..program.cost import Cost
from ..program.program import Program
from ..program.terms import no_terms


def _laplacian(adjacency: Tensor, factor: float, size: int) -> Cost:
    weights = factor * adjacency.values()
    nodes = torch.arange(len(adjacency), device=adjacency.device)
    index = torch.cat([adjacency.indices(), nodes.expand(2, -1)], dim=1)
    values = torch.cat([-weights, Pattern.of(adjacency).row_sums(weights)])
    return Cost.sparse(index, values, size).merged()


def _program(cost: Cost, constraints: Constraints, b: Tensor) -> Program:
    cones = Cones.semidefinite(cost.size, b.device)
    return Program(cost=cost, constraints=constraints, b=b, b_precision=torch.zeros_like(b), cones=cones)


def bisection(adjacency: Tensor, size: int) -> Program:
    """Minimize Tr[LX]/4 with diag X = 1 and Σ X_ij = size mod 2. Rows beyond the graph's are nodes with no edge."""
    nodes = torch.arange(size, device=adjacency.device)
    ones = torch.ones_like(nodes, dtype=torch.float64)
    senses = nodes.new_zeros(size + 1)
    balance = LowRank(Pattern(torch.zeros_like(nodes), nodes, (1, size)), ones, ones[:1])
    constraints = Constraints(size, nodes.expand(3, -1), ones, balance, nodes[-1:] + 1, senses, senses.double())
    return _program(_laplacian(adjacency, 1 / 4, size), constraints, torch.cat([ones, ones[:1] * (size % 2)]))


def k_cut(adjacency: Tensor, parts: int) -> Program:
    """Frieze and Jerrum's, negated: the cut is (k − 1)/(2k) · Tr[LX], with diag X = 1 and (k − 1) X_ij ≥ −1.

    Only the edges of positive weight get an inequality, since the others push X_ij the other way.
    """
    size = len(adjacency)
    index = adjacency.indices()
    edges = index[:, (index[0] < index[1]) & (adjacency.values() > 0) & (parts > 2)]
    nodes, numbers = torch.arange(size + edges.shape[1], device=index.device).split([size, edges.shape[1]])
    both = torch.cat([numbers.repeat_interleave(2)[None], torch.stack([edges, edges.flip(0)], dim=2).flatten(1)])
    senses = torch.cat([torch.full_like(nodes, Sense.EQUAL), torch.full_like(numbers, Sense.AT_LEAST)])
    ones = torch.ones_like(senses, dtype=torch.float64)
    values = torch.cat([ones[:size], ones[size:].repeat(2) * (parts - 1) / 2])
    index, none = torch.cat([nodes.expand(3, -1), both], dim=1), no_terms(size, index.device)
    constraints = Constraints(size, index, values, none, senses[:0], senses, torch.zeros_like(ones))
    cost = _laplacian(adjacency, (1 - parts) / (2 * parts), size)
    return _program(cost, constraints, torch.cat([ones[:size], -ones[size:]]))
