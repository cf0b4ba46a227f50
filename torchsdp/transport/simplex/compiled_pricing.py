"""One pass that finds cheap pairs in every row and column, with no branch on the data.

A row's columns fall into classes by their index, and the cheapest of each class is kept. Likewise a column's rows. So
the cheapest pair is always found, and most of the next few.
"""

import numpy as np

from ...kernels.jit import compiled, inlined
from ...kernels.simd import lanes, load, splat, store, where_greater

Array = np.ndarray

# A row has two vectors of classes.
ROW_CLASSES = 16


@inlined
def _price_row(costs: Array, psi: Array, start: int, classes: Array, least: Array, chosen: Array) -> None:
    """The least c_j − ψ_j in each class, and its j. Of equal ones, the first from `start` is kept."""
    width = lanes(costs)
    whole = len(costs) - len(costs) % ROW_CLASSES
    low_least = splat(costs, np.inf)
    high_least = splat(costs, np.inf)
    low_chosen = splat(costs, 0)
    high_chosen = splat(costs, 0)
    at = start - start % ROW_CLASSES
    for _ in range(whole // ROW_CLASSES):
        at = at if at < whole else 0
        here = splat(costs, at)
        low = load(costs, at) - load(psi, at)
        high = load(costs, at + width) - load(psi, at + width)
        low_chosen = where_greater(low_least, low, here, low_chosen)
        high_chosen = where_greater(high_least, high, here, high_chosen)
        low_least = where_greater(low_least, low, low, low_least)
        high_least = where_greater(high_least, high, high, high_least)
        at += ROW_CLASSES
    store(least, 0, low_least)
    store(least, width, high_least)
    store(chosen, 0, low_chosen + load(classes, 0))
    store(chosen, width, high_chosen + load(classes, width))
    for column in range(whole, len(costs)):
        if costs[column] - psi[column] < least[column - whole]:
            least[column - whole] = costs[column] - psi[column]
            chosen[column - whole] = column


@inlined
def _price_columns(costs: Array, phi: float, row: int, least: Array, chosen: Array) -> None:
    """Let this row compete for each column's least c_j − φ."""
    width = lanes(costs)
    whole = len(costs) - len(costs) % width
    shift = splat(costs, phi)
    here = splat(costs, row)
    for at in range(0, whole, width):
        offer = load(costs, at) - shift
        held = load(least, at)
        store(chosen, at, where_greater(held, offer, here, load(chosen, at)))
        store(least, at, where_greater(held, offer, offer, held))
    for column in range(whole, len(costs)):
        if costs[column] - phi < least[column]:
            least[column] = costs[column] - phi
            chosen[column] = row


@compiled
def price(
    tile: Array,
    top: int,
    phi: Array,
    psi: Array,
    by_row: Array,
    least: Array,
    by_column: Array,
    first: int,
    last: int,
) -> None:
    """Price the rows of a tile, which begins at row `top`, in the classes from `first` to `last`.

    `by_row` gets each row's columns. `by_column` holds each column's rows so far, and `least` their c_ij − φ_i.
    Indices are held as floats, so that they share the costs' vectors.
    """
    classes = np.arange(0.0, ROW_CLASSES)
    row_least = np.empty(ROW_CLASSES)
    for group in range(first, last):
        for row in range(top + (group - top) % len(least), top + len(tile), len(least)):
            costs = tile[row - top]
            # Rows start at different columns, or where costs tie they would all choose the same few.
            _price_row(costs, psi, row * len(psi) // len(phi), classes, row_least, by_row[row])
            _price_columns(costs, phi[row], row, least[group], by_column[group])
