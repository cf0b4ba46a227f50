"""Entropic optimal transport as the paper states it, with both potentials as dual variables."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Self

import torch
from torch import Tensor

from ..core.evaluation import Context, Evaluation, Iterate, inner
from ..core.norms import MaxNorm
from ..core.problem import Problem
from ..optim.newton import Hessian
from ..runtime import checks
from ..runtime.arithmetic import full_precision
from ..runtime.types import ArrayLike, MatrixLike
from .absorbed import RANGES, AbsorbedCost
from .clouds import PointClouds, TiledPlan
from .costs import StoredCost, safe_log, softened
from .hessian import covariance, is_worth_forming
from .instance import Instance, checked_inputs, make_instance
from .rounding import Rounded, round_plan, row_scaling, scale_plan
from .settings import SETTINGS

# A ratio of smaller masses could overflow, so they count as this.
SMALLEST_MASS = RANGES[torch.float64].smallest_mass


@dataclass(frozen=True, eq=False)
class Coupling:
    """The Gibbs plan of mass 1, exp(f_i + g_j − β c_ij), formed only when it is asked for."""

    row_sums: Tensor = field(repr=False)
    column_sums: Tensor = field(repr=False)
    instance: Instance = field(repr=False)
    log_sums: Tensor = field(repr=False)
    g: Tensor = field(repr=False)
    theta: Tensor = field(repr=False)
    beta: float
    context: Context = field(repr=False)

    @property
    def f(self) -> Tensor:
        return row_scaling(self.row_sums, self.log_sums)

    @torch.no_grad()
    def _matrix(self) -> Tensor | TiledPlan:
        cost = self.instance.cost_at(self.theta)
        if isinstance(cost, PointClouds):
            return TiledPlan(cost, self.beta, self.f, self.g, torch.zeros_like(self.f), torch.zeros_like(self.g))
        assert isinstance(cost, StoredCost)
        return self.instance.as_output(cost.plan(self.f, self.g, self.beta, self._own_context()).entries)

    def to_dense(self) -> Tensor:
        return self._matrix().to_dense()

    @full_precision()
    def apply(self, V: ArrayLike) -> Tensor:
        """plan @ V."""
        matrix = self._matrix()
        if isinstance(matrix, TiledPlan):
            return matrix.apply(V)
        return matrix @ checks.as_float("V", V, matrix.dtype, matrix.device)

    @torch.no_grad()
    def rounded(self) -> Rounded:
        instance = self.instance
        if instance.soft is None:
            sums = self.log_sums, self.row_sums, self.column_sums
            return round_plan(instance, self.g, self.theta, self.beta, sums, self._own_context())
        psi = (self.g - instance.log_nu) / self.beta
        mass = instance.soft.plan_mass(instance.unit_value(self.log_sums, psi, self.beta), self.beta)
        return scale_plan(instance, self.f, self.g, mass, self.beta, self._own_context())

    def _own_context(self) -> Context:
        """Looking at a plan must not change the course of a run. A kernel is specific to θ, and so not shared."""
        if self.instance.constraints is not None:
            return Context()
        return Context(anchor=self.context.anchor, cache=self.context.cache)


class TransportProblem(Problem[Coupling, Tensor | TiledPlan]):
    """What both forms of the problem share. The dual ends with the multipliers θ of the extra constraints."""

    keeps_best_iterate = True

    def __init__(self, instance: Instance, marginals: list[Tensor], dtype: torch.dtype) -> None:
        self.instance = instance
        extra = instance.constraints
        self.sizes = [marginal.shape[-1] for marginal in marginals] + [0 if extra is None else len(extra.target)]
        self.target = torch.cat(marginals + ([] if extra is None else [extra.target]), dim=-1).to(dtype)
        self.norm = MaxNorm(self.sizes if len(marginals) > 1 else None)
        if extra is not None:
            plain = extra.inequality.new_zeros(sum(self.sizes[:-1]))
            self.inequality = torch.cat([plain, extra.inequality])
            # |θ·A_ij| ≤ ‖θ‖∞ Σ_k |A_k,ij|, which is what the paper's assumption on the norm needs.
            overlap = max(float(extra.pattern.column_sums(extra.values.abs()).max()), 1.0)
            weights = torch.ones_like(plain, dtype=dtype), torch.full_like(extra.target, overlap, dtype=dtype)
            self.norm = MaxNorm(self.sizes, weights=torch.cat(weights))

    def through_entries(
        self, g: Tensor, theta: Tensor, beta: float, row_mass: Callable[[Tensor], Tensor]
    ) -> tuple[Tensor, Tensor, Tensor, list[Tensor]]:
        """Differentiably: the log sums, the row and column sums, and the extra constraints' values if any.

        `row_mass` maps the log sums to the row sums.
        """
        cost = self.instance.cost_at(theta)
        extra = self.instance.constraints
        assert isinstance(cost, StoredCost)
        log_sums, shares = cost.conditional(g, beta)
        rows = row_mass(log_sums)
        plan = shares * cost.from_rows(rows)
        return log_sums, rows, cost.marginals(plan)[1], [] if extra is None else [extra.measure(plan)]

    def round(self, gibbs: Coupling) -> Tensor | TiledPlan:
        return gibbs.rounded().plan

    def identity(self) -> Iterable[Tensor]:
        return self.instance.identity()


class Transport(TransportProblem):
    """Minimize ⟨c, π⟩ over plans π ≥ 0 with row sums mu and column sums nu. The dual is (φ, ψ), end to end.

    The Trainer returns the iterate with the smallest gradient, and `fit.rounded` is its plan with exact marginals.

    Args:
        cost, mu, nu, A_eq, b_eq, A_ub, b_ub, device: as for `solve_transport`.

    Example:
        >>> ts.Trainer(beta=20).fit(ts.Transport(1 - torch.eye(2))).rounded.round(decimals=3)
        tensor([[0.5000, 0.0000],
                [0.0000, 0.5000]])
    """

    def __init__(
        self,
        cost: MatrixLike | PointClouds | Instance,
        mu: ArrayLike | None = None,
        nu: ArrayLike | None = None,
        *,
        A_eq: MatrixLike | None = None,
        b_eq: ArrayLike | None = None,
        A_ub: MatrixLike | None = None,
        b_ub: ArrayLike | None = None,
        device: checks.Device = None,
    ) -> None:
        if isinstance(cost, Instance):
            # It comes from solve_transport, which works in float64.
            instance = cost
            dtype = torch.float64
        else:
            instance = make_instance(checked_inputs(cost, mu, nu, device), (A_eq, b_eq, A_ub, b_ub))
            dtype = instance.dtype
        super().__init__(instance, [instance.mu, instance.nu], dtype)
        # Empty rows and columns are left out, since their potentials would have to reach −∞.
        self._log_rows, self._log_columns = (safe_log((each > 0).double()) for each in (instance.mu, instance.nu))

    def closed_form(self, dual: Tensor, beta: float, context: Context) -> Evaluation:
        phi, psi, theta = dual.double().split(self.sizes, dim=-1)
        f = self._log_rows.add(phi, alpha=beta)
        g = self._log_columns.add(psi, alpha=beta)
        extra: list[Tensor] = []
        if self.instance.needs_entries(dual):
            log_sums, rows, columns, extra = self.through_entries(g, theta, beta, lambda sums: (f + sums).softmax(-1))
        else:
            log_sums = self.instance.cost.log_sums(g, beta, context)
            rows = (f + log_sums).softmax(-1)
            columns = self.instance.cost.balance(g, beta, rows, context)[1]
        columns = columns.masked_fill(self.instance.nu == 0, 0)
        values = torch.cat([rows, columns, *extra], dim=-1)
        free_energy = (f + log_sums).logsumexp(-1) / beta
        gibbs = Coupling(rows, columns, self.instance, log_sums, g, theta, beta, context)
        return Evaluation(gibbs, values.to(dual.dtype), free_energy.to(dual.dtype))

    def scaling_step(self, point: Iterate) -> Tensor:
        """One round of Sinkhorn's method: fit the rows, and then the columns of the result."""
        instance = self.instance
        plan = point.evaluation.gibbs
        if instance.constraints is not None:
            raise ValueError("scaling cannot handle extra constraints; use PaperStep, LBFGS or Newton")
        columns = instance.cost.balance(plan.g, plan.beta, instance.mu, plan.context)[1]
        phi = (safe_log(instance.mu) - plan.log_sums) / plan.beta - point.dual[..., : self.sizes[0]]
        steps = phi.masked_fill(instance.mu == 0, 0), log_ratio(instance.nu, columns) / plan.beta
        return torch.cat(steps, dim=-1).to(point.dual.dtype)

    def curvature(self, point: Iterate) -> Tensor:
        diagonal = torch.maximum(self.target, point.evaluation.values.detach()).clamp(min=1e-30)
        diagonal[..., sum(self.sizes[:-1]) :] = 1
        return diagonal

    def centre(self, dual: Tensor) -> Tensor:
        phi, psi, theta = dual.split(self.sizes, dim=-1)
        return torch.cat([phi - phi.mean(-1, keepdim=True), psi - psi.mean(-1, keepdim=True), theta], dim=-1)

    def __repr__(self) -> str:
        return f"Transport(shape={self.instance.cost.shape})"


def log_ratio(wanted: Tensor, actual: Tensor) -> Tensor:
    return (wanted.clamp(min=SMALLEST_MASS) / actual.clamp(min=SMALLEST_MASS)).log_()


class SemiDual(TransportProblem):
    """Transport with the rows fitted exactly, leaving ψ and θ: π_ij = μ_i · softmax_j(log ν_j + β(ψ_j − c_ij)).

    One evaluation is one round of Sinkhorn's method, and empty rows and columns need no special case.
    Unbalanced, the rows and columns aim at softened marginals. The columns' aim then moves, so the target is zero.
    """

    needs_annealing = True

    def __init__(self, instance: Instance) -> None:
        self._has_soft_columns = instance.penalties.columns < math.inf
        super().__init__(instance, [0 * instance.nu if self._has_soft_columns else instance.nu], torch.float64)
        self._smallest_mass = RANGES[instance.cost.precision].smallest_mass
        self._floored = instance.nu.detach().clamp(min=self._smallest_mass)
        self._curvature = self._floored
        if (extra := instance.constraints) is not None:
            assert isinstance(instance.cost, StoredCost)
            # The constraints' curvature is taken at the independent plan μ νᵀ.
            spread = instance.cost.from_rows(instance.mu) * instance.cost.from_columns(instance.nu)
            self._curvature = torch.cat([self._curvature, extra.measure(spread / spread.sum(), 2).clamp(min=1e-8)])
        self._no_multipliers = self.target[..., :0]

    def in_single_precision(self, beta: float) -> Self | None:
        """A twin with a float32 kernel, if one is worth a run of its own."""
        instance = self.instance
        if instance.mu.numel() * instance.cost.shape[1] < SETTINGS.smallest_single:
            return None
        cost = instance.cost.in_single_precision(beta)
        return None if cost is None else type(self)(dataclasses.replace(instance, cost=cost))

    def closed_form(self, dual: Tensor, beta: float, context: Context) -> Evaluation:
        instance = self.instance
        psi, theta = dual.split(self.sizes) if instance.constraints is not None else (dual, self._no_multipliers)
        g = instance.log_nu.add(psi, alpha=beta)
        log_sums, columns, extra = self._sums(dual, g, theta, beta, context)
        values = torch.cat([columns, *extra], dim=-1) if extra else columns
        rows = softened(instance.mu, log_sums, instance.row_softness(beta))
        gibbs = Coupling(rows, columns, instance, log_sums, g, theta, beta, context)
        if instance.soft is None:
            return Evaluation(gibbs, values, inner(rows, log_sums) / beta)
        values = values - instance.wanted_columns(psi) if self._has_soft_columns else values
        return Evaluation(gibbs, values, inner(self.target, psi) - instance.unit_value(log_sums, psi, beta))

    def _sums(
        self, dual: Tensor, g: Tensor, theta: Tensor, beta: float, context: Context
    ) -> tuple[Tensor, Tensor, list[Tensor]]:
        """The log sums, the column sums, and the extra constraints' values if any."""
        instance = self.instance
        softness = instance.row_softness(beta)
        if not instance.needs_entries(dual):
            return *instance.cost.balance(g, beta, instance.mu, context, softness), []
        log_sums, _, columns, extra = self.through_entries(
            g, theta, beta, lambda sums: softened(instance.mu, sums, softness)
        )
        return log_sums, columns, extra

    def feasibility(self, residual: Tensor) -> Tensor:
        return torch.linalg.vector_norm(residual, 1, dim=-1)

    def _wanted(self, point: Iterate) -> Tensor:
        if not self._has_soft_columns:
            return self._floored
        return self.instance.wanted_columns(point.dual.detach()).detach().clamp(min=self._smallest_mass)

    def scaling_step(self, point: Iterate) -> Tensor:
        columns = point.evaluation.gibbs.column_sums.clamp(min=self._smallest_mass)
        return (self._wanted(point) / columns).log_().div_(point.beta + 1 / self.instance.penalties.columns)

    def curvature(self, point: Iterate) -> Tensor:
        columns = point.evaluation.gibbs.column_sums.detach()
        if self._has_soft_columns:
            return torch.maximum(self._wanted(point), columns) * (
                1 + 1 / (point.beta * self.instance.penalties.columns)
            )
        count = self.sizes[0]
        return torch.maximum(self._curvature, torch.nn.functional.pad(columns, (0, self.target.shape[-1] - count)))

    def gauge(self) -> Tensor:
        ones = torch.ones_like(self.target)
        ones[..., self.sizes[0] :] = 0
        return ones

    def hessian(self, point: Iterate) -> Hessian:
        """β (diag(column sums) − Pᵀ diag(μ) P), for the rows' softmax P, and its extension to θ."""
        plan = point.evaluation.gibbs
        extra = self.instance.constraints
        if extra is not None:
            cost = self.instance.cost_at(plan.theta)
            assert isinstance(cost, StoredCost)
            if not is_worth_forming(cost, extra):
                # The products then come from autograd.
                with torch.enable_grad():
                    leaf = point.dual.detach().requires_grad_()
                    evaluation = self.closed_form(leaf, point.beta, Context())
                return dataclasses.replace(point, dual=leaf, evaluation=evaluation).jacobian_product
            entries = cost.conditional(plan.g, plan.beta)[1].mul_(cost.from_rows(self.instance.mu))
            return covariance(cost, extra, entries, self.instance.mu).mul_(point.beta)
        spread = self.instance.cost.round_trip(plan.g, point.beta, plan.row_sums, plan.context)
        return lambda vector: self._product(point, vector, plan.column_sums * vector - spread(vector))

    def _product(self, point: Iterate, vector: Tensor, given_rows: Tensor) -> Tensor:
        """With the Hessian, from the product with the columns' covariance given the row."""
        instance = self.instance
        if instance.soft is None:
            return point.beta * given_rows
        # Each penalty adds the covariance under the masses that it softens.
        softness = instance.row_softness(point.beta)
        of_rows = softness * _covariance_product(point.evaluation.gibbs.column_sums, vector)
        of_columns = _covariance_product(instance.wanted_columns(point.dual), vector) / instance.penalties.columns
        return point.beta * (of_rows + (1 - softness) * given_rows) + of_columns


class FactoredDual(SemiDual):
    """Its Hessian is a matrix. At a large β that is so ill-conditioned that conjugate gradients crawl."""

    @staticmethod
    def serves(instance: Instance) -> bool:
        cost = instance.cost
        is_stored = isinstance(cost, AbsorbedCost) and not cost.is_recomputed
        is_small = instance.nu.numel() * cost.shape[1] <= SETTINGS.most_hessian_entries
        return is_stored and is_small and instance.constraints is None

    def hessian(self, point: Iterate) -> Tensor:
        plan = point.evaluation.gibbs
        cost = self.instance.cost
        assert isinstance(cost, AbsorbedCost)
        overlaps = cost.overlaps(plan.g, point.beta, plan.row_sums, plan.context)
        # As a graph's Laplacian it loses nothing to cancellation, and stays semidefinite.
        overlaps.diagonal(dim1=-2, dim2=-1).zero_()
        laplacian = overlaps.sum(-1).diag_embed().sub_(overlaps)
        identity = torch.ones_like(point.dual).diag_embed()
        return self._product(point, identity.movedim(-2, 0), laplacian.movedim(-2, 0)).movedim(0, -2)


def _covariance_product(masses: Tensor, vector: Tensor) -> Tensor:
    return masses * (vector - torch.linalg.vecdot(masses, vector)[..., None])


class SymmetricDual(SemiDual):
    """A cloud against itself, where φ = ψ. Averaging the two converges in a few steps at any β (Feydy et al., 2019)."""

    needs_annealing = False

    def scaling_step(self, point: Iterate) -> Tensor:
        phi = point.evaluation.gibbs.log_sums / -(point.beta + 1 / self.instance.penalties.rows)
        return phi.sub_(point.dual).div_(2)
