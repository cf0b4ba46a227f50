"""The exponential of batches of Hermitian matrices, with derivatives that survive repeated eigenvalues.

For M = Q diag(a) Qᵀ, the derivative of exp along Δ is Q (Γ ∘ QᵀΔQ) Qᵀ, where Γ_ij is the divided difference of exp at
a_i and a_j. Higher derivatives come from scaling and squaring instead. Both are in Higham (2008).
"""

import math

import torch
from torch import Tensor

# Smaller weights change nothing, and would turn into slow subnormal numbers in the products.
LOWEST_EXPONENT = {torch.float32: -45.0, torch.float64: -300.0}
# Within this radius, a Taylor series of this degree has float64's accuracy, and so have its first three derivatives.
_TAYLOR_RADIUS = 0.25
_TAYLOR_DEGREE = 14


def weights(exponents: Tensor) -> Tensor:
    return exponents.clamp(min=LOWEST_EXPONENT[exponents.dtype]).exp_()


def from_spectrum(basis: Tensor, values: Tensor) -> Tensor:
    return (basis * values[..., None, :]) @ basis.mH


def divided_differences(exponents: Tensor) -> Tensor:
    """(e^a − e^b)/(a − b) for all pairs, written so that it is accurate at and near a = b.

    The gap must be the true one: a negligible weight still pulls on the others through it.
    """
    left = exponents[:, :, None]
    right = exponents[:, None, :]
    gap = (left - right).abs_().clamp_(min=1e-30)
    return torch.maximum(weights(left), weights(right)) * -torch.expm1(-gap) / gap


def derivative(basis: Tensor, slopes: Tensor, direction: Tensor) -> Tensor:
    """Of the exponential along `direction`, from the eigenvectors and `divided_differences`. It is its own adjoint."""
    return basis @ (slopes * (basis.mH @ direction @ basis)) @ basis.mH


def by_squaring(matrices: Tensor, norm: float) -> Tensor:
    """In plain products, which autograd can differentiate any number of times. `norm` bounds the spectrum."""
    squarings = math.ceil(math.log2(max(norm / _TAYLOR_RADIUS, 1)))
    small = matrices * 0.5**squarings
    result = identity = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device).expand_as(small)
    for degree in range(_TAYLOR_DEGREE, 0, -1):
        result = torch.baddbmm(identity, small, result, alpha=1 / degree)
    for _ in range(squarings):
        result = result @ result
    return result
