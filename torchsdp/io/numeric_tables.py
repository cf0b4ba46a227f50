"""The tables that the transport and sync commands read: matrices, vectors and matches."""

import re
from typing import Any, NamedTuple

import numpy as np

from . import arrays
from .delimited import Row, Table, is_number, usual_width
from .edge_list import plain_name
from .files import FileError, PathLike, decode, read_bytes, read_text


def _matrix(table: Table) -> np.ndarray:
    """Titles, a row of column names and a column of row names are left out."""
    rows = [row for row in table.sample if not row.is_comment]
    if not rows:
        raise table.error(None, "the file holds no numbers")
    later = rows[len(rows) // 2 :]
    width = usual_width(later)
    has_names = width > 1 and not any(is_number(row.cells[0]) for row in later)
    has_names = has_names and not any(is_number(row.cells[0]) and len(row.cells) == width for row in rows)
    start = next((at for at, row in enumerate(rows) if _is_data(row, width)), None)
    if start is None:
        raise table.error(rows[-1].line, "no row of numbers was found")
    # pandas and spreadsheets leave the corner empty above row names, which may be numbers.
    has_names = has_names or (start > 0 and not rows[start - 1].cells[0] and len(rows[start - 1].cells) == width)
    first = rows[start]
    columns = None if has_names else table.load_plain(first, width)
    if columns is not None:
        matrix = np.ascontiguousarray(columns[1].T)
    else:
        cells, lines = table.columns(first, width, "a row")
        cells = cells[has_names:]
        matrix = (
            table.numbers([cell for column in cells for cell in column], lines * len(cells), "the value")
            .reshape(len(cells), -1)
            .T
        )
    table.refuse(first, np.isnan(matrix).any(1), "a value is NaN")
    return matrix


def _is_data(row: Row, width: int) -> bool:
    """A damaged row counts as data, so that it is reported and not skipped as a title."""
    if is_number(row.cells[0]):
        return len(row.cells) == width or all(map(is_number, row.cells))
    is_numbering = not row.cells[0] and row.cells[1:] in (
        [str(at + base) for at in range(width - 1)] for base in (0, 1)
    )
    return len(row.cells) == width and any(map(is_number, row.cells)) and not is_numbering


def _read(path: PathLike, encoding: str | None) -> np.ndarray | Table:
    data = read_bytes(path)
    if not data.startswith(arrays.MAGIC):
        return Table(path, decode(path, data, encoding))
    found = list(arrays.load(path, data).values())
    if len(found) != 1 or found[0].dtype.kind not in "biuf" or found[0].ndim not in (1, 2):
        raise FileError(path, None, "expected a single numeric vector or matrix")
    return found[0].astype(float).reshape(len(found[0]), -1)


def read_matrix(path: PathLike, encoding: str | None = None) -> np.ndarray:
    content = _read(path, encoding)
    return _matrix(content) if isinstance(content, Table) else content


def read_vector(path: PathLike, length: int | None, encoding: str | None = None) -> np.ndarray:
    """One row or one column of numbers."""
    content = _read(path, encoding)
    matrix = _matrix(content) if isinstance(content, Table) and content.delimiter != "," else content
    if isinstance(matrix, Table):
        # One number to a line, such as 0,25, looks like two columns. The expected length tells which it is.
        rows = [row for row in matrix.sample if not row.is_comment and is_number(row.cells[0])]
        is_decimal = all(re.fullmatch(r"\d+(,\d+)?([eE][+-]?\d+)?", ",".join(row.cells)) for row in rows) and (
            len(rows) > 1 or length == 1
        )
        is_numbered = [row.cells[0] for row in rows] in ([str(at + base) for at in range(len(rows))] for base in (0, 1))
        matrix = _matrix(Table(path, matrix.text, ";") if is_decimal and not is_numbered else matrix)
    if min(matrix.shape) != 1 or matrix.size != (length or matrix.size):
        raise FileError(
            path, None, f"expected one row or column of {length or 'some'} numbers, not shape {matrix.shape}"
        )
    return matrix.ravel()


class MatchTable(NamedTuple):
    images: list[Any]  # numbers in rising order, or names in order of first appearance
    ends: np.ndarray  # (image a, keypoint a, image b, keypoint b) per match
    scores: np.ndarray


def _match_columns(header: list[str] | None, width: int) -> list[int]:
    """Where image a, keypoint a, image b, keypoint b and any score are: in that order, or as the header says."""
    names = [plain_name(cell) for cell in header or ()]
    keypoints = [at for at, name in enumerate(names) if re.search("keypoint|point|kp|feature", name)]
    images = [at for at, name in enumerate(names) if re.search("image|img|view|frame", name) and at not in keypoints]
    if len(images) != 2 or len(keypoints) != 2:
        return list(range(min(width, 5)))
    images, keypoints = (sorted(places, key=names.__getitem__) for places in (images, keypoints))
    scores = [at for at, name in enumerate(names) if re.search("score|weight|confidence", name)]
    return [images[0], keypoints[0], images[1], keypoints[1], *scores[:1]]


def read_matches(path: PathLike, encoding: str | None = None) -> MatchTable:
    table = Table(path, read_text(path, encoding))
    rows = [row for row in table.sample if not row.is_comment]
    start = next(
        (at for at, row in enumerate(rows) if len(row.cells) >= 4 and sum(map(is_number, row.cells)) >= 2), None
    )
    if start is None:
        raise table.error(
            rows[-1].line if rows else None, "expected rows of: image, keypoint, image, keypoint and an optional score"
        )
    first, width = rows[start], len(rows[start].cells)
    order = _match_columns(rows[start - 1].cells if start and len(rows[start - 1].cells) == width else None, width)
    cells, lines = table.columns(first, width, "a match")
    columns = [cells[at] for at in order]

    def whole(column: Any, what: str) -> np.ndarray:
        values = table.numbers(column, lines, what)
        table.refuse(
            first,
            ~((values >= 0) & (values < 2**31) & (values == values.round())),
            f"{what} must be a whole number from 0 to 2³¹ − 1",
        )
        return values.astype(np.int64)

    table.refuse(
        first,
        np.array([not (one and other) for one, other in zip(columns[0], columns[2], strict=True)]),
        "an image is missing",
    )
    if sum(map(is_number, (*columns[0], *columns[2]))) > len(lines):  # mostly numbers, so the rest is damage
        names, ends = np.unique(
            np.stack([whole(columns[0], "the image"), whole(columns[2], "the image")]), return_inverse=True
        )
        images, ends = names.tolist(), ends.reshape(2, -1)
    else:
        positions: dict[str, int] = {}
        ends = np.array(
            [
                [positions.setdefault(name, len(positions)) for name in pair]
                for pair in zip(columns[0], columns[2], strict=True)
            ]
        ).T
        images = list(positions)
    index = np.stack([ends[0], whole(columns[1], "the keypoint"), ends[1], whole(columns[3], "the keypoint")], axis=1)
    scores = table.numbers(columns[4], lines, "the score") if len(columns) > 4 else np.ones(len(lines))
    table.refuse(first, ~((scores >= 0) & np.isfinite(scores)), "the score must be finite and not negative")
    table.refuse(first, (ends[0] == ends[1]) & (index[:, 1] != index[:, 3]), "two keypoints of one image are matched")
    return MatchTable(images, index, scores)
