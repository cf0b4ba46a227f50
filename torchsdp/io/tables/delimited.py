"""Delimited text as people and programs save it: finds the delimiter, and splits rows into cells."""

import collections
import csv
import itertools
import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...runtime.status import filtered
from ..files import FileError, PathLike
from .cells import is_number, numbers

# The layout is judged by at most this many rows.
_SAMPLE_ROWS = 4000
# Where rows are very long, this many are enough.
_LEAST_ROWS = 16
# This many of the sample's last rows decide the delimiter, since titles come first.
_DECIDING_ROWS = 200
# This many characters are parsed at a time, so that no copy of a long text is made.
_CHUNK = 2**18
# Not a spreadsheet's error.
_COMMENT = re.compile(r"\s*(?:#(?!N/A|DIV/0!|REF!|VALUE!|NAME\?|NUM!|NULL!)|%|//|```)")
# networkx writes tuples and dictionaries without quotation marks, whatever delimiters they hold.
_TUPLE = r"\((?:[^()\n]|\([^()\n]*\))*\)"
_PYTHON_VALUE = rf"{_TUPLE}|\{{.*\}}"
_TOKEN = re.compile(rf'"([^"]*)"(?!\S)|((?:{_PYTHON_VALUE})(?!\S)|\S+)')
_FIELD_TYPES = {"whole": np.int64, "real": np.float64, "name": object, "unused": "U1", "empty": "U1"}


class Row(NamedTuple):
    line: int
    start: int  # This is its offset in the text.
    cells: list[str]  # The empty ones at the end are left out.
    is_comment: bool
    span: int  # This counts the cells with those.


def usual_width(rows: Sequence[Row]) -> int:
    """The commonest number of cells, and the larger in a tie."""
    counts = collections.Counter(len(row.cells) for row in rows)
    return max(counts, key=lambda width: (counts[width], width))


def numbered_lines(text: str, start: int = 0, line: int = 1) -> Iterator[tuple[int, int, str]]:
    """The number, offset and content of each line, without splitting the whole text."""
    while start < len(text):
        end = text.find("\n", start)
        end = len(text) if end < 0 else end
        yield line, start, text[start:end]
        start = end + 1
        line = line + 1


def _find_delimiter(text: str) -> str | None:
    """None stands for white space. Titles come first, so the later lines of the sample decide."""
    lines = [line for *_, line in itertools.islice(numbered_lines(text), _SAMPLE_ROWS) if line.strip()] or [text]
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.IGNORECASE):
        return declared[1]
    lines = [line for line in lines if not _COMMENT.match(line)] or lines
    kept = _LEAST_ROWS if len(lines[-1]) > 2000 else len(lines)
    lines = re.sub(rf'"[^"]{{0,1000}}"|{_PYTHON_VALUE}', "0", "\n".join(lines[:kept])).split("\n")
    tabs = lines[-1].count("\t") if " " not in lines[-1] else 0
    has_tabbed_header = tabs and any(
        line.count("\t") == tabs and re.search(r"^\t|[^\d\s] \S", line) for line in lines[:3]
    )
    lines = lines[len(lines) // 2 :][-_DECIDING_ROWS:]
    words = [line.split() for line in lines]
    has_gaps = any("\t\t" in line.strip() for line in lines) or sum(line[:1] == "\t" for line in lines) * 2 > len(lines)
    if not (has_gaps or has_tabbed_header) and all(
        len(tokens) > 1 and all(map(is_number, tokens[:50])) for tokens in words
    ):
        return None
    return next((mark for mark in "\t;|," if 2 * sum(mark in line for line in lines) >= len(lines)), None)


def first_delimiter(text: str) -> str | None:
    """For rows of any length, most of which may hold a single cell."""
    lines = "\n".join(line for line in text[:_CHUNK].split("\n") if not _COMMENT.match(line))
    return next((mark for mark in "\t;|," if mark in re.sub(rf'"[^"\n]*"|{_PYTHON_VALUE}', "", lines)), None)


class TextTable:
    """`sample` holds the first rows, by which the layout is judged."""

    def __init__(self, path: PathLike, text: str, delimiter: str | None = "") -> None:
        self.path = path
        self.text = text
        self._margin = 0
        self.delimiter = _find_delimiter(text) if delimiter == "" else delimiter
        self.sample = self._first_rows()
        # A spreadsheet's table may start to the right of column A, under a title that does not.
        wide = [row.cells for row in self.sample if len(row.cells) > 1] if self.delimiter else []
        if wide and not any(cells[0] for cells in wide):
            self._margin = min(next(at for at, cell in enumerate(cells) if cell) for cells in wide)
            self.sample = self._first_rows()

    def _first_rows(self) -> list[Row]:
        rows = []
        data_rows = 0
        for row in itertools.islice(self.rows(), _SAMPLE_ROWS):
            rows.append(row)
            if (data_rows := data_rows + (not row.is_comment)) >= _LEAST_ROWS and row.start > _CHUNK:
                break
        return rows

    @cached_property
    def line_count(self) -> int:
        return self.text.count("\n") + 1

    def error(self, line: int | None, cause: str) -> FileError:
        return FileError(self.path, line, cause)

    def is_quoted(self, row: Row) -> bool:
        return self.text.startswith('"', row.start)

    def is_indented(self, row: Row) -> bool:
        return self.text.startswith(" ", row.start)

    def _split(self, line: int, content: str) -> list[str]:
        has_values = "(" in content or "{" in content
        if self.delimiter is None:
            is_plain = not has_values and '"' not in content
            cells = content.split() if is_plain else [quoted or bare for quoted, bare in _TOKEN.findall(content)]
            return cells[: cells.index("#", 1)] if "#" in cells[1:] else cells
        if has_values:
            mark = re.escape(self.delimiter)
            content = re.sub(
                rf'"[^"]*"|(?:^|(?<={mark})) *({_PYTHON_VALUE}) *(?={mark}|$)',
                lambda found: '"' + found[1].replace('"', '""') + '"' if found[1] else found[0],
                content,
            )
        if '"' not in content:
            return [cell.strip() for cell in content.split(self.delimiter)]
        try:
            cells = next(csv.reader([content], delimiter=self.delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise self.error(line, str(error)) from error
        return [cell.strip() for cell in cells]

    def rows(self, first: Row | None = None) -> Iterator[Row]:
        """The rows that aren't blank, from `first` on. A quoted cell may run over several lines."""
        lines = numbered_lines(self.text, *((first.start, first.line) if first else ()))
        opening = self.delimiter and re.compile(rf'(?:^|{re.escape(self.delimiter)}) *"(?:[^"]|"")*\Z')
        for line, start, content in lines:
            is_comment = _COMMENT.match(content) is not None
            while opening and not is_comment and content.count('"') % 2 and opening.search(content):
                if (more := next(lines, None)) is None or len(content) > 2**16:
                    raise self.error(line, "a quotation mark is never closed; the file may be truncated")
                content += "\n" + more[2]
            cells = self._split(line, content)
            if self._margin and not any(cells[: self._margin]):
                del cells[: self._margin]
            span = len(cells)
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                # In a CSV file, a name such as #python is no comment.
                is_tag = is_comment and self.delimiter in (",", ";") and re.fullmatch(r"#[^\W\d]\w*", cells[0])
                yield Row(line, start, cells, is_comment and not (is_tag and len(cells) > 1), span)

    def data_rows(self, first: Row | None = None) -> Iterator[Row]:
        return (row for row in self.rows(first) if not row.is_comment)

    def load_plain(self, first: Row, fields: Sequence[str]) -> dict[str, np.ndarray] | None:
        """The "whole", "real" and "name" columns, one to a row, at NumPy's speed; None if a row needs a closer look.

        `fields` says which each column is, or that it is "unused". Any further columns must be empty.
        """
        fields = ["empty"] * self._margin + list(fields) + ["empty"] * (first.span - len(fields))
        most = self.line_count - first.line + 1
        if most * len(fields) > 2 * len(self.text):
            # The table is ragged, and it is not worth the memory to find out where.
            return None
        if set(fields[self._margin + first.span :]) - {"unused"}:
            return None
        runs = [(kind, len(list(run))) for kind, run in itertools.groupby(fields[: self._margin + first.span])]
        dtype = np.dtype([(str(at), _FIELD_TYPES[kind], (length,)) for at, (kind, length) in enumerate(runs)])
        found = {kind: np.empty((fields.count(kind), most), _FIELD_TYPES[kind]) for kind in ("whole", "real", "name")}
        start = first.start
        count = 0
        while start < len(self.text):
            end = self.text.find("\n", start + _CHUNK) + 1 or len(self.text)
            chunk = self._load_chunk(self.text[start:end], dtype, has_text=bool({"name", "unused"} & set(fields)))
            if chunk is None:
                return None
            filled = dict.fromkeys(found, 0)
            for at, (kind, length) in enumerate(runs):
                if kind in found:
                    found[kind][filled[kind] : filled[kind] + length, count : count + len(chunk)] = chunk[str(at)].T
                    filled[kind] += length
                elif kind == "empty" and (chunk[str(at)] != "").any():
                    return None
            start = end
            count = count + len(chunk)
        return {kind: columns[:, :count] for kind, columns in found.items()}

    def _load_chunk(self, text: str, dtype: np.dtype, has_text: bool) -> np.ndarray | None:
        if "#" in text and (has_text or re.search(r"#[A-Za-z]", text)):
            # It may be a name, or a spreadsheet's error.
            return None
        lines = text.split("\n")
        is_quoted = '"' in text
        if has_text and ("%" in text or "//" in text) and any(map(_COMMENT.match, lines)):
            return None
        try:
            # Older NumPy only warns when it truncates 1.5 to an integer.
            with (
                filtered("error", r"loadtxt\(\): Parsing an integer"),
                filtered("ignore", "(loadtxt:|Input line).*no data"),
            ):
                chunk = np.loadtxt(lines, dtype, delimiter=self.delimiter, quotechar='"', ndmin=1)
        except (ValueError, Warning):
            return None
        return None if is_quoted and (text.count('"') % 2 or len(chunk) != len(lines) - lines.count("")) else chunk

    def numbers(self, cells: Sequence[str], lines: Sequence[int], what: str) -> np.ndarray:
        return numbers(self.path, cells, lines, what, self.delimiter)

    def columns(self, first: Row, width: int, what: str) -> tuple[list[Sequence[str]], list[int]]:
        """The cells by column, and the line of each row, for rows that must all have `width` cells."""
        rows = list(self.data_rows(first))
        for row in rows:
            if len(row.cells) != width:
                hint = "; the file may be truncated" if row is rows[-1] and len(row.cells) < width else ""
                raise self.error(row.line, f"{what} needs {width} values here, not {len(row.cells)}{hint}")
        return list(zip(*(row.cells for row in rows), strict=True)), [row.line for row in rows]

    def line_of(self, first: Row, position: int) -> int:
        return next(itertools.islice(self.data_rows(first), position, None)).line

    def refuse(self, first: Row, is_faulty: np.ndarray | np.bool_, cause: str) -> None:
        """Raise at the first faulty data row, counted from `first`."""
        if is_faulty.any():
            raise self.error(self.line_of(first, int(is_faulty.argmax())), cause)
