"""Checks the rays that prove a model infeasible or unbounded.

A ray must be exact for data that differs from the given by 1e-10 of itself, entry by entry. So every sum that should
vanish must cancel among its own terms. Against a norm of the data, 1e-6·x² − x would pass for unbounded.

A method's ray is seldom that exact. It holds what is left of b or c, in entries far smaller than the rest, and those
are set to zero. The sums that should vanish are then made to by a least-squares correction, or by `exact_ray` if
the ray lies on the cone's boundary. None of that needs to be right, since only the result is checked.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from ..certify.unboundedness import CANCELLATION
from .cones import Cone, Zero
from .model import ConicModel, ImprovingRay, ModelFarkasRay
from .units import Units

Array = np.ndarray

# Entries below each of these shares of the largest, in natural units, are tried as zeros in turn.
_STRAY_SHARES = (1e-9, 0.0, 1e-12, 1e-6, 1e-3)
# The ray's gain must be this many times what its residual could be worth, relative to the terms of each.
_CLEAR_GAIN = 100.0
# A ray whose residuals exceed this share of its largest entry, in natural units, is not worth correcting.
_MOST_CORRECTED = 1e-3
# Of LSQR, which is enough for a condition number of some tens.
_CORRECTION_STEPS = 200
# This stands for the size of a row that has no terms, so that it can be divided by.
_NO_SIZE = 1e-150


def checked_farkas_ray(model: ConicModel, units: Units, ray: ModelFarkasRay) -> ModelFarkasRay | None:
    """The ray in the form that passes, with b·y = −1."""
    cone = model.cone.dual()
    for y in _farkas_versions(model, units, ray.y):
        sizes = _with_implied(cone, np.abs(y))
        y = cone.project(y, sizes)
        residual = _largest_share(model.A.T @ y, model.absolute_A.T @ sizes)
        if _is_proof(residual, model.b, y):
            return ModelFarkasRay(y / -(model.b @ y))
    return None


def checked_improving_ray(model: ConicModel, units: Units, ray: ImprovingRay) -> ImprovingRay | None:
    """The ray in the form that passes, with c·x = −1."""
    for x in _improving_versions(model, units, ray.x):
        terms = model.absolute_A @ np.abs(x)
        slack = -(model.A @ x)
        # The projection moves only a cone's principal rows, so the others are cleared of rounding here.
        cleared = slack * (np.abs(slack) > CANCELLATION * terms)
        sizes = _with_implied(model.cone, terms)
        violation = _largest_share(model.cone.project(cleared, sizes) - slack, sizes)
        curvature = _largest_share(model.P @ x, model.absolute_P @ np.abs(x))
        if _is_proof(max(violation, curvature), model.c, x):
            return ImprovingRay(x / -(model.c @ x))
    return None


def _farkas_versions(model: ConicModel, units: Units, y: Array) -> Iterator[Array]:
    entries = np.abs(y / units.multipliers)
    cleaned = [y * (model.cone.implied_sizes(1.0 * (entries > level)) > 0) for level in _stray_levels(entries)]
    cleaned = [each for each in cleaned if model.b @ each < 0]
    yield from cleaned
    sums = sparse.diags_array(units.variables / units.objective) @ model.A.T
    near = [each for each in cleaned if np.abs(sums @ each).max() <= _MOST_CORRECTED * entries.max()]
    for each in near:
        # Each entry changes in proportion to its size, which keeps a ray inside its cone there.
        yield _corrected(sums, each, np.maximum(np.abs(each), model.cone.implied_sizes(np.abs(each))))
    if near:
        from .exact_ray import exact_versions

        yield from exact_versions(model, units, y)


def _improving_versions(model: ConicModel, units: Units, x: Array) -> Iterator[Array]:
    entries = np.abs(x / units.variables)
    cleaned = [(x * (entries > level), level) for level in _stray_levels(entries)]
    cleaned = [(each, level) for each, level in cleaned if model.c @ each < 0]
    yield from (each for each, _ in cleaned)
    for each, level in cleaned:
        # A row that the ray barely moves must not move at all.
        is_moved = model.cone.implied_sizes(1.0 * (np.abs(model.A @ each) / units.rows > level)) > 0
        is_fixed = ~is_moved | model.cone.rows_of(Zero)
        rows = sparse.diags_array(is_fixed / units.rows) @ model.A
        sums = sparse.vstack([rows, sparse.diags_array(units.variables / units.objective) @ model.P], format="csr")
        if 0 < np.abs(sums @ each).max() <= _MOST_CORRECTED * entries.max():
            yield _corrected(sums, each, units.variables * (each != 0))


def _stray_levels(entries: Array) -> list[float]:
    largest = float(entries.max(initial=0.0))
    return [share * largest for share in _STRAY_SHARES] if 0 < largest < np.inf else []


def _corrected(sums: sparse.csr_array, ray: Array, weights: Array) -> Array:
    """The ray moved so that sums @ ray = 0."""
    return ray - least_change(sums, sums @ ray, weights, _CORRECTION_STEPS)


def least_change(sums: sparse.csr_array, wanted: Array, weights: Array, max_steps: int) -> Array:
    """The solution of sums @ change = wanted that is least in units of the weights, by LSQR."""
    from scipy.sparse.linalg import lsqr

    weighted = sums @ sparse.diags_array(weights)
    terms = np.maximum(abs(weighted).sum(axis=1), _NO_SIZE)
    balanced = sparse.diags_array(1 / terms) @ weighted
    return weights * lsqr(balanced, wanted / terms, atol=1e-12, btol=1e-12, conlim=0, iter_lim=max_steps)[0]


def _with_implied(cone: Cone, sizes: Array) -> Array:
    """An entry off a matrix's diagonal is known only as well as the two diagonal entries beside it."""
    return np.maximum(np.maximum(sizes, cone.implied_sizes(sizes)), _NO_SIZE)


def _largest_share(residuals: Array, terms: Array) -> float:
    """NaN counts as infinite."""
    shares = np.abs(residuals) / np.maximum(terms, _NO_SIZE)
    return float(np.nan_to_num(shares, nan=np.inf).max(initial=0.0))


def _is_proof(residual: float, data: Array, ray: Array) -> bool:
    """Whether the residual is within rounding, and data·ray is negative by far more."""
    least_gain = max(CANCELLATION, _CLEAR_GAIN * residual) * float(np.abs(data) @ np.abs(ray))
    return residual <= CANCELLATION and -float(data @ ray) > least_gain
