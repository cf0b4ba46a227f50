"""Clarabel as a method. It is Goulart and Chen's interior-point solver, with a sparse factorization and every cone.

It is borrowed, and what it says of its own answer only decides what the judge sees first.
"""

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import torch
from scipy import sparse

from ...runtime.bar import IterationLog
from ...runtime.budget import Budget
from ..cones import Cone, Exponential, Nonnegative, Power, SecondOrder, Semidefinite, Zero
from ..model import ConicModel, ImprovingRay, ModelFarkasRay, ModelPoint, Proposal
from ..reductions.base import Form
from .base import Findings

Array = np.ndarray

# A semidefinite model gets only one more step once it is within this factor of the aim. The last digit can cost four.
_NEARLY = 10


@dataclass(frozen=True, kw_only=True)
class Clarabel:
    name: ClassVar[str] = "clarabel"

    # The relative residuals and gap at which to stop, and the relative residual of a ray.
    aim: float
    # Clarabel's own gap is absolute for an objective below 1. Ours is relative down to this size, or to the
    # user's own 1 if that is less.
    least_objective: float = 1e-3
    log: IterationLog = field(default_factory=IterationLog)

    def run(self, form: Form, budget: Budget) -> Findings:
        model = form.model
        change = _to_clarabel(model)
        solution = self._solve(model, change, min(self.least_objective, 1 / form.objective_unit), budget)
        if solution is None:
            return Findings(self.name, [form.restore(ModelPoint(np.zeros_like(model.c), np.zeros_like(model.b)))])
        budget.steps += solution.iterations
        x = np.array(solution.x)
        y = np.array(solution.z) if change is None else change.T @ np.array(solution.z)

        # A run that fails may still end far out along a ray, but one that found a ray has no point.
        said = str(solution.status)
        proposals: list[Proposal] = [ModelPoint(x, y), ModelFarkasRay(y), ImprovingRay(x)]
        if "PrimalInfeasible" in said:
            proposals = [ModelFarkasRay(y)]
        elif "DualInfeasible" in said:
            proposals = [ImprovingRay(x)]
        return Findings(self.name, [form.restore(each) for each in proposals])

    def _solve(self, model: ConicModel, change: sparse.csr_array | None, least_objective: float, budget: Budget) -> Any:
        """Clarabel's solution, or None if it broke down."""
        import clarabel

        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.max_iter = min(settings.max_iter, budget.steps_left)
        settings.time_limit = math.inf if (seconds := budget.remaining()) is None else seconds
        settings.max_threads = torch.get_num_threads()
        # `should_stop` decides on the gap instead. Clarabel also gives up by `tol_feas`, so that one stays.
        settings.tol_gap_abs = settings.tol_gap_rel = 0.0
        settings.tol_infeas_rel = self.aim
        settings.presolve_enable = False  # It would drop every limit from 1e20 on, even one that binds.

        errors = [math.inf]
        has_dear_steps = isinstance(model.cone.parts[-1], Semidefinite)

        def should_stop(info: Any) -> bool:
            size = max(min(abs(info.cost_primal), abs(info.cost_dual)), least_objective)
            gap = info.gap_abs / size
            residual = max(info.res_primal, info.res_dual)
            self.log(budget.steps + info.iterations, math.nan, gap, residual)
            errors.append(max(gap, residual))
            was_near = has_dear_steps and max(errors[-2:]) <= _NEARLY * self.aim
            return errors[-1] <= self.aim or was_near or budget.expired() is not None

        A, b = (model.A, model.b) if change is None else (change @ model.A, change @ model.b)
        P = sparse.triu(model.P, format="csc") if model.P.nnz else sparse.csc_array(model.P.shape)
        cones = [each for part in model.cone.parts for each in _clarabel_cones(part)]
        try:
            solver = clarabel.DefaultSolver(P, model.c, A.tocsc(), b, cones, settings)
            solver.set_termination_callback(should_stop)
            return solver.solve()
        except BaseException as error:  # A panic in Rust is no Exception, and its class cannot be imported.
            if type(error).__name__ != "PanicException":
                raise
            return None


def _clarabel_cones(part: Cone) -> list[Any]:
    import clarabel

    match part:
        case Zero() | Nonnegative() if not part.size:
            return []
        case Zero():
            return [clarabel.ZeroConeT(part.size)]
        case Nonnegative():
            return [clarabel.NonnegativeConeT(part.size)]
        case SecondOrder():
            return [clarabel.SecondOrderConeT(part.length)] * part.count
        case Semidefinite():
            return [clarabel.PSDTriangleConeT(part.order)] * part.count
        case Exponential():
            return [clarabel.ExponentialConeT()] * part.count
    assert isinstance(part, Power)
    return [clarabel.PowerConeT(exponent) for exponent in part.exponents.tolist()]


def _to_clarabel(model: ConicModel) -> sparse.csr_array | None:
    """The map from our rows to Clarabel's, or None if they are the same.

    Its second-order cone is not rotated. Its matrices run along the upper triangle's columns, with the entries off the
    diagonal times √2.
    """
    if not any(isinstance(part, SecondOrder | Semidefinite) for part in model.cone.parts):
        return None
    count = len(model.b)
    sources = np.arange(count)
    targets = np.arange(count)
    weights = np.ones(count)
    heads = [np.zeros(0, int)]
    for part, rows in model.cone:
        if isinstance(part, SecondOrder):
            heads.append(np.arange(rows.start, rows.stop, part.length))
        elif isinstance(part, Semidefinite):
            row, column = part.positions
            firsts = np.arange(rows.start, rows.stop, part.length)
            targets[rows] = (firsts[:, None] + column * (column + 1) // 2 + row).ravel()
            weights[rows] = np.tile(np.where(row == column, 1.0, math.sqrt(2)), part.count)
    u = np.concatenate(heads)
    v = u + 1
    weights[u] = 0.5
    weights[v] = -0.5
    index = np.concatenate([targets, u, v]), np.concatenate([sources, v, u])
    return sparse.csr_array((np.concatenate([weights, np.full(2 * len(u), 0.5)]), index), shape=(count, count))
