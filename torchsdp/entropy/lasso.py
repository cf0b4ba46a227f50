"""A Newton step under error bars: minimize g·d + ½ dᵀH d + e·|θ + d| (Lee, Sun and Saunders, 2014).

With the signs of θ + d fixed, that is a linear system. Each pass takes the signs from the present point and its slope,
solves the system, and moves towards the solution without letting any entry cross zero. Every pass lowers the model, so
the step is a descent direction whenever the passes end.
"""

import torch
from torch import Tensor

from .hessian import Hessian
from .settings import SETTINGS


def proximal_step(hessian: Hessian, gradient: Tensor, start: Tensor, errors: Tensor | None, tol: float) -> Tensor:
    """The new θ. The model's slope falls to about the share `tol` of its first size."""
    if errors is None:
        return start + hessian.solve(-gradient, torch.ones_like(gradient, dtype=torch.bool), tol)
    point = start
    slope = gradient
    goal = tol * float(_least_slope(point, slope, errors).norm())
    for _ in range(SETTINGS.max_sign_revisions):
        least_slope = _least_slope(point, slope, errors)
        if (size := float(least_slope.norm())) <= goal:
            break
        # An exact value has no kink at zero, so its coefficient has no sign to keep.
        signs = torch.where(point != 0, point, -least_slope).sign() * (errors > 0)
        direction = _direction(hessian, point, least_slope, signs, errors == 0, max(goal / size, tol) / 2)
        if (moved := _moved(hessian, point, slope, direction, signs, errors)) is None:
            break
        point, slope = moved
    return point


def _least_slope(point: Tensor, slope: Tensor, errors: Tensor) -> Tensor:
    """The subgradient of least norm."""
    return torch.where(point != 0, slope + errors * point.sign(), slope - slope.clamp(-errors, errors))


def _direction(
    hessian: Hessian, point: Tensor, least_slope: Tensor, signs: Tensor, is_exact: Tensor, tol: float
) -> Tensor:
    is_free = is_exact | (signs != 0)
    for _ in range(SETTINGS.max_resolves):
        direction = hessian.solve(-least_slope * is_free, is_free, tol)
        is_wrong = (point == 0) & (direction * signs < 0)
        is_free = is_free & ~is_wrong
        if not (is_wrong.any() and is_free.any()):
            break
    return direction * is_free


def _moved(
    hessian: Hessian, point: Tensor, slope: Tensor, direction: Tensor, signs: Tensor, errors: Tensor
) -> tuple[Tensor, Tensor] | None:
    """A lower point of the model with its slope, or None if rounding hides any."""
    to_zero = torch.where(direction * signs < 0, -point / direction, torch.inf)
    first_zero = min(float(to_zero.min()), 1.0)
    for length in [*(each for each in SETTINGS.cut_lengths if each > first_zero), first_zero]:
        trial = (point + length * direction) * (to_zero > length)
        change = trial - point
        slope_change = hessian.product(change)
        if float(change @ (slope + slope_change / 2 + errors * signs)) < 0:
            return trial, slope + slope_change
    return None
