"""Writes a model in other units."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..cones import Exponential
from ..model import ConicModel, ModelPoint
from ..units import Units
from .base import ModelReduction

Array = np.ndarray


@dataclass(frozen=True, eq=False)
class Scaled(ModelReduction):
    units: Units
    shear: sparse.csr_array | None  # This was added to the scaled rows.

    @property
    def objective_unit(self) -> float:
        return self.units.objective

    def restore_x(self, x: Array) -> Array:
        return x * self.units.variables

    def restore_y(self, y: Array) -> Array:
        return (y if self.shear is None else y + self.shear.T @ y) * self.units.multipliers

    def reduce(self, point: ModelPoint) -> ModelPoint:
        y = point.y / self.units.multipliers
        return ModelPoint(point.x / self.units.variables, y if self.shear is None else y - self.shear.T @ y)


def scale(model: ConicModel, units: Units) -> Scaled:
    """A limit above its row's unit becomes the unit, since a solver's start and tolerances follow the largest of b.

    The factors are powers of two where the cone allows, so that equal entries stay equal.
    """
    # Powers of four have square roots that are powers of two, which the rows between two principal ones get.
    rows = _nearest_power(np.where(model.is_limit, np.maximum(model.b, units.rows), units.rows), 4)
    exponential = np.flatnonzero(model.cone.rows_of(Exponential))[::3]
    rows[exponential] = rows[exponential + 1]
    units = Units(
        _nearest_power(units.variables, 2),
        model.cone.implied_sizes(rows),
        float(_nearest_power(np.array(units.objective), 2)),
    )
    scaled = dataclasses.replace(
        model,
        P=_scaled(model.P, units.variables / units.objective, units.variables),
        c=model.c * units.variables / units.objective,
        offset=model.offset / units.objective,
        A=_scaled(model.A, 1 / units.rows, units.variables),
        b=model.b / units.rows,
    )
    if (shear := _shear(exponential, units.rows)) is not None:
        scaled = dataclasses.replace(scaled, A=scaled.A + shear @ scaled.A, b=scaled.b + shear @ scaled.b)
    return Scaled(scaled, units, shear)


def _shear(x: Array, row_units: Array) -> sparse.csr_array | None:
    """An exponential cone says x ≤ y · log(z/y). If z and y get different units, the rows `x` take up the logarithm."""
    if not len(x):
        return None
    logarithms = np.log(row_units[x + 1] / row_units[x + 2])
    return sparse.csr_array((logarithms, (x, x + 1)), shape=(len(row_units),) * 2)


def _nearest_power(sizes: Array, base: int) -> Array:
    bits = np.log2(base)
    return np.ldexp(1.0, (bits * np.round(np.log2(sizes) / bits)).astype(int))


def _scaled(matrix: sparse.csr_array, rows: Array, columns: Array) -> sparse.csr_array:
    values = matrix.data * np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices]
    return sparse.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)
