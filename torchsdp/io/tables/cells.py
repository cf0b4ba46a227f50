"""What a cell of a table says: a number in one of several spellings, nothing, or a name."""

import contextlib
import re
from collections.abc import Sequence

import numpy as np

from ..files import FileError, PathLike

_NUMBER = re.compile(
    r"[+-]?(?:[$€£¥] ?-?)?(?:(?:\d+(?:[.,' ]\d+)*[.]?|[.,]\d+)(?:e[+-]?\d+|d[+-]\d+)?|inf(?:inity)?|nan)(?: ?[$€£¥%])?",
    re.IGNORECASE | re.ASCII,
)
_UNIT = re.compile(r" ?([$€£¥%]) ?")
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+(?:[{mark}]\d*)?")
    for mark, group in ((".", ",' "), (",", ".' "))
}
_MISSING = re.compile(r"|n/?a|nan|null|none|<na>|-+|\?|#[a-z/0]+[!?]?", re.IGNORECASE)


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_missing(cell: str) -> bool:
    """Empty, or what R, pandas, a database or a spreadsheet puts in place of a value."""
    return _MISSING.fullmatch(cell) is not None


def plain_name(cell: str) -> str:
    """A column's name without case, punctuation or a unit in brackets."""
    return re.sub(r"\(.*\)|\[.*\]|[\W_]", "", cell.lower())


def counts_up(cells: Sequence[str], starts: tuple[int, ...] = (0, 1)) -> bool:
    return any(all(cell == str(at) for at, cell in enumerate(cells, start)) for start in starts)


def numbers(path: PathLike, cells: Sequence[str], lines: Sequence[int], what: str, delimiter: str | None) -> np.ndarray:
    """Cells that share one currency, and one convention for the decimal mark and for grouping thousands."""
    joined = "".join(cells)
    if joined.isascii() and "_" not in joined:
        with contextlib.suppress(ValueError):
            return np.array(cells, float)
    if len(currencies := set(_UNIT.findall(joined)) - {"%"}) > 1:
        raise FileError(path, None, f"the numbers are in several currencies: {' '.join(sorted(currencies))}")
    bare = [_UNIT.sub("", cell) if is_number(cell) else cell for cell in cells] if _UNIT.search(joined) else cells
    mark = _decimal_mark(path, bare, lines, delimiter)
    values = np.empty(len(cells))
    for position, (cell, given) in enumerate(zip(bare, cells, strict=True)):
        plain = re.sub(rf"[^\d{mark}+-]", "", cell) if _GROUPED[mark].fullmatch(cell) else cell.lower()
        try:
            if not is_number(plain := plain.replace("d", "e")) or ("," if mark == "." else ".") in plain:
                raise ValueError
            values[position] = float(plain.replace(",", ".")) / (100 if given.endswith("%") else 1)
        except ValueError:
            cause = f"{what} {given!r} is not a number" if given else f"{what} is missing"
            raise FileError(path, lines[position], cause) from None
    return values


def _decimal_mark(path: PathLike, cells: Sequence[str], lines: Sequence[int], delimiter: str | None) -> str:
    commas = [position for position, cell in enumerate(cells) if "," in cell and is_number(cell)]
    if not commas:
        return "."
    if any(not _GROUPED["."].fullmatch(cells[position]) for position in commas):
        return ","
    if any("." in cell and not _GROUPED[","].fullmatch(cell) for cell in cells) or any(
        cells[at].count(",") > 1 for at in commas
    ):
        return "."
    if delimiter == ";":
        return ","
    raise FileError(
        path,
        lines[commas[0]],
        f"the comma in {cells[commas[0]]!r} could mark decimals or thousands; write the number without it",
    )
