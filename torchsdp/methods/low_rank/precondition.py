"""Approximate inverses of the augmented Lagrangian's curvature: a diagonal, or the slack's own factorization.

The second serves long thin graphs, whose slack has many small eigenvalues and a sparse Cholesky factor.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ...linalg.sparse_cholesky import Factor, SparseCholesky
from .form import Form
from .metric import Metric

Preconditioner = Callable[[Tensor], Tensor]

_DEAREST_FACTORING, _DEAREST_SOLVE = 500, 8  # in steps of descent; with more, the diagonal is the better buy
_WIDENING, _HIGHEST_SHIFT = 8.0, 0.1  # of a shift that fails; from the second on the diagonal does as well


@dataclass(frozen=True, eq=False)
class Diagonal:
    inverse: Tensor

    def __call__(self, vector: Tensor) -> Tensor:
        return vector.mul_(self.inverse)


def diagonal(metric: Metric, penalty: float, block: Tensor) -> Diagonal:
    """A constraint stiffens each column by that column's share of X."""
    sizes = metric.sizes[:, None]
    if len(metric.penalties):
        shares = metric.sizes @ block.square()
        shares *= penalty / max(float(shares.sum()), torch.finfo(block.dtype).tiny)
        sizes = torch.addcmul(sizes, metric.stiffness[:, None], shares)
    return Diagonal(sizes.reciprocal())


class Factoring:
    """Factors the slack's sparse part on the CPU, shifted just enough to be definite."""

    def __init__(self, form: Form, width: int) -> None:
        step_work = form.step_work(width)
        self._plan = SparseCholesky(form.pattern, _DEAREST_FACTORING * step_work)
        self.steps = self._plan.work / step_work  # that one factorization is worth
        is_cheap = self.steps <= _DEAREST_FACTORING and self._plan.entries * width / 4 <= _DEAREST_SOLVE * step_work
        self.shift = math.inf  # of the last factorization, in units of the rows' sizes
        self.is_worthwhile = is_cheap and len(form.pattern) > form.size

    def preconditioner(self, form: Form, slack: Tensor, sizes: Tensor, shift: float) -> Preconditioner | None:
        """With at least that shift."""
        values, own, sizes = (
            each.double().cpu() for each in (slack[: len(form.pattern)], slack[form.diagonal_slots], sizes)
        )
        while shift < _HIGHEST_SHIFT:
            if (factor := self._plan.factor(values, own.add(sizes, alpha=shift))) is not None:
                self.shift = shift
                return self._solver(factor)
            shift *= _WIDENING
        self.shift = math.inf
        return None

    def _solver(self, factor: Factor) -> Preconditioner:
        return lambda vector: self._plan.solve(factor, vector.to("cpu", torch.float64)).to(vector)
