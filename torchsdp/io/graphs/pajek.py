"""Pajek's .net files. networkx stops at the first section of links, and would lose the others."""

import re

import numpy as np

from ...graphs.edges import EdgeList, check_node_count
from ..account import Account
from ..files import PathLike, blamed_on
from ..tables.cells import is_number
from ..tables.delimited import Row, TextTable

_LINKS = ("*arcs", "*edges", "*arcslist", "*edgeslist", "*matrix")


def _sections(table: TextTable) -> list[tuple[Row, list[Row]]]:
    sections: list[tuple[Row, list[Row]]] = []
    for row in table.data_rows():
        if row.cells[0].startswith("*"):
            sections.append((row, []))
        elif sections:
            sections[-1][1].append(row)
    return [section for section in sections if section[0].cells[0].lower() != "*network"]


def read_pajek(path: PathLike, text: str, weight: str | bool) -> tuple[EdgeList, Account]:
    table = TextTable(path, text, None)
    sections = _sections(table)
    if not sections or not re.fullmatch(r"\*vertices \d{1,18}( \d{1,18})?", " ".join(sections[0][0].cells).lower()):
        raise table.error(None, "expected `*Vertices` and their number")
    (head, vertices), *sections = sections
    with blamed_on(path):
        check_node_count(size := int(head.cells[1]))
    if not sections:
        raise table.error(None, "no `*Edges` or `*Arcs` follow the vertices; the file may be truncated")

    def node(row: Row, cell: str) -> int:
        if not (cell.isdecimal() and 1 <= int(cell[:30]) <= size):
            raise table.error(row.line, f"nodes must lie between 1 and {size}, not be {cell!r}")
        return int(cell) - 1

    pairs = []
    cells = []
    lines = []
    for head, rows in sections:
        if (kind := head.cells[0].lower()) not in _LINKS:
            raise table.error(head.line, f"of the sections after the vertices, only {', '.join(_LINKS)} are read")
        if kind == "*matrix" and {len(rows), *(len(row.cells) for row in rows)} != {size}:
            raise table.error(head.line, f"the matrix must be {size}×{size}; the file may be truncated")
        for at, row in enumerate(rows):
            if kind == "*matrix":
                links = [(at, other, cell) for other, cell in enumerate(row.cells) if cell.strip("0.")]
            elif kind.endswith("list"):
                links = [(node(row, row.cells[0]), node(row, cell), "1") for cell in row.cells[1:]]
            else:
                one, other, value = [*row.cells, "", ""][:3]
                # A style has a name and a value.
                has_weight = is_number(value) or (value and len(row.cells) == 3)
                links = [(node(row, one), node(row, other), value if has_weight else "1")]
            for source, target, value in links:
                pairs.append(sorted((source, target)) if "edges" in kind else [source, target])
                cells.append(value)
                lines.append(row.line)
    labels = {node(row, row.cells[0]): row.cells[1] for row in vertices if len(row.cells) > 1}
    names = [labels[at] for at in range(size)] if len(set(labels.values())) == size else range(1, size + 1)
    with blamed_on(path):
        index = np.array(pairs, np.int64).reshape(-1, 2).T
        edges = EdgeList.checked(index, table.numbers(cells, lines, "the weight"), size, names)
    return edges, Account(path, "Pajek, without its coordinates and styles")
