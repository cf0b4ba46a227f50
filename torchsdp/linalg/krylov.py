"""Matrix-free linear solvers on tensors of any device. SciPy's would move every product to the host."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

LinearMap = Callable[[Tensor], Tensor]
_RESTART = 60  # vectors of the basis; more cost memory and save few products


class LinearSolution(NamedTuple):
    solution: Tensor
    residual: float  # relative to the right-hand side


def conjugate_gradients(
    apply: LinearMap, right: Tensor, *, tol: float, max_steps: int, diagonal: Tensor | float = 1.0
) -> LinearSolution:
    """Solve a consistent positive semidefinite system, preconditioned by `diagonal`."""
    solution, residual = torch.zeros_like(right), right.clone()
    direction = residual / diagonal
    energy = first = float((residual * direction).sum())
    best = LinearSolution(solution, 1.0 if first > 0 else 0.0)
    for step in range(max_steps):
        if best.residual <= tol:
            break
        product = apply(direction)
        curvature = float((direction * product).sum())
        if not curvature > 0:
            break
        solution = solution.add(direction, alpha=energy / curvature)
        residual.sub_(product, alpha=energy / curvature)
        preconditioned = residual / diagonal
        previous, energy = energy, float((residual * preconditioned).sum())
        direction = preconditioned.add_(direction, alpha=energy / previous)
        # On a singular system, rounding makes late iterates diverge.
        if step == 0 or (energy / first) ** 0.5 < best.residual:
            best = LinearSolution(solution, (energy / first) ** 0.5)
    return best


def gmres(apply: LinearMap, right: Tensor, *, tol: float, max_steps: int) -> LinearSolution:
    """Solve a general system for a vector by restarted GMRES."""
    scale = float(torch.linalg.vector_norm(right))
    solution, residual, remaining = torch.zeros_like(right), right, scale
    steps = 0
    while remaining > tol * scale and steps < max_steps:
        length = min(_RESTART, max_steps - steps)
        basis, hessenberg = right.new_zeros(length + 1, len(right)), np.zeros((length + 1, length))
        goal = np.zeros(length + 1)
        goal[0], basis[0] = remaining, residual / remaining
        for k in range(1, length + 1):
            vector, overlaps = apply(basis[k - 1]), right.new_zeros(k)
            for _ in range(2):  # Gram-Schmidt twice keeps the basis orthogonal in float32
                part = basis[:k] @ vector
                vector, overlaps = vector - part @ basis[:k], overlaps + part
            column = torch.cat([overlaps, torch.linalg.vector_norm(vector)[None]]).cpu().numpy()
            if not np.isfinite(column).all():
                return LinearSolution(solution, float("inf"))
            hessenberg[: k + 1, k - 1] = column
            if column[-1] > 0:
                basis[k] = vector / float(column[-1])
            weights = np.linalg.lstsq(hessenberg[: k + 1, :k], goal[: k + 1])[0]
            left_over = goal[: k + 1] - hessenberg[: k + 1, :k] @ weights
            steps += 1
            if np.linalg.norm(left_over) <= tol * scale or column[-1] == 0:
                break
        solution = solution + torch.from_numpy(weights).to(right) @ basis[:k]
        residual = torch.from_numpy(left_over).to(right) @ basis[: k + 1]
        remaining = float(np.linalg.norm(left_over))
    return LinearSolution(solution, remaining / scale if scale else 0.0)
