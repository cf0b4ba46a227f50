"""The table reader that all others share: typed columns, each of which must be used or ignored for a reason."""

import enum
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..account import Account, counted, listed
from .cells import counts_up, is_missing, is_number, plain_name
from .delimited import Row, TextTable
from .header import Recognizer, find_layout

TOTALS = re.compile(r"(grand|row|col|column)?(totals?|sums?)|all|gesamt|summe|somme|totale|totaal|suma|итого|合计")
WHOLE = re.compile(r"0|-?[1-9][0-9]{0,17}")
# A column's kind is told from this many of its cells.
_TYPED_CELLS = 200


class Kind(enum.Enum):
    EMPTY = enum.auto()
    NUMBER = enum.auto()
    DICTIONARY = enum.auto()
    TEXT = enum.auto()


@dataclass(frozen=True, eq=False)
class Column:
    position: int
    name: str  # It is empty without a header.
    sample: list[str]

    @cached_property
    def key(self) -> str:
        return plain_name(self.name)

    @cached_property
    def kind(self) -> Kind:
        """By the majority, so that a damaged cell is reported and does not make text of a column."""
        cells = [cell for cell in self.sample if not is_missing(cell)][:_TYPED_CELLS]
        if not cells:
            return Kind.TEXT if any(self.sample) else Kind.EMPTY
        if cells[0].startswith("{"):
            return Kind.DICTIONARY
        return Kind.NUMBER if 2 * sum(map(is_number, cells)) >= len(cells) else Kind.TEXT

    @cached_property
    def values(self) -> set[str]:
        return {re.sub(r"\.0+$", "", cell) for cell in self.sample if cell}

    @property
    def is_whole(self) -> bool:
        return all(map(WHOLE.fullmatch, self.sample))

    @property
    def is_counter(self) -> bool:
        return counts_up(self.sample)

    def __str__(self) -> str:
        return repr(self.name) if self.name else f"column {self.position + 1}"


class Names(NamedTuple):
    distinct: list[str]  # They are in order of first appearance, row by row.
    places: np.ndarray  # For each (column, row), this is the place among those.


class Content(NamedTuple):
    names: Names | np.ndarray  # It is an array if they are all whole numbers.
    numbers: np.ndarray  # They have shape (columns, rows).


class Sheet:
    """A table's columns under their header. A reader gives each a use or a reason, and only then gets the cells."""

    def __init__(
        self,
        table: TextTable,
        has_header: bool | None = None,
        recognizes: Recognizer = lambda *_: False,
        may_name_rows: bool = False,
    ) -> None:
        self.table = table
        self.account = Account(table.path)
        self.titles, self.header, self.sample = find_layout(table, has_header, recognizes, may_name_rows)
        if not self.sample:
            raise self.error("the file holds a header but no rows")
        self.first = self.sample[0]
        if self.titles:
            words = {cell for row in self.titles for cell in row.cells if len(row.cells) > 1}
            could_be_data = not self.header and any(cell in words for row in self.sample for cell in row.cells[:2])
            skipped = f"skipped {counted(len(self.titles), 'title line')}, to line {self.titles[-1].line}"
            self.account.note(skipped, could_be_data and not any(map(is_number, words)))
        self.name_columns(self.header.cells if self.header else [])

    def name_columns(self, names: Sequence[str]) -> None:
        self.width = max(len(names), *(len(row.cells) for row in self.sample[: 1 if names else None]))
        padded = [row.cells + [""] * (self.width - len(row.cells)) for row in self.sample]
        cells = list(zip(*padded, strict=False))
        self.columns = [Column(at, names[at] if at < len(names) else "", list(cells[at])) for at in range(self.width)]
        self._open = dict.fromkeys(self.columns)

    @property
    def rest(self) -> list[Column]:
        """The columns that have neither a use nor a reason yet."""
        return list(self._open)

    def error(self, cause: str) -> Exception:
        return self.table.error((self.header or self.first).line, cause)

    def use(self, role: str, *columns: Column) -> None:
        self._close(columns, f"{role} in {listed(columns)}" if role else "", False)

    def ignore(self, reason: str, *columns: Column, is_doubtful: bool = False) -> None:
        self._close(columns, f"ignored {listed(columns)} ({reason})", is_doubtful)

    def _close(self, columns: Sequence[Column], words: str, is_doubtful: bool) -> None:
        for column in columns:
            del self._open[column]
        if columns and words:
            self.account.note(words, is_doubtful)

    def assign(self, given: str | Sequence[str], roles: Sequence[str]) -> dict[str, list[Column]]:
        """The columns of each role, where the user has said what each holds. The others are ignored."""
        words = [str(word).strip().lower() for word in (given.split(",") if isinstance(given, str) else given)]
        if set(words) - {*roles, "skip"} or len(words) > self.width:
            allowed = ", ".join([*roles, "skip"])
            raise self.error(f"columns must give one of {allowed} for each of up to {self.width} columns, not {words}")
        found = {role: [self.columns[at] for at, word in enumerate(words) if word == role] for role in roles}
        self.ignore("as asked", *(each for each in self.rest if not any(each in used for used in found.values())))
        return found

    @cached_property
    def rows(self) -> list[Row]:
        """All of them, with `width` cells each. A header may come again where files were joined."""
        header = self.header and not any(map(is_number, self.header.cells)) and self.header.cells
        rows = [row for row in self.table.data_rows(self.first) if row.cells != header]
        for row in rows:
            if len(row.cells) > self.width:
                cause = f"this row has {len(row.cells)} values where the table has {counted(self.width, 'column')}"
                raise self.table.error(row.line, cause + "; a name that holds the delimiter needs quotation marks")
        return [row._replace(cells=row.cells + [""] * (self.width - len(row.cells))) for row in rows]

    def refuse(self, is_faulty: np.ndarray | np.bool_, cause: str) -> None:
        if is_faulty.any():
            raise self.table.error(self.rows[int(is_faulty.argmax())].line, cause)

    def read(self, names: Sequence[Column], numbers: Sequence[Column], what: tuple[str, str]) -> Content:
        """`what` words a name and a number, for messages."""
        if self._open:
            raise self.error(f"no use is known for {listed(self._open)}")
        content = self._read_plain(names, numbers)
        return self._read_closely(names, numbers, what) if content is None else content

    def _read_plain(self, names: Sequence[Column], numbers: Sequence[Column]) -> Content | None:
        if "rows" in vars(self) or any(cell[:1] in ("(", "{") for cell in self.first.cells):
            # A reader that has the rows may have changed them.
            return None
        kind = "whole" if all(column.is_whole for column in names) else "name"
        fields = ["unused"] * self.width
        for column, field in (*((each, kind) for each in names), *((each, "real") for each in numbers)):
            fields[column.position] = field
        if (found := self.table.load_plain(self.first, fields)) is None:
            return None
        cells, values = (_as_asked(found[key], columns) for key, columns in ((kind, names), ("real", numbers)))
        if kind == "whole":
            return Content(cells, values)
        numbered = _numbered(cells.T.ravel().tolist(), len(names))
        joined = "\n".join(["", *numbered.distinct, ""])
        is_header_again = self.header and any(f"\n{column.name}\n" in joined for column in names)
        if is_header_again or re.search(r'\n[\n({]|"', joined):
            return None
        if re.search(r"\s\n|\n\s", joined):
            stripped = _numbered([name.strip() for name in numbered.distinct], 1)
            numbered = Names(stripped.distinct, stripped.places[0][numbered.places])
        return Content(numbered, values) if "" not in numbered.distinct else None

    def _read_closely(self, names: Sequence[Column], numbers: Sequence[Column], what: tuple[str, str]) -> Content:
        last = self.rows[-1]
        used = [column.position for column in (*names, *numbers)]
        if not all(last.cells[at] for at in used):
            if len(self.rows) > 1 and TOTALS.fullmatch(plain_name(next(filter(None, last.cells)))):
                raise self.table.error(last.line, "this looks like a row of totals; remove it")
            if last.span <= max(used) and all(row.span > max(used) for row in self.rows[:-1]):
                cause = f"this row has {counted(last.span, 'value')}, not {self.width}; the file may be truncated"
                raise self.table.error(last.line, cause)
        cells = [row.cells[column.position] for row in self.rows for column in names]
        if "" in cells:
            raise self.table.error(self.rows[cells.index("") // len(names)].line, f"{what[0]} is missing")
        values = self.table.numbers(
            [row.cells[column.position] for row in self.rows for column in numbers],
            [row.line for row in self.rows for _ in numbers],
            what[1],
        )
        return Content(_numbered(cells, len(names)), values.reshape(len(self.rows), len(numbers)).T)


def _as_asked(rows: np.ndarray, columns: Sequence[Column]) -> np.ndarray:
    """From the file's order to that of `columns`, with no copy if they agree."""
    places = [column.position for column in columns]
    return rows if places == sorted(places) else rows[np.argsort(np.argsort(places))]


def _numbered(cells: list[str], width: int) -> Names:
    positions: dict[str, int] = {}
    firsts = np.fromiter(map(positions.setdefault, cells, range(len(cells))), np.int64, len(cells))
    ranks = np.cumsum(firsts == np.arange(len(cells))) - 1
    return Names(list(positions), ranks[firsts].reshape(-1, max(width, 1)).T)


def spelled_out(names: Names | np.ndarray) -> list[str]:
    """The cells of a single column of names."""
    if isinstance(names, np.ndarray):
        return list(map(str, names[0].tolist()))
    return [names.distinct[at] for at in names.places[0]]


def number_names(*columns: Sequence[str]) -> Names:
    return _numbered([name for row in zip(*columns, strict=True) for name in row], len(columns))
