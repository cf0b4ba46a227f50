"""QUBO and Ising files: qbsolv's, Biq Mac's and dimod's. Each is rows of `i j value` under its own header."""

import re
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from ...runtime.memory import require_memory
from ..files import FileError, PathLike, blamed_on, read_text, suffix

_QBSOLV = re.compile(r"^[ \t]*p[ \t]+qubo\b.*$", re.IGNORECASE | re.MULTILINE)
_VARTYPE = re.compile(r"^[ \t]*#.*?vartype[ \t]*[=:][ \t]*(?:vartype\.)?(\w+)", re.IGNORECASE | re.MULTILINE)
_COMMENT = re.compile(r"[#%]|[cC](\s|$)")
_QBSOLV_COMMENT = re.compile(r"[#%cC]")  # qbsolv skips any line that starts with the letter.
# An entry of a Python dictionary takes this much, with its key and its value.
_BYTES_PER_ENTRY = 300
# Float64 holds every whole number below this exactly.
_LARGEST_LABEL = 2**53

Pairs = dict[tuple[Hashable, Hashable], float]
Fields = dict[Hashable, float]


class QuadraticFile(NamedTuple):
    """Each pair once, and every variable with itself."""

    pairs: Pairs
    is_ising: bool
    form: str  # It is in words.

    def as_ising(self) -> tuple[Pairs, Fields]:
        couplings = {pair: value for pair, value in self.pairs.items() if pair[0] != pair[1]}
        return couplings, {first: value for (first, second), value in self.pairs.items() if first == second}


def declares_quadratic(path: PathLike, head: str) -> bool:
    return suffix(path) == ".qubo" or bool(_QBSOLV.search(head) or _VARTYPE.search(head))


def read_qubo(path: PathLike, *, encoding: str | None = None) -> Pairs:
    """A QUBO as the dictionary {(i, j): value} that `solve_qubo` takes, with the file's own numbers as labels.

    Args:
        path: a file in qbsolv's, Biq Mac's or dimod's text form, compressed or not.
        encoding: by default, told from the content.

    Example:
        >>> ts.solve_qubo(ts.read_qubo("data/four.qubo")).energy
        -9.0
    """
    if (found := read_quadratic(path, False, encoding)).is_ising:
        raise FileError(path, None, "its variables are spins; read it with read_ising")
    return found.pairs


def read_ising(path: PathLike, *, encoding: str | None = None) -> tuple[Pairs, Fields]:
    """The J and h that `solve_ising` takes. A row `i i value` is a field, and each other row counts once.

    Args:
        path: a file in dimod's text form, or with the numbers of variables and rows above its rows.
        encoding: by default, told from the content.

    Example:
        >>> ts.solve_ising(*ts.read_ising("data/triangle.ising")).energy
        -1.5
    """
    return read_quadratic(path, True, encoding).as_ising()


def read_quadratic(path: PathLike, is_ising: bool, encoding: str | None) -> QuadraticFile:
    """`is_ising` is for a file that does not say so itself."""
    text = read_text(path, encoding)
    vartype = found[1].upper() if (found := _VARTYPE.search(text)) else None
    comment = _QBSOLV_COMMENT if _QBSOLV.search(text) else _COMMENT
    rows = [
        (number, line.split("#")[0].split())
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip() and not comment.match(line.lstrip())
    ]
    first, header = rows[0] if rows else (None, [])
    is_qbsolv = bool(_QBSOLV.match(" ".join(header)))
    if vartype not in (None, "BINARY", "SPIN"):
        raise FileError(path, None, f"its vartype is {vartype}, and only BINARY and SPIN can be solved")
    if is_ising and (is_qbsolv or vartype == "BINARY"):
        raise FileError(
            path, None, "it declares itself a QUBO, not an Ising problem; use read_qubo, or leave out --ising"
        )
    is_ising = is_ising or vartype == "SPIN"
    if len(header) == 1 or not (rows or vartype):
        raise FileError(
            path,
            first,
            "expected `p qubo …`, `variables rows`, or `i j value`; a file of several problems must be split",
        )
    table = _Rows(path, rows[is_qbsolv or len(header) == 2 :])
    if is_qbsolv:
        return QuadraticFile(table.by_qbsolv(first, header), is_ising, "qbsolv's form, each pair once")
    if len(header) == 2 and is_ising:
        return QuadraticFile(table.by_counts(first, header, 1), True, "counted rows, each pair once")
    if len(header) == 2:
        return QuadraticFile(table.by_counts(first, header, 2), False, "Biq Mac's form, one triangle of a symmetric Q")
    return QuadraticFile(
        table.summed(np.unique(table.index).tolist(), table.values), is_ising, "dimod's form, each row once"
    )


class _Rows:
    def __init__(self, path: PathLike, rows: list[tuple[int, list[str]]]) -> None:
        self._path = path
        self._lines = [line for line, _ in rows]
        self._refuse([len(cells) != 3 for _, cells in rows], "a row must be `i j value`, separated by spaces")
        try:
            table = np.array([cells for _, cells in rows], float).reshape(-1, 3)
        except ValueError:
            table = np.array([[self._number(line, cell) for cell in cells] for line, cells in rows])
        index = table[:, :2].T
        self.values = table[:, 2]
        self._refuse(
            ~((index == index.round()) & (index >= 0) & (index < _LARGEST_LABEL)).all(0),
            "variables must be whole numbers from 0",
        )
        self._refuse(~np.isfinite(self.values), "the value is not finite")
        self.index = index.astype(np.int64)

    def _number(self, line: int, cell: str) -> float:
        try:
            return float(cell.lower().replace("d", "e"))
        except ValueError:
            raise FileError(self._path, line, f"{cell!r} is not a number") from None

    def _refuse(self, is_faulty: np.ndarray | np.bool | list[bool], cause: str) -> None:
        if np.any(is_faulty):
            raise FileError(self._path, self._lines[int(np.argmax(is_faulty))], cause)

    def _counts(self, line: int | None, cells: list[str]) -> list[int]:
        if not all(cell.isascii() and cell.isdigit() and len(cell) < 19 for cell in cells):
            raise FileError(self._path, line, f"the header's counts must be whole numbers, not {' '.join(cells)!r}")
        with blamed_on(self._path):
            require_memory(_BYTES_PER_ENTRY * int(cells[0]), f"a problem of {int(cells[0]):,} variables")
        return [int(cell) for cell in cells]

    def _check_count(self, line: int | None, what: str, declared: int, found: int) -> None:
        if declared != found:
            hint = "; it is truncated" if found < declared else ""
            raise FileError(
                self._path, line, f"the header declares {declared:,} {what}, but the file holds {found:,}{hint}"
            )

    def _firsts(self, index: np.ndarray) -> np.ndarray:
        """For each row, the first with the same two numbers."""
        _, firsts, groups = np.unique(index, axis=1, return_index=True, return_inverse=True)
        return firsts[groups.ravel()]

    def by_qbsolv(self, line: int | None, header: list[str]) -> Pairs:
        if len(header) != 6:
            raise FileError(self._path, line, "expected `p qubo topology variables diagonals couplers`")
        size, diagonals, couplers = self._counts(line, header[3:])
        self._refuse((self.index >= size).any(0), f"variables must lie between 0 and {size - 1}")
        self._refuse(
            self._firsts(np.sort(self.index, axis=0)) != np.arange(len(self.values)), "this pair was given before"
        )
        self._check_count(line, "diagonal entries", diagonals, found := int((self.index[0] == self.index[1]).sum()))
        self._check_count(line, "couplers", couplers, len(self.values) - found)
        return self.summed(range(size), self.values)

    def by_counts(self, line: int | None, header: list[str], repeats: int) -> Pairs:
        """A pair counts `repeats` times, also where both triangles are listed."""
        size, count = self._counts(line, header)
        own = np.arange(len(self.values))
        self._check_count(line, "rows", count, len(own))
        base = 0 if len(own) and self.index.min() == 0 else 1
        self._refuse((self.index >= size + base).any(0), f"variables must lie between {base} and {size + base - 1}")
        firsts = self._firsts(np.sort(self.index, axis=0))
        self._refuse(
            (self._firsts(self.index) != own) | (self.values[firsts] != self.values),
            "this pair was given before, and not as its mirror image",
        )
        return self.summed(
            range(base, size + base),
            self.values * (firsts == own) * np.where(self.index[0] == self.index[1], 1, repeats),
        )

    def summed(self, variables: range | list[int], values: np.ndarray) -> Pairs:
        pairs: Pairs = {(variable, variable): 0.0 for variable in variables}
        for first, second, value in zip(*np.sort(self.index, axis=0).tolist(), values.tolist(), strict=True):
            pairs[first, second] = pairs.get((first, second), 0.0) + value
        return pairs
