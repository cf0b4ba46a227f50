"""The exact thermal state exp(−H)/Z from an eigendecomposition, and its derivative. Leading axes are a batch."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..linalg import dense_exponential as dense
from ..linalg.blocks import eigh
from ..linalg.hermitian import ComplexGibbs, real_vector
from ..linalg.psd import FactorGibbs, Gibbs
from ..runtime import deadline
from ..runtime.memory import require_memory
from .observables import Observables

# These are H, its eigenvectors, the state, the slopes, two products, and LAPACK's work space.
_DENSE_COPIES = 8
# A complex Newton step takes as long as this many of a deadline's multiplications for each cube of the rows. Fitted.
_STEP_WORK = 6.0


@dataclass(frozen=True, eq=False)
class Spectrum:
    vectors: Tensor
    log_weights: Tensor  # These are the logarithms of the state's eigenvalues.
    log_partition: Tensor
    is_uniform: bool = False  # Every fit without a prior starts there, and it needs no dense product.

    @classmethod
    def of(cls, observables: Observables, coefficients: Tensor) -> "Spectrum":
        """For H = Σ coefficients · observables."""
        size = observables.size
        matrices = coefficients[..., 0].numel()
        needed = _DENSE_COPIES * matrices * size**2 * (8 if observables.is_real else 16)
        require_memory(needed, f"an exact state of {size:,} rows", observables.device, "use estimator=Sampled(probes)")
        if coefficients.ndim == 1 and not coefficients.any():
            return cls._uniform(observables)
        matrix = observables.matrix(coefficients.double())
        energies, vectors = eigh(matrix.reshape(-1, size, size))
        energies = energies.real.view(matrix.shape[:-1])
        lowest = energies[..., :1]
        # The lowest energy is taken off first, since the weights must sum to 1 however large it is.
        log_sum = (lowest - energies).logsumexp(-1, keepdim=True)
        return cls(vectors.reshape(matrix.shape), lowest - energies - log_sum, (log_sum - lowest)[..., 0])

    @classmethod
    def _uniform(cls, observables: Observables) -> "Spectrum":
        size = observables.size
        dtype = torch.float64 if observables.is_real else torch.complex128
        identity = torch.eye(size, dtype=dtype, device=observables.device)
        log_size = observables.scales.new_tensor(math.log(size))
        return cls(identity, -log_size.repeat(size), log_size, is_uniform=True)

    @cached_property
    def weights(self) -> Tensor:
        return dense.weights(self.log_weights)

    @cached_property
    def factor(self) -> Tensor:
        return self.vectors * self.weights.sqrt()[..., None, :]

    @cached_property
    def density(self) -> Tensor:
        return self.vectors * self.weights if self.is_uniform else self.factor @ self.factor.mH

    @property
    def entropy(self) -> Tensor:
        return -(self.weights * self.log_weights).sum(-1)

    @cached_property
    def _slopes(self) -> Tensor:
        return dense.divided_differences(self.log_weights.reshape(-1, self.log_weights.shape[-1])).view(
            self.vectors.shape
        )

    @cached_property
    def _single(self) -> tuple[Tensor, Tensor]:
        """Slopes that float32 would hold as slow subnormal numbers are dropped."""
        dtype = torch.complex64 if self.vectors.is_complex() else torch.float32
        return self.vectors.to(dtype), (self._slopes * (self._slopes > 1e-20)).float()

    def hessian_product(
        self, observables: Observables, expectations: Tensor, direction: Tensor, is_single: bool = False
    ) -> Tensor:
        """That of log Z, which is the Kubo–Mori covariance of the observables. `expectations` are theirs."""
        matrix = observables.matrix(direction)
        # Centring first spares the difference of two large terms, which would drown a nearly pure state's curvature.
        matrix.diagonal(dim1=-2, dim2=-1).sub_(torch.linalg.vecdot(expectations, direction)[..., None])
        if self.is_uniform:
            change = matrix / observables.size
        else:
            vectors, slopes = self._single if is_single else (self.vectors, self._slopes)
            change = dense.derivative(vectors, slopes, matrix.to(vectors.dtype))
        trace = change.diagonal(dim1=-2, dim2=-1).real.sum(-1, keepdim=True, dtype=torch.float64)
        return observables.traces(change) - trace * expectations


def step_seconds(observables: Observables) -> float:
    """Real arithmetic takes a quarter of the operations."""
    work = _STEP_WORK * observables.size**3 / (4 if observables.is_real else 1)
    return deadline.multiplying(work, observables.device)


def state_of(factor: Tensor) -> Gibbs:
    """F Fᴴ."""
    return ComplexGibbs(FactorGibbs.of(_real_form(factor))) if factor.is_complex() else FactorGibbs.of(factor)


def _real_form(factor: Tensor) -> Tensor:
    return real_vector(factor.real, factor.imag if factor.is_complex() else torch.zeros_like(factor))


class SpectralGibbs(ComplexGibbs):
    """An exact state, with the spectrum that its Hessian is made of."""

    def __init__(self, spectrum: Spectrum, like: Tensor) -> None:
        size = len(spectrum.vectors)
        super().__init__(FactorGibbs(lambda: [(_real_form(spectrum.factor).to(like), 1.0)], like, (2 * size, size)))
        self.spectrum = spectrum
