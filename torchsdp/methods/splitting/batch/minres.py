"""MINRES (Paige and Saunders, 1975) on a batch, for maps that are symmetric in a weighted inner product.

The Lanczos process gives a tridiagonal matrix, whose QR factorization is updated by one plane rotation a step. Every
scalar of the method is a column here, with a row for each item. An item that is done takes steps of length 0.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ....linalg.krylov import LinearMap
from .problem import dots
from .settings import SETTINGS


class _Step(NamedTuple):
    """A step's Lanczos vector, its search direction, and its rotation."""

    vector: Tensor
    direction: Tensor
    cosine: Tensor
    sine: Tensor


def minres(
    apply: Callable[[Tensor, Tensor], Tensor], weighted: LinearMap, right: Tensor, tol: float, max_steps: int
) -> tuple[Tensor, Tensor]:
    """Each item's solution, and its relative residual, which is 1 if there is none.

    `apply` takes a vector, and its image under `weighted`.
    """
    solution = torch.zeros_like(right)
    vector = right
    weighted_vector = weighted(vector)
    size = dots(vector, weighted_vector).clamp(min=0).sqrt()
    coupling = size
    residual = size
    last = earlier = _Step(solution.clone(), solution.clone(), torch.ones_like(size), torch.zeros_like(size))
    is_open = size > 0
    record = size
    record_step = torch.zeros_like(size)
    for step in range(1, max_steps + 1):
        scale = torch.where(is_open, 1 / coupling, 0)
        vector = scale * vector
        weighted_vector = scale * weighted_vector
        product = apply(vector, weighted_vector).addcmul_(coupling, last.vector, value=-1)
        diagonal = dots(product, weighted_vector)
        product.addcmul_(diagonal, vector, value=-1)
        weighted_vector = weighted(product)
        next_coupling = dots(product, weighted_vector).clamp(min=0).sqrt()

        # The last two rotations act on the tridiagonal matrix's new column.
        above = earlier.cosine * coupling
        pivot = last.cosine * diagonal - last.sine * above
        length = torch.hypot(pivot, next_coupling)
        # The map has a norm of at most 1, so a tiny pivot is a zero. The residual left is then the least there is.
        is_open = is_open & (length > SETTINGS.least_eigenvalue)
        direction = vector.addcmul(last.cosine * above + last.sine * diagonal, last.direction, value=-1)
        direction.addcmul_(earlier.sine * coupling, earlier.direction, value=-1)
        direction.mul_(torch.where(is_open, 1 / length, 0))
        cosine = torch.where(is_open, pivot / length, 0)
        sine = torch.where(is_open, next_coupling / length, -1)
        solution.addcmul_(cosine * residual, direction)
        residual = -sine * residual

        earlier = last
        last = _Step(vector, direction, cosine, sine)
        vector = product
        coupling = next_coupling

        has_fallen = residual.abs() < SETTINGS.backward_progress * record
        record = residual.abs().where(has_fallen, record)
        record_step = record_step.masked_fill(has_fallen, step)
        is_moving = step - record_step < max(SETTINGS.backward_patience, step / 3)
        is_open = is_open & is_moving & (residual.abs() > tol * size)
        if not is_open.any():
            break
    # Rounding lets the steps solve even a singular system in the end, with a huge vector.
    is_singular = dots(solution, weighted(solution)).abs().sqrt() * SETTINGS.least_eigenvalue > size
    return solution, (residual.abs() / size.clamp(min=1e-300)).masked_fill(is_singular, 1)[:, 0]
