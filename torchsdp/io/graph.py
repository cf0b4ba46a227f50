"""`read_graph`: tells the format from the content, and hands the file to its reader."""

import contextlib
import re

import torch

from ..graphs.convert import as_graph
from ..graphs.edges import EdgeList, Graph
from ..runtime import checks
from . import arrays, counted, markup
from .delimited import Row, Table, is_number
from .edge_list import named_ends, read_edge_list
from .files import FileError, PathLike, blamed_on, decode, read_bytes, suffix
from .formats import GRAPH_FORMATS
from .qubo import declares_quadratic

_COUNTED = {
    "gset": counted.read_gset,
    "rudy": counted.read_gset,
    "mtx": counted.read_matrix_market,
    "dimacs": counted.read_dimacs,
    "metis": counted.read_metis,
}
_BY_SUFFIX = {
    ".mtx": "mtx",
    ".col": "dimacs",
    ".clq": "dimacs",
    ".dimacs": "dimacs",
    ".metis": "metis",
    ".graphml": "graphml",
    ".gml": "gml",
    ".rud": "gset",
    ".rudy": "gset",
}
_OTHER_FORMATS = re.compile(  # web pages, XML, Pajek, Git LFS pointers, JSON and DOT
    r"\s*(<(!doctype|html|\?xml|gexf)|\*vertices|version https://git-lfs|[{\[]\s*[\"{\[]"
    r"|(strict )?(di)?graph\s*\w*\s*\{)",
    re.IGNORECASE,
)
_EDGE_LIST_SUFFIXES = (".edges", ".edgelist", ".el", ".csv", ".tsv")
_BEYOND_COINCIDENCE = 20  # rows; a first edge is unlikely to count this many others exactly


def read_graph(
    path: PathLike,
    *,
    format: str | None = None,
    weight: str | bool = True,
    header: bool | None = None,
    encoding: str | None = None,
    device: checks.Device = None,
) -> Graph:
    """A float64 graph from a file, compressed or not, with the file's own node names.

    Args:
        path: the file.
        format: "gset", "rudy", "mtx", "dimacs", "metis", "edgelist", "csv", "tsv", "graphml", "gml" or "npz".
            By default it is told from the content.
        weight: the name of the column or attribute to use, or False to give every listed edge weight 1.
        header: whether an edge list's first row names its columns, where that cannot be told.
        encoding: by default, told from the content.
        device: where the graph is held.

    Example:
        >>> ts.read_graph("data/karate.txt")
        Graph(num_nodes=34, num_edges=78)
    """
    if format is not None:
        checks.one_of("format", format := str(format).lower(), GRAPH_FORMATS)
    device, data = checks.resolve_device(device), read_bytes(path)
    if format == "npz" or (format is None and data.startswith(arrays.MAGIC)):
        edges = arrays.read_graph_arrays(path, data)
    else:
        text = decode(path, data, encoding or _declared_encoding(data))
        del data
        edges = _read_text(path, text, format or _format_of(path, text[: 2**16]), weight, header)
        del text
    if weight is False:
        edges = EdgeList(edges.index, torch.ones_like(edges.weight), edges.num_nodes, edges.nodes)
    with blamed_on(path):
        graph = edges.to_graph(torch.float64)
    return graph if device is None else as_graph(graph, device=device)


def _declared_encoding(data: bytes) -> str | None:
    """An XML file's own word, unless that is Unicode, which is told from the bytes and often misdeclared."""
    found = re.match(rb"<\?xml[^>]*encoding=[\"']((?:iso-8859|windows)-\d+)", data[:200], re.IGNORECASE)
    return found[1].decode() if found else None


def _format_of(path: PathLike, head: str) -> str | None:
    if declares_quadratic(path, head):
        raise FileError(
            path, None, "this is a QUBO or an Ising problem, not a graph; use read_qubo, or `torchsdp qubo`"
        )
    if counted.MATRIX_MARKET_BANNER.search(head):
        return "mtx"
    if re.search(r"<graphml|<\?xml", head, re.IGNORECASE) and "<gexf" not in head:
        return "graphml"
    if markup.GML_START.search(head):
        return "gml"
    if _OTHER_FORMATS.match(head):
        raise FileError(path, 1, f"this is none of the graph formats that are read: {', '.join(GRAPH_FORMATS)}")
    problem = counted.DIMACS_PROBLEM.search(head)
    return (
        "dimacs"
        if problem and re.search(r"(?i)p[ \t]+(edges?|col|sp|clq|max|cut|tw)\b", problem[0])
        else _BY_SUFFIX.get(suffix(path))
    )


def _read_text(path: PathLike, text: str, format: str | None, weight: str | bool, header: bool | None) -> EdgeList:
    if format in ("graphml", "gml"):
        return (markup.read_graphml if format == "graphml" else markup.read_gml)(path, text, weight)
    table = Table(path, text, "\t" if format == "tsv" else None if format in ("dimacs", "metis") else "")
    if format in _COUNTED:
        return _COUNTED[format](table)
    edges = _read_if_counted(table) if format is None and header is None else None
    return read_edge_list(table, weight, header) if edges is None else edges


def _read_if_counted(table: Table) -> EdgeList | None:
    """The graph, if the first numbers are counts and not an edge."""
    rows = counted.numeric_rows(table)
    counts = counted.leading_counts(rows[0]) if rows else []
    earlier = [row for row in table.sample if rows and row.line < rows[0].line and not row.is_comment]
    if len(counts) < 2 or len(earlier) > len(rows) or any(named_ends(row.cells) for row in earlier):
        return None
    lines = table.line_count - rows[0].line
    if counts[0] <= lines + 1 or suffix(table.path) == ".graph":
        try:
            if abs(lines - counts[0]) <= max(counts[0] // 2, 10) or suffix(table.path) == ".graph":
                return counted.read_metis(table)
        except FileError:
            widths = {len(row.cells) for row in rows[1:]}
            if suffix(table.path) == ".graph" and (len(widths) > 1 or widths - {2, 3} or lines <= counts[0]):
                raise
    if len(counts) == 2 and (
        len(rows[1].cells) == 3 and (len(rows[0].cells) == 2 or is_number(rows[1].cells[2]))
        if len(rows) > 1
        else suffix(table.path) not in _EDGE_LIST_SUFFIXES and counts[1] == 0
    ):
        return counted.read_gset(table)
    if suffix(table.path) in _EDGE_LIST_SUFFIXES or not (
        len(counts) == 2 or (len(counts) == 3 and counts[0] == counts[1])
    ):
        return None
    return _read_if_count_fits(table, rows, counts, lines)


def _read_if_count_fits(table: Table, rows: list[Row], counts: list[int], lines: int) -> EdgeList | None:
    """Here the first row has an edge's shape, so only its values can tell."""
    size, declared = counts[0], counts[-1]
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
