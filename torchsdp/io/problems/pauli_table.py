"""Tables of measurements: a Pauli string, its value, and an optional error bar."""

import re
from typing import NamedTuple

import numpy as np

from ..account import listed
from ..files import PathLike, read_text
from ..tables.cells import is_missing
from ..tables.delimited import Row, TextTable
from ..tables.header import ROW_LABEL
from ..tables.sheet import Column, Kind, Sheet, spelled_out

_STRING = re.compile(r"[+-]?[IXYZ]+", re.IGNORECASE)
_VALUE = re.compile(r"(measured|expected|expectation|exp|mean)?(values?|val)|expectations?|evs?|mean|average|estimate")
_ERROR = re.compile(r"(std|standard)?(errors?|errs?)(bars?)?|std(s|dev)?|standarddeviation|sigma|σ|sem?|sd|uncertainty")
_SAY_COLUMNS = "say what each column holds with --columns, as in skip,string,value,error"


class PauliTable(NamedTuple):
    strings: list[str]
    values: np.ndarray
    errors: np.ndarray | None
    read_as: str


def read_pauli_table(
    path: PathLike, encoding: str | None = None, header: bool | None = None, columns: str | None = None
) -> PauliTable:
    sheet = Sheet(TextTable(path, read_text(path, encoding)), header, _is_header)
    for row in filter(None, [*sheet.titles[-1:], None if header else sheet.header]):
        if len(row.cells) == sheet.width and any(len(cell) > 1 and _STRING.fullmatch(cell) for cell in row.cells):
            raise sheet.table.error(row.line, "this row holds a Pauli string, but its value is not a number")
    if columns is None:
        string, value, error = _find_columns(sheet)
    else:
        string, value, error = sheet.assign(columns, ("string", "value", "error")).values()
        if len(string) != 1 or len(value) != 1 or len(error) > 1:
            raise sheet.error("columns must hold string and value once, and error at most once")
    sheet.use("Pauli strings", *string)
    sheet.use("values", *value)
    sheet.use("error bars", *error)
    is_doubtful = not error and any(each.kind is Kind.NUMBER for each in sheet.rest)
    sheet.ignore("no string, value or error; --columns can make it one", *sheet.rest, is_doubtful=is_doubtful)
    names, numbers = sheet.read(string, value + error, ("a Pauli string", "the value or error"))

    strings = [name.upper() for name in spelled_out(names)]
    sheet.refuse(np.array([not _STRING.fullmatch(each) for each in strings]), "a Pauli string has only I, X, Y and Z")
    lengths = np.array([len(each.lstrip("+-")) for each in strings])
    sheet.refuse(lengths != lengths[0], f"this string does not have {lengths[0]} letters, as the first has")
    sheet.refuse(~np.isfinite(numbers).all(0), "the value and the error must be finite")
    sheet.refuse((numbers[1:] < 0).any(0), "the error must not be negative")
    sheet.account.form = f"{len(strings):,} values on {lengths[0]} qubits, with{'' if sheet.header else 'out'} a header"
    return PauliTable(strings, numbers[0], numbers[1] if error else None, sheet.account.close())


def _is_header(row: Row, _: list[Row]) -> bool:
    """A row with a string in it is data, however damaged its numbers are."""
    cells = [Column(0, cell, []).key for cell in row.cells]
    return any(map(_VALUE.fullmatch, cells)) and not any(map(_STRING.fullmatch, row.cells))


def _holds_strings(column: Column) -> bool:
    return 2 * sum(bool(_STRING.fullmatch(cell)) for cell in column.sample) > len(column.sample)


def _find_columns(sheet: Sheet) -> tuple[list[Column], list[Column], list[Column]]:
    strings = [column for column in sheet.columns if _holds_strings(column)]
    if len(strings) != 1:
        found = f"{listed(strings)} all hold" if strings else "no column holds"
        raise sheet.error(f"{found} Pauli strings such as XZI; {_SAY_COLUMNS}")
    sheet.ignore("empty", *(each for each in sheet.columns if all(map(is_missing, each.sample))))
    others = [column for column in sheet.rest if column is not strings[0]]
    # Whole numbers before the strings number the rows, as pandas and R write them.
    labels = [each for each in others if ROW_LABEL.fullmatch(each.key) or (each.position == 0 and each.is_counter)]
    if len(labels) < len(others):
        sheet.ignore("row numbers", *labels)
    numeric = [column for column in sheet.rest if column is not strings[0] and column.kind is Kind.NUMBER]

    errors = [column for column in numeric if _ERROR.fullmatch(column.key)]
    unnamed = [column for column in numeric if column not in errors]
    values = [column for column in unnamed if _VALUE.fullmatch(column.key)] or unnamed
    if not sheet.header and len(values) == 2:
        values, errors = values[:1], values[1:]
        # A count of shots is no error bar, and would let any state pass.
        if any(cell.isdecimal() and int(cell) > 1 for cell in errors[0].sample):
            raise sheet.error(f"{errors[0]} is too large for error bars; {_SAY_COLUMNS}")
    if len(values) != 1 or len(errors) > 1:
        unclear = (
            f"any of {listed(values if len(values) > 1 else errors)} could be meant"
            if values
            else "no values were found"
        )
        raise sheet.error(f"{unclear}; {_SAY_COLUMNS}")
    return strings, values, errors
