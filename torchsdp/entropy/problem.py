"""The state of largest entropy with given expectations (Jaynes, 1957), as the paper's problem at β = 1.

Its cost is C = −log σ for a prior σ, and otherwise 0. The dual minimizes

    f(θ) = log Tr exp(−C − Σ θ_i A_i) + b·θ + e·|θ|,

where e holds the error bars. The paper's λ is −θ. With error bars there are two inequalities for each observable,
Tr[A_i ρ] ≤ b_i + e_i and −Tr[A_i ρ] ≤ e_i − b_i, and θ is the second one's multiplier less the first one's.

H(λ) is in the real form of `linalg/hermitian.py`, whose real probes are complex ones.
"""

import math
from collections.abc import Iterable
from functools import cached_property

import torch
from torch import Tensor

from ..core.evaluation import Context, Evaluation, Iterate
from ..core.exact import Exact
from ..core.free_energy import Estimator
from ..core.norms import Norm
from ..core.problem import Problem
from ..linalg.blocks import Blocks
from ..linalg.hermitian import ComplexGibbs, complex_matrix
from ..linalg.operators import Operator
from ..linalg.psd import FactorGibbs, Gibbs
from ..runtime import checks
from ..runtime.memory import require_memory
from ..runtime.types import ArrayLike
from .observables import DenseObservables, ObservableLike, Observables, ObservablesLike, Term, read_terms, stacked
from .prior import Prior, read_prior
from .result import ThermalState
from .spectrum import SpectralGibbs, Spectrum
from .thermal import numbers_for, require_one_each


class _ScaledEuclidean(Norm):
    """√m times the Euclidean norm of s·λ, which is at least Σ s_i |λ_i| for the observables' sizes s."""

    def __init__(self, scales: Tensor) -> None:
        self._weights = len(scales) * scales.square()

    def __call__(self, dual: Tensor) -> Tensor:
        return (self._weights * dual.square()).sum(-1).sqrt()

    def steepest(self, gradient: Tensor) -> Tensor:
        return -gradient / self._weights


class MaxEntropy(Problem[Gibbs, None]):
    """The problem behind `max_entropy`, for the Trainer, `free_energy` and `check_gradient`. It is that one at β = 1.

    The dual is −θ. With `errors` it has the multipliers of the upper limits and then of the lower ones.

    Args:
        observables, values, errors, prior: as for `max_entropy`.
        dtype, device: by default, those of the values.

    Example:
        >>> problem = ts.MaxEntropy(["Z"], [0.5])
        >>> fit = ts.Trainer(beta=1, tol=1e-8).fit(problem)
        >>> problem.coefficients(fit.dual)  # −atanh ½
        tensor([-0.5493], dtype=torch.float64)
    """

    def __init__(
        self,
        observables: ObservablesLike,
        values: ArrayLike,
        *,
        errors: ArrayLike | None = None,
        prior: ObservableLike | ThermalState | Gibbs | None = None,
        dtype: torch.dtype | None = None,
        device: checks.Device = None,
    ) -> None:
        given, place = numbers_for("values", values, device)
        terms = read_terms(observables, len(given))
        require_one_each("values", given, len(terms))
        self.observables = stacked(terms, place)
        self.count = len(terms)
        self.values = given.to(self.observables.device, torch.float64)
        self.errors = None if errors is None else _read_errors(errors, self.values)
        self.scales = self.observables.scales
        self.uncertainties = torch.zeros_like(self.values) if self.errors is None else self.errors

        # These are the observables and then the prior's Hamiltonian, on the prior's support.
        self.terms = self.observables
        self.prior = None if prior is None else read_prior(prior, self.observables.size, self.observables.device)
        if self.prior is not None:
            self.terms = _with_prior(terms, self.observables, self.prior)
        self.set_dtype(checks.check_dtype(dtype) if dtype else given.dtype)

    def set_dtype(self, dtype: torch.dtype) -> None:
        """The precision of the dual, and of the probes."""
        self.target = self._for_constraints(self.values).to(dtype)
        self._constraint_scales = self._for_constraints(self.scales).abs().to(dtype)
        self.norm = _ScaledEuclidean(self._constraint_scales)
        if self.errors is not None:
            self.target = (self._for_constraints(self.values) + self.errors.repeat(2)).to(dtype)
            self.inequality = torch.ones_like(self.target, dtype=torch.bool)

    def _for_constraints(self, values: Tensor) -> Tensor:
        return values if self.errors is None else torch.cat([values, -values])

    def coefficients(self, dual: Tensor) -> Tensor:
        """θ."""
        return -dual if self.errors is None else dual[self.count :] - dual[: self.count]

    def dual_of(self, coefficients: Tensor) -> Tensor:
        """The best one with this θ."""
        dual = self._for_constraints(-coefficients)
        return (dual if self.errors is None else dual.clamp(max=0)).to(self.target.dtype)

    def allowance(self, direction: Tensor) -> float:
        """The most by which the error bars let Σ y_i Tr[A_i ρ] fall short of y·b."""
        return 0.0 if self.errors is None else float(direction.abs() @ self.errors)

    def shifts(self, dual: Tensor) -> Tensor:
        """What an evaluation's `values` hold beside the expectations. Only `mean_square` has any."""
        return torch.zeros_like(self.values)

    def added_curvature(self, dual: Tensor) -> tuple[Tensor, Tensor] | None:
        """The d and u of the shifts' derivative diag(d) − u uᵀ, for the coefficients times their observables' sizes."""
        return None

    def expectations(self, dual: Tensor, gradient: Tensor) -> Tensor:
        return gradient[: self.count].double() + self.target[: self.count] - self.shifts(dual)

    def misses(self, dual: Tensor, expectations: Tensor) -> Tensor:
        """How far each expectation lies beyond what the error bars allow."""
        residuals = expectations[: self.count] + self.shifts(dual) - self.values
        return residuals if self.errors is None else residuals - residuals.clamp(-self.errors, self.errors)

    def of_terms(self, coefficients: Tensor, prior: float = 1.0) -> Tensor:
        """With the coefficient of the prior's Hamiltonian."""
        return coefficients if self.prior is None else torch.nn.functional.pad(coefficients, (0, 1), value=prior)

    def hamiltonian(self, dual: Tensor) -> Operator:
        size = self.terms.size
        require_memory(64 * size, f"a state of {size:,} rows", dual.device)
        return self.terms.operator(self.of_terms(self.coefficients(dual)))

    @cached_property
    def blocks(self) -> Blocks:
        require_memory(128 * self.terms.size, f"a state of {self.terms.size:,} rows", self.terms.device)
        return Blocks.single(2 * self.terms.size, self.terms.device)

    def constraint_values(self, gibbs: Gibbs) -> Tensor:
        real = gibbs.real if isinstance(gibbs, ComplexGibbs) else gibbs
        if isinstance(real, FactorGibbs):
            expectations = real.total(self.terms.summed_forms)
        else:
            expectations = self.terms.traces(complex_matrix(real.to_dense()))
        return self._for_constraints(expectations[: self.count]).to(self.target.dtype)

    def evaluate(self, dual: Tensor, beta: float, estimator: Estimator, context: Context) -> Evaluation:
        """The real form has each eigenvalue twice. That doubles Z, so it serves only for probes and for autograd."""
        if isinstance(estimator, Exact) and not (torch.is_grad_enabled() and dual.requires_grad):
            spectrum = Spectrum.of(self.terms, beta * self.of_terms(self.coefficients(dual.double())))
            values = self._for_constraints(self.terms.traces(spectrum.density)[: self.count])
            gibbs = SpectralGibbs(spectrum, dual)
            return Evaluation(gibbs, values.to(dual.dtype), (spectrum.log_partition / beta).to(dual.dtype))
        found = estimator.evaluate(self, dual, beta, context)
        return found._replace(gibbs=ComplexGibbs(found.gibbs), free_energy=found.free_energy - math.log(2) / beta)

    def feasibility(self, residual: Tensor) -> Tensor:
        """The largest residual, against its observable's size."""
        return (residual / self._constraint_scales).abs().amax(-1)

    def curvature(self, point: Iterate) -> Tensor:
        return self._constraint_scales.square()

    def identity(self) -> Iterable[Tensor]:
        return [*self.terms.identity(), self.values, self.values[:0] if self.errors is None else self.errors]


def _read_errors(errors: ArrayLike, values: Tensor) -> Tensor:
    bars = checks.as_float("errors", errors, torch.float64, values.device).detach()
    if bars.shape not in ((), values.shape):
        raise ValueError(f"errors must be one number, or one for each of the {len(values):,} observables")
    if (bars < 0).any():
        raise ValueError(f"errors must not be negative, but one is {float(bars.min()):g}")
    return bars.expand_as(values).clone()


def _with_prior(terms: list[Term], observables: Observables, prior: Prior) -> Observables:
    """A state of finite relative entropy lies within the prior's support."""
    if prior.support is None:
        return stacked([*terms, prior.hamiltonian], observables.device)
    support = prior.support if observables.is_real else prior.support.to(torch.complex128)
    require_memory(48 * observables.count * support.numel(), "a prior that is singular", support.device)
    restricted = support.mH @ observables.images(support, torch.arange(len(support), device=support.device))
    assert isinstance(prior.hamiltonian, Tensor)
    return DenseObservables(torch.cat([restricted, prior.hamiltonian[None].to(restricted.dtype)]))
