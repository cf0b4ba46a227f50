"""The exact Gibbs state, from dense eigendecompositions, with derivatives that survive repeated eigenvalues."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..linalg.blocks import Blocks, eigh
from ..runtime.memory import require_memory
from .envelope import zero_with_slope
from .evaluation import Context, Evaluation
from .gibbs import DenseGibbs
from .problem import Problem

# Smaller weights change nothing, and would turn into slow subnormal numbers in the products.
_LOWEST_EXPONENT = {torch.float32: -45.0, torch.float64: -300.0}
_DENSE_COPIES = 8  # H, its eigenvectors, X, their slopes, and LAPACK's work space


class _ShiftedExponential(torch.autograd.Function):
    """exp(−β(H − λ_min)) block by block, and λ_min, which counts as a constant."""

    @staticmethod
    def forward(ctx: Any, flat: Tensor, blocks: Blocks, beta: float) -> tuple[Tensor, Tensor]:
        spectra = [eigh(batch) for batch in blocks.split(flat)]
        lowest = torch.stack([values.min() for values, _ in spectra]).min()
        exponents = [-beta * (values - lowest) for values, _ in spectra]
        vectors = [vectors for _, vectors in spectra]
        ctx.blocks, ctx.beta, ctx.exponents, ctx.vectors, ctx.slopes = blocks, beta, exponents, vectors, None
        ctx.mark_non_differentiable(lowest)
        pairs = zip(exponents, vectors, strict=True)
        return blocks.join((basis * _weights(exponent)[:, None, :]) @ basis.mT for exponent, basis in pairs), lowest

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor, _: Tensor) -> tuple[Tensor, None, None]:
        if ctx.slopes is None:  # iterative solvers call backward many times
            ctx.slopes = [-ctx.beta * _divided_differences(exponent) for exponent in ctx.exponents]
        parts = zip(ctx.blocks.split(gradient.contiguous()), ctx.vectors, ctx.slopes, strict=True)
        flat = ctx.blocks.join(basis @ (slopes * (basis.mT @ part @ basis)) @ basis.mT for part, basis, slopes in parts)
        return flat, None, None


def _weights(exponents: Tensor) -> Tensor:
    return exponents.clamp(min=_LOWEST_EXPONENT[exponents.dtype]).exp_()


def _divided_differences(exponents: Tensor) -> Tensor:
    """(e^a − e^b)/(a − b) for all pairs, written so that it is accurate at and near a = b.

    The gap must be the true one: a negligible weight still pulls on the others through it.
    """
    left, right = exponents[:, :, None], exponents[:, None, :]
    gap = (left - right).abs_().clamp_(min=1e-30)
    return torch.maximum(_weights(left), _weights(right)) * -torch.expm1(-gap) / gap


@dataclass(frozen=True)
class Exact:
    """Exact gradients from an eigendecomposition, at O(n³) time and O(n²) memory per block.

    Example:
        >>> ts.Trainer(beta=2, estimator=ts.Exact(), tol=1e-6).fit(ts.MaxCut(networkx.star_graph(3))).converged
        True
    """

    def evaluate(self, problem: Problem, dual: Tensor, beta: float, context: Context) -> Evaluation:
        blocks = problem.blocks
        require_memory(
            _DENSE_COPIES * blocks.length * dual.dtype.itemsize,
            f"an exact solve with {blocks.largest:,} rows",
            dual.device,
            "use the Sampled estimator",
        )
        flat = problem.operator(dual).to_blocks(blocks)
        weights, lowest = _ShiftedExponential.apply(flat, blocks, beta)
        trace = weights[blocks.diagonal_position].sum()
        gibbs = DenseGibbs(blocks, weights / trace)
        free_energy = trace.detach().log() / beta - lowest
        if flat.requires_grad:
            free_energy = free_energy - zero_with_slope(flat, gibbs.flat).sum()  # ∂Ω/∂H = −X
        return Evaluation(gibbs, problem.constraint_values(gibbs), free_energy)
