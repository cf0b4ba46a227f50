"""From the cells that name nodes or images to their numbers. One whole number may have several spellings."""

import re
from collections.abc import Hashable, Sequence
from decimal import Decimal

import numpy as np

from ..files import FileError, PathLike
from .cells import is_missing
from .sheet import WHOLE, Names

# 3.0 from a spreadsheet, 1e+05 from R, and 3.000000000000000000e+00 from NumPy
_RESPELT = re.compile(r"-?(?:0|[1-9]\d{0,17})[.,]0+|-?\d(?:[.,]\d{1,20})?e\+(?:0\d|1[0-7])", re.IGNORECASE | re.ASCII)
_INFINITY = re.compile(r"[-+]?(inf|infinity|∞)", re.IGNORECASE)
# By a spreadsheet, or by %g.
_ROUNDED = re.compile(r"\d[.,]\d{1,5}E\+1[1-9]|\d\.\d{4}[1-9]e\+(?:0[6-9]|10)")


def number_nodes(path: PathLike, names: Names | np.ndarray) -> tuple[np.ndarray, Sequence[Hashable]]:
    """Whole numbers in rising order, and other names in order of first appearance."""
    if isinstance(names, np.ndarray):
        return _number_wholes(names)
    wholes = []
    gaps = []
    for name in names.distinct:
        if (whole := as_whole(name)) is not None:
            wholes.append(whole)
        elif is_missing(name) or _INFINITY.fullmatch(name):
            gaps.append(name)
        else:
            return names.places, names.distinct
    if gaps and len(wholes) > 1:
        raise FileError(path, None, f"{gaps[0]!r} stands where the other rows have a number; fill it in or remove it")
    if rounded := next(filter(_ROUNDED.fullmatch, names.distinct), None):
        raise FileError(path, None, f"the name {rounded} has lost digits; save the column as text or as integers")
    return (names.places, names.distinct) if gaps else _number_wholes(np.array(wholes)[names.places])


def as_whole(name: str) -> int | None:
    if WHOLE.fullmatch(name):
        return int(name)
    value = Decimal(name.replace(",", ".")) if _RESPELT.fullmatch(name) else None
    return int(value) if value is not None and value == int(value) else None


def _number_wholes(index: np.ndarray) -> tuple[np.ndarray, Sequence[Hashable]]:
    low = int(index.min())
    high = int(index.max())
    if high - low > 4 * index.size:
        nodes, inverse = np.unique(index, return_inverse=True)
        return inverse.reshape(index.shape), nodes.tolist()
    index -= low
    is_used = np.zeros(high - low + 1, bool)
    is_used[index] = True
    if is_used.all():
        return index, range(low, high + 1)
    numbers = np.cumsum(is_used) - 1
    for start in range(0, index.shape[1], 2**16):
        # In pieces, this needs no copy.
        index[:, start : start + 2**16] = numbers[index[:, start : start + 2**16]]
    return index, (np.flatnonzero(is_used) + low).tolist()
