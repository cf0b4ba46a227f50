"""Tells whether a dense Cholesky factorization succeeded, on which every dense proof rests."""

from torch import Tensor


def is_factor(factor: Tensor, info: Tensor) -> bool:
    """Whether `torch.linalg.cholesky_ex` succeeded on every matrix of a batch.

    OpenBLAS reports success on a pivot that is NaN. An entry that is not finite reaches its row's pivot, so the
    diagonal shows it.
    """
    return not bool(info.any() | ~factor.diagonal(dim1=-2, dim2=-1).isfinite().all())
