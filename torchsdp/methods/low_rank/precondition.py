"""Approximate inverses of the augmented Lagrangian's curvature: a diagonal, or the slack's own factorization.

The second serves long thin graphs, whose slack has many small eigenvalues and a sparse Cholesky factor.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ...linalg.sparse_cholesky import Factor, SparseCholesky
from .form import ScaledProgram
from .scales import Scales
from .settings import SETTINGS

Preconditioner = Callable[[Tensor], Tensor]


@dataclass(frozen=True, eq=False)
class DiagonalPreconditioner:
    inverse: Tensor

    def __call__(self, vector: Tensor) -> Tensor:
        return vector.mul_(self.inverse)


def diagonal_preconditioner(scales: Scales, penalty: float, block: Tensor) -> DiagonalPreconditioner:
    """A constraint stiffens each column by that column's share of X."""
    curvature = scales.sizes[:, None]
    if len(scales.penalties):
        shares = scales.sizes @ block.square()
        shares *= penalty / max(float(shares.sum()), torch.finfo(block.dtype).tiny)
        curvature = torch.addcmul(curvature, scales.stiffness[:, None], shares)
    return DiagonalPreconditioner(curvature.reciprocal())


class SlackFactoring:
    """Factors the slack's sparse part on the CPU, shifted just enough to be definite.

    `shift` is that of the last factorization, as a share of the rows' sizes. It is infinite while there is none.
    """

    def __init__(self, form: ScaledProgram, width: int) -> None:
        step_work = form.step_work(width)
        self._cholesky = SparseCholesky(form.pattern, SETTINGS.max_factoring_cost * step_work)
        self.cost_in_steps = self._cholesky.work / step_work
        self.shift = math.inf
        is_diagonal = len(form.pattern) <= form.size
        self.is_worthwhile = (
            not is_diagonal
            and self.cost_in_steps <= SETTINGS.max_factoring_cost
            # A solve passes twice over the factor, with eight numbers to a vector operation.
            and self._cholesky.entries * width / 4 <= SETTINGS.max_solve_cost * step_work
        )

    def preconditioner(self, form: ScaledProgram, slack: Tensor, sizes: Tensor, shift: float) -> Preconditioner | None:
        """With at least that shift."""
        values = slack[: len(form.pattern)].double().cpu()
        diagonal = slack[form.diagonal_slots].double().cpu()
        sizes = sizes.double().cpu()
        while shift < SETTINGS.max_shift:
            factor = self._cholesky.factor(values, diagonal.add(sizes, alpha=shift))
            if factor is not None:
                self.shift = shift
                return self._solver(factor)
            shift *= SETTINGS.shift_growth
        self.shift = math.inf
        return None

    def _solver(self, factor: Factor) -> Preconditioner:
        return lambda vector: self._cholesky.solve(factor, vector.to("cpu", torch.float64)).to(vector)
