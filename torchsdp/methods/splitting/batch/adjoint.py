"""Gradients of a batch's solutions in its data, by implicit differentiation. Nothing of the steps is kept or replayed.

At a solution, s = Π(v) and y = R (s − v). With D the derivative of Π, a change g of the cost and h of the right side
move v by the solution of

    (D − A K⁻¹AᵀR) Δv = h − A K⁻¹(AᵀR h + g),    where K = P + AᵀR A.

P takes part as further rows, on which D is ½. The matrix is then symmetric in the inner product of R and P, so MINRES
(Paige and Saunders, 1975) solves it with a few vectors. The optimality conditions are symmetric too, so the same solve
with the outputs' gradients for g and h gives the adjoint.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .judge import Points
from .minres import minres
from .problem import Batch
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
    A = batch.A
    P = batch.P
    x, s, y = points
    rough_solve = factored(batch, penalties)
    derivative = batch.projection_derivative(s + batch.limits - y / penalties)
    height = s.shape[1]

    def unanswered(right: Tensor, answer: Tensor) -> Tensor:
        return right - A.T(penalties * A(answer)) - batch.quadratic(answer)

    def solve(right: Tensor) -> Tensor:
        """Refined once, or else the ridge would give a solution that is not unique a huge derivative."""
        answer = rough_solve(right)
        return answer + rough_solve(unanswered(right, answer))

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
    change, residuals = minres(apply, weighted, shift - extended(unconstrained), tol, max_steps)

    slack = slack_change(change)
    for_c = solve(pulled_back(weighted(shift - slack)))
    dual = penalties * (slack - change)[:, :height]
    # A direction of x that neither the rows nor P hold is not unique. MINRES cannot see such a one.
    unheld = unanswered(for_x, solve(for_x)).norm(dim=1) / for_x.norm(dim=1).clamp(min=1e-300)
    residuals = torch.maximum(residuals, unheld)

    for_A = y[:, A.layout.rows] * for_c[:, A.layout.columns] + dual[:, A.layout.rows] * x[:, A.layout.columns]
    for_P = None
    if P is not None:
        rows = P.layout.rows
        columns = P.layout.columns
        for_P = (for_c[:, rows] * x[:, columns] + x[:, rows] * for_c[:, columns]) / 2
    return Gradients(for_P, for_c, for_A, -dual, residuals)
