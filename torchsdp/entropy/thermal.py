"""The forward problem: from a Hamiltonian to its thermal state."""

from typing import Any

import torch
from torch import Tensor

from ..certify import loop
from ..certify.verdict import Goal, Verdict
from ..core.exact import Exact
from ..core.free_energy import Estimator
from ..core.sampled import Sampled
from ..runtime import checks, clock
from ..runtime.arithmetic import full_precision
from ..runtime.status import Status, warn_short
from ..runtime.types import ArrayLike
from .estimates import Estimates, accurate_enough, chosen_estimator, exact_estimates, probes_for, sampled_estimates
from .observables import Observables, ObservablesLike, read_terms, stacked
from .result import ThermalState, thermal_fields
from .settings import SETTINGS
from .spectrum import Spectrum


def numbers_for(name: str, numbers: Any, device: checks.Device) -> tuple[Tensor, torch.device | None]:
    """A vector with a number for each observable, and the device that it or `device` asks for, if any."""
    if checks.is_complex(numbers):
        # Other libraries give expectations as complex numbers, with rounding in the imaginary part.
        real, imaginary = checks.real_and_imaginary(name, numbers, device)
        if imaginary.numel() and imaginary.abs().max() > 1e-6 * real.abs().max().clamp(min=1e-6):
            raise ValueError(f"{name} must be real, since the observables are Hermitian")
        vector = real
    else:
        vector = checks.as_float(name, numbers, device=device)
    is_placed = device is not None or not vector.is_cpu
    vector = torch.atleast_1d(vector.detach().to_dense())
    if vector.ndim != 1:
        raise ValueError(f"{name} must be a vector, not of shape {tuple(vector.shape)}")
    if not isinstance(numbers, Tensor) and getattr(numbers, "dtype", None) not in ("float32", "complex64"):
        vector = vector.double()
    return vector, vector.device if is_placed else None


def require_one_each(name: str, numbers: Tensor, count: int) -> None:
    if len(numbers) != count:
        raise ValueError(f"{name} must have one number for each of the {count:,} observables, not {len(numbers):,}")


def sampled_dtype(tol: float) -> torch.dtype:
    return torch.float32 if tol >= SETTINGS.least_float32_tol else torch.float64


@torch.no_grad()
@full_precision()
def thermal_state(
    observables: ObservablesLike,
    coefficients: ArrayLike,
    *,
    beta: float = 1.0,
    estimator: Estimator | None = None,
    tol: float = SETTINGS.sampled_tol,
    seed: int = 0,
    device: checks.Device = None,
) -> ThermalState:
    """The state exp(−β Σ c_i A_i)/Z, with its entropy and expectations. For gradients, use `nn.GibbsLayer`.

    Args:
        observables: the A_i, as for `max_entropy`.
        coefficients: the c_i.
        beta: the inverse temperature.
        estimator: `Exact()` or `Sampled(probes)`. By default exact up to 11 qubits, then the probes that `tol` needs.
        tol: four standard errors of each expectation should be at most this share of its observable's size.
        seed: of the probes.
        device: where to work; by default, where the input is.

    Example:
        >>> thermal = ts.thermal_state(["X"], [1.0], beta=2)
        >>> round(thermal.log_partition, 4), round(float(thermal.expectations), 4)  # log(2 cosh 2), and −tanh 2
        (2.0181, -0.964)
    """
    began = clock.now()
    given, place = numbers_for("coefficients", coefficients, device)
    terms = stacked(read_terms(observables, len(given)), place)
    require_one_each("coefficients", given, terms.count)
    scaled = checks.positive("beta", beta, or_zero=True) * given.to(terms.device, torch.float64)
    tol = checks.positive("tol", tol)
    seed = checks.integer("seed", seed, minimum=0)

    estimator = chosen_estimator(terms, estimator)
    if isinstance(estimator, Exact):
        estimates = exact_estimates(terms, Spectrum.of(terms, scaled))
    else:
        estimates = _sampled(terms, scaled.to(sampled_dtype(tol)), estimator, tol, seed)
    error = SETTINGS.certain_errors * estimates.largest_error(terms.scales)
    verdict = Verdict(answer=None, objective=estimates.entropy, gap=0.0, feasibility=error)
    status = loop.decision(verdict, Goal(gap=tol, feasibility=tol)) or Status.NOISE_FLOOR
    if status is not Status.CONVERGED:
        warn_short("thermal_state", status, "a sampling error of up to", error, tol)
    return ThermalState(
        **thermal_fields(estimates, terms.count, given.dtype),
        hamiltonian=terms.combination(scaled),
        status=status,
        converged=status is Status.CONVERGED,
        seconds=clock.now() - began,
    )


def _sampled(terms: Observables, coefficients: Tensor, estimator: Sampled | None, tol: float, seed: int) -> Estimates:
    def estimated(estimator: Sampled) -> Estimates:
        return sampled_estimates(terms, coefficients, accurate_enough(estimator, terms.size), seed)

    first = estimated(estimator or Sampled(SETTINGS.first_probes))
    error = first.largest_error(terms.scales)
    if estimator is not None or SETTINGS.certain_errors * error <= tol:
        return first
    return estimated(Sampled(probes_for(tol, error, first.probes, terms.size)))
