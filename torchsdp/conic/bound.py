"""A proved lower bound on a model's optimum, from multipliers that are only nearly feasible.

For any y in the dual cone and any z, each feasible x has an objective of at least

    −½ zᵀPz − b·y + r·x,    where r = P z + c + Aᵀy.

If `ranges` holds x in a box, the last term has a least value there (Jansson, Chaykin and Keil, 2007). The box is wide,
so r is first made small or harmless:

1. A variable that is an entry of a semidefinite matrix hands its residual to that matrix's multiplier. The residuals of
   the other variables are removed by least squares.
2. Each multiplier goes back into its cone by a multiple of the identity. That leaves a residual on the diagonal.
3. A few linear rows, such as one that fixes the trace, get the multipliers that suit the box best.

So the bound loses about the trace times the slack's least eigenvalue, as a `Program`'s does.
"""

import math

import numpy as np
from scipy import sparse

from ..runtime.arithmetic import EPSILON
from .certificates import least_change
from .cones import Exponential, Nonnegative, Semidefinite, Zero
from .matrix_entries import MatrixEntries
from .model import ConicModel, ModelPoint, inner
from .ranges import Ranges, implied_ranges

Array = np.ndarray

# This many rows get new multipliers. One is enough for a trace, and the cost's row may stand in for it.
_IMPROVED_ROWS = 4
# Of LSQR. The rows of an epigraph hardly overlap, so few steps do most of the work.
_CORRECTION_STEPS = 20
# A projection's test of a cone errs by at most this many machine epsilons, for each row of a matrix and for 64 more.
_CONE_ROUNDING = 16


def proved_bound(model: ConicModel, point: ModelPoint, objective: float) -> float:
    """Without the model's offset. It is −∞ unless the model has a semidefinite cone, and its variables have ranges."""
    kinds = {type(part) for part in model.cone.parts}
    is_finite = math.isfinite(objective) and np.isfinite(point.y).all()
    if Semidefinite not in kinds or Exponential in kinds or not is_finite:
        return -math.inf
    with np.errstate(all="ignore"):  # A bound that overflows is dropped.
        # Only a point that is better than this one could make a lower bound false.
        ranges = implied_ranges(model, objective)
        if ranges is None:
            return -math.inf
        entries = MatrixEntries(model.A, model.cone.rows_of(Semidefinite))
        gradient = model.P @ point.x + model.c
        versions = [point.y]
        if not entries.is_entry.all():
            versions.append(_corrected(model, gradient, point.y, ~entries.is_entry))
        inside = [_inside_cone(model, entries.absorbing(y, gradient + model.A.T @ y)) for y in versions]
        bounds = [_bound(model, point.x, y, ranges, objective) for y in inside]
    return min(max(filter(math.isfinite, bounds), default=-math.inf), objective)


def _corrected(model: ConicModel, gradient: Array, y: Array, is_chosen: Array) -> Array:
    """Each multiplier changes in proportion to its size, which keeps it near its cone."""
    sums = sparse.csr_array(model.A.T)[np.flatnonzero(is_chosen)]
    sizes = np.maximum(np.abs(y), model.cone.implied_sizes(np.abs(y)))
    return y - least_change(sums, gradient[is_chosen] + sums @ y, sizes, _CORRECTION_STEPS)


def _inside_cone(model: ConicModel, y: Array) -> Array:
    """With a margin for the projection's rounding."""
    parts = []
    for part, rows in model.cone:
        size = float(np.abs(y[rows]).sum())
        own = part.dual().project(y[rows], np.full(part.size, size)) if size else y[rows]
        if not isinstance(part, Zero | Nonnegative):
            order = part.order if isinstance(part, Semidefinite) else part.size
            own = own + _CONE_ROUNDING * (order + 64) * EPSILON * np.abs(own).sum() * part.principal_rows()
        parts.append(own)
    return np.concatenate(parts)


def _bound(model: ConicModel, x: Array, y: Array, ranges: Ranges, cutoff: float) -> float:
    """For multipliers in the dual cone. The cost's row c·x ≤ cutoff gets one too."""
    equalities, inequalities = (part.size for part in model.cone.parts[:2])
    count = equalities + inequalities
    rows = sparse.vstack([model.A[:count], sparse.csr_array(model.c[None])], format="csr")
    limits = np.append(model.b[:count], cutoff)
    multipliers = np.append(y[:count], 0.0)
    residual = model.P @ x + model.c + model.A.T @ y
    for number in _aligned_rows(rows, residual):
        row = slice(rows.indptr[number], rows.indptr[number + 1])
        columns = rows.indices[row]
        own_ranges = Ranges(ranges.low[columns], ranges.high[columns])
        change = _best_change(rows.data[row], limits[number], residual[columns], own_ranges)
        if number >= equalities:
            change = max(change, -multipliers[number])
        multipliers[number] += change
        residual[columns] += change * rows.data[row]
    return _evaluated(model, x, np.concatenate([multipliers[:-1], y[count:]]), multipliers[-1], ranges, cutoff)


def _aligned_rows(rows: sparse.csr_array, residual: Array) -> Array:
    """Those at the least angles to the residual. A row of one entry can add nothing to the box."""
    norms = np.sqrt(rows.power(2).sum(axis=1))
    alignment = np.where(np.diff(rows.indptr) > 1, np.abs(rows @ residual) / norms, 0.0)
    useful = np.flatnonzero(alignment > 0)
    return useful[np.argsort(-alignment[useful])[:_IMPROVED_ROWS]]


def _best_change(row: Array, limit: float, residual: Array, ranges: Ranges) -> float:
    """The μ that maximizes −μ·limit + min (residual + μ·row)·x. That is concave, and bends where an entry vanishes."""
    bends = np.nan_to_num(-residual / row)
    order = np.argsort(bends)
    first_slope = np.maximum(row * ranges.low, row * ranges.high).sum() - limit
    slopes = first_slope - np.cumsum((np.abs(row) * (ranges.high - ranges.low))[order])
    return float(bends[order[min(int(np.count_nonzero(slopes > 0)), len(row) - 1)]])


def _evaluated(model: ConicModel, x: Array, y: Array, cost_multiplier: float, ranges: Ranges, cutoff: float) -> float:
    """The formula at z = x, less all its rounding error. Nothing before this needs to be accurate."""
    cost_weight = 1 + cost_multiplier
    curvature = model.P @ x
    residual = curvature + cost_weight * model.c + model.A.T @ y
    least_product = np.minimum(residual * ranges.low, residual * ranges.high).sum()
    value = least_product - inner(x, curvature) / 2 - inner(model.b, y) - cost_multiplier * cutoff

    curvature_terms = model.absolute_P @ np.abs(x)
    residual_terms = curvature_terms + cost_weight * np.abs(model.c) + model.absolute_A.T @ np.abs(y)
    column_lengths = np.bincount(model.A.indices, minlength=len(x)) + np.diff(model.P.indptr)
    residual_error = inner((column_lengths + 8) * residual_terms, ranges.magnitudes)
    terms = inner(np.abs(residual), ranges.magnitudes) + inner(np.abs(x), curvature_terms)
    terms += inner(np.abs(model.b), np.abs(y)) + cost_multiplier * abs(cutoff)
    return float(value - EPSILON * (residual_error + (2 * len(x) + len(y) + 8) * terms))
