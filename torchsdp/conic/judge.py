"""Judges what any method proposes for a `ConicModel`, on the model as it was given.

A point is measured three ways, and each is relative:

- row i of b − A x is as far from the cone as some share of its own terms, |b_i| + Σ_j |A_ij x_j|;
- with y moved into the dual cone, entry j of P x + c + Aᵀy is some share of its own terms;
- the two objectives differ, also by what those residuals are worth, by some share of their value.

These are the componentwise backward errors of Oettli and Prager, "Compatibility of approximate solution of linear
equations with given error bounds for coefficients and right-hand sides" (1964). A row such as x_j ≥ 0 has no terms at
x_j = 0, so each size also has a floor, which `_Floors` takes from the data. A verdict's `feasibility` is the first
measure, and its `gap` the larger of the other two.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..certify.verdict import Goal, Verdict
from ..runtime import deadline
from ..runtime.budget import Budget
from ..runtime.status import Status
from .certificates import checked_farkas_ray, checked_improving_ray
from .model import ConicModel, ImprovingRay, ModelPoint, Proposal, inner
from .units import REACHED, Units, natural_units, shares_of_limits

Array = np.ndarray

# An optimum below this share of the objective's natural size counts as zero, and has no relative error.
_ZERO_OBJECTIVE = 1e-3
# A dual residual is negligible if it changes the objective by this share of the tolerance, over its variable's size.
# The share is small since the variable might be able to go much further.
_NEGLIGIBLE_COST = 1e-2
# A cost is unopposed if its dual residual has the same sign, and is over this share of its terms.
_UNOPPOSED = 0.9
# X₀₀ = 0 and X₀₁ = 1 are met to any residual r, by X₁₁ = 1/r. So the floors of the rows shrink as x grows, until
# the residual times the size of x is below this, in natural units.
_LIMIT_PRODUCT = 0.1
# Terms that cancel count only up to this many times the natural size. Otherwise x − z = 1 and x − z = 2 would both
# hold at x = z = 1e9.
_MOST_CANCELLATION = 100.0
# A residual below this share of its terms is rounding error, however large they are.
_ROUNDING = 1e-14
# If a limit that is reached is further than this factor from its row's unit, the units are found again with it.
_SAME_UNITS = 30.0


@dataclass(frozen=True, eq=False)
class Assessed:
    """A proposal as it goes to the user, and the judge's measures of it."""

    proposal: Proposal
    dual_objective: float = math.nan


class _Floors(NamedTuple):
    rows: Array
    objective: float
    units: Units  # They were taken from these.


class ModelJudge:
    """It remembers an `improving_ray` and whether any point was feasible, since the two together show unboundedness."""

    def __init__(self, model: ConicModel, units: Units, tol: float) -> None:
        self.goal = Goal(gap=tol, feasibility=tol)
        self.improving_ray: ImprovingRay | None = None
        self.has_feasible_point = False
        self._model = model
        self._units = units
        self._dual_cone = model.cone.dual()
        self._last: tuple[Proposal, Verdict[Assessed]] | None = None

    def assess(self, candidate: Proposal, budget: Budget) -> Verdict[Assessed]:
        # A method that ran under this judge offers its best point once more, and that needs no second look.
        if self._last is None or all(candidate is not each for each in (self._last[0], self._last[1].answer.proposal)):
            # A point that overflows gets an error that is not finite, and fails.
            with np.errstate(all="ignore"), deadline.enforced(budget):
                self._last = candidate, self._assess(candidate)
        return self._last[1]

    def _assess(self, candidate: Proposal) -> Verdict[Assessed]:
        verdict = _pointless(candidate, None)
        if isinstance(candidate, ModelPoint):
            verdict = self._assess_point(candidate)
            self.has_feasible_point = self.has_feasible_point or verdict.feasibility <= self.goal.feasibility
        elif isinstance(candidate, ImprovingRay):
            self.improving_ray = self.improving_ray or checked_improving_ray(self._model, self._units, candidate)
        elif ray := checked_farkas_ray(self._model, self._units, candidate):
            return _pointless(ray, Status.INFEASIBLE)
        if self.improving_ray is not None and self.has_feasible_point:
            return _pointless(self.improving_ray, Status.UNBOUNDED)
        return verdict

    def _assess_point(self, point: ModelPoint) -> Verdict[Assessed]:
        model = self._model
        x = point.x
        if not np.isfinite(x).all():
            return _pointless(point, None)
        floors = self._floors_at(x)
        violation, row_sizes = self._violation(x, floors)

        # A constant may cancel the rest of the objective, but it must not hide an error.
        objective = inner(x, model.P @ x / 2 + model.c)
        value = min(abs(objective), abs(objective + model.offset))
        objective_size = max(value, floors.objective)

        # Without a cost, y = 0 is optimal. Otherwise all of y's error goes into the dual residual.
        y = np.zeros_like(point.y)
        if model.has_cost:
            y = self._dual_cone.project(point.y, np.abs(point.y) + objective_size / row_sizes)
        dual_x = x if point.dual_x is None else point.dual_x
        gradient = model.P @ dual_x
        residual = gradient + model.c + model.A.T @ y
        dual_objective = -inner(dual_x, gradient) / 2 - inner(model.b, y)
        dual_terms = model.absolute_P @ np.abs(dual_x) + model.absolute_A.T @ np.abs(y)
        telling_costs = objective_size / np.maximum(np.abs(x), floors.units.variables)
        dual_error = self._dual_error(residual, dual_terms, telling_costs, floors.units)

        # To first order, mending the two residuals would move the two objectives by this much.
        price = abs(inner(y, violation)) + abs(inner(residual, x))
        gap = (abs(objective - dual_objective) + price) / max(value, _ZERO_OBJECTIVE * floors.objective)
        return Verdict(
            answer=Assessed(ModelPoint(x, y, point.dual_x), dual_objective),
            objective=objective,
            gap=_largest(np.array([gap, dual_error])),
            feasibility=_largest(np.abs(violation) / row_sizes),
        )

    def _violation(self, x: Array, floors: _Floors) -> tuple[Array, Array]:
        """How far each row of b − A x must move to reach the cone, and the size of that row."""
        model = self._model
        growth = _largest(np.abs(x) / floors.units.variables)
        row_floors = floors.rows / max(1.0, growth * self.goal.feasibility / _LIMIT_PRODUCT)
        sizes = self._sizes(model.b, model.absolute_A @ np.abs(x), row_floors, floors.units.rows)
        slack = model.b - model.A @ x
        return model.cone.project(slack, sizes) - slack, sizes

    def _dual_error(self, residual: Array, terms: Array, telling_costs: Array, units: Units) -> float:
        """A telling cost is one that would change the objective wholly, over the size of its variable."""
        c = self._model.c
        natural_costs = np.maximum(telling_costs, units.objective / units.variables)
        error = _largest(np.abs(residual) / self._sizes(c, terms, _NEGLIGIBLE_COST * telling_costs, natural_costs))
        # However small a cost is, its variable would run off if nothing held it.
        is_unopposed = np.sign(c) * residual > _UNOPPOSED * (np.abs(c) + terms)
        is_more_than_rounding = np.abs(c) > _ROUNDING * telling_costs
        return max(error, _UNOPPOSED) if (is_unopposed & is_more_than_rounding).any() else error

    def _sizes(self, constants: Array, terms: Array, floors: Array, natural: Array) -> Array:
        """What the residuals of sums are relative to."""
        constants = np.abs(constants)
        counted = np.minimum(terms, _MOST_CANCELLATION * (constants + natural))
        return constants + counted + floors + terms * (_ROUNDING / self.goal.feasibility)

    def _floors_at(self, x: Array) -> _Floors:
        """The constants of a model suggest a range of sizes for each row. Within it, the user's own 1 is taken.

        So the floors follow the units of a model that is scaled throughout. But one huge constant does not raise
        them, since the smallest holds the range's lower end, and one tiny constant does not lower them.
        """
        model = self._model
        units = self._units
        is_reached = shares_of_limits(model, x) >= REACHED
        if (np.abs(np.log(model.b[is_reached] / units.rows[is_reached])) > math.log(_SAME_UNITS)).any():
            units = natural_units(model, is_reached)
        # With only idle limits for constants, the solution is as good as zero, and they must not set its scale.
        has_scale = is_reached.any() or model.b[~model.is_limit].any() or bool(model.P.nnz and model.c.any())
        least_constant = _smallest_nonzero(np.abs(model.b) / units.rows) if has_scale else 0.0
        least_cost = _smallest_nonzero(np.abs(model.c) * units.variables / units.objective)
        rows = np.clip(1.0, least_constant * units.rows, units.rows)
        objective = min(max(1.0, least_constant * least_cost * units.objective), units.objective)
        return _Floors(rows, objective, units)


def _pointless(proposal: Proposal, finding: Status | None) -> Verdict[Assessed]:
    """The verdict on what is no solution."""
    return Verdict(answer=Assessed(proposal), objective=math.nan, gap=math.inf, feasibility=math.inf, finding=finding)


def _largest(errors: Array) -> float:
    """NaN counts as infinite."""
    largest = float(errors.max(initial=0.0))
    return math.inf if math.isnan(largest) else largest


def _smallest_nonzero(sizes: Array) -> float:
    """At most 1."""
    return float(sizes[sizes > 0].min(initial=1.0))
