"""The units in which a model's numbers are near 1, whichever units it was written in.

The rows and columns of [[A, b], [cᵀ, 0]], and P with them, are scaled until the nonzeros of each have a mean magnitude
of 1. That is the iteration of Sinkhorn and Knopp, "Concerning nonnegative matrices and doubly stochastic matrices"
(1967), with rows that share a cone scaled together. Unlike that of Ruiz's iteration, its limit does not depend on the
given units. And a tiny entry moves a mean little, where it would dominate a geometric mean.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .model import ConicModel, inner

Array = np.ndarray

# A limit is reached once x takes up this share of it.
REACHED = 0.5
# The iteration ends once no scale changes by more than this share. Sizes are needed only to a small factor.
_SETTLED = 0.1
# An entry that is far too small grows by a constant factor each time, and this many cover twenty orders of magnitude.
_MOST_ITERATIONS = 100
# A model in ordinary units starts near the limit. It gets this many entries' worth of iterations, and at least two.
_ORDINARY_WORK = 10**6


@dataclass(frozen=True, eq=False)
class Units:
    """The natural size of each variable, of the terms of each row, and of the terms of the objective."""

    variables: Array
    rows: Array
    objective: float

    @property
    def multipliers(self) -> Array:
        return self.objective / self.rows


def natural_units(model: ConicModel, binding: Array | None = None) -> Units:
    """Limits may be idle, so only those of the mask `binding` count. The smallest does if nothing else sets a size."""
    constants = np.abs(model.b) * (~model.is_limit if binding is None else ~model.is_limit | binding)
    units = _equilibrated(model, constants)
    is_homogeneous = not constants.any() and not (model.P.nnz and model.c.any())
    if is_homogeneous and model.is_limit.any():
        size = float((model.b / units.rows)[model.is_limit].min())
        return Units(size * units.variables, size * units.rows, size ** (2 if model.P.nnz else 1) * units.objective)
    return units


def units_at(model: ConicModel, units: Units, x: Array) -> Units:
    """With each variable's raised to its size in x. The data alone cannot show a solution that grows along a chain."""
    variables = np.maximum(np.abs(x), units.variables)
    growth = _ratio(model.absolute_A @ variables, model.absolute_A @ units.variables)

    def cost_terms(sizes: Array) -> Array:
        return np.atleast_1d(sizes @ (model.absolute_P @ sizes / 2 + np.abs(model.c)))

    cost_growth = float(_ratio(cost_terms(variables), cost_terms(units.variables))[0])
    return Units(variables, growth * units.rows, cost_growth * units.objective)


def shares_of_limits(model: ConicModel, x: Array) -> Array:
    """How much of each limit x takes up, and 0 for the other rows."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.where(model.is_limit, model.A @ x / model.b, 0.0))


def _equilibrated(model: ConicModel, constants: Array) -> Units:
    A = model.absolute_A
    P = model.absolute_P
    costs = np.abs(model.c)
    scalings = model.cone.scalings()
    starts = np.arange(0, 2 * len(constants) + 1, 2, dtype=np.int32)
    arrays = np.ravel(scalings.weights), scalings.sources.ravel(), starts
    every_row = sparse.csr_array(arrays, shape=(len(constants), scalings.freedoms))
    # Most rows of a large sparse cone are empty, and take no part.
    used = np.flatnonzero(np.diff(A.indptr) + (constants > 0))
    spread = every_row
    if len(used) < len(constants):
        A = A[used]
        constants = constants[used]
        spread = every_row[used]
    transposed = A.T
    gather = spread.T

    row_counts = gather @ (np.diff(A.indptr) + (constants > 0))
    column_counts = np.bincount(A.indices, minlength=len(costs)) + (costs > 0) + np.diff(P.indptr)
    counts = _Parts(float(np.count_nonzero(constants)), float(np.count_nonzero(costs)), P.nnz / 2)

    row_exponents = np.zeros(scalings.freedoms)
    column_scales = np.ones(len(costs))
    row_scales = np.ones(len(constants))
    constant_scale = 1.0
    affordable = _ORDINARY_WORK // (A.nnz + P.nnz + len(costs)) if model.has_ordinary_units else _MOST_ITERATIONS
    for _ in range(min(max(affordable, 2), _MOST_ITERATIONS)):
        row_sums = gather @ (row_scales * (A @ column_scales + constant_scale * constants))
        row_change = np.log(_ratio(row_counts, row_sums))
        row_exponents += row_change
        row_scales = np.exp(spread @ row_exponents)

        curvature = P @ column_scales
        totals = _Parts(inner(row_scales, constants), inner(column_scales, costs), inner(column_scales, curvature) / 2)
        constant_scale, cost_scale = _overall_scales(totals, counts)

        # A column's sum is linear in its scale but for P, which makes it a quadratic with one positive root.
        linear = column_scales * (transposed @ row_scales + cost_scale * costs)
        quadratic = column_scales * curvature * (cost_scale / constant_scale)
        column_change = _ratio(2 * column_counts, linear + np.hypot(linear, 2 * np.sqrt(quadratic * column_counts)))
        column_scales *= column_change

        if max(np.abs(row_change).max(initial=0), np.abs(np.log(column_change)).max()) < _SETTLED:
            break
    rows = np.exp(every_row @ -row_exponents)
    return Units(column_scales / constant_scale, rows / constant_scale, 1 / (cost_scale * constant_scale))


class _Parts(NamedTuple):
    """A number for each of b, c and P. P's entries count half, since they come in pairs."""

    constants: float
    costs: float
    curvature: float


def _overall_scales(totals: _Parts, counts: _Parts) -> tuple[float, float]:
    """The scale g of b and γ of the cost. P's is then γ/g, so the two are found together.

    They solve g·B − (γ/g)·Q = n_b − n_P and γ·C + (γ/g)·Q = n_c + n_P, for the totals B, C, Q and the counts n.
    """
    B, C, Q = map(float, totals)
    if Q and C:
        half_slope = (B * Q / C - counts.constants + counts.curvature) / 2
        constant = (counts.constants + counts.costs) * Q / C
        root = math.hypot(half_slope, math.sqrt(B) * math.sqrt(constant))
        g = constant / (root + half_slope) if half_slope > 0 else (root - half_slope) / B
    else:
        g = counts.constants / B if B else 1.0
    return g, (counts.costs + counts.curvature) / (C + Q / g) if C or Q else 1.0


def _ratio(wanted: Array, found: Array) -> Array:
    """1 for an empty row or column."""
    return np.divide(wanted, found, out=np.ones_like(found), where=found > 0)
