"""Where a table starts: its titles, its header, and its first row of data."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from .cells import counts_up, is_missing, is_number, plain_name
from .delimited import Row, TextTable, usual_width

ROW_LABEL = re.compile(r"(row|sample|point)?(id|index|idx|names?|label|no|nr|num|number)|row|unnamed0|level0|h1")
# A header is sought among this many first rows.
_MOST_TITLES = 30
# If this many cells all have a decimal point, that is the writer's habit and no accident.
_MANY_CELLS = 12

# It says whether a row heads the other rows.
Recognizer = Callable[[Row, list[Row]], bool]


class TableStart(NamedTuple):
    titles: list[Row]
    header: Row | None
    rows: list[Row]  # These are the rows of the table's sample.


def is_written_apart(counter: Sequence[str], others: Sequence[str]) -> bool:
    """pandas writes its labels as 0, 1, 2, and every float with a point, even 4.0."""
    others = [cell for cell in others if cell and "inf" not in cell.lower()]
    return (
        counts_up(counter)
        and all(re.search(r"[.,]\d|\de-\d", cell) for cell in others)
        and (len(others) >= _MANY_CELLS or any(cell[-2:] in (".0", ",0") for cell in others))
    )


def find_layout(table: TextTable, has_header: bool | None, recognizes: Recognizer, may_name_rows: bool) -> TableStart:
    """`may_name_rows` says that a column of text before columns of numbers would hold the rows' names."""
    rows = [row for row in table.sample if not row.is_comment]
    if not rows:
        raise table.error(None, "the file holds no rows of data")
    later = rows[len(rows) // 2 :]
    width = usual_width(later)
    probed = later[-max(2, 20_000 // width) :]
    has_numbers = [_is_numeric([row.cells[at] for row in probed if at < len(row.cells)]) for at in range(width)]
    start = 0
    while start < len(rows) - 1 and _is_title(rows[start], width, has_numbers):
        if start and table.delimiter and _is_damaged(rows[start], rows[start - 1], width):
            break
        start += 1
    if has_header is False:
        return TableStart(rows[:start], None, rows[start:])
    at = next((at for at, row in enumerate(rows[:_MOST_TITLES]) if recognizes(row, rows[:at] + rows[at + 1 :])), None)
    if at is None and len(rows) > start + 1 and _is_numbered_header(rows[start], rows[start + 1 :], has_numbers):
        at = start
    if at is None and len(rows) > start + 1 and _is_set_off(table, rows[start], rows[start + 1 :]):
        at = start
    if at is None and start:
        at = start - 1 if _fits(table, rows[start - 1], rows[start:], width, may_name_rows) else None
    if at is None and has_header:
        at = start
    if at is None:
        return TableStart(rows[:start], None, rows[start:])
    header = rows[at]
    body = rows[at + 1 :]
    if body and _lacks_corner(table, header, body, may_name_rows, True):
        header = header._replace(cells=["", *header.cells])
    return TableStart(rows[:at], header, body)


def _is_numeric(cells: list[str]) -> bool:
    return 10 * sum(map(is_number, cells)) > 7 * sum(not is_missing(cell) for cell in cells)


def _is_title(row: Row, width: int, has_numbers: list[bool]) -> bool:
    """A damaged row counts as data, so that it is reported and not skipped."""
    cells = row.cells
    if is_number(cells[0]) and (len(cells) in (1, width) or is_number(cells[1])):
        return False
    if len(cells) == width:
        judged = cells[: 2 if all(has_numbers[:2]) and not any(map(is_missing, cells[:2])) else None]
        is_gap = any(
            cell and is_missing(cell) and is_numeric for cell, is_numeric in zip(cells, has_numbers, strict=True)
        )
        return any(has_numbers) and not any(map(is_number, judged)) and not is_gap
    is_named_row = len(cells) > 2 and all(map(is_number, cells[2:]))
    return len(cells) == 1 or (len(cells) > width and not is_named_row) or any(has_numbers[:2])


def _is_damaged(row: Row, above: Row, width: int) -> bool:
    """Whether a row without numbers is the first of the data, since a header stands above it."""
    is_odd = len(row.cells) < width or any(re.search(r"\d[.,]\d", cell) for cell in row.cells)
    return len(above.cells) == width == row.span > 1 and is_odd


def _is_numbered_header(row: Row, body: list[Row], has_numbers: list[bool]) -> bool:
    """Numbers head a table where pandas labels its columns, or where the places in a matrix have numbers."""
    corner = row.cells[0]
    labels = row.cells[1:]
    if counts_up(row.cells, (0,)):
        columns = [[each.cells[at] for each in body[:50] if at < len(each.cells)] for at in range(len(row.cells))]
        is_text = [not any(is_number(cell) or is_missing(cell) for cell in column) for column in columns]
        if len(row.cells) == len(has_numbers) and (all(is_text[:2]) or (len(body) > 1 and sum(is_text) > 1)):
            return True
        cells = [cell for column, skips in zip(columns, is_text, strict=True) if not skips for cell in column]
        return len(row.cells) == len(has_numbers) and is_written_apart(row.cells, cells)
    if not labels or is_number(corner):
        return False
    names = [each.cells[0] for each in body]
    if len(set(names)) < len(names) or len(set(labels)) < len(labels):
        return False
    if not corner:
        return all(label.lstrip("-").isdecimal() or not is_number(label) for label in labels) and all(labels)
    if is_missing(corner) or not all(map(str.isdecimal, labels)):
        return False
    values = [cell for each in body[:50] for cell in each.cells[1:]]
    is_counted = counts_up(labels) and (has_numbers[0] or bool(ROW_LABEL.fullmatch(plain_name(corner))))
    return is_counted or set(labels) == set(names) or (len(labels) > 1 and is_written_apart(labels, values))


def _fits(table: TextTable, row: Row, body: list[Row], width: int, may_name_rows: bool) -> bool:
    has_empty_columns = table.delimiter is not None and width < len(row.cells) == body[0].span
    return len(row.cells) == width or has_empty_columns or _lacks_corner(table, row, body, may_name_rows, False)


def _is_short_by_one(row: Row, body: list[Row]) -> bool:
    names = {each.cells[0] for each in body}
    return len(row.cells) + 1 == usual_width(body) and row.span != body[0].span and len(names) == len(body)


def _is_set_off(table: TextTable, row: Row, body: list[Row]) -> bool:
    """Above the rows' names R's write.table puts no cell, and pandas, between spaces, an invisible one."""
    is_quoted = table.is_quoted(row) and table.is_quoted(body[0])
    is_indented = table.is_indented(row) and not any(map(table.is_indented, body))
    return (is_quoted or is_indented) and _is_short_by_one(row, body)


def _lacks_corner(table: TextTable, row: Row, body: list[Row], may_name_rows: bool, is_known: bool) -> bool:
    names = [each.cells[0] for each in body]
    is_named = may_name_rows and not any(map(is_number, names)) and all(map(is_number, body[0].cells[1:]))
    is_counted = is_known and counts_up(names) and len(names) > 1
    is_implied = is_counted or set(names) == set(row.cells) or (is_named and len(row.cells) > 1)
    return _is_set_off(table, row, body) or (is_implied and _is_short_by_one(row, body))
