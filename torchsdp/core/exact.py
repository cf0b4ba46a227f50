"""The exact Gibbs state, from dense eigendecompositions."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..linalg import dense_exponential as dense
from ..linalg.autodiff import pull_back
from ..linalg.blocks import Blocks, eigh
from ..linalg.psd import DenseGibbs
from ..runtime.arithmetic import full_precision
from ..runtime.memory import require_memory
from .envelope import zero_with_slope
from .evaluation import Context, Evaluation
from .problem import Problem

# These are H, its eigenvectors, X, their slopes, and LAPACK's work space.
_DENSE_COPIES = 8


class _ShiftedExponential(torch.autograd.Function):
    """exp(−β(H − λ_min)) block by block, and λ_min, which counts as a constant."""

    @staticmethod
    def forward(ctx: Any, flat: Tensor, blocks: Blocks, beta: float) -> tuple[Tensor, Tensor]:
        spectra = [eigh(batch) for batch in blocks.split(flat)]
        lowest = torch.stack([values.min() for values, _ in spectra]).min()
        exponents = [-beta * (values - lowest) for values, _ in spectra]
        vectors = [vectors for _, vectors in spectra]
        ctx.blocks = blocks
        ctx.beta = beta
        ctx.exponents = exponents
        ctx.vectors = vectors
        ctx.slopes = None
        ctx.save_for_backward(flat, lowest)
        ctx.mark_non_differentiable(lowest)
        ctx.set_materialize_grads(False)
        return blocks.join(map(dense.from_spectrum, vectors, map(dense.weights, exponents))), lowest

    @staticmethod
    @full_precision()
    def backward(ctx: Any, gradient: Tensor | None, _: None) -> tuple[Tensor | None, None, None]:
        if gradient is None:
            return None, None, None
        blocks = ctx.blocks
        if torch.is_grad_enabled():
            # The result will be differentiated in turn, which eigenvectors cannot be.
            flat, lowest = ctx.saved_tensors
            norms = [-float(exponents.min()) for exponents in ctx.exponents]

            def exponential(flat: Tensor) -> list[Tensor]:
                shifted = blocks.split(-ctx.beta * (flat - lowest * blocks.identity(flat)))
                return [blocks.join(map(dense.by_squaring, shifted, norms))]

            return pull_back(exponential, [flat], [0], [gradient])[0], None, None
        if ctx.slopes is None:
            # Iterative solvers call backward many times.
            ctx.slopes = [-ctx.beta * dense.divided_differences(exponent) for exponent in ctx.exponents]
        return (
            blocks.join(map(dense.derivative, ctx.vectors, ctx.slopes, blocks.split(gradient.contiguous()))),
            None,
            None,
        )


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
