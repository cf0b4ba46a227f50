"""Matrix-free linear solvers on tensors of any device. SciPy's would move every product to the host.

They are conjugate gradients and restarted GMRES, as in Golub and Van Loan (2013, chapter 11).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

LinearMap = Callable[[Tensor], Tensor]

# GMRES restarts after this many basis vectors. More cost memory and save few products.
_RESTART = 60


class LinearSolution(NamedTuple):
    solution: Tensor
    residual: float  # It is relative to the right-hand side.


def conjugate_gradients(
    apply: LinearMap,
    right: Tensor,
    *,
    tol: float,
    max_steps: int,
    diagonal: Tensor | float = 1.0,
    precondition: LinearMap | None = None,
) -> LinearSolution:
    """Solve a consistent positive semidefinite system, preconditioned by a rough inverse or else by its `diagonal`.

    On a singular system rounding makes late iterates diverge, so the one with the least residual is returned.
    """
    precondition = precondition or (lambda vector: vector / diagonal)
    solution = torch.zeros_like(right)
    residual = right.clone()
    direction = precondition(residual)
    first_energy = float((residual * direction).sum())
    energy = first_energy
    best = LinearSolution(solution, 1.0 if first_energy > 0 else 0.0)
    for step in range(max_steps):
        if best.residual <= tol:
            break
        product = apply(direction)
        curvature = float((direction * product).sum())
        if not curvature > 0:
            break
        length = energy / curvature
        solution = solution.add(direction, alpha=length)
        residual.sub_(product, alpha=length)

        preconditioned = precondition(residual)
        last_energy = energy
        energy = float((residual * preconditioned).sum())
        direction = preconditioned.add_(direction, alpha=energy / last_energy)
        relative_residual = (energy / first_energy) ** 0.5
        if step == 0 or relative_residual < best.residual:
            best = LinearSolution(solution, relative_residual)
    return best


def gmres(apply: LinearMap, right: Tensor, *, tol: float, max_steps: int) -> LinearSolution:
    """Solve a general system for a vector."""
    right_norm = float(torch.linalg.vector_norm(right))
    solution = torch.zeros_like(right)
    residual = right
    residual_norm = right_norm
    steps = 0
    while residual_norm > tol * right_norm and steps < max_steps:
        length = min(_RESTART, max_steps - steps)
        basis = right.new_zeros(length + 1, len(right))
        basis[0] = residual / residual_norm
        hessenberg = np.zeros((length + 1, length))
        # The least-squares problem is posed in the coordinates of the basis.
        target = np.zeros(length + 1)
        target[0] = residual_norm
        for k in range(1, length + 1):
            vector, column = _orthogonalized(apply(basis[k - 1]), basis[:k])
            if not np.isfinite(column).all():
                return LinearSolution(solution, float("inf"))
            hessenberg[: k + 1, k - 1] = column
            if column[-1] > 0:
                basis[k] = vector / float(column[-1])
            weights = np.linalg.lstsq(hessenberg[: k + 1, :k], target[: k + 1])[0]
            miss = target[: k + 1] - hessenberg[: k + 1, :k] @ weights
            steps += 1
            if np.linalg.norm(miss) <= tol * right_norm or column[-1] == 0:
                break
        solution = solution + torch.from_numpy(weights).to(right) @ basis[:k]
        residual = torch.from_numpy(miss).to(right) @ basis[: k + 1]
        residual_norm = float(np.linalg.norm(miss))
    return LinearSolution(solution, residual_norm / right_norm if right_norm else 0.0)


def _orthogonalized(vector: Tensor, basis: Tensor) -> tuple[Tensor, np.ndarray]:
    """The vector less its part in the basis's span, and Arnoldi's column: the overlaps, then the rest's norm."""
    overlaps = vector.new_zeros(len(basis))
    for _ in range(2):  # A second pass of Gram and Schmidt's process keeps the basis orthogonal in float32.
        part = basis @ vector
        vector = vector - part @ basis
        overlaps = overlaps + part
    return vector, torch.cat([overlaps, torch.linalg.vector_norm(vector)[None]]).cpu().numpy()
