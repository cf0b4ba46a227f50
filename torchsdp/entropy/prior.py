"""A prior state σ, as the Hamiltonian −log σ that the fit adds to."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..linalg.psd import Gibbs
from .observables import Term, read_terms, stacked
from .result import ThermalState

# An eigenvalue below this share of the largest, for each row, is a zero that was rounded.
_ROUNDING = 4 * torch.finfo(torch.float64).eps
# A negative eigenvalue of up to this share is rounding too, which may have been that of float32.
_MOST_NEGATIVE = 1e-6


class Prior(NamedTuple):
    """σ = exp(−hamiltonian)/Z. A singular one has its Hamiltonian in the basis `support`, whose span holds it."""

    hamiltonian: Term
    log_partition: float
    highest_energy: float  # No eigenvalue of the Hamiltonian is larger.
    support: Tensor | None = None


def read_prior(prior: Any, size: int, device: torch.device) -> Prior:
    if isinstance(prior, ThermalState) and prior.hamiltonian is not None:
        # Its Hamiltonian keeps the small eigenvalues that its matrix has lost, and may be a sum of Pauli strings.
        terms = stacked(read_terms([prior.hamiltonian]), device)
        _require_size(terms.size, size)
        return Prior(prior.hamiltonian, prior.log_partition, float(terms.scales))
    prior = prior.state if isinstance(prior, ThermalState) else prior
    if isinstance(prior, Gibbs):
        prior = prior.to_dense()
    try:
        terms = stacked(read_terms([prior]), device)
    except ValueError as error:
        raise ValueError(str(error).replace("observable 0", "prior").replace(" or a Pauli string", "")) from error
    _require_size(terms.size, size)
    values, vectors = torch.linalg.eigh(terms.matrix(terms.scales.new_ones(1)))
    lowest, highest = values[[0, -1]].tolist()
    if not (highest > 0 and lowest >= -_MOST_NEGATIVE * highest):
        raise ValueError(f"prior must be a state, but its eigenvalues run from {lowest:.3g} to {highest:.3g}")

    # A negative eigenvalue shows how large the rounding is.
    is_positive = values > max(_ROUNDING * size * highest, -4 * lowest)
    energies = -(values[is_positive] / values[is_positive].sum()).log()
    highest_energy = float(energies.max())
    if bool(is_positive.all()):
        return Prior((vectors * energies) @ vectors.mH, 0.0, highest_energy)
    return Prior(energies.diag(), 0.0, highest_energy, vectors[:, is_positive])


def _require_size(own: int, size: int) -> None:
    if own != size:
        raise ValueError(f"prior has {own:,} rows, but the observables have {size:,}")
