"""What a graph file says of its own format, by a marker in its first lines or by its suffix."""

import re

from ..files import FileError, PathLike, suffix
from ..problems.g2o import G2O_RECORD
from ..problems.qubo import declares_quadratic
from .counted import DIMACS_PROBLEM, MATRIX_MARKET_BANNER
from .formats import GRAPH_FORMATS
from .markup import GML_START

_BY_SUFFIX = {
    **dict.fromkeys((".col", ".clq", ".dimacs"), "dimacs"),
    **dict.fromkeys((".rud", ".rudy"), "gset"),
    **{f".{name}": name for name in ("mtx", "metis", "graphml", "gexf", "gml", "adjlist", "sif", "g2o")},
}
_OTHER_FORMATS = {
    "a web page": r"<(!doctype|html)",
    "a Git LFS pointer": r"version https://git-lfs",
    "JSON": r"[{\[]\s*[\"{\[]",
    "DOT": r"(strict )?(di)?graph\s*(\w*|\"[^\"]*\")\s*\{",
    "GDF": r"nodedef>",
    "UCINET's DL": r"dl[\s,]+(n|nr|format)\s*=",
    "Netdraw's VNA": r"\*(node|tie) (data|properties)",
    "Tulip's form": r"\(tlp\b",
    "LEDA's form": r"leda\.graph",
    "graph6 or sparse6": r">>(graph|sparse|digraph)6<<",
    "SteinLib's form": r"33d32945\b",
    "TSPLIB's form": r"name\s*:.*\n(.*\n){0,4}?\s*(type|dimension)\s*:",
}
_COMMENT_LINE = re.compile(r"^[ \t]*(?:[#%]|//|c[ \t]).*", re.MULTILINE)
_GRAPH_PROBLEM = re.compile(r"p[ \t]+(edges?|col|sp|clq|max|cut|tw)\b", re.IGNORECASE)
_OTHER_PROBLEM = re.compile(r"^[ \t]*p[ \t]+(min|asn|w?cnf|sat\w*|geom|mat|td|ocr)([ \t]+\d+)+[ \t]*$", re.I | re.M)


def declared_encoding(data: bytes) -> str | None:
    """An XML file's own word, unless that is Unicode, which is told from the bytes and often misdeclared."""
    found = re.match(rb"<\?xml[^>]*encoding=[\"']((?:iso-8859|windows)-\d+)", data[:200], re.IGNORECASE)
    return found[1].decode() if found else None


def declared_format(path: PathLike, head: str) -> str | None:
    if declares_quadratic(path, head):
        cause = "this is a QUBO or an Ising problem, not a graph; use read_qubo, or `torchsdp qubo`"
        raise FileError(path, None, cause)
    if MATRIX_MARKET_BANNER.search(head):
        return "mtx"
    # A comment may mention anything.
    content = _COMMENT_LINE.sub("", head).lstrip()
    if (problem := DIMACS_PROBLEM.search(content)) and _GRAPH_PROBLEM.search(problem[0]):
        return "dimacs"
    if other := _OTHER_PROBLEM.search(content):
        cause = f"`p {other[1]}` declares a DIMACS problem that is no weighted graph; give its edges as an edge list"
        raise FileError(path, None, cause)
    if re.search(r"<(\w+:)?(graphml|gexf)|<\?xml", content, re.IGNORECASE):
        return "graphml"
    if GML_START.search(content):
        return "gml"
    if re.search(r"^[ \t]*\*vertices[ \t]+\d", content, re.IGNORECASE | re.MULTILINE):
        return "pajek"
    if G2O_RECORD.search(content):
        return "g2o"
    for name, marker in _OTHER_FORMATS.items():
        if re.match(marker, content, re.IGNORECASE):
            cause = f"this is {name}, which is none of the graph formats that are read: {', '.join(GRAPH_FORMATS)}"
            raise FileError(path, None, cause)
    return _BY_SUFFIX.get(suffix(path))
