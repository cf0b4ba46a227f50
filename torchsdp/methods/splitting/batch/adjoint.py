"""Gradients of a batch's solutions in its data, by implicit differentiation. Nothing of the steps is kept or replayed.

At a solution, s = Π(v) and y = R (s − v). With D the derivative of Π, a change g of the cost and h of the right side
move v by the solution of

    (D − A K⁻¹AᵀR) Δv = h − A K⁻¹(AᵀR h + g),    where K = P + AᵀR A.

P takes part as further rows, on which D is ½. The matrix is then symmetric in the inner product of R and P, so MINRES
(Paige and Saunders, 1975) solves it with a few vectors. The optimality conditions are symmetric too, so the same solve
with the outputs' gradients for g and h gives the adjoint.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ....linalg.krylov import LinearMap
from .judge import Points
from .problem import Batch, dots
from .settings import SETTINGS
from .system import factored


class Gradients(NamedTuple):
    """In the stored entries of P and A, and in c and b. `residuals` are those of each item's solve."""

    P: Tensor | None
    c: Tensor
    A: Tensor
    b: Tensor
    residuals: Tensor


def gradients(
    batch: Batch, points: Points, penalties: Tensor, for_x: Tensor, for_y: Tensor, tol: float, max_steps: int
) -> Gradients:
    A, P = batch.A, batch.P
    x, s, y = points
    solve = factored(batch, penalties)
    derivative = batch.projection_derivative(s + batch.limits - y / penalties)
    height = s.shape[1]

    def extended(own: Tensor) -> Tensor:
        return A(own) if P is None else torch.cat([A(own), own], dim=1)

    def weighted(vector: Tensor) -> Tensor:
        rows = penalties * vector[:, :height]
        return rows if P is None else torch.cat([rows, P(vector[:, height:])], dim=1)

    def pulled_back(weighted_vector: Tensor) -> Tensor:
        own = A.T(weighted_vector[:, :height])
        return own if P is None else own + weighted_vector[:, height:]

    def slack_change(vector: Tensor) -> Tensor:
        rows = derivative(vector[:, :height])
        return rows if P is None else torch.cat([rows, vector[:, height:] / 2], dim=1)

    def apply(vector: Tensor, weighted_vector: Tensor) -> Tensor:
        return slack_change(vector).sub_(extended(solve(pulled_back(weighted_vector))))

    shift = -for_y if P is None else torch.cat([-for_y, torch.zeros_like(x)], dim=1)
    unconstrained = solve(pulled_back(weighted(shift)) + for_x)
    change, residuals = _minres(apply, weighted, shift - extended(unconstrained), tol, max_steps)

    slack = slack_change(change)
    for_c = solve(pulled_back(weighted(shift - slack)))
    dual = penalties * (slack - change)[:, :height]
    # What no row and no curvature holds cannot answer a change of the cost.
    unmet = for_x + A.T(dual) + batch.quadratic(for_c)
    is_free = dots(unmet, unmet) > 0.25 * dots(for_x, for_x) + 1e-6 * dots(A.T(dual), A.T(dual))
    residuals = residuals.masked_fill(is_free[:, 0] & (dots(for_x, for_x)[:, 0] > 0) & ~for_y.any(1), 1.0)

    for_A = y[:, A.layout.rows] * for_c[:, A.layout.columns] + dual[:, A.layout.rows] * x[:, A.layout.columns]
    for_P = None
    if P is not None:
        rows, columns = P.layout.rows, P.layout.columns
        for_P = (for_c[:, rows] * x[:, columns] + x[:, rows] * for_c[:, columns]) / 2
    return Gradients(for_P, for_c, for_A, -dual, residuals)


def _minres(
    apply: Callable[[Tensor, Tensor], Tensor], weighted: LinearMap, right: Tensor, tol: float, max_steps: int
) -> tuple[Tensor, Tensor]:
    """Each item's solution and relative residual. `apply` takes a vector, and its image under `weighted`."""
    solution = torch.zeros_like(right)
    vector = right
    earlier_vector = direction = earlier_direction = torch.zeros_like(right)
    weighted_vector = weighted(vector)
    coupling = size = residual = dots(vector, weighted_vector).clamp(min=0).sqrt()
    # These are the last two plane rotations of the tridiagonal matrix's QR factorization.
    cosine = earlier_cosine = torch.ones_like(size)
    sine = earlier_sine = torch.zeros_like(size)
    is_open = size > 0
    record, record_step = size, torch.zeros_like(size)
    for step in range(1, max_steps + 1):
        scale = torch.where(is_open, 1 / coupling, 0)
        vector, weighted_vector = scale * vector, scale * weighted_vector
        product = apply(vector, weighted_vector).addcmul_(coupling, earlier_vector, value=-1)
        diagonal = dots(product, weighted_vector)
        product.addcmul_(diagonal, vector, value=-1)
        weighted_vector = weighted(product)
        next_coupling = dots(product, weighted_vector).clamp(min=0).sqrt()

        above = earlier_cosine * coupling
        pivot = cosine * diagonal - sine * above
        length = torch.hypot(pivot, next_coupling)
        # The matrix has a norm of at most 1, so a tiny pivot is a zero. The residual left is then the least there is.
        is_open = is_open & (length > SETTINGS.least_pivot)
        following = vector.addcmul(cosine * above + sine * diagonal, direction, value=-1)
        following.addcmul_(earlier_sine * coupling, earlier_direction, value=-1).mul_(
            torch.where(is_open, 1 / length, 0)
        )
        earlier_cosine, cosine = cosine, torch.where(is_open, pivot / length, 0)
        earlier_sine, sine = sine, torch.where(is_open, next_coupling / length, -1)
        solution.addcmul_(cosine * residual, following)
        residual = -sine * residual
        earlier_direction, direction = direction, following
        earlier_vector, vector, coupling = vector, product, next_coupling

        has_fallen = residual.abs() < 0.9 * record
        record, record_step = residual.abs().where(has_fallen, record), record_step.masked_fill(has_fallen, step)
        is_open = (
            is_open & (residual.abs() > tol * size) & (step - record_step < max(SETTINGS.backward_patience, step / 3))
        )
        if not is_open.any():
            break
    return solution, (residual.abs() / size.clamp(min=1e-300))[:, 0]
