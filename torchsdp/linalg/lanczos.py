"""Estimates of the ends of a spectrum by the Lanczos iteration (Golub and Van Loan, 2013, chapter 10).

The recurrence β_k v_{k+1} = A v_k − α_k v_k − β_{k−1} v_{k−1} builds a tridiagonal matrix, whose eigenvalues are the
Ritz values. They lie inside the spectrum, so they are never bounds; `proofs` has those.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import kernels
from ..runtime import clock, deadline
from .operators import Operator, SparseOperator

# The compiled steps run on one thread, and spare torch's overhead. They win on a matrix with this few entries. Fitted.
_FEW_ENTRIES = 40_000
# Against one or two threads of torch they also win at any size, if the rows average this few entries. Fitted.
_SHORT_ROW = 16
# The deadline is consulted after this many steps each time.
_STEPS_BETWEEN_CHECKS = 4


class RitzValues(NamedTuple):
    lowest: float
    highest: float


class Lanczos:
    """A run that can be continued. Extreme Ritz values need no reorthogonalization.

    A caller that makes one short run passes `may_compile=False`, since compiling would cost more than it saves.
    """

    def __init__(self, operator: Operator, start: Tensor | None = None, *, may_compile: bool = True) -> None:
        if start is None:
            generator = torch.Generator(operator.device).manual_seed(0x5EED)
            start = torch.randn(operator.size, generator=generator, dtype=operator.dtype, device=operator.device)
        self._operator = operator
        self._may_compile = may_compile
        self._vector = start / torch.linalg.vector_norm(start)
        self._previous = torch.zeros_like(start)
        self._tridiagonal = np.zeros((2, 0))  # Its rows are the diagonal α and the couplings β.

    @property
    def steps(self) -> int:
        return self._tridiagonal.shape[1]

    @property
    def _coupling(self) -> float:
        return float(self._tridiagonal[1, -1]) if self.steps else 0.0

    @torch.no_grad()
    def advance(self, steps: int) -> RitzValues:
        """Take `steps` more steps, with one transfer to the host at the end."""
        if steps > 0:
            new = self._compiled_steps(steps) if self._suits_compiled_code() else self._portable_steps(steps)
            self._tridiagonal = np.concatenate([self._tridiagonal, new], axis=1)
        return self._ritz_values()

    def _suits_compiled_code(self) -> bool:
        operator = self._operator
        if not (self._may_compile and kernels.has_cpu_kernel(self._vector)):
            return False
        if not isinstance(operator, SparseOperator) or operator.matrix.low_rank is not None:
            return False
        entries = len(operator.matrix.pattern)
        has_short_rows = entries <= _SHORT_ROW * operator.size
        return entries <= _FEW_ENTRIES or (has_short_rows and torch.get_num_threads() <= 2)

    def _compiled_steps(self, steps: int) -> np.ndarray:
        from ..kernels.compiled_lanczos import advance

        assert isinstance(self._operator, SparseOperator)
        matrix = self._operator.matrix
        parts = matrix.pattern.rows, matrix.pattern.columns, matrix.values, matrix.diagonal
        arrays = tuple(part.detach().contiguous().numpy() for part in parts)
        vector = self._vector.numpy()
        coefficients = np.empty((2, steps))
        advance(arrays, vector, self._previous.numpy(), np.empty_like(vector), self._coupling, coefficients)
        return coefficients

    def _portable_steps(self, steps: int) -> np.ndarray:
        diagonal = []
        couplings = [self._vector.new_full((), self._coupling)]
        began = clock.now()
        for step in range(steps):
            if step % _STEPS_BETWEEN_CHECKS == 1:
                # The steps so far tell how long the next few will take.
                deadline.check((clock.now() - began) / step * _STEPS_BETWEEN_CHECKS)
            product = self._operator.matvec(self._vector).addcmul(self._previous, couplings[-1], value=-1)
            diagonal.append(torch.dot(product, self._vector))
            product.addcmul_(self._vector, diagonal[-1], value=-1)
            couplings.append(torch.linalg.vector_norm(product))
            self._previous = self._vector
            self._vector = product.div_(couplings[-1])
        return torch.stack(diagonal + couplings[1:]).double().cpu().numpy().reshape(2, -1)

    def _ritz_values(self) -> RitzValues:
        from scipy.linalg import eigvalsh_tridiagonal

        diagonal, couplings = self._tridiagonal
        if not np.isfinite(diagonal[0] + couplings[0]):
            raise ValueError("the operator's products are not finite; rescale it or use float64")
        # Once the Krylov space is exhausted, what follows is rounding noise or 0/0.
        noise = 8 * torch.finfo(self._operator.dtype).eps * np.fmax.accumulate(np.abs(diagonal) + couplings)
        breakdowns = np.flatnonzero(~(couplings > noise))
        count = breakdowns[0] + 1 if len(breakdowns) else len(diagonal)
        values = eigvalsh_tridiagonal(
            diagonal[:count], couplings[: count - 1], check_finite=False, lapack_driver="sterf"
        )
        return RitzValues(float(values[0]), float(values[-1]))
