"""GraphML and GML, through networkx."""

import re
from typing import Any

from ..graphs.convert import as_edge_list
from ..graphs.edges import EdgeList
from .files import FileError, PathLike, blamed_on

GML_START = re.compile(r"(?:^|\s)graph\s*\[", re.IGNORECASE)
_GML_TOKEN = re.compile(
    r""""[^"]*"|\#.*
    |\b(?P<key>graph|node|edge|id|label|source|target|directed)\b
    |(?<![\w.])(?P<digits>\d+)(?P<exponent>e[+-]?\d+)\b
    |(?P<special>(?:[+-]|\b)(?:inf|nan)\b)(?=[ \t]*(?:$|]|[a-z]))""",
    re.IGNORECASE | re.MULTILINE | re.VERBOSE,
)


def _edges(path: PathLike, graph: Any, weight: str | bool) -> EdgeList:
    """Take the weights from the attribute of that name, or else from "weight" or "value", in any letter case."""
    edges, defaults = [data for *_, data in graph.edges(data=True)], graph.graph.get("edge_default", {})
    names = {str(name).lower(): name for data in (defaults, *edges) for name in data}
    wanted = [weight.lower()] if isinstance(weight, str) else ["weight", "value"] * weight
    name = next((names[each] for each in wanted if each in names), None)
    if name is None and isinstance(weight, str):
        raise FileError(path, None, f"no edge has an attribute {weight!r}; there are {sorted(names.values())}")
    for source, target, data in graph.edges(data=True):
        given = data.get(name, "")
        given = defaults.get(name, 1.0) if isinstance(given, str) and not given.strip() else given
        try:
            data["weight"] = float(given)
        except (TypeError, ValueError):
            raise FileError(path, None, f"the weight {given!r} of edge {source}–{target} is not a number") from None
    with blamed_on(path):
        return as_edge_list(graph)


def _parse_failure(path: PathLike, kind: str, error: Exception) -> FileError:
    line = re.search(r"line (\d+)|at \((\d+), \d+\)", str(error))
    return FileError(
        path, int(line[1] or line[2]) if line else None, f"the {kind} is truncated or malformed ({str(error)[:200]})"
    )


def read_graphml(path: PathLike, text: str, weight: str | bool) -> EdgeList:
    import networkx

    start = max(text.find("<"), 0)
    text = "\n" * text.count("\n", 0, start) + re.sub(r"^<\?xml[^>]*\?>", "", text[start:])  # it is decoded already
    if "<!ENTITY" in text:
        raise FileError(path, None, "XML entity definitions are not read, since they can expand without limit")
    # Left as text, an odd value of an attribute that we don't use cannot stop the reading.
    text = re.sub(r"""(attr\.type\s*=\s*)(["'])\w+\2""", r'\1"string"', text)
    try:
        graph = networkx.parse_graphml(text, force_multigraph=True, edge_key_type=lambda _: object())
    except Exception as error:  # networkx lets whatever its parser meets escape
        raise _parse_failure(path, "GraphML", error) from error
    return _edges(path, graph, weight)


def _as_networkx_spells_it(token: re.Match[str]) -> str:
    """It wants keys in lower case, and would take 1e-05 for the number 1 and a key called e."""
    if token["key"]:
        return token[0].lower()
    if token["digits"]:
        return f"{token['digits']}.0{token['exponent']}"
    return f'"{token[0]}"' if token["special"] else token[0]


def read_gml(path: PathLike, text: str, weight: str | bool) -> EdgeList:
    import networkx

    if not (start := GML_START.search(text)):
        raise FileError(path, None, "no 'graph [' was found, so this is not GML")
    body = _GML_TOKEN.sub(_as_networkx_spells_it, text[start.end() :])
    try:  # networkx refuses repeated edges unless the graph says that it has them
        graph = networkx.parse_gml("\n" * text.count("\n", 0, start.end()) + "graph [ multigraph 1 " + body, label=None)
    except Exception as error:
        raise _parse_failure(path, "GML", error) from error
    labels = {node: label for node, label in graph.nodes(data="label") if isinstance(label, str | int | float)}
    return _edges(
        path, networkx.relabel_nodes(graph, labels) if len(set(labels.values())) == len(graph) else graph, weight
    )
