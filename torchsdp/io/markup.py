"""GraphML and GML, through networkx."""

import re
from typing import Any

from ..graphs.convert import as_edge_list
from ..graphs.edges import EdgeList
from .files import FileError, PathLike, blamed_on

GML_START = re.compile(r"(?:^|\s)graph\s*\[", re.IGNORECASE)


def _edges(path: PathLike, graph: Any, weight: str | bool) -> EdgeList:
    """Take the weights from the attribute of that name, or else from "weight" or "value", in any letter case."""
    edges, defaults = [data for *_, data in graph.edges(data=True)], graph.graph.get("edge_default", {})
    names = {str(name).lower(): name for data in (defaults, *edges) for name in data}
    wanted = [weight.lower()] if isinstance(weight, str) else ["weight", "value"] * weight
    name = next((names[each] for each in wanted if each in names), None)
    if name is None and isinstance(weight, str):
        raise FileError(path, None, f"no edge has an attribute {weight!r}; there are {sorted(names.values())}")
    for data in edges:
        data["weight"] = data.get(name, defaults.get(name, 1.0))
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
    try:
        graph = networkx.parse_graphml(text, force_multigraph=True, edge_key_type=lambda _: object())
    except Exception as error:  # networkx lets whatever its parser meets escape
        raise _parse_failure(path, "GraphML", error) from error
    return _edges(path, graph, weight)


def read_gml(path: PathLike, text: str, weight: str | bool) -> EdgeList:
    import networkx

    if not (start := GML_START.search(text)):
        raise FileError(path, None, "no 'graph [' was found, so this is not GML")
    # networkx wants keys in lower case, and refuses repeated edges unless the graph says that it has them.
    body = re.sub(
        r'"[^"]*"|\b(graph|node|edge|id|label|source|target|directed)\b',
        lambda found: found[0].lower() if found[1] else found[0],
        text[start.end() :],
        flags=re.IGNORECASE,
    )
    try:
        graph = networkx.parse_gml("\n" * text.count("\n", 0, start.end()) + "graph [ multigraph 1 " + body, label=None)
    except Exception as error:
        raise _parse_failure(path, "GML", error) from error
    labels = {node: label for node, label in graph.nodes(data="label") if isinstance(label, str | int | float)}
    return _edges(
        path, networkx.relabel_nodes(graph, labels) if len(set(labels.values())) == len(graph) else graph, weight
    )
