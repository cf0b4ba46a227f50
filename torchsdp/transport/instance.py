"""A checked transport problem: cost, marginals scaled to mass 1, and any extra constraints."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import torch
from torch import Tensor

from ..kernels import Pattern
from ..runtime import checks
from ..runtime.arithmetic import EPSILON
from ..runtime.memory import require_memory
from .clouds import PointClouds
from .constraints import ExtraConstraints, extra_constraints
from .costs import StoredCost, TransportCost, safe_log
from .dense import DenseCost
from .flow import is_infeasible
from .sparse import SparseCost

# A solve holds about eight vectors of each marginal's length.
_BYTES_PER_POINT = 64
# A dense one also holds the cost, the kernel, the plan and its copy.
_BYTES_PER_ENTRY = 32
# The masses of marginals that were normalized in float32 differ by up to about this share.
_MASS_TOLERANCE = 1e-5
# The bound's sums err by less than this share of their terms.
_SUMMATION_ERROR = 64 * EPSILON


@dataclass(frozen=True, eq=False)
class Instance:
    """`mu` is (..., m), `nu` is (..., n), and `mass` has the batch's shape. `dtype` is that of the user's input."""

    cost: TransportCost
    mu: Tensor
    nu: Tensor
    mass: Tensor
    dtype: torch.dtype
    constraints: ExtraConstraints | None = None
    was_dense: bool = False  # A dense cost with infinite entries is held sparsely.

    @cached_property
    def log_nu(self) -> Tensor:
        return safe_log(self.nu)

    @property
    def span(self) -> float:
        """The range of the costs, or 1 if they are all equal."""
        low, high = self.cost.extent
        return high - low or 1.0

    @cached_property
    def is_blocked(self) -> bool:
        """Whether the allowed pairs provably cannot carry the marginals."""
        return isinstance(self.cost, SparseCost) and is_infeasible(self.cost.pattern, self.mu, self.nu)

    def cost_at(self, theta: Tensor) -> TransportCost:
        """The cost with the extra constraints priced in at multipliers θ."""
        if self.constraints is None or not isinstance(self.cost, StoredCost):
            return self.cost
        return self.cost.with_values(self.cost.values - self.constraints.penalty(theta, self.cost.values))

    def needs_entries(self, dual: Tensor) -> bool:
        """Whether an evaluation must form the plan itself: for extra constraints, or for autograd."""
        if not isinstance(self.cost, StoredCost):
            return False
        tensors = (dual, self.cost.values, self.mu, self.nu)
        return self.constraints is not None or (torch.is_grad_enabled() and any(each.requires_grad for each in tensors))

    def lower_bound(self, g: Tensor, theta: Tensor, beta: float) -> tuple[Tensor, Tensor, Tensor]:
        """A bound on the unregularized cost at mass 1, and its potentials, for which φ_i + ψ_j ≤ c_ij − θ·A_ij."""
        cost = self.cost_at(theta)
        # Two c-transforms make any potentials feasible. Empty rows are left out of the second.
        phi = cost.row_minima(g / beta)
        psi = cost.column_minima(phi.masked_fill(self.mu == 0, -1e300))
        if not (self.mu.all() and self.nu.all()):
            # The potentials of empty rows and columns must be feasible too.
            psi = psi.masked_fill(psi > 1e100, 0)
            phi = cost.row_minima(psi)
        bound = torch.linalg.vecdot(self.mu, phi) + torch.linalg.vecdot(self.nu, psi)
        size = torch.linalg.vecdot(self.mu, phi.abs()) + torch.linalg.vecdot(self.nu, psi.abs())
        if self.constraints is not None:
            bound = bound + theta @ self.constraints.target
            size = size + theta.abs().sum()
        return bound - _SUMMATION_ERROR * size, phi, psi

    def as_output(self, entries: Tensor) -> Tensor:
        """A plan on the cost's entries, in the layout and dtype that the user's cost had."""
        assert isinstance(self.cost, StoredCost)
        matrix = self.cost.as_matrix(entries.to(self.dtype))
        return matrix.to_dense() if self.was_dense else matrix

    def identity(self) -> list[Tensor]:
        extra = self.constraints
        tensors = [] if extra is None else [extra.pattern.index, extra.values, extra.target, extra.inequality]
        return [*self.cost.identity(), self.mu, self.nu, *tensors]


def _stored_cost(matrix: Tensor) -> StoredCost:
    """From a checked tensor. Infinite entries of a dense matrix are forbidden pairs, as absent ones are."""
    if matrix.is_sparse:
        matrix = matrix.coalesce()
        cost: StoredCost = SparseCost(Pattern.of(matrix), matrix.values().double())
    else:
        cost = DenseCost(matrix.double().contiguous())
    low, high = cost.extent
    if math.isnan(low) or low == -math.inf:
        raise ValueError("the cost holds NaN or −infinity; only +infinity, which forbids a pair, is allowed")
    if high < math.inf:
        return cost
    if matrix.ndim != 2:
        raise ValueError("infinite costs need a single (m, n) matrix here; solve_transport takes batches of them")
    allowed = cost.values < math.inf
    rows, columns = matrix.indices()[:, allowed] if matrix.is_sparse else allowed.nonzero().T
    return SparseCost(Pattern(rows, columns, cost.shape), cost.values[allowed])


def _cost_tensor(cost: Any, device: checks.Device) -> Tensor:
    matrix = checks.as_tensor("the cost", cost, device)
    if matrix.ndim < 2 or 0 in matrix.shape:
        raise ValueError(f"the cost must have shape (..., m, n) with no empty axis, not {tuple(matrix.shape)}")
    return matrix


def _marginal(name: str, value: Any, size: int, device: torch.device) -> Tensor | None:
    if value is None:
        return None
    marginal = checks.as_float(name, value, device=device)
    if marginal.is_sparse or marginal.ndim == 0 or marginal.shape[-1] != size:
        raise ValueError(f"{name} must have {size} entries to go with the cost, not shape {tuple(marginal.shape)}")
    if (marginal < 0).any():
        raise ValueError(f"{name} must be non-negative, but holds {float(marginal.detach().min()):.3g}")
    if not marginal.any(-1).all():
        raise ValueError(f"{name} has no mass")
    return marginal


def _mass(mu: Tensor | None, nu: Tensor | None, device: torch.device) -> Tensor:
    """The common mass. A marginal that is left out is uniform, with the mass of the other."""
    masses = [marginal.double().sum(-1) for marginal in (mu, nu) if marginal is not None]
    if len(masses) < 2:
        return masses[0] if masses else torch.ones((), dtype=torch.float64, device=device)
    first, second = torch.broadcast_tensors(*masses)
    mismatch = ((first - second).abs() / first).detach().flatten()
    if mismatch.max() > _MASS_TOLERANCE:
        one, other = (float(mass.detach().flatten()[mismatch.argmax()]) for mass in (first, second))
        raise ValueError(f"mu has mass {one:.8g} but nu has mass {other:.8g}; the two must be equal")
    return first


def checked_inputs(
    cost: Any, mu: Any, nu: Any, device: checks.Device
) -> tuple[Any, Tensor, Tensor, Tensor, torch.dtype]:
    """The cost as a tensor or clouds, unit marginals and their mass broadcast over the batch, and the dtype."""
    if isinstance(cost, PointClouds):
        cost = cost if device is None else PointClouds(cost.x, cost.y, metric=cost.metric, device=device)
    else:
        cost = _cost_tensor(cost, device)
    *batch, m, n = cost.shape
    require_memory(_BYTES_PER_POINT * (m + n), f"transport between {m:,} and {n:,} points", cost.device)
    given = _marginal("mu", mu, m, cost.device), _marginal("nu", nu, n, cost.device)
    shape = batch_shape(batch, *given)
    if isinstance(cost, PointClouds) and shape:
        raise ValueError("point clouds take one pair of marginals, not a batch")
    mass = _mass(*given, cost.device).expand(shape)
    mu, nu = (
        mass.new_ones(size) if marginal is None else marginal.double()
        for marginal, size in zip(given, (m, n), strict=True)
    )
    mu, nu = ((marginal / marginal.sum(-1, keepdim=True)).expand(*shape, -1) for marginal in (mu, nu))
    return cost, mu, nu, mass, plan_dtype(cost, *given)


def batch_shape(batch: Sequence[int], *marginals: Tensor | None) -> Sequence[int]:
    shapes = [tuple(batch), *(tuple(marginal.shape[:-1]) for marginal in marginals if marginal is not None)]
    if not any(shapes[1:]):
        return shapes[0]
    try:
        return torch.broadcast_tensors(*(torch.empty(shape, device="meta") for shape in shapes))[0].shape
    except RuntimeError as error:
        raise ValueError(f"the batch shapes of cost and marginals, {shapes}, don't broadcast") from error


def plan_dtype(cost: Any, *marginals: Tensor | None) -> torch.dtype:
    """The cost's. An integer cost leaves that to the marginals."""
    if cost.dtype.is_floating_point:
        return torch.promote_types(cost.dtype, torch.float32)
    return reduce(torch.promote_types, [checks.working_dtype(each) for each in (cost, *marginals) if each is not None])


def make_instance(
    cost: Any, mu: Tensor, nu: Tensor, mass: Tensor, dtype: torch.dtype, extra: tuple[Any, ...] = ()
) -> Instance:
    """From `checked_inputs`, and (A_eq, b_eq, A_ub, b_ub)."""
    is_constrained = any(part is not None for part in extra)
    if isinstance(cost, PointClouds) and not is_constrained:
        return Instance(cost, mu, nu, mass, dtype)
    if mass.ndim and (is_constrained or cost.is_sparse):
        raise ValueError(
            "a sparse or constrained problem cannot be batched here; solve_transport takes batches of them"
        )
    stored = DenseCost(cost.to_dense()) if isinstance(cost, PointClouds) else _stored_cost(cost)
    if isinstance(stored, DenseCost):
        shape = *mu.shape, nu.shape[-1]
        what = f"a dense plan of shape {shape}"
        require_memory(_BYTES_PER_ENTRY * math.prod(shape), what, mu.device, "use PointClouds")
    elif mass.ndim:
        raise ValueError("infinite costs cannot be batched here; solve_transport takes batches of them")
    constraints = extra_constraints(stored, mass, dtype, *extra) if is_constrained else None
    return Instance(stored, mu, nu, mass, dtype, constraints, isinstance(cost, Tensor) and not cost.is_sparse)
