"""Ising and QUBO problems, solved as Max-Cut with one extra node for the fields."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..graphs.edges import EdgeList
from ..linalg.certificate import EPSILON
from ..runtime import checks
from ..runtime.budget import Budget
from ..runtime.status import Status, warn_short
from ..runtime.types import ArrayLike, MatrixLike
from .solve import MOST_SWEEPS, Options, solve_graph

_ROUNDINGS = 256  # machine epsilons of the coefficients' total, for the change of variables


@dataclass(frozen=True, eq=False, kw_only=True)
class QuadraticResult:
    """lower_bound ≤ the lowest energy ≤ energy, the value of `solution`.

    Attributes:
        solution, energy, lower_bound: the best point found, its value, and a proved bound on any.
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


def _square(name: str, matrix: MatrixLike) -> tuple[Tensor, Tensor, Tensor]:
    tensor = checks.as_float(name, matrix).detach()
    if tensor.ndim != 2 or tensor.shape[0] != tensor.shape[1]:
        raise ValueError(f"{name} must be a square matrix, not of shape {tuple(tensor.shape)}")
    index, values = checks.nonzero_entries(tensor)
    return tensor, index, values.double()


def _vector(name: str, vector: ArrayLike | None, like: Tensor) -> Tensor:
    if vector is None:
        return torch.zeros(len(like), dtype=torch.float64, device=like.device)
    tensor = checks.as_float(name, vector, torch.float64, like.device).detach()
    if tensor.shape != (len(like),):
        raise ValueError(f"{name} must have shape ({len(like)},), not {tuple(tensor.shape)}")
    return tensor


def _minimize(
    name: str,
    index: Tensor,
    couplings: Tensor,
    fields: Tensor,
    options: Options,
    time_limit: float | None,
    device: checks.Device,
) -> tuple[Tensor, float, dict[str, Any]]:
    """Spins up, a lower bound on Σ J s s + h·s, and the fields that results share.

    With a spin fixed at +1 to carry the fields, the energy is the sum of all coefficients less twice the cut.
    """
    size = len(fields)
    nodes = torch.arange(size, device=fields.device)
    edges = torch.cat([index.sort(dim=0).values, torch.stack([nodes, torch.full_like(nodes, size)])], dim=1)
    weights = torch.cat([couplings, fields])
    with Budget(time_limit, MOST_SWEEPS) as budget:
        result = solve_graph(EdgeList(edges, weights, size + 1).to_graph(), options, budget, device)
    if not result.converged:
        warn_short(name, result.status, "a gap of", result.gap, options.tol)
    bound = float(weights.sum()) - 2 * result.upper_bound - _ROUNDINGS * EPSILON * float(weights.abs().sum())
    shared = {key: getattr(result, key) for key in ("gap", "converged", "status", "failure_probability", "seconds")}
    return result.partition[:size] == result.partition[size], bound, shared


def solve_ising(
    J: MatrixLike,
    h: ArrayLike | None = None,
    *,
    tol: float = 1e-4,
    seed: int = 0,
    search_sweeps: int | None = None,
    time_limit: float | None = None,
    device: checks.Device = None,
    progress: bool = False,
) -> QuadraticResult:
    """Minimize sᵀJs + h·s over s in {−1, 1}ⁿ. Every entry of J counts, so a symmetric J counts each pair twice.

    Args:
        J, h: the couplings, dense or sparse, and the fields.
        tol, seed, search_sweeps, time_limit, device, progress: as for `solve_maxcut`.

    Example:
        >>> ts.solve_ising([[0.0, 1.0], [0.0, 0.0]], [0.5, 0.0]).solution.tolist()
        [-1.0, 1.0]
    """
    matrix, index, couplings = _square("J", J)
    fields, options = _vector("h", h, matrix), Options(tol, seed, search_sweeps, progress=progress)
    up, bound, shared = _minimize("solve_ising", index, couplings, fields, options, time_limit, device)
    spins = 2 * up.double() - 1
    energy = float(couplings @ spins[index].prod(0) + fields @ spins)
    return QuadraticResult(energy=energy, lower_bound=bound, solution=spins.to(matrix.dtype), **shared)


def solve_qubo(
    Q: MatrixLike,
    c: ArrayLike | None = None,
    *,
    tol: float = 1e-4,
    seed: int = 0,
    search_sweeps: int | None = None,
    time_limit: float | None = None,
    device: checks.Device = None,
    progress: bool = False,
) -> QuadraticResult:
    """Minimize xᵀQx + c·x over x in {0, 1}ⁿ. Q may be symmetric, triangular or neither.

    Args:
        Q, c: the quadratic part, dense or sparse, and the linear one.
        tol, seed, search_sweeps, time_limit, device, progress: as for `solve_maxcut`.

    Example:
        >>> ts.solve_qubo([[-1.0, 2.0], [0.0, -3.0]]).solution.tolist()
        [0.0, 1.0]
    """
    matrix, index, values = _square("Q", Q)
    linear, options = _vector("c", c, matrix), Options(tol, seed, search_sweeps, progress=progress)
    fields = (linear / 2).index_add(0, index.flatten(), values.repeat(2) / 4)  # from x = (1 + s)/2
    up, bound, shared = _minimize("solve_qubo", index, values / 4, fields, options, time_limit, device)
    bits = up.double()
    energy = float(values @ bits[index].prod(0) + linear @ bits)
    offset = float(values.sum() / 4 + linear.sum() / 2) - _ROUNDINGS * EPSILON * float(
        values.abs().sum() + linear.abs().sum()
    )
    return QuadraticResult(energy=energy, lower_bound=bound + offset, solution=bits.to(matrix.dtype), **shared)
