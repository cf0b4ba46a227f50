"""Douglas–Rachford splitting between the cone and the rest (Lions and Mercier, 1979), which is ADMM in one variable.

For a diagonal penalty R, that variable is v = s − R⁻¹y. One step is:

1. Project: s = Π(v). Then y = R (s − v) is in the dual cone, and orthogonal to s.
2. Solve for the x that minimizes ½ xᵀPx + c·x + ½ ‖b − A x − (2s − v)‖²_R (`linear_system`).
3. Relax: v ← v + α r, for the residual r = b − A x − s.

The dual residual P x + c + Aᵀy is AᵀR r, so the point is optimal once r vanishes. These are the steps of OSQP and COSMO
(Stellato et al., 2020; Garstka, Cannon and Goulart, 2021). Anderson's method accelerates them, and `penalties` adapts
R.
"""

import math

import torch
from torch import Tensor

from ...runtime.memory import release_freed_memory
from .. import costs
from .acceleration import Accelerator
from .cones import ZeroProjector
from .linear_system import LinearSystem
from .matrices import as_tensor
from .penalties import Penalties
from .problem import SplitPoint, SplitProblem
from .settings import SETTINGS


class Iteration:
    """`residual` is the latest ‖r‖_R. While `is_exact`, steps are plain and projections exact, as a ray needs."""

    def __init__(self, problem: SplitProblem, start: SplitPoint | None) -> None:
        device = problem.device
        self.problem = problem
        self.A = as_tensor(problem.A, device)
        self.A_transposed = as_tensor(problem.A.T, device)
        self.P = as_tensor(problem.P, device) if problem.P.nnz else None
        self.b = torch.from_numpy(problem.b).to(device)
        self.c = torch.from_numpy(problem.c).to(device)
        self.system = LinearSystem(problem)
        self.steps = 0
        self.step_work = costs.splitting_step_work(problem, self.system.solve_work)
        self.residual = math.inf
        self.is_exact = False

        self._parts = [(cone, rows) for cone, rows in problem.parts() if not isinstance(cone, ZeroProjector)]
        self._cone_rows = slice(self._parts[0][1].start if self._parts else 0, None)
        start = start or SplitPoint(torch.zeros_like(self.c), self.project(self.b), torch.zeros_like(self.b))
        self._penalties = Penalties(problem, start)
        self._next_revision = SETTINGS.min_revision_steps
        self._accelerator = Accelerator(self.b)
        self._x = start.x.clone()
        self._row_values = torch.addmv(self.b, self.A, start.x, alpha=-1)  # This is b − A x.
        self._s = torch.zeros_like(self.b)
        # Steps work in place, since fresh memory costs as much as the arithmetic. `_projected` is the v behind s.
        self._v, self._projected, self._earlier_v, self._scratch = self.b.new_empty(4, len(self.b))
        self._gradient = torch.empty_like(self.c)
        self._factored_at = 0
        self._restart_at(start)

    @property
    def penalties(self) -> Tensor:
        return self._penalties.values

    def point(self) -> SplitPoint:
        """That of the last step."""
        return SplitPoint(self._x.clone(), self._s.clone(), (self._s - self._projected).mul_(self.penalties))

    def exact_point(self) -> SplitPoint:
        """The same with an exact projection, so that s is in the cone to rounding."""
        s = self.project(self._projected)
        return SplitPoint(self._x.clone(), s, (s - self._projected).mul_(self.penalties))

    def project(self, vector: Tensor) -> Tensor:
        """Exactly."""
        result = torch.zeros_like(vector)
        for cone, rows in self._parts:
            cone.project(vector[rows], result[rows], 0.0)
        return result

    def relative_residual(self) -> float:
        """Against A x and y on the cones' rows. The slack itself may be huge, where a limit is idle."""
        rows = self._cone_rows
        products = (self.b[rows] - self._row_values[rows]).mul_(self._roots[rows])
        multipliers = (self._s[rows] - self._projected[rows]).mul_(self._roots[rows])
        return self.residual / max(math.hypot(float(products.norm()), float(multipliers.norm())), 1e-300)

    def lean_penalties(self, primal_error: float, other_error: float) -> None:
        self._penalties.lean(primal_error, other_error)

    def change_cost(self, c: Tensor) -> None:
        self.c = c
        self._accelerator.forget()

    def advance(self) -> None:
        """Take a few steps, and accelerate them. Raises ArithmeticError if the numbers overflow."""
        if self.steps >= self._next_revision and not self.is_exact:
            self._revise_penalties()
        self._earlier_v.copy_(self._v)
        for _ in range(SETTINGS.steps_per_acceleration):
            self.step()
        change = self._earlier_v.sub_(self._v).mul_(self._roots)
        length = float(torch.linalg.vector_norm(change))
        if not math.isfinite(length):
            raise ArithmeticError("the iterate has overflowed")
        self.residual = length / (SETTINGS.relaxation * SETTINGS.steps_per_acceleration)
        if self.is_exact:
            self._accelerator.forget()
        else:
            self._accelerator.accelerate(self._v, change, length)

    def step(self) -> None:
        """One plain step. Between two calls of `advance`, the acceleration takes it as part of its last jump."""
        v = self._v
        s = self._s
        allowed_error = 0.0 if self.is_exact else SETTINGS.projection_error * self.residual
        for (cone, rows), root in zip(self._parts, self._largest_roots, strict=True):
            cone.project(v[rows], s[rows], allowed_error / root)

        # Only the change of x is solved for, so that the solve's own error shrinks with the steps.
        miss = torch.lerp(v, s, 2.0, out=self._scratch).sub_(self._row_values).mul_(self.penalties)
        gradient = torch.addmv(self.c, self.A_transposed, miss, out=self._gradient)
        if self.P is not None:
            gradient.addmv_(self.P, self._x)
        self._x -= self._solve(gradient)
        torch.addmv(self.b, self.A, self._x, alpha=-1, out=self._row_values)

        residual = torch.sub(self._row_values, s, out=self._scratch)
        self._v = torch.add(v, residual, alpha=SETTINGS.relaxation, out=self._projected)
        self._projected = v
        self.steps += 1

    def _revise_penalties(self) -> None:
        self._next_revision = self.steps + max(SETTINGS.min_revision_steps, int(SETTINGS.revision_share * self.steps))
        is_paid_for = (self.steps - self._factored_at) * self.step_work >= costs.factoring_work(self.system.factor_work)
        release_freed_memory(self.b.nbytes)
        point = self.point()
        if self._penalties.revise(point, SETTINGS.min_change if is_paid_for else SETTINGS.urgent_change):
            self._restart_at(point)

    def _restart_at(self, point: SplitPoint) -> None:
        """With the present penalties."""
        self._roots = self.penalties.sqrt()
        self._largest_roots = [float(self._roots[rows].max()) for _, rows in self._parts]
        self._solve = self.system.factor(self.penalties.cpu().numpy())
        self._factored_at = self.steps
        torch.addcdiv(point.s, point.y, self.penalties, value=-1, out=self._v)
        self._projected.copy_(self._v)
        self._accelerator.forget()
