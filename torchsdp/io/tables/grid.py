"""Tables of numbers whose rows and columns may have names: costs, points and masses."""

import re
from dataclasses import dataclass, replace

import numpy as np

from .. import arrays
from ..account import Account
from ..files import FileError, PathLike, decode, read_bytes
from .cells import counts_up, is_missing, is_number, plain_name
from .delimited import TextTable
from .header import ROW_LABEL, is_written_apart
from .sheet import TOTALS, Column, Kind, Sheet, spelled_out

_PLACES = re.compile(r"(source|origin|plant|factory|warehouse|depot|supplier|city|store|site|node|image)(id|no)?|.+id")


@dataclass(frozen=True)
class TableOptions:
    """What the user has said of a table, where its content does not tell."""

    encoding: str | None = None
    header: bool | None = None
    row_names: bool | None = None
    ignores_totals: bool = False
    mass: str | None = None


@dataclass(frozen=True)
class Grid:
    values: np.ndarray
    account: Account
    row_names: list[str] | None = None
    column_names: list[str] | None = None

    def without(self, row: int | None = None, column: int | None = None) -> "Grid":
        values = self.values
        rows = self.row_names
        columns = self.column_names
        if row is not None:
            values = np.delete(values, row, 0)
            rows = rows and np.delete(rows, row).tolist()
        if column is not None:
            values = np.delete(values, column, 1)
            columns = columns and np.delete(columns, column).tolist()
        return replace(self, values=values, row_names=rows, column_names=columns)


def open_table(path: PathLike, encoding: str | None) -> TextTable | Grid:
    """The grid itself for a NumPy file."""
    data = read_bytes(path)
    if not data.startswith(arrays.MAGIC):
        return TextTable(path, decode(path, data, encoding))
    found = list(arrays.load(path, data).values())
    if len(found) != 1 or found[0].dtype.kind not in "biuf" or found[0].ndim not in (1, 2):
        raise FileError(path, None, "expected a single numeric vector or matrix")
    return Grid(found[0].astype(float).reshape(len(found[0]), -1), Account(path))


def open_sheet(table: TextTable, options: TableOptions) -> Sheet:
    sheet = Sheet(table, options.header, may_name_rows=options.row_names is not False)
    if not any(is_number(cell) for row in sheet.sample for cell in row.cells):
        raise table.error(sheet.sample[-1].line, "no row of numbers was found")
    for title in sheet.titles[-1:] if not sheet.header else ():
        if len(title.cells) > 1 and (table.delimiter or sheet.width == 1) and any(map(is_number, title.cells)):
            raise table.error(title.line, f"this row has {len(title.cells)} values, and the next has {sheet.width}")
    return sheet


def take_row_names(sheet: Sheet, options: TableOptions) -> Column | None:
    """Use one leading column as the rows' names, and ignore an index before it."""
    names: list[Column] = []
    for column in sheet.columns[:-1] if options.row_names is not False else ():
        is_asked = options.row_names and not names
        if not (is_asked or _names_rows(sheet, column, is_first=not names)):
            break
        names.append(column)
    if not names and options.row_names is not False:
        names = text_columns(sheet)[:1]
    if not names:
        return None
    best = next((column for column in names if column.kind is Kind.TEXT and len(column.values) > 1), names[-1])
    sheet.use("names", best)
    sheet.ignore("further names or row numbers", *(column for column in names if column is not best))
    return best


def text_columns(sheet: Sheet) -> list[Column]:
    """Those without any number, which are no damaged columns of values."""
    return [
        column
        for column in sheet.rest
        if (sheet.header or len(sheet.sample) > 1)
        and not any(map(is_number, column.sample))
        and not all(map(is_missing, column.sample))
    ]


def _names_rows(sheet: Sheet, column: Column, is_first: bool) -> bool:
    cells = [cell for cell in column.sample if not TOTALS.fullmatch(plain_name(cell))]
    if column.kind is Kind.TEXT or not any(map(is_number, cells)):
        return not all(map(is_missing, cells)) or (len(cells) < len(column.sample))
    is_unique = len(set(cells)) == len(cells)
    is_whole = all(map(str.isdecimal, cells))
    if sheet.header and (ROW_LABEL.fullmatch(column.key) or (is_first and not column.name)):
        return is_unique or not column.name
    is_named_as_places = _PLACES.fullmatch(column.key) or column.name in ("...1", "X.1")
    if sheet.header and is_unique and is_whole and is_named_as_places:
        return True
    return is_first and len(cells) >= 2 and counts_up(cells) and _counter_names_rows(sheet, column, cells)


def _counter_names_rows(sheet: Sheet, column: Column, cells: list[str]) -> bool:
    """Whether a first column that counts up names the rows, although no header says so."""
    others = [cell for each in sheet.columns[1:50] for cell in each.sample[:50]]
    if sheet.table.is_quoted(sheet.first) and '"' not in sheet.table.text[sheet.first.start + 4 :].partition("\n")[0]:
        return True  # R quotes its row names, and no numbers
    if sheet.header and (counts_up([each.name for each in sheet.columns[1:]]) or re.search(r"[/\\]", column.name)):
        return True
    cause = f"{column} counts up, so it could name the rows"
    if is_written_apart(cells, others):
        raise sheet.error(f"{cause}; give --row-names or --no-row-names")
    if not _mirrors(sheet) and (len(cells) > 2 + int(cells[0]) or (sheet.header and column.key not in ("x", "y", "0"))):
        sheet.account.doubt(f"{cause}, but is taken for values; --row-names or --no-row-names settles it")
    return False


def _mirrors(sheet: Sheet) -> bool:
    """Whether the first row and column agree, as those of the distances along a line do."""
    return all(one == other for one, other in zip(sheet.first.cells, sheet.columns[0].sample, strict=False))


def _could_be_headed(sheet: Sheet, names: Column | None) -> bool:
    first = sheet.first.cells[bool(names) :]
    count = len(sheet.sample)
    if min(len(first), count) < 2 or len(first) + count < 6 or not counts_up(first, (0, 1) if names else (0,)):
        return False
    if names is None:
        return not _mirrors(sheet)
    corner, name = (re.sub(r"\d+|^.$", "0", cell) for cell in names.sample[:2])
    return corner != name  # P1 above P2 is a name, and so is A above B


def read_grid(sheet: Sheet, names: Column | None, options: TableOptions) -> Grid:
    """The columns that the caller has left, which must hold numbers, without their totals."""
    sheet.use("", *(column for column in sheet.rest if column.kind is Kind.EMPTY and not column.name))
    if not (columns := sheet.rest):
        raise sheet.error("no column holds only numbers")
    sheet.use("", *columns)
    if options.header is None and not sheet.header and _could_be_headed(sheet, names):
        cause = f"line {sheet.first.line} counts up, so it could be a header, but is taken for values"
        sheet.account.doubt(f"{cause}; --header or --no-header settles it")
    last = sheet.sample[-1]
    if not names and len(sheet.sample) > 1 and TOTALS.fullmatch(plain_name(last.cells[0])):
        raise sheet.table.error(last.line, "this looks like a row of totals; remove it")
    cells, values = sheet.read([names] if names else [], columns, ("a name", "the value"))
    sheet.refuse(np.isnan(values).any(0), "a value is NaN")
    column_names = [column.name for column in columns] if sheet.header else None
    grid = Grid(np.ascontiguousarray(values.T), sheet.account, spelled_out(cells) if names else None, column_names)
    return _without_totals(grid, options)


def _without_totals(grid: Grid, options: TableOptions) -> Grid:
    for kind, names in (("row", grid.row_names), ("column", grid.column_names)):
        lines = grid.values if kind == "row" else grid.values.T
        for at in sorted({0, len(lines) - 1}, reverse=True) if len(lines) > 1 else ():
            is_named = bool(names and TOTALS.fullmatch(plain_name(names[at])))
            is_sum = np.allclose(lines[at], np.delete(lines, at, 0).sum(0), rtol=1e-3) if is_named or at else False
            is_hidden = is_sum and lines.size > 8 and len(lines) > 2 and lines[at].all() and np.isfinite(lines).all()
            if names and is_named and (is_sum or plain_name(names[at]) != "all"):
                what = f"the {kind} {names[at]!r} holds totals"
            elif is_hidden and not names and options.ignores_totals:
                what = f"the last {kind} holds totals"
            else:
                if is_hidden and lines.shape[1] > 1:
                    grid.account.doubt(f"the last {kind} is the sum of the others, but is taken for values")
                continue
            if not options.ignores_totals:
                raise FileError(grid.account.path, None, f"{what}; remove it, or give --ignore-totals")
            grid.account.note(f"{what}, and is ignored as asked")
            grid = grid.without(**{kind: at})
            break
    return grid
