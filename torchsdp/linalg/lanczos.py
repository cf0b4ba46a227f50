"""Estimates of the ends of a spectrum. They lie inside it, so they are never bounds."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .operators import Operator


class RitzValues(NamedTuple):
    lowest: float
    highest: float


class Lanczos:
    """The three-term iteration, which can be continued. Extreme values need no reorthogonalization."""

    def __init__(self, operator: Operator, start: Tensor | None = None) -> None:
        if start is None:
            generator = torch.Generator(operator.device).manual_seed(0x5EED)
            start = torch.randn(operator.size, generator=generator, dtype=operator.dtype, device=operator.device)
        self._operator = operator
        self._vector, self._previous = start / torch.linalg.vector_norm(start), torch.zeros_like(start)
        self._diagonal: list[Tensor] = []
        self._coupling = [start.new_zeros(())]

    @property
    def steps(self) -> int:
        return len(self._diagonal)

    @torch.no_grad()
    def advance(self, steps: int) -> RitzValues:
        """Take `steps` more steps, with one transfer to the host at the end."""
        for _ in range(steps):
            product = self._operator.matvec(self._vector).addcmul(self._previous, self._coupling[-1], value=-1)
            self._diagonal.append(torch.dot(product, self._vector))
            product.addcmul_(self._vector, self._diagonal[-1], value=-1)
            self._coupling.append(torch.linalg.vector_norm(product))
            self._previous, self._vector = self._vector, product.div_(self._coupling[-1])
        return self._ritz_values()

    def _ritz_values(self) -> RitzValues:
        from scipy.linalg import eigvalsh_tridiagonal

        diagonal, coupling = torch.stack(self._diagonal + self._coupling[1:]).double().cpu().numpy().reshape(2, -1)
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
