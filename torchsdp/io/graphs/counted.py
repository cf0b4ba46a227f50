"""Graph formats that declare their counts and number their nodes: Gset, Matrix Market, DIMACS and METIS."""

import io
import re

import numpy as np
import torch

from ...graphs.edges import EdgeList, check_node_count
from ..account import Account, counted
from ..files import FileError, PathLike, blamed_on
from ..tables.cells import is_number
from ..tables.delimited import Row, TextTable, numbered_lines

DIMACS_PROBLEM = re.compile(
    r"^[ \t]*p[ \t]+[a-z]+[ \t]+(\d+)[ \t]+(\d+)[ \t]*$", re.IGNORECASE | re.MULTILINE | re.ASCII
)
MATRIX_MARKET_BANNER = re.compile(r"^[ \t]*%+[ \t]*MatrixMarket[ \t]+matrix(.*)$", re.IGNORECASE | re.MULTILINE)


def leading_counts(row: Row) -> list[int]:
    """The whole numbers of a row that holds nothing else, except perhaps a remark after them."""
    count = next(
        (at for at, cell in enumerate(row.cells) if not (cell.isascii() and cell.isdigit() and len(cell) < 30)),
        len(row.cells),
    )
    return [] if count < len(row.cells) and is_number(row.cells[count]) else [int(cell) for cell in row.cells[:count]]


def numeric_rows(table: TextTable) -> list[Row]:
    """The sample's rows from the first that starts with two numbers. Those before it are titles."""
    rows = [row for row in table.sample if not row.is_comment]
    return next(
        (rows[at:] for at, row in enumerate(rows) if len(row.cells) > 1 and all(map(is_number, row.cells[:2]))), []
    )


def _check_size(path: PathLike, line: int, size: int) -> None:
    try:
        check_node_count(size)
    except ValueError as error:
        raise FileError(path, line, str(error)) from error


def _body(table: TextTable, rows: list[Row], size: int, *, is_matrix: bool = False) -> EdgeList:
    """Rows of `i j` or `i j w`, numbered from 1, or from 0 if node `size` never occurs."""
    if not rows:
        return EdgeList.checked(np.zeros((2, 0), np.int64), np.zeros(0), size, range(1, size + 1))
    first = rows[0]
    width = min(max(len(rows[0].cells), 2), 3)
    if (found := table.load_plain(first, ("whole", "whole", "real")[:width])) is None:
        cells, lines = table.columns(first, width, "an edge")
        names = ("the node", "the node", "the weight")
        columns = np.stack([table.numbers(column, lines, what) for column, what in zip(cells, names, strict=False)])
        found = {"whole": columns[:2], "real": columns[2:]}
        table.refuse(first, (columns[:2] != columns[:2].round()).any(0), "nodes must be whole numbers")
    index = found["whole"]
    rest = found["real"]
    base = 0 if index.min() == 0 and index.max() < size and not is_matrix else 1
    if index.min() < base or index.max() >= size + base:
        table.refuse(
            first,
            ((index < base) | (index >= size + base)).any(0),
            f"nodes must lie between {base} and {size + base - 1}",
        )
    weights = rest[0] if width == 3 else np.ones(index.shape[1])
    table.refuse(first, ~np.isfinite(weights), "the weight is not finite")
    index = index.astype(np.int64, copy=False)
    index -= base
    return EdgeList(torch.from_numpy(index), torch.from_numpy(weights), size, range(base, size + base), is_matrix)


def _check_count(path: PathLike, line: int, declared: int, found: int) -> None:
    if found != declared:
        hint = "; it is truncated" if found < declared else ""
        raise FileError(path, line, f"the header declares {declared:,} edges, but the file holds {found:,}{hint}")


def _account(table: TextTable, form: str, header: Row) -> Account:
    account = Account(table.path, form)
    if titles := [row for row in table.sample if row.line < header.line and not row.is_comment]:
        account.note(f"skipped {counted(len(titles), 'title line')}, to line {titles[-1].line}")
    if remark := header.cells[len(leading_counts(header)) :]:
        account.note(f"ignored {' '.join(remark)!r} (a remark after the counts)")
    return account


def read_gset(table: TextTable) -> tuple[EdgeList, Account]:
    """`n m` or `n n m`, then the edges. rudy and Biq Mac write the same."""
    rows = numeric_rows(table)
    counts = leading_counts(rows[0]) if rows else []
    if len(counts) != 2 and not (len(counts) == 3 and counts[0] == counts[1]):
        raise table.error(rows[0].line if rows else None, "expected a header with the numbers of nodes and edges")
    _check_size(table.path, rows[0].line, counts[0])
    edges = _body(table, rows[1:], counts[0])
    _check_count(table.path, rows[0].line, counts[-1], len(edges.weight))
    return edges, _account(table, "Gset's form: the numbers of nodes and edges, then the edges", rows[0])


def read_matrix_market(table: TextTable) -> tuple[EdgeList, Account]:
    """SciPy's coordinate reader would take "1,5" for 1 without a word, so it reads only the dense form."""
    banner = MATRIX_MARKET_BANNER.search(table.text, 0, 2**16)
    rows = numeric_rows(table)
    words = re.findall(r"[a-z-]+", banner[1].lower()) if banner else ["coordinate", "", "general"]
    if rows and (commented := _commented_size(table, rows[0])):
        rows = [commented, *rows]
    counts = leading_counts(rows[0]) if rows else []
    if len(words) < 3 or len(counts) != (2 if words[0] == "array" else 3):
        raise table.error(rows[0].line if rows else None, "the Matrix Market banner or size line is incomplete")
    if words[1] == "complex" or counts[0] != counts[1]:
        raise table.error(
            rows[0].line, f"a graph needs a real square matrix, not a {words[1]} {counts[0]}×{counts[1]} one"
        )
    _check_size(table.path, rows[0].line, size := counts[0])
    account = _account(table, " ".join(["Matrix Market:", *words[:3]]), rows[0])
    if words[2] == "skew-symmetric":
        raise table.error(rows[0].line, "a skew-symmetric matrix has mean weight zero on every pair, and so no edges")
    if words[0] == "array":
        return _dense_matrix_market(table, rows, words, size), account
    edges = _body(table, rows[1:], size, is_matrix=True)
    _check_count(table.path, rows[0].line, counts[2], len(edges.weight))
    if words[1] in ("real", "integer") and len(rows) > 1 and len(rows[1].cells) < 3:
        raise table.error(rows[1].line, "the entry has no value; the file may be truncated")
    if words[1] == "pattern" and not (edges.weight == 1).all():
        account.doubt("the banner says pattern, but the entries have values, which are taken for weights")
    return edges, account


def _commented_size(table: TextTable, first: Row) -> Row | None:
    """Some collections turn the size line into a comment, so that the file is an edge list too."""
    above = [row for row in table.sample if row.line < first.line][-1:]
    size = re.fullmatch(r"%+ ?(\d+) \1 (\d+)", " ".join(above[0].cells)) if above else None
    counts = leading_counts(first)
    if size is None or (len(counts) == 3 and counts[0] == counts[1] >= int(size[1])):
        return None
    return above[0]._replace(cells=[size[1], size[1], size[2]])


def _dense_matrix_market(table: TextTable, rows: list[Row], words: list[str], size: int) -> EdgeList:
    from scipy.io import mmread

    entries = list(table.data_rows(rows[0]))[1:]
    values = table.numbers([" ".join(row.cells) for row in entries], [row.line for row in entries], "the entry")
    _check_count(
        table.path, rows[0].line, size * size if words[2] == "general" else size * (size + 1) // 2, len(values)
    )
    clean = "\n".join(
        [f"%%MatrixMarket matrix array real {words[2]}", f"{size} {size}", *map(repr, values.tolist()), ""]
    )
    with blamed_on(table.path):
        matrix = mmread(io.BytesIO(clean.encode())) if size else np.zeros((0, 0))
        return EdgeList.checked(np.stack(matrix.nonzero()), matrix[matrix.nonzero()], size, range(1, size + 1))


def read_dimacs(table: TextTable) -> tuple[EdgeList, Account]:
    """`p edge n m`, then `e i j [w]` or `a i j w`."""
    if not (problem := DIMACS_PROBLEM.search(table.text)):
        raise table.error(None, "no DIMACS problem line, such as 'p edge 5 7', was found")
    line = table.text.count("\n", 0, problem.start()) + 1
    size = int(problem[1][:30])
    declared = int(problem[2][:30])
    _check_size(table.path, line, size)
    text = table.text[problem.end() :].replace("\ne ", "\n").replace("\na ", "\n")
    text, about_nodes = re.subn(r"(?i)\n[ \t]*[nvdx][ \t].*", "\n", text)
    text = re.sub(r"(?i)\n[ \t]*(?:[ea](?=[ \t])|c.*)", "\n", text)
    account = Account(table.path, f"DIMACS: {problem[0]}")
    if about_nodes:
        account.note(f"ignored {counted(about_nodes, 'line')} (about nodes, not edges)")
    body = TextTable(table.path, "\n" * (line - 1) + text, None)
    edges = _body(body, [row for row in body.sample if not row.is_comment], size)
    # Published files count an edge once or twice, whether or not they list it both ways.
    if 2 * len(edges.weight) == declared > 0:
        account.doubt(
            f"it holds half of the {declared:,} edges that it declares; taking it that each was counted twice"
        )
    elif len(edges.weight) != 2 * declared:
        _check_count(table.path, line, declared, len(edges.weight))
    return edges, account


def read_metis(table: TextTable) -> tuple[EdgeList, Account]:
    """`n m [format [weights per node]]`, then one line of neighbours per node, blank if it has none."""
    rows = numeric_rows(table)
    counts = leading_counts(rows[0]) if rows else []
    if not 2 <= len(counts) <= 4 or not re.fullmatch("[01]{3}", code := f"{[*counts, 0][2]:03}"):
        raise table.error(
            rows[0].line if rows else None, "expected a METIS header: nodes, edges and an optional format"
        )
    header = rows[0]
    size, declared = counts[:2]
    _check_size(table.path, header.line, size)
    skipped = int(code[0]) + int(code[1]) * max([*counts, 1, 1][3], 1)
    stride = 1 + int(code[2])
    lines = [
        (line, content)
        for line, _, content in numbered_lines(table.text, header.start, header.line)
        if not content.lstrip().startswith(("%", "#"))
    ][1:]
    if any(content.strip() for _, content in lines[size:]):
        # Then blank lines cannot stand for nodes.
        lines = [(line, content) for line, content in lines if content.strip()]
        if len(lines) != size:
            raise table.error(header.line, f"the header declares {size:,} nodes, but {len(lines):,} lines follow")
    cells = []
    lengths = []
    for line, content in lines[:size]:
        tokens = content.split()[skipped:]
        if len(tokens) % stride:
            raise table.error(line, "a neighbour has no weight; the file may be truncated")
        cells += tokens
        lengths.append(len(tokens) // stride)
    sources = np.repeat(np.arange(len(lengths)), lengths)
    line_numbers = np.array([line for line, _ in lines], int)[sources]
    try:
        values = np.array(cells, float)
    except ValueError:
        values = table.numbers(cells, np.repeat(line_numbers, stride).tolist(), "the value")
    targets = values[::stride] - 1
    weights = values[1::stride] if stride == 2 else np.ones(len(sources))
    if (is_faulty := ~((targets >= 0) & (targets < size) & (targets == targets.round()) & np.isfinite(weights))).any():
        raise table.error(
            line_numbers[is_faulty.argmax()],
            f"neighbours must be whole numbers between 1 and {size}, with finite weights",
        )
    index = np.stack([sources, targets.astype(np.int64)])
    loops = int((sources == targets).sum())
    if 2 * declared not in (len(sources), len(sources) + loops, len(sources) - loops):
        _check_count(table.path, header.line, declared, len(sources) // 2)
    if not np.array_equal(np.sort(index[0] * size + index[1]), np.sort(index[1] * size + index[0])):
        raise table.error(header.line, "METIS lists every edge at both of its nodes, but some are listed at only one")
    account = _account(table, "METIS: the numbers of nodes and edges, then each node's neighbours", header)
    if skipped:
        account.note(f"ignored the first {counted(skipped, 'number')} of each line (the node's own size or weights)")
    return EdgeList.checked(index, weights, size, range(1, size + 1)), account
