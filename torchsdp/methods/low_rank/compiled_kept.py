"""The kept constraints in compiled loops. `kept` holds their pattern's rows and columns, owners, coefficients and b."""

from typing import Any

import numpy as np

from ...kernels.jit import inlined, lean
from ...kernels.simd import lane_sum, lanes, load, splat, store

Array = np.ndarray


@inlined
def row_product(left: Array, own: int, right: Array, other: int) -> float:
    width = left.shape[1]
    total = splat(left, 0)
    for lane in range(0, width, lanes(left)):
        total = total + load(left, own * width + lane) * load(right, other * width + lane)
    return lane_sum(total)


@inlined
def _add_row(target: Array, own: int, source: Array, other: int, share: float) -> None:
    width = target.shape[1]
    for lane in range(0, width, lanes(target)):
        at = own * width + lane
        store(target, at, load(target, at) + splat(target, share) * load(source, other * width + lane))


@lean
def project(kept: Any, block: Array, vector: Array, dual: Array, sums: Array) -> None:
    """Make `vector` tangent at `block`, and leave the multipliers in `dual`. `sums` is space in float64."""
    rows, columns, owners, coefficients, _ = kept
    for owner in range(len(dual)):
        sums[0, owner] = sums[1, owner] = 0
    for entry in range(len(rows)):
        row = rows[entry]
        column = columns[entry]
        owner = owners[entry]
        coefficient = coefficients[entry]
        sums[0, owner] += coefficient * row_product(vector, row, block, column)
        sums[1, owner] += coefficient * coefficient * row_product(block, column, block, column)
    for owner in range(len(dual)):
        dual[owner] = sums[0, owner] / sums[1, owner]
    for entry in range(len(rows)):
        _add_row(vector, rows[entry], block, columns[entry], -dual[owners[entry]] * coefficients[entry])


@lean
def retract(kept: Any, block: Array, sums: Array) -> None:
    """Gram and Schmidt's process within each frame, and then each sphere's rows scaled onto it."""
    rows, columns, owners, coefficients, b = kept
    for owner in range(len(b)):
        sums[0, owner] = 0
    for entry in range(len(rows)):
        row = rows[entry]
        column = columns[entry]
        if column < row:
            overlap = row_product(block, row, block, column) / row_product(block, column, block, column)
            _add_row(block, row, block, column, -overlap)
        elif column == row:
            sums[0, owners[entry]] += coefficients[entry] * row_product(block, row, block, row)
    for entry in range(len(rows)):
        if rows[entry] == columns[entry]:
            width = block.shape[1]
            ratio = splat(block, np.sqrt(b[owners[entry]] / sums[0, owners[entry]]))
            for at in range(rows[entry] * width, (rows[entry] + 1) * width, lanes(block)):
                store(block, at, ratio * load(block, at))
