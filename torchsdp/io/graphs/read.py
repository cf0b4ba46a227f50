"""`read_graph`: tells the format from the content, and hands the file to its reader."""

import contextlib
from collections.abc import Hashable, Sequence
from dataclasses import replace

import torch

from ...graphs.convert import as_graph
from ...graphs.edges import EdgeList, Graph
from ...runtime import checks
from .. import arrays
from ..account import Account
from ..files import FileError, PathLike, blamed_on, decode, read_bytes, suffix
from ..problems.g2o import read_pose_edges
from ..tables.cells import is_number
from ..tables.delimited import Row, TextTable
from . import adjacency, counted, markup
from .edge_columns import named_ends
from .edge_list import KONECT, read_edge_list
from .formats import GRAPH_FORMATS
from .markers import declared_encoding, declared_format
from .pajek import read_pajek

_COUNTED = {
    "gset": counted.read_gset,
    "rudy": counted.read_gset,
    "mtx": counted.read_matrix_market,
    "dimacs": counted.read_dimacs,
    "metis": counted.read_metis,
}
_MARKED_UP = {"graphml": markup.read_xml, "gexf": markup.read_xml, "gml": markup.read_gml, "pajek": read_pajek}
_DELIMITERS = {"tsv": "\t", "dimacs": None, "metis": None}
_EDGE_LIST_SUFFIXES = (".edges", ".edgelist", ".el", ".csv", ".tsv")
# A first edge is unlikely to count this many other rows exactly.
_BEYOND_COINCIDENCE = 20

Reading = tuple[EdgeList, Account]


def read_graph(
    path: PathLike,
    *,
    format: str | None = None,
    weight: str | bool = True,
    header: bool | None = None,
    columns: str | Sequence[str] | None = None,
    encoding: str | None = None,
    device: checks.Device = None,
) -> Graph:
    """A float64 graph from a file, compressed or not, with the file's own node names.

    Its `read_as` says how the file was read. A part that is left out and could have mattered also gives a warning.

    Args:
        path: the file.
        format: "gset", "rudy", "mtx", "dimacs", "metis", "pajek", "edgelist", "csv", "tsv", "matrix", "adjlist",
            "sif", "graphml", "gexf", "gml", "g2o" or "npz". By default it is told from the content.
        weight: the name of the column or attribute to use, or False to give every listed edge weight 1.
        header: whether a table's first row names its columns, where that cannot be told.
        columns: what each column of an edge list holds, where that cannot be told: "source", "target", "weight"
            or "skip".
        encoding: by default, told from the content.
        device: where the graph is held.

    Example:
        >>> ts.read_graph("data/karate.txt")
        Graph(num_nodes=34, num_edges=78)
    """
    if format is not None:
        checks.one_of("format", format := str(format).lower(), GRAPH_FORMATS)
    device = checks.resolve_device(device)
    data = read_bytes(path)
    if format == "npz" or (format is None and data.startswith(arrays.MAGIC)):
        edges, account = arrays.read_graph_arrays(path, data, weight)
    else:
        text = decode(path, data, encoding or declared_encoding(data))
        del data
        edges, account = _read_text(path, text, format or declared_format(path, text[: 2**16]), weight, header, columns)
        del text
    if weight is False:
        edges = EdgeList(edges.index, torch.ones_like(edges.weight), edges.num_nodes, edges.nodes)
        account.note("every weight set to 1")
    if loops := int((edges.index[0] == edges.index[1]).count_nonzero()):
        account.note(f"ignored {loops:,} self-loop{'s' * (loops > 1)} (no cut holds one)")
    if twins := _differing_only_by_case(edges.nodes):
        account.doubt(f"{twins[0]!r} and {twins[1]!r} differ only by case, and are read as two nodes")
    with blamed_on(path):
        graph = edges.to_graph(torch.float64)
    return replace(graph if device is None else as_graph(graph, device=device), read_as=account.close())


def _differing_only_by_case(nodes: Sequence[Hashable] | None) -> tuple[str, str] | None:
    spellings: dict[str, str] = {}
    for name in () if nodes is None or isinstance(nodes, range) else nodes:
        if isinstance(name, str) and (first := spellings.setdefault(name.casefold(), name)) != name:
            return first, name
    return None


def _read_text(
    path: PathLike,
    text: str,
    format: str | None,
    weight: str | bool,
    header: bool | None,
    columns: str | Sequence[str] | None,
) -> Reading:
    if columns is not None and format not in (None, "edgelist", "csv", "tsv"):
        raise FileError(path, None, f"columns is for edge lists, and this is read as {format}")
    if format in _MARKED_UP:
        return _MARKED_UP[format](path, text, weight)
    if format == "g2o":
        return read_pose_edges(path, text)
    table = TextTable(path, text, _DELIMITERS.get(format or "", ""))
    if format in _COUNTED:
        return _COUNTED[format](table)
    format = format or ("adjlist" if columns is None and adjacency.BY_NETWORKX.match(text) else None)
    is_edge_list = format == "edgelist" or columns is not None or KONECT.match(text, 0, 2**16) is not None
    if format in (None, "csv", "tsv", "matrix") and not is_edge_list:
        found = adjacency.read_matrix(table, header, format == "matrix")
        if found := found or (_read_if_counted(table) if format is None and header is None else None):
            return found
        format = adjacency.kind_of_lists(table)
    if format in ("adjlist", "sif"):
        return adjacency.read_lists(table, weight, format == "sif")
    return read_edge_list(table, weight, header, columns, is_edge_list)


def _read_if_counted(table: TextTable) -> Reading | None:
    """The graph, if the first numbers are counts and not an edge."""
    rows = counted.numeric_rows(table)
    counts = counted.leading_counts(rows[0]) if rows else []
    earlier = [row for row in table.sample if rows and row.line < rows[0].line and not row.is_comment]
    if len(counts) < 2 or len(earlier) > len(rows) or any(named_ends(row.cells) for row in earlier):
        return None
    lines = table.line_count - rows[0].line
    if found := _read_if_metis(table, rows, counts, lines):
        return found
    is_named_edge_list = suffix(table.path) in _EDGE_LIST_SUFFIXES
    if len(counts) == 2 and len(rows) > 1 and _is_wider_than_counts(rows[1], rows[0]):
        return counted.read_gset(table)
    is_empty_graph = len(rows) == 1 and len(counts) == 2 and counts[1] == 0
    if is_empty_graph and not is_named_edge_list:
        return counted.read_gset(table)
    # A sparse matrix's size line gives its rows, its columns and its entries.
    is_size_line = len(counts) == 2 or (len(counts) == 3 and counts[0] == counts[1])
    return _read_if_count_fits(table, rows, counts, lines) if is_size_line and not is_named_edge_list else None


def _is_wider_than_counts(second: Row, first: Row) -> bool:
    """Whether the second row is a weighted edge, which a first row of two numbers is not."""
    return len(second.cells) == 3 and (len(first.cells) == 2 or is_number(second.cells[2]))


def _read_if_metis(table: TextTable, rows: list[Row], counts: list[int], lines: int) -> Reading | None:
    """A METIS file has a line for each node."""
    nodes = counts[0]
    has_suffix = suffix(table.path) == ".graph"
    has_enough_lines = nodes <= lines + 1 and (len(rows) > 1 or len(counts) == 2)
    has_line_per_node = has_enough_lines and abs(lines - nodes) <= max(nodes // 2, 10)
    if not (has_suffix or has_line_per_node):
        return None
    try:
        return counted.read_metis(table)
    except FileError:
        widths = {len(row.cells) for row in rows[1:]}
        could_be_edges = len(widths) <= 1 and widths <= {2, 3} and lines > nodes
        if has_suffix and not could_be_edges:
            raise
        return None


def _read_if_count_fits(table: TextTable, rows: list[Row], counts: list[int], lines: int) -> Reading | None:
    """Here the first row has an edge's shape, so only its values can tell."""
    size = counts[0]
    declared = counts[-1]
    if not all(cell.isdecimal() and int(cell[:30]) <= size for row in rows[1:] for cell in row.cells[:2]):
        return None
    advice = "give the format as gset or edgelist"
    if declared > max(lines, size + 1):
        raise table.error(
            rows[0].line, f"this is either the header of a truncated file of {declared:,} edges, or an edge; {advice}"
        )
    edges = None
    if lines // 2 - _BEYOND_COINCIDENCE <= declared <= lines and declared:
        with contextlib.suppress(FileError):
            edges = counted.read_gset(table)
    if edges is not None and declared < _BEYOND_COINCIDENCE and len(counts) == 2:
        raise table.error(rows[0].line, f"this could be the numbers of nodes and edges, or an edge; {advice}")
    return edges
