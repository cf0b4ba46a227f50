"""Delimited text as people and spreadsheets save it: finds the delimiter, and reads rows and numbers."""

import collections
import csv
import itertools
import re
import warnings
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .files import FileError, PathLike

_SAMPLE_ROWS = 200
_CHUNK = 2**18  # characters parsed at a time, so that no copy of a long text is made
_COMMENT = re.compile(r"\s*(?:#(?!N/A|DIV/0!|REF!|VALUE!|NAME\?|NUM!|NULL!)|%|//)")  # not a spreadsheet's error
_NUMBER = re.compile(
    r"[+-]?(?:(?:\d+(?:[.,' ]\d+)*[.]?|[.,]\d+)(?:[eE][+-]?\d+)?|inf(?:inity)?|nan)", re.IGNORECASE | re.ASCII
)
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+(?:[{mark}]\d*)?")
    for mark, group in ((".", ",' "), (",", ".' "))
}
_TOKEN = re.compile(r'"([^"]*)"(?!\S)|(\{.*\}|\S+)')


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


class Row(NamedTuple):
    line: int
    start: int  # offset in the text
    cells: list[str]
    is_comment: bool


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
        start, line = end + 1, line + 1


def _find_delimiter(text: str) -> str | None:
    """None stands for white space. Titles come first, so the later lines of the sample decide."""
    lines = [line for *_, line in itertools.islice(numbered_lines(text), 20 * _SAMPLE_ROWS) if line.strip()]
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.IGNORECASE):
        return declared[1]
    lines = [line for line in lines if not _COMMENT.match(line)] or lines
    lines = re.sub(r'"[^"]{0,1000}"|\{.*\}', "0", "\n".join(lines)).split("\n")
    lines = lines[len(lines) // 2 :][-_SAMPLE_ROWS:]
    words = [line.split() for line in lines]
    has_gaps = any("\t\t" in line.strip() for line in lines) or sum(line[0] == "\t" for line in lines) * 2 > len(lines)
    if not has_gaps and all(len(tokens) > 1 and all(map(is_number, tokens)) for tokens in words):
        return None
    return next((mark for mark in "\t;|," if 2 * sum(mark in line for line in lines) >= len(lines)), None)


class Table:
    def __init__(self, path: PathLike, text: str, delimiter: str | None = "") -> None:
        self.path, self.text = path, text
        self.delimiter = _find_delimiter(text) if delimiter == "" else delimiter
        self.sample = list(itertools.islice(self.rows(), 20 * _SAMPLE_ROWS))

    @cached_property
    def line_count(self) -> int:
        return self.text.count("\n") + 1

    def error(self, line: int | None, cause: str) -> FileError:
        return FileError(self.path, line, cause)

    def _cells(self, line: int, content: str) -> list[str]:
        if self.delimiter is None:
            cells = (
                [quoted or bare for quoted, bare in _TOKEN.findall(content)]
                if '"' in content or "{" in content
                else content.split()
            )
            return cells[: cells.index("#", 1)] if "#" in cells[1:] else cells if any(cells) else []
        try:
            cells = (
                next(csv.reader([content], delimiter=self.delimiter, skipinitialspace=True))
                if '"' in content
                else content.split(self.delimiter)
            )
        except csv.Error as error:
            raise self.error(line, str(error)) from error
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        return cells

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
            if cells := self._cells(line, content):
                yield Row(line, start, cells, is_comment)

    def data_rows(self, first: Row | None = None) -> Iterator[Row]:
        return (row for row in self.rows(first) if not row.is_comment)

    def load_plain(self, first: Row, width: int, integers: Sequence[int] = ()) -> tuple[np.ndarray, np.ndarray] | None:
        """The `integers` columns and the others, one to a row, at NumPy's speed; None if a row needs a closer look."""
        others, most = [at for at in range(width) if at not in integers], self.line_count - first.line + 1
        if most * width > 2 * len(self.text):  # ragged, and not worth the memory to find out where
            return None
        dtype = np.dtype([(str(at), np.int64 if at in integers else np.float64) for at in range(width)])
        wholes, reals = np.empty((len(integers), most), np.int64), np.empty((len(others), most))
        start, count = first.start, 0
        while start < len(self.text):
            end = self.text.find("\n", start + _CHUNK) + 1 or len(self.text)
            lines = self.text[start:end]
            if "#" in lines and re.search(
                r"#[A-Za-z]", lines
            ):  # perhaps a name or a spreadsheet's error, and no comment
                return None
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("error")  # older NumPy only warns when it truncates 1.5 to an integer
                    warnings.filterwarnings("ignore", ".*no data")
                    chunk = np.loadtxt(lines.split("\n"), dtype, delimiter=self.delimiter, ndmin=1)
            except (ValueError, Warning):
                return None
            for at, row in zip((*integers, *others), (*wholes, *reals), strict=True):
                row[count : count + len(chunk)] = chunk[str(at)]
            start, count = end, count + len(chunk)
        return wholes[:, :count], reals[:, :count]

    def numbers(self, cells: Sequence[str], lines: Sequence[int], what: str) -> np.ndarray:
        """Cells that share one convention for the decimal mark and for grouping thousands."""
        mark, values = self._decimal_mark(cells, lines), np.empty(len(cells))
        for position, cell in enumerate(cells):
            plain = re.sub(rf"[^\d{mark}+-]", "", cell) if _GROUPED[mark].fullmatch(cell) else cell
            try:
                if not is_number(plain) or (mark == "," and "." in plain) or (mark == "." and "," in plain):
                    raise ValueError
                values[position] = float(plain.replace(",", "."))
            except ValueError:
                raise self.error(
                    lines[position], f"{what} {cell!r} is not a number" if cell else f"{what} is missing"
                ) from None
        return values

    def _decimal_mark(self, cells: Sequence[str], lines: Sequence[int]) -> str:
        commas = [position for position, cell in enumerate(cells) if "," in cell and is_number(cell)]
        if not commas:
            return "."
        if any(not _GROUPED["."].fullmatch(cells[position]) for position in commas):
            return ","
        if any("." in cell and not _GROUPED[","].fullmatch(cell) for cell in cells) or any(
            cells[at].count(",") > 1 for at in commas
        ):
            return "."
        if self.delimiter == ";":
            return ","
        raise self.error(
            lines[commas[0]],
            f"the comma in {cells[commas[0]]!r} could mark decimals or thousands; write the number without it",
        )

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
