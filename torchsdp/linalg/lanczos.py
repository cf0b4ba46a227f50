"""Estimates of the ends of a spectrum. They lie inside it, so they are never bounds."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import kernels
from ..runtime import clock, deadline
from .operators import Operator, SparseOperator

_FEW_ENTRIES, _SHORT_ROW = 40_000, 16  # torch wins on large matrices with long rows, or with many threads

_STEPS_BETWEEN_CHECKS = 4  # Of the deadline.


class RitzValues(NamedTuple):
    lowest: float
    highest: float


class Lanczos:
    """The three-term iteration, which can be continued. Extreme values need no reorthogonalization."""

    def __init__(self, operator: Operator, start: Tensor | None = None, *, is_rare: bool = False) -> None:
        """One that `is_rare` is not worth compiling a kernel for."""
        self._is_rare = is_rare
        if start is None:
            generator = torch.Generator(operator.device).manual_seed(0x5EED)
            start = torch.randn(operator.size, generator=generator, dtype=operator.dtype, device=operator.device)
        self._operator = operator
        self._vector, self._previous = start / torch.linalg.vector_norm(start), torch.zeros_like(start)
        self._tridiagonal = np.zeros((2, 0))  # the rows are the diagonal and the couplings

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
        if self._is_rare or not (isinstance(operator, SparseOperator) and kernels.has_cpu_kernel(self._vector)):
            return False
        entries = len(operator.matrix.pattern)
        most = _SHORT_ROW * operator.size if torch.get_num_threads() <= 2 else 0
        return entries <= max(most, _FEW_ENTRIES) and operator.matrix.low_rank is None

    def _compiled_steps(self, steps: int) -> np.ndarray:
        from ..kernels.compiled_lanczos import advance

        assert isinstance(self._operator, SparseOperator)
        matrix = self._operator.matrix
        parts = matrix.pattern.rows, matrix.pattern.columns, matrix.values, matrix.diagonal
        arrays = tuple(part.detach().contiguous().numpy() for part in parts)
        vector, result = self._vector.numpy(), np.empty((2, steps))
        advance(arrays, vector, self._previous.numpy(), np.empty_like(vector), self._coupling, result)
        return result

    def _portable_steps(self, steps: int) -> np.ndarray:
        diagonal, couplings = [], [self._vector.new_full((), self._coupling)]
        began = clock.now()
        for step in range(steps):
            if step % _STEPS_BETWEEN_CHECKS == 1:  # The steps so far tell how long the next few will take.
                deadline.check((clock.now() - began) / step * _STEPS_BETWEEN_CHECKS)
            product = self._operator.matvec(self._vector).addcmul(self._previous, couplings[-1], value=-1)
            diagonal.append(torch.dot(product, self._vector))
            product.addcmul_(self._vector, diagonal[-1], value=-1)
            couplings.append(torch.linalg.vector_norm(product))
            self._previous, self._vector = self._vector, product.div_(couplings[-1])
        return torch.stack(diagonal + couplings[1:]).double().cpu().numpy().reshape(2, -1)

    def _ritz_values(self) -> RitzValues:
        from scipy.linalg import eigvalsh_tridiagonal

        diagonal, coupling = self._tridiagonal
        if not np.isfinite(diagonal[0] + coupling[0]):
            raise ValueError("the operator's products are not finite; rescale it or use float64")
        # Once the Krylov space is exhausted, what follows is rounding noise or 0/0.
        noise = 8 * torch.finfo(self._operator.dtype).eps * np.fmax.accumulate(np.abs(diagonal) + coupling)
        exhausted = np.flatnonzero(~(coupling > noise))
        count = exhausted[0] + 1 if len(exhausted) else len(diagonal)
        values = eigvalsh_tridiagonal(
            diagonal[:count], coupling[: count - 1], check_finite=False, lapack_driver="sterf"
        )
        return RitzValues(float(values[0]), float(values[-1]))
