"""The derivative of the projection onto a cone in three dimensions."""

import torch
from torch import Tensor

from ....linalg.krylov import LinearMap

# A projection that moves a point by less than this share, or leaves less than it, is taken to be trivial.
_TRIVIAL = 1e-13


def surface_derivative(point: Tensor, nearest: Tensor, bend: Tensor, is_on_face: Tensor, on_face: Tensor) -> LinearMap:
    """All are (cones, 3), but for `is_on_face`. There the derivative is the diagonal `on_face`.

    On the curved boundary f = 0, the multiplier times f's Hessian is bend · bendᵀ. The cone is straight along the ray
    through `nearest`, so the derivative keeps that direction. It drops the normal, and shrinks the third direction.
    """
    normal = point - nearest
    size = torch.linalg.vector_norm(point, dim=1)
    ray = torch.nn.functional.normalize(nearest, dim=1, eps=1e-300)
    across = torch.nn.functional.normalize(torch.linalg.cross(ray, normal), dim=1, eps=1e-300)
    shrink = (1 + (bend * across).sum(1).square()).reciprocal().nan_to_num(0)
    matrices = ray[:, :, None] * ray[:, None] + shrink[:, None, None] * across[:, :, None] * across[:, None]

    is_inside = torch.linalg.vector_norm(normal, dim=1) <= _TRIVIAL * size
    is_polar = torch.linalg.vector_norm(nearest, dim=1) <= _TRIVIAL * size
    diagonals = torch.where(is_polar[:, None], 0, torch.where(is_inside[:, None], 1, on_face))
    matrices = torch.where((is_inside | is_polar | is_on_face)[:, None, None], torch.diag_embed(diagonals), matrices)
    return lambda direction: (matrices * direction.view(-1, 1, 3)).sum(2).flatten()
