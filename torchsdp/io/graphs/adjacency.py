"""Graphs written node by node: adjacency matrices, networkx's and Gephi's adjacency lists, and Cytoscape's SIF."""

import re

import numpy as np
import torch

from ...graphs.edges import EdgeList
from ..account import Account, counted
from ..files import FileError
from ..tables.cells import counts_up, is_number
from ..tables.delimited import Row, TextTable, first_delimiter
from ..tables.node_names import as_whole, number_nodes
from ..tables.sheet import Column, Kind, Sheet, number_names, spelled_out
from .edge_columns import named_ends
from .edge_list import weights_in

BY_NETWORKX = re.compile(r"#.*\n# GMT \w{3} \w{3} ")
_INTERACTIONS = {"pp", "pd", "pr", "rc", "cr", "gl", "pm", "mp", "interacts", "interacts with", "interacts_with"}
# A square table with this many columns is too wide to be a list of edges.
_BEYOND_EDGE_LISTS = 5


def _lists_the_rows(row: Row, others: list[Row]) -> bool:
    """Whether these cells are the names that start the later rows, of which a triangle's may be short."""
    names = [other.cells[0] for other in others if other.line > row.line]
    labels = set(row.cells[1:] if len(row.cells) > len(names) else row.cells)
    is_edge = all(map(is_number, row.cells)) and "" not in row.cells
    has_values = all(not cell or is_number(cell) for other in others[-2:] for cell in other.cells[1:])
    return len(names) > 1 and len(set(names)) == len(names) and labels >= set(names) and has_values and not is_edge


def read_matrix(table: TextTable, has_header: bool | None, is_declared: bool) -> tuple[EdgeList, Account] | None:
    """Unless `is_declared`, None for a table that is better taken for something else."""
    widest = max((row.span for row in table.sample), default=0)
    if not is_declared and table.line_count > 3 * widest + 100:
        return None
    try:
        sheet = Sheet(table, has_header, _lists_the_rows, may_name_rows=True)
        count = sum(1 for line in table.text[sheet.first.start :].split("\n") if re.match(r"[\s,;|]*[^\s,;|#%]", line))
        if not sheet.header and has_header is None and count == sheet.width + 1 and _could_name_nodes(sheet):
            sheet = Sheet(table, True)
            count = count - 1
    except FileError:
        if is_declared:
            raise
        return None
    names = sheet.columns[: max(sheet.width - count, 0)]
    columns = sheet.columns[-count:]
    is_square = len(names) <= 1 and len(columns) == count and Kind.TEXT not in {column.kind for column in columns}
    if is_square and all(len(column.values) == len(column.sample) for column in names):
        is_matched = bool(names and sheet.header) and names[0].values <= {column.name for column in columns}
        is_matched = is_matched and not counts_up([column.name for column in columns])
        if is_declared or is_matched or _looks_like_a_matrix(sheet, names, columns):
            return _read_matrix(sheet, names, columns)
    elif is_declared or (_is_labelled_grid(sheet) and count > 1):
        rows_and_columns = f"{counted(count, 'row')} and {counted(sheet.width, 'column')}"
        raise sheet.error(
            f"an adjacency matrix must be square, with the same nodes in its rows and columns, but here are "
            f"{rows_and_columns}; if the rows are edges, give the format as edgelist"
        )
    return None


def _could_name_nodes(sheet: Sheet) -> bool:
    """Whether the first row is whole numbers, all different, above an empty diagonal or counting up."""
    cells = sheet.first.cells
    is_hollow = all(
        as_whole(column.sample[at]) == 0 for at, column in enumerate(sheet.columns[: len(sheet.sample) - 1], 1)
    )
    return counts_up(cells) or (is_hollow and all(map(str.isdecimal, cells)) and len(set(cells)) == len(cells))


def _is_labelled_grid(sheet: Sheet) -> bool:
    first, *others = sheet.columns
    is_grid = bool(sheet.header) and len(others) > 1 and all(column.kind is Kind.NUMBER for column in others)
    has_names = first.kind is Kind.TEXT and len(first.values) == len(first.sample)
    is_known = named_ends([column.name for column in sheet.columns]) or any("weight" in each.key for each in others)
    labels = {column.name for column in sheet.columns}
    names_columns = any(each.kind is Kind.TEXT and len(each.values & labels) > 1 for each in sheet.columns[:50])
    return not is_known and (names_columns or (is_grid and has_names and (not first.name or len(others) > 2)))


def _looks_like_a_matrix(sheet: Sheet, names: list[Column], columns: list[Column]) -> bool:
    """Whether a square table is an adjacency matrix, and not as many edges as it has columns."""
    ends = named_ends([column.name for column in sheet.columns])
    # A single letter, such as u or a, may also be a node's name.
    has_edge_header = bool(ends and len(sheet.columns[ends[0]].name) > 1)
    if has_edge_header or not _could_be_a_matrix(sheet, names, columns):
        return False
    if len(columns) >= _BEYOND_EDGE_LISTS:
        return not ends or all(as_whole(column.sample[at]) == 0 for at, column in enumerate(columns[:10]))
    cells = np.array(
        [[cell if as_whole(cell) is None else as_whole(cell) for cell in each.sample] for each in columns], object
    )
    if cells.shape != (len(columns), len(columns)):
        return False
    if _is_surely_a_small_matrix(sheet, cells, has_labels=bool(names or sheet.header), names_ends=bool(ends)):
        return True
    if (
        not ends
        and not _is_one_edge(cells, has_labels=bool(names or sheet.header))
        and _hints_at_a_matrix(sheet, cells)
    ):
        size = len(cells)
        raise sheet.error(
            f"this could be a {size}×{size} matrix or {size} edges; give the format as matrix or edgelist"
        )
    return False


def _could_be_a_matrix(sheet: Sheet, names: list[Column], columns: list[Column]) -> bool:
    if names and names[0].kind is not Kind.TEXT and not sheet.header:
        # With no header, a first column of numbers names the rows only if it counts them.
        counts_rows = len(columns) >= 3 and names[0].is_counter
        if not counts_rows:
            return False
    return len(columns) >= 2 and all(is_number(cell) for column in columns[:10] for cell in column.sample)


def _is_one_edge(cells: np.ndarray, has_labels: bool) -> bool:
    """The rows `0 1` and `1 0` are the same graph either way."""
    return not has_labels and cells.tolist() == [[0, 1], [1, 0]]


def _is_surely_a_small_matrix(sheet: Sheet, cells: np.ndarray, has_labels: bool, names_ends: bool) -> bool:
    """A list of edges is symmetric only by accident, and the larger it is, the less likely that is."""
    if not (cells == cells.T).all() or _is_one_edge(cells, has_labels):
        return False
    could_be_nodes = all(isinstance(cell, int) for cell in cells[:2].flat) and not _is_labelled_grid(sheet)
    if any(cells.diagonal()):
        return not names_ends and len(cells) > (3 if could_be_nodes else 2)
    if len(cells) > 2:
        return True
    return not names_ends and (has_labels or not could_be_nodes)


def _hints_at_a_matrix(sheet: Sheet, cells: np.ndarray) -> bool:
    if not any(cells.diagonal()) or _is_labelled_grid(sheet):
        return True
    has_even_diagonal = (cells == cells.T).all() and len(set(cells.diagonal())) == 1
    is_binary = set(cells.flat) <= {0, 1}
    return len(cells) > 2 and bool(has_even_diagonal or is_binary)


def _read_matrix(sheet: Sheet, names: list[Column], columns: list[Column]) -> tuple[EdgeList, Account]:
    size = len(columns)
    labels = [column.name for column in columns]
    sheet.account.form = f"a {size:,}×{size:,} adjacency matrix"
    sheet.use("nodes", *names)
    sheet.use("", *columns)
    if sheet.header and not all(all(column.sample) for column in columns):
        sheet.account.note("an empty cell is no edge")
        for row in sheet.rows:
            row.cells[len(names) :] = [cell or "0" for cell in row.cells[len(names) :]]
    cells, values = sheet.read(names, columns, ("a node", "the entry"))
    sheet.refuse(~np.isfinite(values).all(0), "an entry is not finite")
    if values.shape != (size, size):
        raise sheet.error(f"an adjacency matrix must be square, not {values.shape[1]:,}×{size:,}")
    given = labels if sheet.header and not names else [str(at) for at in range(size)]
    given = spelled_out(cells) if names else given
    if len(set(given)) < size:
        raise sheet.error("two rows of the adjacency matrix have one name")
    if names and sheet.header and set(labels) == set(given):
        values = values[np.argsort(labels)[np.argsort(np.argsort(given))]]
    elif names and sheet.header and not _are_alike(labels, given):
        raise sheet.error("the rows and columns of an adjacency matrix must name the same nodes; else list the edges")
    places, nodes = number_nodes(sheet.table.path, number_names(given))
    index = np.stack(values.nonzero())
    weights = torch.from_numpy(values[tuple(index)])
    return EdgeList(torch.from_numpy(places[0][index[::-1]]), weights, size, nodes, is_matrix=True), sheet.account


def _are_alike(labels: list[str], names: list[str]) -> bool:
    """R heads columns with V1, V2, or with the rows' names made fit to be variables. pandas counts."""
    bare = [[re.sub(r"^[VX](?=\d)|[\W_]", "", name).lower() for name in each] for each in (labels, names)]
    return bare[0] == bare[1] or counts_up(bare[0]) or counts_up(bare[1])


def kind_of_lists(table: TextTable) -> str | None:
    """The format, adjlist or sif, if the content shows it beyond doubt."""
    rows = [row.cells for row in table.sample if not row.is_comment]
    if any(len(cells) > 2 for cells in rows) and all(len(each) == 1 or each[1] in _INTERACTIONS for each in rows):
        return "sif"
    widths = {len(cells) for cells in rows}
    heads = {cells[0] for cells in rows}
    if len(heads) < len(rows) or len(widths) < 2 or len({len(cells) for cells in rows[:-1]}) < 2:
        return None
    cells = {cell for each in rows for cell in each[1:]}
    if "" in cells or (named_ends(rows[0]) and len(rows[0][0]) > 1):
        return None
    is_partial = table.line_count > 2 * len(table.sample) or (table.delimiter and not any(map(is_number, cells)))
    later = {cell for each in rows for cell in each[2:]}
    is_closed = cells <= heads or (is_partial and len(widths) > 2 and later & heads)
    return "adjlist" if is_closed and (1 in widths or len(widths) > 2) else None


def read_lists(table: TextTable, weight: str | bool, is_sif: bool) -> tuple[EdgeList, Account]:
    """Each row is a node and its neighbours. In SIF the kind of link stands between them."""
    table = TextTable(table.path, table.text, first_delimiter(table.text))
    rows = list(table.data_rows())
    account = Account(table.path, "Cytoscape's SIF" if is_sif else "an adjacency list")
    weights = None
    if not rows:
        raise table.error(None, "the file holds no rows of data")
    if any(row.cells[-1].startswith("{") for row in rows):
        rows, dictionaries = _joined_lines(table, rows)
        weights = weights_in(dictionaries, weight, table, account) if weight else None
    for row in rows:
        if "" in row.cells or (is_sif and len(row.cells) == 2):
            raise table.error(row.line, "a node is missing; the file may be truncated")
    if is_sif:
        account.note("ignored column 2 (the kind of link)")
    lists = [[row.cells[0], *row.cells[1 + is_sif :]] for row in rows]
    (places,), nodes = number_nodes(table.path, number_names([name for names in lists for name in names]))
    lengths = np.array([len(names) for names in lists])
    heads = np.cumsum(lengths) - lengths
    index = np.stack([np.repeat(places[heads], lengths - 1), np.delete(places, heads)])
    if weights is not None and not np.isfinite(weights).all():
        raise table.error(None, "a weight is not finite")
    return EdgeList.checked(index, weights, len(nodes), nodes), account


def _joined_lines(table: TextTable, rows: list[Row]) -> tuple[list[Row], list[tuple[int, str]]]:
    """networkx's multiline form has a node and its degree, and then a line for each neighbour."""
    joined = []
    dictionaries = []
    at = 0
    while at < len(rows):
        head = rows[at]
        degree = as_whole(head.cells[-1]) if len(head.cells) == 2 else None
        following = rows[at + 1 : at + 1 + (degree or 0)]
        if degree != len(following) or any(len(row.cells) != 2 for row in following):
            raise table.error(head.line, "expected a node, its degree and so many lines; the file may be truncated")
        joined.append(head._replace(cells=[head.cells[0], *(row.cells[0] for row in following)]))
        dictionaries += [(row.line, row.cells[1]) for row in following]
        at += 1 + len(following)
    return joined, dictionaries
