"""Edge lists with any node names: SNAP, KONECT, networkx, CSV and TSV."""

import re
from collections.abc import Hashable, Sequence

import numpy as np
import torch

from ..graphs.edges import EdgeList
from .delimited import Row, Table, is_number, usual_width

_SOURCE = re.compile(r"(source|src|from|start|tail|origin)(node)?(id|name)?|u|i")
_TARGET = re.compile(r"(target|dst|dest|destination|to|end)(node)?(id|name)?|v|j")
_NUMBERED = re.compile(r"([a-z]{2,}?)(1|a)(id)?\|\1(2|b)(id)?")
_NODE_WORDS = re.compile(r"node|vertex|id|name|user|protein|gene|item|author|character|person")
_WEIGHT_NAMES = re.compile(
    r"(edge)?(weights?|w|wt|value|cost|strength|capacity|score|count|distance|length|rating|sign)"
)
_NOT_WEIGHTS = re.compile(r".*(time|date|stamp|type|label).*|year|class|ts|(edge|row|link)?(id|index|key)")
_DICTIONARY_WEIGHT = re.compile(r"""['"]weight['"]\s*:\s*(?:np\.\w+\()?([^,})\s]+)""", re.IGNORECASE)
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_MOST_TITLES = 30


def plain_name(cell: str) -> str:
    """A column's name without case, punctuation or a unit in brackets."""
    return re.sub(r"\(.*\)|\[.*\]|[^a-z0-9]", "", cell.lower())


def named_ends(cells: Sequence[str]) -> tuple[int, int] | None:
    names = [plain_name(cell) for cell in cells]
    source, target = (
        next((at for at, name in enumerate(names) if pattern.fullmatch(name)), None) for pattern in (_SOURCE, _TARGET)
    )
    if source is not None and target is not None:
        return source, target
    for at in range(len(names) - 1):
        if (found := _NUMBERED.fullmatch("|".join(names[at : at + 2]))) and _NODE_WORDS.fullmatch(found[1]):
            return at, at + 1
    return None


def _find_start(table: Table, has_header: bool | None) -> tuple[list[str] | None, Row]:
    """The header's cells, if there are any, and the first edge. What comes before them is a title."""
    rows = [row for row in table.sample if not _is_comment(table, row)]
    if not rows:
        raise table.error(None, "the file holds no edges")
    later = rows[len(rows) // 2 :]
    width = usual_width(later)
    has_numbers = [all(len(row.cells) > at and is_number(row.cells[at]) for row in later) for at in range(width)]
    header = None
    for at, row in enumerate(rows[:_MOST_TITLES] if has_header is not False else ()):
        if _is_header(row, rows[:at] + rows[at + 1 :], has_numbers):
            header, rows = row.cells, rows[at + 1 :]
            break
    else:
        while len(rows) > 1 and _is_title(rows[0], width, has_numbers):
            title, rows = rows[0], rows[1:]
            header = title.cells if len(title.cells) == width and has_header is not False else None
        if has_header and header is None:
            header, rows = rows[0].cells, rows[1:]
    if not rows:
        raise table.error(None, "the file holds a header but no edges")
    if header is None:  # SNAP names its columns in the last comment
        remarks = [[cell for cell in row.cells if plain_name(cell)] for row in table.sample if row.line < rows[0].line]
        header = remarks[-1] if remarks and len(remarks[-1]) == width and named_ends(remarks[-1]) else None
    return header, rows[0]


def _is_header(row: Row, others: list[Row], has_numbers: list[bool]) -> bool:
    """Names such as "u v" or "node1 node2" head a table, unless the other rows name their nodes that way too."""
    ends = named_ends(row.cells)
    if ends is None or any(map(is_number, row.cells)):
        return False
    name = row.cells[ends[0]]
    if any(has_numbers) or (
        len(name) > 1 and not _NUMBERED.search("|".join(plain_name(row.cells[end]) for end in ends))
    ):
        return True
    return not any(cell[:-1] == name[:-1] for other in others for cell in other.cells[:2])


def _is_title(row: Row, width: int, has_numbers: list[bool]) -> bool:
    if is_number(row.cells[0]) and (len(row.cells) == 1 or len(row.cells) == width or is_number(row.cells[1])):
        return False
    if len(row.cells) != width:
        is_weighted_edge = len(row.cells) == 3 and is_number(row.cells[2])
        return len(row.cells) == 1 or (len(row.cells) > width and not is_weighted_edge) or any(has_numbers[:2])
    return any(has_numbers) and not any(map(is_number, row.cells[: 2 if all(has_numbers[:2]) else None]))


def _is_comment(table: Table, row: Row) -> bool:
    """In a CSV file, a name such as #python is a node."""
    is_tag = table.delimiter in (",", ";")
    return row.is_comment and not (
        is_tag and len(row.cells) > 1 and re.fullmatch(r"#[^\W\d]\w*", row.cells[0]) is not None
    )


def _holds_weight(cell: str) -> bool:
    return is_number(cell) or cell.startswith("{")  # networkx writes a dictionary


def _weight_column(
    table: Table, header: list[str] | None, first: Row, ends: tuple[int, int], weight: str | bool
) -> int | None:
    names = [plain_name(cell) for cell in header or ()]
    if isinstance(weight, str):
        if plain_name(weight) not in names or names.index(plain_name(weight)) in ends:
            raise table.error(first.line, f"no column of weights is called {weight!r}; the header is {header}")
        return names.index(plain_name(weight))
    if not weight:
        return None
    if header is None:
        is_weight = len(first.cells) > 2 and _holds_weight(first.cells[2])
        is_weight = is_weight or any(
            len(row.cells) > 2 and is_number(row.cells[2])
            for row in table.sample
            if row.line > first.line and not row.is_comment
        )
        return 2 if is_weight else None
    others = [at for at, name in enumerate(names) if at not in ends and header[at]]
    numeric = [
        at
        for at in others
        if at < len(first.cells) and _holds_weight(first.cells[at]) and not _NOT_WEIGHTS.fullmatch(names[at])
    ]
    named = [at for at in others if "weight" in names[at]] or [
        at for at in others if _WEIGHT_NAMES.fullmatch(names[at])
    ]
    if len(candidates := named or numeric) > 1:
        raise table.error(
            first.line,
            f"any of {[header[at] for at in candidates]} could be the weight; name one with the weight option",
        )
    return candidates[0] if candidates else None


def _number_integers(index: np.ndarray) -> tuple[np.ndarray, Sequence[Hashable]]:
    """Nodes in rising order."""
    low, high = int(index.min()), int(index.max())
    if high - low > 4 * index.size:
        nodes, inverse = np.unique(index, return_inverse=True)
        return inverse.reshape(2, -1), nodes.tolist()
    index -= low
    is_used = np.zeros(high - low + 1, bool)
    is_used[index] = True
    if is_used.all():
        return index, range(low, high + 1)
    numbers = np.cumsum(is_used) - 1
    for start in range(0, index.shape[1], 2**16):  # in place
        index[:, start : start + 2**16] = numbers[index[:, start : start + 2**16]]
    return index, (np.flatnonzero(is_used) + low).tolist()


def _number_names(sources: list[str], targets: list[str]) -> tuple[np.ndarray, Sequence[Hashable]]:
    """Nodes in order of first appearance, unless all are whole numbers, which a spreadsheet may write as 3.0."""
    positions: dict[str, int] = {}
    index = np.array(
        [positions.setdefault(name, len(positions)) for pair in zip(sources, targets, strict=True) for name in pair]
    )
    index, wholes = index.reshape(-1, 2).T, [re.sub(r"[.,]0+$", "", name) for name in positions]
    if all(map(_INTEGER.fullmatch, wholes)):
        return _number_integers(np.array(list(map(int, wholes)))[index])
    if all(
        re.fullmatch(r"\d\.\d{18}e\+\d\d", name) and float(name).is_integer() for name in positions
    ):  # numpy.savetxt
        return _number_integers(np.array(list(map(float, positions))).clip(0, 2**62).astype(np.int64)[index])
    return index, list(positions)


def _read_slowly(
    table: Table, header: list[str] | None, first: Row, ends: tuple[int, int], column: int | None
) -> tuple[np.ndarray, Sequence[Hashable], np.ndarray]:
    rows = [row for row in table.rows(first) if not _is_comment(table, row) and row.cells != header]
    widest = len(header) if header else len(first.cells)
    for row in rows:
        if len(row.cells) <= max(ends) or not all(row.cells[end] for end in ends):
            raise table.error(
                row.line, "an edge needs two nodes" + ("; the file may be truncated" if row is rows[-1] else "")
            )
        if len(row.cells) > widest:
            raise table.error(row.line, f"this row has {len(row.cells)} values where the first has {widest}")
    weights = np.ones(len(rows))
    if column is not None:
        cells = [row.cells[column] if column < len(row.cells) else "" for row in rows]
        cells = [
            (found[1] if (found := _DICTIONARY_WEIGHT.search(cell)) else "1") if cell[:1] + cell[-1:] == "{}" else cell
            for cell in cells
        ]
        weights = table.numbers(cells, [row.line for row in rows], "the weight")
    return *_number_names(*([row.cells[end] for row in rows] for end in ends)), weights


def read_edge_list(table: Table, weight: str | bool = True, has_header: bool | None = None) -> EdgeList:
    header, first = _find_start(table, has_header)
    ends = (header and named_ends(header)) or ((1, 2) if header and not header[0] and len(header) > 2 else (0, 1))
    column = _weight_column(table, header, first, ends, weight)
    sample = [row for row in table.sample if row.line >= first.line and not row.is_comment]
    columns = None
    if (
        not first.is_comment
        and max(*ends, column or 0) < len(first.cells)
        and all(_INTEGER.fullmatch(cell) for row in sample for at, cell in enumerate(row.cells) if at in ends)
    ):
        columns = table.load_plain(first, len(first.cells), ends)
    if columns is None:
        index, nodes, weights = _read_slowly(table, header, first, ends, column)
    else:
        index, nodes = _number_integers(columns[0])
        weights = np.ones(index.shape[1]) if column is None else columns[1][column - sum(end < column for end in ends)]
    table.refuse(first, ~np.isfinite(weights), "the weight is not finite")
    declared = re.search(
        r"#[ \t]*Nodes:[ \t]*\d+[ \t]+Edges:[ \t]*(\d{1,18})", table.text[: first.start], re.IGNORECASE
    )
    if declared and len(weights) < int(declared[1]):
        raise table.error(
            None, f"its comment declares {int(declared[1]):,} edges, but it holds {len(weights):,}; it is truncated"
        )
    return EdgeList(torch.from_numpy(index), torch.from_numpy(weights), len(nodes), nodes)
