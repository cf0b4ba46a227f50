"""The covariance Re Tr[ρ A_i A_j] − ⟨A_i⟩⟨A_j⟩ of the observables, which stands in for the Hessian of log Z.

The two are equal where the observables commute with H. Otherwise the covariance is larger, by at most (ω/2) coth(ω/2)
for the energies ω that an observable changes. So it is a good preconditioner even for a nearly pure state.

If W Wᴴ is about ρ, the covariance is about the Gram matrix of the vectors (A_i − ⟨A_i⟩) W. A few columns suffice, and
of a large state a sample of the rows.
"""

import math

import torch
from torch import Tensor

from ..linalg.hermitian import complex_vectors
from ..linalg.probes import rademacher
from .observables import Observables
from .observables.base import NUMBERS_AT_ONCE
from .settings import SETTINGS
from .spectrum import Spectrum

# The sketches have a stream of random signs of their own.
_SEED = 0xC0F


def sketch_columns(observables: Observables) -> int:
    wanted = max(SETTINGS.sketch_columns, math.ceil(SETTINGS.sketch_entries * observables.count / observables.size))
    return min(wanted, observables.size)


def exact_covariance(observables: Observables, spectrum: Spectrum, expectations: Tensor) -> Tensor:
    rows = torch.arange(observables.size, device=observables.device)
    factor = spectrum.factor
    if (columns := sketch_columns(observables)) < observables.size:
        # Each eigenvector gets a random unit row, so the combinations keep its weight exactly.
        generator = torch.Generator(observables.device).manual_seed(_SEED)
        noise = torch.randn(len(rows), columns, generator=generator, dtype=factor.dtype, device=factor.device)
        noise = noise / torch.linalg.vector_norm(noise, dim=1, keepdim=True)
        factor = factor @ noise
    return _gram(observables, factor, expectations, rows, torch.ones_like(rows, dtype=torch.float64))


def sampled_covariance(observables: Observables, piece: Tensor, expectations: Tensor) -> Tensor:
    """From some probes' W, in real form. Rows are taken with chances in proportion to what they hold."""
    piece = piece[:, : SETTINGS.sketch_columns]
    numbers = torch.arange(observables.count, device=piece.device)
    mixture = rademacher(_SEED, 0, numbers, range(1), piece.dtype)[:, 0] / observables.scales.to(piece.dtype)
    squares = _row_squares(piece)
    image_squares = _row_squares(observables.operator(mixture).matmul(piece))
    shares = (squares / squares.sum() + image_squares / image_squares.sum().clamp(min=1e-300)) / 2
    chances = (SETTINGS.sampled_rows * observables.count * shares).clamp_(max=1)

    # Row i is taken if a number that is uniform, but the same at every step, is below its chance.
    uniform = (torch.arange(observables.size, device=piece.device).double() * (math.sqrt(5) - 1) / 2 + 0.5).frac_()
    rows = (uniform < chances).nonzero()[:, 0]
    weights = (chances[rows] * squares.sum()).rsqrt()
    return _gram(observables, complex_vectors(piece), expectations, rows, weights)


def _row_squares(block: Tensor) -> Tensor:
    return torch.linalg.vector_norm(block.reshape(len(block) // 2, -1), dim=1).double().square_()


def _gram(observables: Observables, factor: Tensor, expectations: Tensor, rows: Tensor, weights: Tensor) -> Tensor:
    gram = expectations.new_zeros(observables.count, observables.count, dtype=torch.float64)
    length = max(1, NUMBERS_AT_ONCE // (observables.count * factor.shape[1]))
    means = expectations.to(factor.dtype)[:, None, None]
    for own_rows, own_weights in zip(rows.split(length), weights.to(factor.dtype).split(length), strict=True):
        centred = observables.images(factor, own_rows).addcmul_(means, factor[own_rows], value=-1)
        centred *= own_weights[:, None]
        flat = (torch.view_as_real(centred) if centred.is_complex() else centred).flatten(1)
        gram += flat @ flat.T
    return gram
