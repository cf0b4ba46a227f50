"""Eigenvalue proofs for block-diagonal matrices that are held densely, in the flat storage of `Blocks`.

If Cholesky's algorithm runs to its end on M in floating point, then L Lᵀ = M + E with ‖E‖₂ ≤ (n + 1)·ε/2·Tr M. So a
factorization of M − level·I proves λ_min(M) ≥ level − ‖E‖₂ (Rump, 2006).
"""

import math

import torch
from torch import Tensor

from ...runtime.arithmetic import EPSILON
from ..blocks import Blocks
from ..cholesky import is_factor

# Outside this magnitude and its reciprocal, the squares of a matrix's entries would leave the range of float64.
_LEAST_MAGNITUDE = 1e-100
# A level that fails to factor is lowered to these multiples of the slack below the estimate, in turn.
_WIDENINGS = (1, 4, 32)


def eigensolver_bound(flat: Tensor, blocks: Blocks, slack: float) -> float:
    """λ_min from a dense eigensolver, less a generous allowance for its backward error.

    Where that allowance exceeds `slack`, a factorization may prove more, since its error can be measured.
    """
    lowest, highest = torch.stack(blocks.eigenvalues(flat).aminmax()).tolist()
    allowance = 8 * (blocks.largest + 4) * EPSILON * max(abs(lowest), abs(highest))
    if allowance <= slack:
        return lowest - allowance
    # The eigensolver's true error is seldom below 1/4096 of the allowance, and a gain of less than 256 is not sought.
    finer_slack = min(allowance / 256, max(slack, allowance / 4096))
    finer = bound_near(flat, blocks, lowest, finer_slack)
    return lowest - allowance if finer is None else max(lowest - allowance, finer)


def bound_near(flat: Tensor, blocks: Blocks, estimate: float, slack: float) -> float | None:
    """A bound from a factorization a little below an estimate of λ_min, or None if the estimate is too high."""
    for widening in _WIDENINGS:
        bound = factored_bound(flat, blocks, estimate - widening * slack, slack)
        if bound is not None:
            return bound
    return None


def factored_bound(flat: Tensor, blocks: Blocks, level: float, slack: float = math.inf) -> float | None:
    """`level` less the rounding error if the matrix less level·I factors, and otherwise None.

    Where the a priori error is more than `slack`, the factor's residual is measured. It is some n times smaller.
    """
    shifted = blocks.split(_less_identity(flat, blocks, level))
    factorizations = [torch.linalg.cholesky_ex(batch) for batch in shifted]
    if not all(is_factor(*each) for each in factorizations):
        return None
    trace = max(float(batch.diagonal(dim1=1, dim2=2).sum(1).max()) for batch in shifted)
    error = (blocks.largest + 4) * EPSILON * (trace + abs(level))
    if error > slack and _LEAST_MAGNITUDE < trace < 1 / _LEAST_MAGNITUDE:
        residual = max(_residual_norm(batch, each.L) for batch, each in zip(shifted, factorizations, strict=True))
        error = min(error, residual + EPSILON * abs(level))
    return level - error


def is_definite(flat: Tensor, errors: Tensor, blocks: Blocks, level: float = 0.0) -> bool:
    """Whether every symmetric matrix within `errors` of this one, entry by entry, exceeds level·I.

    It is scaled to a diagonal near 1 first, so that rows of very different sizes don't drown each other.
    """
    if level:
        flat = _less_identity(flat, blocks, level)
        errors = errors + EPSILON * flat.abs()
    diagonal = flat[blocks.diagonal_position]
    if not bool(((diagonal > _LEAST_MAGNITUDE) & (diagonal < 1 / _LEAST_MAGNITUDE)).all()):
        return False
    # Powers of two scale without rounding.
    row_scales = torch.exp2(-(torch.frexp(diagonal).exponent // 2).double())
    scales = blocks.outer(row_scales)
    # The largest row sum bounds the norm of the errors. The extra percent covers the rounding of that sum.
    error = 1.01 * max(float(batch.sum(-1).max()) for batch in blocks.split(errors * scales))

    # The first margin covers Cholesky's a priori error, since no diagonal entry exceeds 2. The others need it measured.
    unit = (blocks.largest + 4) * EPSILON
    for margin in (2.5 * blocks.largest * unit, 8 * unit, unit / 2):
        bound = factored_bound(flat * scales, blocks, error + margin, margin)
        if bound is not None and bound >= error:
            return True
    return False


def _less_identity(flat: Tensor, blocks: Blocks, level: float) -> Tensor:
    return flat.index_add(0, blocks.diagonal_position, flat.new_full((blocks.size,), -level))


def _residual_norm(matrices: Tensor, factors: Tensor) -> float:
    """A bound on ‖M − L Lᵀ‖₂ and on one rounding of M's diagonal, by the splitting of Ozaki et al. (2012).

    Write L = H + R, where H keeps so few leading bits of each row that H Hᵀ is computed exactly. The remainder
    H Rᵀ + R Hᵀ + R Rᵀ is so small that its rounding does not matter.
    """
    size = matrices.shape[-1]
    bits = (52 - math.ceil(math.log2(size + 1))) // 2
    last_kept_bit = torch.exp2(torch.frexp(factors.abs().amax(-1, keepdim=True)).exponent.double() - bits)
    leading = (factors / last_kept_bit).round() * last_kept_bit
    rest = factors - leading

    leading_residual = matrices - leading @ leading.mT
    half_remainder = (leading + rest / 2) @ rest.mT
    residual = torch.linalg.matrix_norm(leading_residual - (half_remainder + half_remainder.mT))

    subtraction_error = 2 * torch.linalg.matrix_norm(leading_residual)
    product_error = 4 * (size + 4) * (torch.linalg.matrix_norm(factors) * torch.linalg.matrix_norm(rest))
    shift_error = matrices.diagonal(dim1=1, dim2=2).amax(-1)
    rounding = EPSILON * (subtraction_error + product_error + shift_error)
    return float((residual * (1 + size**2 * EPSILON) + rounding).max())
