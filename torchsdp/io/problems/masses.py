"""Vectors of masses or sizes, and the matching of their names to those of another table."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..account import listed
from ..files import FileError, PathLike
from ..tables.cells import counts_up, is_number, plain_name
from ..tables.delimited import TextTable
from ..tables.grid import Grid, TableOptions, open_sheet, open_table, read_grid, take_row_names
from ..tables.sheet import Column, Kind, Sheet

MASS = re.compile(
    r"mass(es)?|weights?|supply|demand|capacity|amount|quantity|qty|mu|nu|prob(ability)?|sizes?|keypoints"
)


def read_vector(
    path: PathLike, what: str, options: TableOptions, names: Sequence[str] | None, length: int | None
) -> Grid:
    """As a single column. The `names` and `length` that are expected help to tell its layout."""
    grid = open_table(path, options.encoding)
    if isinstance(grid, TextTable):
        options = replace(options, header=None, row_names=None)
        sheet = open_sheet(_with_decimal_commas(grid, names, length), options)
        if sheet.table is not grid:
            sheet.account.note("a comma marks decimals")
        is_row = len(sheet.sample) == 1 and length != 1
        is_pair = sheet.width == 2 and not is_row and len(sheet.columns[0].values) == len(sheet.sample)
        if not sheet.header and len(sheet.sample) == 2 and sheet.width == length != 2 and counts_up(sheet.first.cells):
            sheet = open_sheet(grid, replace(options, header=True))
            is_row = True
        may_be_counter = sheet.first.cells == ["0", "1"] or (names and counts_up(sheet.columns[0].sample))
        if is_pair and not sheet.header and may_be_counter:
            is_pair = len(sheet.sample) == length
        row_names = take_row_names(
            sheet, replace(options, row_names=True if is_pair and _holds_names(sheet, names) else None)
        )
        if not is_row:
            _choose_column(sheet, what, options)
        grid = read_grid(sheet, row_names, options)
    if len(grid.values) == 1 and grid.values.size > 1:
        grid = Grid(grid.values.T, grid.account, grid.column_names)
    if grid.values.shape[1] == 1 and length and len(grid.values) == length + 1:
        grid = _without_extra_entry(grid, options)
    if grid.values.shape[1] != 1 or len(grid.values) != (length or len(grid.values)):
        missing = [name for name in names or () if grid.row_names and name not in grid.row_names]
        detail = f"; {listed(map(repr, missing))} has none" if 0 < len(missing) < len(names or ()) else ""
        shape = "{} × {}".format(*grid.values.shape)
        raise FileError(path, None, f"expected one row or column of {length or 'some'} numbers, not {shape}{detail}")
    grid.account.form = f"{len(grid.values):,} {what}"
    return grid


def _with_decimal_commas(table: TextTable, names: Sequence[str] | None, length: int | None) -> TextTable:
    """One number to a line, such as 0,25, looks like two columns."""
    rows = [row.cells for row in table.sample if not row.is_comment]
    start = next((at for at, cells in enumerate(rows) if is_number(cells[0])), len(rows))
    has_two_headings = start > 0 and len(rows[start - 1]) > 1
    rows = rows[start:]
    if table.delimiter != "," or has_two_headings or not (len(rows) > 1 or length == 1):
        return table
    if not all(re.fullmatch(r"\d+(,\d+)?([eE][+-]?\d+)?", ",".join(cells)) for cells in rows):
        return table
    firsts = [cells[0] for cells in rows]
    if not any(len(cells) > 1 for cells in rows) or (names and set(firsts) == set(names)):
        return table
    if all(len(cells) == 2 for cells in rows) and len(set(firsts)) == len(rows) > 1 and not start:
        is_decimal = any(re.match(r"0\d", cells[1]) for cells in rows)
        if not is_decimal and (
            counts_up(sorted(firsts, key=int), (min(map(int, firsts)),))
            or any(cells[1].endswith("0") for cells in rows)
        ):
            cause = f"{','.join(rows[0])} could be a decimal, or a name and a number; add a header: mass, or id,mass"
            raise table.error(None, cause)
    return TextTable(table.path, table.text, ";")


def _holds_names(sheet: Sheet, names: Sequence[str] | None) -> bool:
    """Of two columns, the first."""
    first, second = sheet.columns
    is_known = first.is_counter or first.values == set(names or ()) or bool(MASS.fullmatch(second.key))
    return is_known and not MASS.fullmatch(first.key) and second.kind is Kind.NUMBER


def _choose_column(sheet: Sheet, what: str, options: TableOptions) -> None:
    numeric = [column for column in sheet.rest if column.kind is not Kind.TEXT or MASS.fullmatch(column.key)]
    if len(sheet.rest) < 2 or not numeric:
        return
    chosen: list[Column] = [column for column in numeric if options.mass and column.key == plain_name(options.mass)]
    chosen = chosen or [column for column in numeric if MASS.fullmatch(column.key)] or numeric
    if len(chosen) > 1 and sheet.header:
        raise sheet.error(f"any of {listed(chosen)} could hold the {what}; name one with --mass, or remove the others")
    if len(chosen) == 1:
        sheet.ignore(f"not the {what}", *(column for column in sheet.rest if column is not chosen[0]))


def _without_extra_entry(grid: Grid, options: TableOptions) -> Grid:
    values = grid.values[:, 0]
    if values[0] == 0 and grid.row_names is None and grid.column_names is None:
        cause = "there is one number too many; if the first 0 is pandas' header, save with header=False, or name it"
        raise FileError(grid.account.path, None, cause)
    if not np.isclose(values[-1], values[:-1].sum(), rtol=1e-3):
        return grid
    if not options.ignores_totals:
        raise FileError(
            grid.account.path, None, "the last number is the others' total; remove it, or give --ignore-totals"
        )
    grid.account.note("ignored the last number (the total)")
    return grid.without(row=-1)


def _loosely(name: str) -> str:
    """As R makes a name fit for a column, and as people vary case and spacing."""
    return re.sub(r"^x(?=\d)|[\W_]|(?<=\d)\.0+$", "", name.casefold())


def are_numbering(names: Sequence[str]) -> bool:
    """Whether these are the labels that pandas and R give by default."""
    return counts_up([re.sub(r"^[VX]", "", name) for name in names])


def order_of(given: Sequence[str], wanted: Sequence[str]) -> list[int] | None:
    """Where each wanted name is, if both hold the same names."""
    for spell in (str, _loosely):
        ours = list(map(spell, given))
        theirs = list(map(spell, wanted))
        places = {name: at for at, name in enumerate(ours)}
        if ours == theirs or (len(places) == len(ours) == len(theirs) and places.keys() == set(theirs)):
            return list(range(len(ours))) if ours == theirs else [places[name] for name in theirs]
    return None


def aligned(vector: Grid, names: Sequence[str] | None, whose: str, others: Sequence[str] | None = None) -> np.ndarray:
    """The values in the order of `names`. `others` are the names that a file given for the wrong side would have."""
    values = vector.values[:, 0]
    given = vector.row_names
    account = vector.account
    if (
        given
        and (not names or are_numbering(names))
        and are_numbering(ordered := sorted(given, key=lambda name: (len(name), name)))
    ):
        # These are numbers that have been shuffled.
        names = ordered
    if given and names and (order := order_of(given, names)) is not None:
        account.note(f"matched to {whose} by name")
        return values[order]
    if not given or not names or are_numbering(given) or are_numbering(names):
        account.note(f"in the order of {whose}")
        return values
    if others and order_of(given, others) is not None:
        raise FileError(account.path, None, f"its names are not those of {whose} but of the other side; swap the files")
    known = set(map(_loosely, names))
    strangers = [repr(name) for name in given if _loosely(name) not in known]
    if len(strangers) < len(given):
        cause = f"{listed(strangers)} is not among {whose}" if strangers else "a name occurs twice"
        raise FileError(account.path, None, f"{cause}; correct the names, or remove them to go by order")
    account.doubt(f"none of its names is among {whose}, so it is taken in their order")
    return values
