"""A damped Newton step: by conjugate gradients on products with the Hessian, or by factoring it."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..linalg.krylov import conjugate_gradients

Hessian = Tensor | Callable[[Tensor], Tensor]
# This share of the diagonal is added, which is about the error of forming the matrix in float64.
_RIDGE = 1e-13


def newton_step(
    hessian: Hessian, gradient: Tensor, *, diagonal: Tensor, damping: float, free: Tensor, tol: float, max_products: int
) -> Tensor:
    """The d with (H + damping · diagonal) d = −gradient on the `free` entries. `diagonal` estimates H's own.

    It is zero for any member of a batch whose formed matrix rounding leaves indefinite.
    """
    added = diagonal * (damping + 10 * torch.finfo(gradient.dtype).eps)
    if not isinstance(hessian, Tensor):
        return conjugate_gradients(
            lambda vector: hessian(vector).addcmul(added, vector) * free,
            -gradient,
            tol=tol,
            max_steps=max_products,
            diagonal=diagonal,
        ).solution
    matrix = hessian * free[..., None, :] * free[..., None]
    matrix.diagonal(dim1=-2, dim2=-1).add_(added + _RIDGE * hessian.diagonal(dim1=-2, dim2=-1).abs())
    factor, failed = torch.linalg.cholesky_ex(matrix)
    return torch.cholesky_solve(-gradient[..., None], factor)[..., 0].masked_fill(failed[..., None] > 0, 0)
