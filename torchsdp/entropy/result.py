"""What `thermal_state` and `max_entropy` return."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..linalg.hermitian import ComplexGibbs
from ..linalg.psd import FactorGibbs, Gibbs
from ..runtime.arithmetic import full_precision
from ..runtime.status import Status
from .estimates import Estimates, jackknife_deviations, means_without_each, sums_by_probe
from .observables import ObservableLike, ObservablesLike, is_single, read_terms, stacked


@dataclass(frozen=True, eq=False, kw_only=True)
class ThermalState:
    """What `thermal_state` returns: ρ = exp(−H)/Z.

    Attributes:
        log_partition, entropy: log Z, and −Tr[ρ log ρ] in nats.
        expectations: Tr[A_i ρ] for each observable.
        standard_errors, log_partition_error, entropy_error: those of sampling. They are 0 on the exact path.
        state: ρ as a `Gibbs`. From probes it is a matrix of their rank, which is good for expectations only.
        hamiltonian: H, with β in it: Pauli strings with their coefficients, or a matrix.
        method, probes: "exact" or "sampled", and how many probes there were.
        status, converged, seconds: whether the errors are within the tolerance, and how long that took.

    Example:
        >>> thermal = ts.thermal_state(["ZI", "IZ"], [0.5, 0.5])
        >>> round(thermal.expectation("ZZ"), 4), thermal.standard_error("ZZ")  # tanh² ½
        (0.2136, 0.0)
    """

    entropy: float
    log_partition: float
    status: Status
    converged: bool
    method: str
    expectations: Tensor = field(repr=False)
    standard_errors: Tensor = field(repr=False)
    log_partition_error: float = field(repr=False)
    entropy_error: float = field(repr=False)
    state: Gibbs = field(repr=False)
    hamiltonian: dict[str, float] | Tensor | None = field(repr=False)
    probes: int = field(repr=False)
    seconds: float = field(repr=False)

    def expectation(self, observable: ObservableLike | ObservablesLike) -> float | Tensor:
        """Tr[A ρ] for one observable, or a tensor for a list of them."""
        return self._measured(observable)[0]

    def standard_error(self, observable: ObservableLike | ObservablesLike) -> float | Tensor:
        """That of `expectation`."""
        return self._measured(observable)[1]

    @torch.no_grad()
    @full_precision()
    def _measured(self, given: Any) -> tuple[float, float] | tuple[Tensor, Tensor]:
        state = self.state
        observables = stacked(read_terms([given] if is_single(given) else given), state.device)
        if observables.size != state.size:
            raise ValueError(f"the observable has {observables.size:,} rows, but the state has {state.size:,}")
        if self.probes:
            assert isinstance(state, ComplexGibbs) and isinstance(state.real, FactorGibbs)
            sums = torch.cat([weight * sums_by_probe(observables, piece) for piece, weight in state.real.pieces()], 1)
            values = sums[:-1].sum(1) / sums[-1].sum()
            means = means_without_each(sums)
            errors = torch.linalg.vector_norm(jackknife_deviations(means[:-1] / means[-1]), dim=1)
        else:
            factor = state.factor.to(torch.promote_types(state.dtype, torch.float64))
            values = observables.traces(factor @ factor.mH)
            errors = torch.zeros_like(values)
        if is_single(given):
            return float(values), float(errors)
        return values.to(self.expectations.dtype), errors.to(self.expectations.dtype)


@dataclass(frozen=True, eq=False, kw_only=True)
class MaxEntropyResult(ThermalState):
    """What `max_entropy` returns: the `ThermalState` ρ ∝ exp(log prior − Σ θ_i A_i), and how it fits.

    Attributes:
        coefficients: θ.
        residuals: the expectations less the given values. With probes, they come from ones that the fit did not use.
        coefficient_errors: about how uncertain each θ_i is, from the error bars, the residual and the probes.
        is_determined: whether those are all below 0.1 of their observable's inverse size. It is false for dependent
            observables, and for a state that is pure or nearly so.
        relative_entropy: to the prior, or to the uniform state.
        certificate: if no state has the values b within their errors e, a y with y·b − |y|·e > λ_max(Σ y_i A_i).
        failure_probability: the chance that the certificate is invalid; 0 for a deterministic proof.
        steps: the Gibbs states that were computed after the first.
        entropy, log_partition, expectations, state, hamiltonian, method, probes: as for a `ThermalState`.
        standard_errors, log_partition_error, entropy_error: likewise.
        status, converged, seconds: why the run ended, whether the residuals met the tolerance, and how long it took.

    Example:
        >>> result = ts.max_entropy(["Z"], [1.0])
        >>> result.converged, result.is_determined
        (True, False)
    """

    is_determined: bool
    coefficients: Tensor = field(repr=False)
    residuals: Tensor = field(repr=False)
    coefficient_errors: Tensor = field(repr=False)
    relative_entropy: float = field(repr=False)
    certificate: Tensor | None = field(repr=False)
    failure_probability: float = field(repr=False)
    steps: int = field(repr=False)


def thermal_fields(estimates: Estimates, count: int, dtype: torch.dtype) -> dict[str, Any]:
    """For the first `count` observables. A sampled state keeps the precision that it was computed in."""
    return {
        "entropy": estimates.entropy,
        "log_partition": estimates.log_partition,
        "method": "sampled" if estimates.probes else "exact",
        "expectations": estimates.expectations[:count].to(dtype),
        "standard_errors": estimates.standard_errors[:count].to(dtype),
        "log_partition_error": estimates.log_partition_error,
        "entropy_error": estimates.entropy_error,
        "state": estimates.state if estimates.probes else estimates.state.scaled(1.0, dtype),
        "probes": estimates.probes,
    }
