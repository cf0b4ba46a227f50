"""Results as readable text, JSON and CSV."""

import csv
import dataclasses
import io
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ..io.writing import write_atomically

# A larger matrix is null in JSON. --out keeps it whole.
_MOST_MATRIX_ENTRIES = 100_000
_DATE_OR_TRUTH = re.compile(
    r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[ -]?\d+|true|false", re.IGNORECASE
)


def _plain(value: Any) -> Any:
    if hasattr(value, "to_dense"):
        shape = value.shape if hasattr(value, "shape") else (value.size,) * 2
        if len(shape) > 1 and math.prod(shape) > _MOST_MATRIX_ENTRIES:
            return None
        return _plain(value.to_dense().tolist())
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def fields_of(result: Any) -> dict[str, Any]:
    return {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}


def as_json(fields: Mapping[str, Any]) -> str:
    """Strict JSON: numbers that aren't finite become null."""
    return json.dumps(_plain(fields), allow_nan=False)


def _readable(value: Any) -> str:
    return (
        f"{value:.10g}"
        if isinstance(value, float) and abs(value) >= 1e-2
        else f"{value:.3g}"
        if isinstance(value, float)
        else str(value)
    )


def as_text(lines: Mapping[str, Any]) -> str:
    width = max(map(len, lines))
    return "\n".join(f"{name:<{width}}  {_readable(value)}" for name, value in lines.items())


def kind_of_proof(failure_probability: float) -> str:
    return f"fails with probability at most {failure_probability:g}" if failure_probability else "deterministic"


def optimality_lines(result: Any) -> dict[str, str]:
    verdict = "proved optimal" if result.is_optimal else "not proved optimal"
    lines = {"optimality gap": f"{100 * result.optimality_gap:.3g}% ({verdict})"}
    return lines | {"branches": f"{result.branches:,}"} if result.branches else lines


def _as_text_cell(cell: Any) -> Any:
    """A spreadsheet would run a name that starts like a formula, and turn 007 or 3-4 into a number or a date."""
    if not isinstance(cell, str):
        return "'" + str(cell) if isinstance(cell, int) and abs(cell) >= 10**15 else cell
    start = cell.lstrip()[:1]
    is_converted = start.isdigit() or start == "." or _DATE_OR_TRUTH.fullmatch(cell)
    return "'" + cell if is_converted or (start and start in "=+-@'") or cell[:1] in ("\t", "\r") else cell


def write_csv(path: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    stream = io.StringIO()
    writer = csv.writer(stream)
    writer.writerow(header)
    writer.writerows(map(_as_text_cell, row) for row in rows)
    text = stream.getvalue()
    write_atomically(path, text.encode("utf-8" if text.isascii() else "utf-8-sig"))  # Excel needs the mark
