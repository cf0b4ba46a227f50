"""The positive or the negative part of a symmetric matrix that changes a little from step to step.

Only the side of the spectrum with fewer eigenvalues is needed. Its eigenvectors V are tracked, with a few of the other
side as guards, and each step corrects them as in Davidson's method (1975):

1. Take the residual R = M V − V (VᴴM V).
2. Add to each v_j the first-order correction Σ_i q_i (q_iᴴ r_j)/(θ_j − λ_i). The (λ_i, q_i) are the other eigenpairs
   of the last full decomposition.
3. Diagonalize M on the new V.

That takes a few thin products, and an eigendecomposition of V's width. The part's error is at most √2 times the norm of
the residual on its side (Goulart, Nakatsukasa and Rontsis, 2020), unless an eigenvalue has crossed zero unseen. A full
decomposition is taken whenever that bound is not met or the guards run out, and now and then in any case.
"""

import enum
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ....linalg.cholesky import is_factor
from ..settings import SETTINGS


class Side(enum.IntEnum):
    POSITIVE = 1
    NEGATIVE = -1


@dataclass(eq=False)
class _Subspace:
    """Eigenvalues are times the side's sign, so the wanted ones are positive."""

    side: Side
    vectors: Tensor
    other_vectors: Tensor
    other_values: Tensor  # They are in rising order.
    steps: int = 0


class EigenTracker:
    def __init__(self) -> None:
        self._subspace: _Subspace | None = None
        # Early steps move too far to be tracked. Each failure in a row doubles the wait before the next try.
        self._wait = 0
        self._next_wait = 1

    def smaller_part(self, matrix: Tensor, allowed_error: float) -> tuple[Side, Tensor]:
        """A side, and the sum of λ v vᴴ over the eigenpairs on it."""
        subspace = self._subspace
        if self._wait:
            self._wait -= 1
        elif (
            subspace is not None
            and subspace.vectors.dtype == matrix.dtype
            and subspace.steps < SETTINGS.max_tracked_steps
        ):
            part = _tracked_part(subspace, matrix, allowed_error)
            if part is not None:
                self._next_wait = 1
                return subspace.side, part
            if not subspace.steps:
                self._wait = self._next_wait
                self._next_wait = min(2 * self._next_wait, SETTINGS.max_tracking_wait)
        return self._by_full_decomposition(matrix)

    def _by_full_decomposition(self, matrix: Tensor) -> tuple[Side, Tensor]:
        values, vectors = torch.linalg.eigh(matrix)
        order = len(values)
        count = int((values > 0).sum())
        side = Side.POSITIVE
        if 2 * count > order:
            side = Side.NEGATIVE
            count = order - count
            values = -values.flip(0)
            vectors = vectors.flip(1)
        others = order - count - SETTINGS.min_guards - int(SETTINGS.guard_share * count)
        self._subspace = _Subspace(side, vectors[:, others:], vectors[:, :others], values[:others])
        return side, _outer_sum(side * values[order - count :], vectors[:, order - count :])


def _tracked_part(subspace: _Subspace, matrix: Tensor, allowed_error: float) -> Tensor | None:
    """None if the vectors cannot be corrected that far."""
    sign = int(subspace.side)
    vectors = subspace.vectors
    others = subspace.other_vectors
    images = matrix @ vectors
    projected = vectors.mH @ images
    values = sign * projected.diagonal().real
    residual = torch.addmm(images, vectors, projected, alpha=-1)
    # A guard may be as near to the others as it likes, so no distance counts as less than that of zero from them.
    least_distance = -subspace.other_values[-1]
    for _ in range(SETTINGS.max_corrections):
        distances = (values - subspace.other_values[:, None]).clamp_(min=least_distance)
        vectors = torch.addmm(vectors, others, (others.mH @ residual).div_(distances), alpha=sign)
        factor, info = torch.linalg.cholesky_ex(vectors.mH @ vectors)
        if not is_factor(factor, info):
            return None
        vectors = torch.linalg.solve_triangular(factor.mH, vectors, upper=True, left=False)
        images = matrix @ vectors
        projected = vectors.mH @ images
        values, rotation = torch.linalg.eigh(projected if sign > 0 else -projected)
        vectors = vectors @ rotation
        residual = (images @ rotation).addcmul_(vectors, values, value=-sign)

        guards = int((values <= 0).sum())
        if guards < SETTINGS.min_guards // 2:
            return None
        if math.sqrt(2) * float(torch.linalg.vector_norm(residual[:, guards:])) <= allowed_error:
            subspace.vectors = vectors
            subspace.steps += 1
            return _outer_sum(sign * values[guards:], vectors[:, guards:])
    return None


def _outer_sum(values: Tensor, vectors: Tensor) -> Tensor:
    return (vectors * values) @ vectors.mH
