"""Reads the arrays that CVXPY gives a solver as a `ConicModel`.

Rows are only added to and subtracted from each other, so the model is the user's own up to one rounding.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse

from .cones import Cone, Exponential, Nonnegative, Power, Product, SecondOrder, Semidefinite, Zero
from .model import ConicModel
from .reductions.base import MixedRows
from .reductions.rows import RowSums

Array = np.ndarray


def read_model(
    P: Any, c: Array, offset: float, A: Any, b: Array, dimensions: Any, matrices: list[tuple[int, ...]]
) -> MixedRows:
    """`dimensions` is CVXPY's list of cones, and `matrices` has the shape of each semidefinite constraint."""
    linear = RowSums()
    others = RowSums()
    parts: list[Cone] = []
    first = dimensions.zero + dimensions.nonneg
    linear.copy(np.arange(dimensions.zero))
    linear.copy(dimensions.zero + np.flatnonzero(b[dimensions.zero : first] != np.inf))

    lengths = np.array(dimensions.soc, int)
    starts = first + np.cumsum(lengths) - lengths
    for length in sorted(set(dimensions.soc)):
        rows = starts[(lengths == length) & (b[starts] != np.inf), None] + np.arange(length)
        # With fewer than three rows, the rotated cone is a pair of linear inequalities.
        _add_rotated(linear if length < 3 else others, rows)
        if length >= 3 and len(rows):
            parts.append(SecondOrder(len(rows), length))
    first += int(lengths.sum())

    # CVXPY gives all the entries of each matrix, by columns, and the matrices of a batch take turns entry by entry.
    layouts: dict[int, list[tuple[int, int]]] = {}
    for *batch, order, _ in matrices:
        count = math.prod(batch)
        layouts.setdefault(order, []).extend((first + number, count) for number in range(count))
        first += count * order**2
    for order, layout in layouts.items():
        cone = Semidefinite(len(layout), order)
        _add_symmetric_parts(linear if order == 1 else others, cone, np.array(layout))
        if order > 1:
            parts.append(cone)

    others.copy(np.arange(first, len(b)))
    if dimensions.exp:
        parts.append(Exponential(dimensions.exp))
    if len(dimensions.p3d):
        parts.append(Power(np.array(dimensions.p3d, float)))

    mixing = RowSums.stacked([linear, others], len(b))
    cone_of_model = Product((Zero(dimensions.zero), Nonnegative(linear.count - dimensions.zero), *parts))
    model = ConicModel(
        P=_symmetric(P, len(c)),
        c=np.asarray(c, float),
        offset=offset,
        A=mixing @ sparse.csr_array(A),
        b=mixing @ b,
        cone=cone_of_model,
    )
    if not all(np.isfinite(each).all() for each in (model.P.data, model.c, model.A.data, model.b)):
        raise ValueError("the problem's data holds NaN or infinity")
    return MixedRows(model, mixing, len(c))


def _add_rotated(sums: RowSums, rows: Array) -> None:
    """Each row of `rows` is a cone (t, x₁, w), which becomes (t + x₁, t − x₁, w)."""
    places = np.arange(rows.size).reshape(rows.shape)
    sums.add(places[:, 2:], rows[:, 2:])
    sums.add(places[:, :2], rows[:, :1])
    if rows.shape[1] > 1:
        sums.add(places[:, 0], rows[:, 1])
        sums.add(places[:, 1], rows[:, 1], -1.0)
    sums.count += rows.size


def _add_symmetric_parts(sums: RowSums, cone: Semidefinite, layout: Array) -> None:
    """`layout` has the first row of each matrix, and the step from one of its entries to the next."""
    row, column = cone.positions
    places = np.arange(cone.size).reshape(cone.count, cone.length)
    for entries in (row * cone.order + column, column * cone.order + row):
        sums.add(places, layout[:, :1] + layout[:, 1:] * entries, 0.5)
    sums.count += cone.size


def _symmetric(P: Any, size: int) -> sparse.csr_array:
    if P is None:
        return sparse.csr_array((size, size))
    P = sparse.csr_array(P)
    return (P + P.T) / 2
