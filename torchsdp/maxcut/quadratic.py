"""Ising and QUBO problems, solved as Max-Cut with one extra node for the fields."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..graphs.edges import EdgeList
from ..runtime import checks
from ..runtime.arithmetic import EPSILON
from ..runtime.budget import Budget
from ..runtime.status import Status, warn_short
from .coefficients import Coefficients, Linear, Quadratic, read_coefficients
from .solve import MOST_SWEEPS, MaxCutOptions, solve_graph

# The change of variables errs by this many machine epsilons of the coefficients' total.
_ROUNDINGS = 256


@dataclass(frozen=True, eq=False, kw_only=True)
class QuadraticResult:
    """lower_bound ≤ the optimum ≤ upper_bound. One of the two is proved, and the other is `energy`.

    Attributes:
        solution, variables, energy: the best point found, the label of each of its entries, and its value.
        sample: the same point as a dictionary from labels to whole numbers.
        lower_bound, upper_bound: the first is the proved one when minimizing.
        gap, failure_probability, status, converged, seconds: as in the `MaxCutResult` of the Max-Cut form.

    Example:
        >>> result = ts.solve_qubo([[-1.0, 2.0], [0.0, -3.0]])
        >>> result.lower_bound <= result.energy == -3
        True
    """

    energy: float
    lower_bound: float
    gap: float
    converged: bool
    status: Status
    failure_probability: float
    solution: Tensor = field(repr=False)
    seconds: Mapping[str, float] = field(repr=False)
    upper_bound: float = field(default=math.inf, repr=False)
    variables: Sequence[Hashable] = field(default=(), repr=False)

    @property
    def sample(self) -> dict[Hashable, int]:
        return dict(zip(self.variables, self.solution.int().tolist(), strict=True))


def _solve(
    name: str,
    given: Coefficients,
    is_binary: bool,
    maximize: bool,
    options: MaxCutOptions,
    budget: Budget,
    device: checks.Device,
) -> QuadraticResult:
    """With a spin fixed at +1 to carry the fields, the energy is the sum of all coefficients less twice the cut."""
    sign = -1.0 if maximize else 1.0
    size = len(given.variables)
    index = given.pairs
    couplings = sign * given.values
    fields = sign * given.linear
    offset = 0.0
    if is_binary:
        # Substitute x = (1 + s)/2.
        offset = float(
            couplings.sum() / 4 + fields.sum() / 2 - _ROUNDINGS * EPSILON * (couplings.abs().sum() + fields.abs().sum())
        )
        fields = (fields / 2).index_add(0, index.flatten(), couplings.repeat(2) / 4)
        couplings = couplings / 4
    nodes = torch.arange(size, device=fields.device)
    edges = torch.cat([index.sort(dim=0).values, torch.stack([nodes, torch.full_like(nodes, size)])], dim=1)
    weights = torch.cat([couplings, fields])
    result = solve_graph(EdgeList(edges, weights, size + 1).to_graph(), options, budget, device)
    if not result.converged:
        warn_short(name, result.status, "a gap of", result.gap, options.tol)
    bound = float(weights.sum()) - 2 * result.upper_bound - _ROUNDINGS * EPSILON * float(weights.abs().sum())
    up = (result.partition[:size] == result.partition[size]).double()
    point = up if is_binary else 2 * up - 1
    bound = sign * (bound + offset)
    energy = float(given.values @ point[index].prod(0) + given.linear @ point)
    return QuadraticResult(
        energy=energy,
        lower_bound=energy if maximize else bound,
        upper_bound=bound if maximize else energy,
        solution=point.to(given.dtype),
        variables=given.variables,
        **{key: getattr(result, key) for key in ("gap", "converged", "status", "failure_probability", "seconds")},
    )


def solve_ising(
    J: Quadratic,
    h: Linear | None = None,
    *,
    maximize: bool = False,
    tol: float = 1e-4,
    seed: int = 0,
    search_sweeps: int | None = None,
    time_limit: float | None = None,
    device: checks.Device = None,
    progress: bool = False,
) -> QuadraticResult:
    """Minimize sᵀJs + h·s over s in {−1, 1}ⁿ. Every entry of J counts, so a symmetric J counts each pair twice.

    Args:
        J, h: the couplings, as a matrix or as {(u, v): value} with any labels; and the fields, as a vector or
            {u: value}.
        maximize: seek the highest energy.
        tol, seed, search_sweeps, time_limit, device, progress: as for `solve_maxcut`.

    Example:
        >>> ts.solve_ising([[0.0, 1.0], [0.0, 0.0]], [0.5, 0.0]).solution.tolist()
        [-1.0, 1.0]
    """
    options = MaxCutOptions(tol, seed, search_sweeps, progress=progress)
    with Budget(time_limit, MOST_SWEEPS) as budget:
        return _solve("solve_ising", read_coefficients(("J", "h"), J, h), False, maximize, options, budget, device)


def solve_qubo(
    Q: Quadratic,
    c: Linear | None = None,
    *,
    maximize: bool = False,
    tol: float = 1e-4,
    seed: int = 0,
    search_sweeps: int | None = None,
    time_limit: float | None = None,
    device: checks.Device = None,
    progress: bool = False,
) -> QuadraticResult:
    """Minimize xᵀQx + c·x over x in {0, 1}ⁿ. Q may be symmetric, triangular or neither.

    Args:
        Q, c: the quadratic part, as a matrix or as {(u, v): value} with any labels; and the linear one, as a vector
            or {u: value}.
        maximize: seek the highest energy.
        tol, seed, search_sweeps, time_limit, device, progress: as for `solve_maxcut`.

    Example:
        >>> ts.solve_qubo([[-1.0, 2.0], [0.0, -3.0]]).solution.tolist()
        [0.0, 1.0]
        >>> ts.solve_qubo({("a", "a"): -1, ("a", "b"): 2, ("b", "b"): -3}).sample
        {'a': 0, 'b': 1}
    """
    options = MaxCutOptions(tol, seed, search_sweeps, progress=progress)
    with Budget(time_limit, MOST_SWEEPS) as budget:
        return _solve("solve_qubo", read_coefficients(("Q", "c"), Q, c), True, maximize, options, budget, device)
