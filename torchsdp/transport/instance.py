"""A checked transport problem: cost, marginals scaled to mass 1, and any extra constraints."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.evaluation import inner
from ..kernels import Pattern
from ..runtime import checks
from ..runtime.arithmetic import EPSILON
from ..runtime.memory import require_memory
from .clouds import PointClouds
from .constraints import ExtraConstraints, extra_constraints
from .costs import StoredCost, TransportCost, safe_log, softened
from .dense import DenseCost
from .flow import is_infeasible
from .sparse import SparseCost
from .unbalanced import BALANCED, Penalties, SoftMarginals, soft_mean

# A solve holds about eight vectors of each marginal's length.
_BYTES_PER_POINT = 64
# A dense one also holds the cost, the kernel, the plan and its copy.
_BYTES_PER_ENTRY = 32
# The masses of marginals that were normalized in float32 differ by up to about this share.
_MASS_TOLERANCE = 1e-5
# The bound's sums err by less than this share of their terms.
_SUMMATION_ERROR = 64 * EPSILON


class Proof(NamedTuple):
    """A lower bound on the unregularized optimum, and potentials for which φ_i + ψ_j ≤ c_ij − θ·A_ij."""

    bound: Tensor
    phi: Tensor
    psi: Tensor

    def or_better(self, other: "Proof") -> "Proof":
        """For each member of a batch."""
        is_better = other.bound > self.bound
        phi = other.phi.where(is_better[..., None], self.phi)
        psi = other.psi.where(is_better[..., None], self.psi)
        return Proof(other.bound.where(is_better, self.bound), phi, psi)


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
    soft: SoftMarginals | None = None  # With these, `mass` is only that of the rows.

    @property
    def penalties(self) -> Penalties:
        return BALANCED if self.soft is None else self.soft.penalties

    def row_softness(self, beta: float) -> float:
        """A row's mass grows with its kernel's sum to this power."""
        return 1 / (1 + beta * self.penalties.rows)

    def wanted_columns(self, psi: Tensor) -> Tensor:
        """The column sums at which ψ is optimal."""
        return softened(self.nu, psi, -1 / self.penalties.columns)

    def log_wanted_columns(self, psi: Tensor) -> Tensor:
        """Their logarithms, which do not underflow."""
        return (self.log_nu - psi / self.penalties.columns).log_softmax(-1)

    def unit_value(self, log_sums: Tensor, psi: Tensor, beta: float) -> Tensor:
        """The regularized dual objective for a plan of mass 1."""
        rho_rows, rho_columns = self.penalties
        return soft_mean(self.mu, log_sums / -beta, rho_rows + 1 / beta) + soft_mean(self.nu, psi, rho_columns)

    def marginal_error(self, rows: Tensor, columns: Tensor) -> Tensor:
        """In ℓ1, for the sums of a plan of mass 1, over the marginals that are held exactly."""
        sides = zip(self.penalties, (rows, columns), (self.mu, self.nu), strict=True)
        errors = [(sums - wanted).abs().sum(-1) for rho, sums, wanted in sides if rho == math.inf]
        return sum(errors, torch.zeros_like(self.mass))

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
        if not isinstance(self.cost, SparseCost):
            return False
        if self.soft is None:
            return is_infeasible(self.cost.pattern, self.mu, self.nu)
        sides = zip((self.mu, self.nu), _reached(self.cost, self.mu, self.nu), strict=True)
        return any(bool(masses[~is_reached].any()) for masses, is_reached in sides)

    def cost_at(self, theta: Tensor) -> TransportCost:
        """The cost with the extra constraints priced in at multipliers θ."""
        if self.constraints is None or not isinstance(self.cost, StoredCost):
            return self.cost
        return self.cost.with_values(self.cost.values - self.constraints.penalty(theta, self.cost.values))

    def needs_entries(self, dual: Tensor) -> bool:
        """Whether an evaluation must form the plan itself: for extra constraints, or for autograd."""
        if not isinstance(self.cost, StoredCost):
            return False
        return self.constraints is not None or self.is_recorded(dual, self.cost.values)

    def is_recorded(self, *others: Tensor) -> bool:
        """Whether autograd follows the marginals, the penalties, or one of the others."""
        if not torch.is_grad_enabled():
            return False
        return any(getattr(each, "requires_grad", False) for each in (*others, self.mu, self.nu, *self.penalties))

    def proof(self, psi: Tensor, theta: Tensor | None = None) -> Proof:
        """What any ψ, and any multipliers of the extra constraints, prove."""
        cost = self.cost if theta is None else self.cost_at(theta)
        # Two c-transforms make any potentials feasible. Empty rows are left out of the second.
        phi = cost.row_minima(psi)
        psi = cost.column_minima(phi.masked_fill(self.mu == 0, -1e300))
        if not (self.mu.all() and self.nu.all()):
            # The potentials of empty rows and columns must be feasible too.
            psi = psi.masked_fill(psi > 1e100, 0)
            phi = cost.row_minima(psi)
        # A soft mean weighs the potentials as the plan does.
        rows = softened(self.mu, phi, -1 / self.penalties.rows)
        size = inner(rows, phi.abs()) + inner(self.wanted_columns(psi), psi.abs())
        if self.constraints is None or theta is None:
            return self.proof_by(phi, psi, _SUMMATION_ERROR * size + cost.rounding)
        margin = _SUMMATION_ERROR * (size + theta.abs().sum())
        return self.proof_by(phi, psi, margin - theta @ self.constraints.target)

    def proof_by(self, phi: Tensor, psi: Tensor, margin: Tensor) -> Proof:
        """From feasible potentials. The `margin` is taken off the bound for a plan of mass 1."""
        proof = self._proof_by(phi, psi, margin)
        if self.soft is None:
            return proof
        # A soft bound falls exponentially with rough potentials, and may overflow. Constant ones then do better.
        lowest = self.cost.extent[0]
        constant = self._proof_by(torch.full_like(phi, lowest), torch.zeros_like(psi), _SUMMATION_ERROR * abs(lowest))
        return constant.or_better(proof)

    def _proof_by(self, phi: Tensor, psi: Tensor, margin: Tensor | float) -> Proof:
        row_mean = soft_mean(self.mu, phi, self.penalties.rows)
        column_mean = soft_mean(self.nu, psi, self.penalties.columns)
        unit_bound = row_mean + column_mean - margin
        if self.soft is None:
            return Proof(self.mass * unit_bound, phi, psi)
        shift = self.soft.best_shift(row_mean, column_mean)[..., None]
        bound = self.soft.optimum(unit_bound, math.inf)
        return Proof(bound - _SUMMATION_ERROR * bound.abs(), phi + shift, psi - shift)

    def as_output(self, entries: Tensor) -> Tensor:
        """A plan on the cost's entries, in the layout and dtype that the user's cost had."""
        assert isinstance(self.cost, StoredCost)
        matrix = self.cost.as_matrix(entries.to(self.dtype))
        return matrix.to_dense() if self.was_dense else matrix

    def identity(self) -> list[Tensor]:
        extra = self.constraints
        tensors = [] if extra is None else [extra.pattern.index, extra.values, extra.target, extra.inequality]
        return [*self.cost.identity(), self.mu, self.nu, *tensors]


def _reached(cost: SparseCost, mu: Tensor, nu: Tensor) -> tuple[Tensor, Tensor]:
    """The rows and the columns that an allowed pair joins to some mass."""
    rows = cost.pattern.row_sums(cost.from_columns(nu.detach()))
    columns = cost.pattern.column_sums(cost.from_rows(mu.detach()))
    return rows > 0, columns > 0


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


def _common_mass(mu: Tensor | None, nu: Tensor | None, device: torch.device) -> Tensor:
    masses = [marginal.double().sum(-1) for marginal in (mu, nu) if marginal is not None]
    if len(masses) < 2:
        return masses[0] if masses else torch.ones((), dtype=torch.float64, device=device)
    first, second = torch.broadcast_tensors(*masses)
    mismatch = ((first - second).abs() / first).detach().flatten()
    if mismatch.max() > _MASS_TOLERANCE:
        one, other = (float(mass.detach().flatten()[mismatch.argmax()]) for mass in (first, second))
        raise ValueError(
            f"mu has mass {one:.8g} but nu has mass {other:.8g}; the two must be equal, unless `unbalanced` is given"
        )
    return first


class Inputs(NamedTuple):
    """The marginals are scaled to mass 1. They and their masses are float64, and broadcast over the batch."""

    cost: Any  # It is a tensor or `PointClouds`.
    mu: Tensor
    nu: Tensor
    row_mass: Tensor
    column_mass: Tensor
    dtype: torch.dtype
    penalties: Penalties


def checked_inputs(cost: Any, mu: Any, nu: Any, device: checks.Device, penalties: Penalties = BALANCED) -> Inputs:
    """A marginal that is left out is uniform. It has the mass of the other, or 1 in an unbalanced problem."""
    if isinstance(cost, PointClouds):
        cost = cost if device is None else PointClouds(cost.x, cost.y, metric=cost.metric, device=device)
        batch = list(cost.batch)
        m, n = cost.shape
    else:
        cost = _cost_tensor(cost, device)
        *batch, m, n = cost.shape
    require_memory(_BYTES_PER_POINT * (m + n), f"transport between {m:,} and {n:,} points", cost.device)
    given = _marginal("mu", mu, m, cost.device), _marginal("nu", nu, n, cost.device)
    shape = batch_shape(batch, *given)
    if penalties == BALANCED:
        masses = [_common_mass(*given, cost.device)] * 2
    else:
        masses = [_common_mass(marginal, None, cost.device) for marginal in given]
    mu, nu = (
        masses[0].new_ones(size) if marginal is None else marginal.double()
        for marginal, size in zip(given, (m, n), strict=True)
    )
    mu, nu = ((marginal / marginal.sum(-1, keepdim=True)).expand(*shape, -1) for marginal in (mu, nu))
    row_mass, column_mass = (mass.expand(shape) for mass in masses)
    return Inputs(cost, mu, nu, row_mass, column_mass, plan_dtype(cost, *given), penalties)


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


def _held_cost(inputs: Inputs, is_constrained: bool, batches_clouds: bool) -> TransportCost:
    cost = inputs.cost
    batch = tuple(inputs.mu.shape[:-1])
    if isinstance(cost, PointClouds) and not is_constrained and (batches_clouds or not batch):
        # The copy leaves the points' autograd graph behind.
        return copy.copy(cost).expanded(batch)
    if batch and (is_constrained or (isinstance(cost, Tensor) and cost.is_sparse)):
        raise ValueError(
            "a sparse or constrained problem cannot be batched here; solve_transport takes batches of them"
        )
    stored = DenseCost(cost.to_dense(), cost.rounding) if isinstance(cost, PointClouds) else _stored_cost(cost)
    if isinstance(stored, DenseCost):
        shape = *batch, *stored.shape
        what = f"a dense plan of shape {shape}"
        require_memory(_BYTES_PER_ENTRY * math.prod(shape), what, stored.device, "use PointClouds")
    elif batch:
        raise ValueError("infinite costs cannot be batched here; solve_transport takes batches of them")
    return stored


def _on_reached_points(cost: SparseCost, inputs: Inputs) -> Inputs:
    """In an unbalanced problem, a point that no allowed pair reaches only pays its penalty, and so is left out."""
    sides = zip(inputs.penalties, (inputs.mu, inputs.nu), _reached(cost, inputs.mu, inputs.nu), strict=True)
    mu, nu = (masses if rho == math.inf else masses * is_reached for rho, masses, is_reached in sides)
    if not (mu.any() and nu.any()):
        raise ValueError("the cost forbids every pair of points that have mass")
    row_mass = inputs.row_mass * mu.sum()
    column_mass = inputs.column_mass * nu.sum()
    return inputs._replace(mu=mu / mu.sum(), nu=nu / nu.sum(), row_mass=row_mass, column_mass=column_mass)


def make_instance(inputs: Inputs, extra: tuple[Any, ...] = (), *, batches_clouds: bool = False) -> Instance:
    """`extra` is (A_eq, b_eq, A_ub, b_ub). A batch of clouds is made dense, unless it may stay."""
    is_constrained = any(part is not None for part in extra)
    if is_constrained and inputs.penalties != BALANCED:
        raise ValueError("extra constraints cannot be combined with unbalanced marginals")
    cost = _held_cost(inputs, is_constrained, batches_clouds)
    constraints = soft = None
    if is_constrained:
        assert isinstance(cost, StoredCost)
        constraints = extra_constraints(cost, inputs.row_mass, inputs.dtype, *extra)
    if inputs.penalties != BALANCED:
        marginals = inputs.mu * inputs.row_mass[..., None], inputs.nu * inputs.column_mass[..., None]
        masses = inputs.row_mass, inputs.column_mass
        inputs = _on_reached_points(cost, inputs) if isinstance(cost, SparseCost) else inputs
        soft = SoftMarginals(inputs.penalties, *marginals, masses, inputs.row_mass, inputs.column_mass)
    was_dense = isinstance(inputs.cost, Tensor) and not inputs.cost.is_sparse
    return Instance(cost, inputs.mu, inputs.nu, inputs.row_mass, inputs.dtype, constraints, was_dense, soft)
