"""Products, factors and step lengths in the cone of block-diagonal matrices. A pair is X and S, stacked."""

import math

import torch
from torch import Tensor

from ... import kernels
from ...linalg.blocks import Blocks, eigenvalues, eigh
from .settings import SETTINGS

# For each block size, these are the pair's Cholesky factors. Blocks of one row stand for themselves.
Factors = list[Tensor]


def product(blocks: Blocks, left: Tensor, right: Tensor) -> Tensor:
    pairs = zip(blocks.split(left), blocks.split(right), strict=True)
    return blocks.join(one * other if one.shape[-1] == 1 else torch.bmm(one, other) for one, other in pairs)


def symmetric_part(blocks: Blocks, flat: Tensor) -> Tensor:
    return blocks.join(batch if batch.shape[-1] == 1 else batch.add(batch.mT).mul_(0.5) for batch in blocks.split(flat))


def factorize(blocks: Blocks, pair: Tensor) -> tuple[Factors, list[bool]]:
    """The factors, and for X and for S whether it is not positive definite."""
    factors = []
    failures = []
    for batch in blocks.split(pair):
        if batch.shape[-1] == 1:
            factor = batch
            has_failed = ~(batch[..., 0, 0] > 0)
        else:
            factor, has_failed = torch.linalg.cholesky_ex(batch.mT)
        factors.append(factor)
        failures.append(has_failed.any(1))
    any_failure = failures[0] if len(failures) == 1 else torch.stack(failures).any(0)
    return factors, any_failure.tolist()


def slack_inverse(blocks: Blocks, factors: Factors) -> Tensor:
    return blocks.join(1 / each[1] if each.shape[-1] == 1 else torch.cholesky_inverse(each[1]).mT for each in factors)


def longest_steps(blocks: Blocks, factors: Factors, change: Tensor) -> list[float]:
    """How far X and S can each go along their change and stay in the cone: up to −1/λ_min(L⁻¹ Δ L⁻ᵀ)."""
    lowest = [_lowest(factor, batch).amin(1) for factor, batch in zip(factors, blocks.split(change), strict=True)]
    ends = (lowest[0] if len(lowest) == 1 else torch.stack(lowest).amin(0)).tolist()
    return [-1 / end if end < 0 else math.inf for end in ends]


def _lowest(factor: Tensor, change: Tensor) -> Tensor:
    """The least eigenvalue of each L⁻¹ Δ L⁻ᵀ."""
    size = change.shape[-1]
    if size == 1:
        return (change / factor)[..., 0, 0]
    is_compiled = size in SETTINGS.compiled_lanczos_sizes and kernels.has_cpu_kernel(change)
    if size > SETTINGS.largest_diagonalized or is_compiled:
        return _by_lanczos(factor.flatten(0, 1), change.flatten(0, 1), is_compiled).view(2, -1)
    half = torch.linalg.solve_triangular(factor, change, upper=False)
    scaled = torch.linalg.solve_triangular(factor, half.mT, upper=False)
    if size == 2:
        first = scaled[..., 0, 0]
        second = scaled[..., 1, 1]
        return (first + second - torch.hypot(first - second, 2 * scaled[..., 0, 1])) / 2
    return eigenvalues(scaled)[..., 0]


def _fill_basis(factors: Tensor, changes: Tensor, basis: Tensor, images: Tensor) -> None:
    """Grow an orthonormal Krylov `basis` of L⁻¹ Δ L⁻ᵀ from its first row, and keep that matrix's `images` of it."""
    vector = basis[:, :1]
    for step in range(SETTINGS.lanczos_steps):
        vector = torch.nn.functional.normalize(vector, dim=-1, eps=1e-300)
        basis[:, step : step + 1] = vector
        half = torch.linalg.solve_triangular(factors.mT, vector.mT, upper=True).mT
        vector = torch.linalg.solve_triangular(factors, torch.bmm(half, changes).mT, upper=False).mT
        images[:, step : step + 1] = vector
        # The space may be exhausted. What one pass leaves is then rounding error, which needs a second.
        for _ in range(2):
            vector = torch.baddbmm(vector, torch.bmm(vector, basis.mT), basis, alpha=-1)


def _by_lanczos(factors: Tensor, changes: Tensor, is_compiled: bool) -> Tensor:
    """The least Ritz value, less the usual estimate of its error: the residual, or its square over the spacing."""
    count, size, _ = changes.shape
    basis, images = changes.new_zeros(2, count, SETTINGS.lanczos_steps, size)
    # A start with no pattern is as good as a random one, and needs no generator.
    basis[:, 0] = torch.arange(1, size + 1, dtype=changes.dtype, device=changes.device).square().sin()
    if is_compiled:
        from ...kernels.compiled_pencil import fill_basis

        fill_basis(*(each.contiguous().numpy() for each in (factors.mT, changes, basis, images, basis.new_empty(size))))
    else:
        _fill_basis(factors, changes, basis, images)
    values, vectors = eigh(basis @ images.mT)
    ritz = vectors[:, None, :, 0]
    lowest = values[:, 0]
    residual = torch.linalg.vector_norm(ritz @ images - lowest[:, None, None] * (ritz @ basis), dim=(1, 2))
    spacing = (values[:, 1] - lowest).clamp(min=1e-300)
    return lowest - torch.minimum(residual, residual.square() / spacing)
