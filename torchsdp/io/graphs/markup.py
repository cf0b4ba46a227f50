"""GraphML and GEXF, through ElementTree, and GML, through networkx."""

import re
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from ...graphs.edges import EdgeList
from ..account import Account, listed
from ..files import FileError, PathLike, blamed_on
from ..tables.cells import is_number
from .formats import GRAPH_FORMATS

GML_START = re.compile(r"(?:^|\s)graph\s*\[(?=\s*(?:[a-z#\]]|$))", re.IGNORECASE)
_GML_TOKEN = re.compile(
    r""""[^"]*"|\#.*
    |\b(?P<key>graph|node|edge|id|label|source|target|directed)\b
    |(?<![\w.])(?P<digits>\d+)(?P<exponent>e[+-]?\d+)\b
    |(?P<special>(?:[+-]|\b)(?:inf|nan)\b)(?=[ \t]*(?:$|]|[a-z]))""",
    re.IGNORECASE | re.MULTILINE | re.VERBOSE,
)


class _Edge(NamedTuple):
    source: Hashable
    target: Hashable
    is_directed: bool
    data: dict[str, Any]


def _weighted(
    account: Account, nodes: list[Hashable], edges: list[_Edge], defaults: dict[str, Any], weight: str | bool
) -> tuple[EdgeList, Account]:
    """Take the weights from the attribute of that name, or else from "weight" or "value", in any letter case."""
    path = account.path
    samples = {name: value for edge in edges for name, value in edge.data.items()} | defaults
    names = {str(name).lower(): name for name in samples}
    wanted = [weight.lower()] if isinstance(weight, str) else ["weight", "value"] * weight
    name = next((names[each] for each in wanted if each in names), None)
    if name is None and isinstance(weight, str):
        raise FileError(path, None, f"no edge has an attribute {weight!r}; there are {sorted(names.values())}")
    account.note(f"weights in {name!r}" if name else "no weights")
    if others := [each for each in samples if each != name]:
        could_weigh = any(
            is_number(str(samples[each]).strip()) and each.lower() not in ("id", "key", "label") for each in others
        )
        account.note(
            f"ignored {listed(map(repr, others))} (not taken for weights; the weight option can name one)",
            could_weigh and weight is True and name is None,
        )
    positions = {node: at for at, node in enumerate(dict.fromkeys(nodes))}
    index = np.empty((len(edges), 2), np.int64)
    weights = np.empty(len(edges))
    for at, (source, target, is_directed, data) in enumerate(edges):
        ends = [positions.setdefault(node, len(positions)) for node in (source, target)]
        # Parallel edges add up, whichever way they are listed.
        index[at] = ends if is_directed else sorted(ends)
        given = data.get(name or "", "")
        given = defaults.get(name or "", 1.0) if isinstance(given, str) and not given.strip() else given
        try:
            weights[at] = float(given)
        except (TypeError, ValueError):
            raise FileError(path, None, f"the weight {given!r} of edge {source}–{target} is not a number") from None
    with blamed_on(path):
        return EdgeList.checked(index.T, weights, len(positions), list(positions)), account


def _parse_failure(path: PathLike, kind: str, error: Exception) -> FileError:
    line = re.search(r"line (\d+)|at \((\d+), \d+\)", str(error))
    return FileError(
        path, int(line[1] or line[2]) if line else None, f"the {kind} is truncated or malformed ({str(error)[:200]})"
    )


def read_xml(path: PathLike, text: str, weight: str | bool) -> tuple[EdgeList, Account]:
    """networkx would lose the edges of nested and of further graphs."""
    start = max(text.find("<"), 0)
    # It is decoded already.
    text = "\n" * text.count("\n", 0, start) + re.sub(r"^<\?xml[^>]*\?>", "", text[start:])
    if "<!ENTITY" in text:
        raise FileError(path, None, "XML entity definitions are not read, since they can expand without limit")
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise _parse_failure(path, "XML", error) from error
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    graphs = root.findall("graph")
    is_gexf = root.tag == "gexf"
    if not graphs or root.tag not in ("graphml", "gexf"):
        raise FileError(path, None, f"this XML is none of the graph formats that are read: {', '.join(GRAPH_FORMATS)}")
    if len(graphs) > 1:
        raise FileError(path, None, f"it holds {len(graphs)} graphs; save each in a file of its own")
    if root.find(".//hyperedge") is not None or root.find(".//locator") is not None:
        raise FileError(path, None, "it holds hyperedges or refers to other files, and only plain edges can be read")
    nodes = list(root.iter("node"))
    if not all("id" in node.attrib for node in nodes) or not all(
        {"source", "target"} <= edge.attrib.keys() for edge in root.iter("edge")
    ):
        raise FileError(path, None, "a node has no id, or an edge no source or target")
    account = Account(path, "GEXF" if is_gexf else "GraphML")
    if nested := len(root.findall(".//node/graph") + root.findall(".//node/nodes")):
        account.note(f"nested graphs ({nested:,}) joined to the outer one")
    edges, defaults = _gexf_edges(graphs[0]) if is_gexf else _graphml_edges(root)
    found, account = _weighted(account, [node.attrib["id"] for node in nodes], edges, defaults, weight)
    labels = {node.attrib["id"]: node.get("label") for node in nodes}
    names = [labels.get(str(node)) for node in found.nodes or ()]
    is_labelled = is_gexf and all(names) and len(set(names)) == len(names)
    return (replace(found, nodes=names) if is_labelled else found), account


def _graphml_edges(root: ElementTree.Element) -> tuple[list[_Edge], dict[str, Any]]:
    keys = [key for key in root.findall("key") if key.get("for", "all") in ("edge", "all")]
    names = {key.get("id"): key.get("attr.name") or key.get("id", "") for key in keys}
    defaults = {names[key.get("id")]: key.findtext("default") for key in keys if key.findtext("default", "").strip()}
    edges = [
        _Edge(
            edge.get("source"),
            edge.get("target"),
            edge.get("directed", str(graph.get("edgedefault") == "directed")).lower() in ("true", "1"),
            {names.get(data.get("key"), data.get("key", "")): data.text or "" for data in edge.findall("data")},
        )
        for graph in root.iter("graph")
        for edge in graph.findall("edge")
    ]
    return edges, defaults


def _gexf_edges(graph: ElementTree.Element) -> tuple[list[_Edge], dict[str, Any]]:
    keys = graph.findall("attributes[@class='edge']/attribute")
    names = {key.get("id"): key.get("title") or key.get("id", "") for key in keys}
    defaults = {names[key.get("id")]: key.findtext("default") for key in keys if key.findtext("default", "").strip()}
    edges = []
    for edge in graph.iter("edge"):
        data = {names.get(each.get("for"), each.get("for", "")): each.get("value") for each in edge.iter("attvalue")}
        data |= {"weight": edge.get("weight")} if "weight" in edge.attrib else {}
        is_directed = edge.get("type", graph.get("defaultedgetype")) == "directed"
        edges.append(_Edge(edge.get("source"), edge.get("target"), is_directed, data))
    return edges, defaults


def _as_networkx_spells_it(token: re.Match[str]) -> str:
    """It wants keys in lower case, and would take 1e-05 for the number 1 and a key called e."""
    if token["key"]:
        return token[0].lower()
    if token["digits"]:
        return f"{token['digits']}.0{token['exponent']}"
    return f'"{token[0]}"' if token["special"] else token[0]


def read_gml(path: PathLike, text: str, weight: str | bool) -> tuple[EdgeList, Account]:
    import networkx

    if not (start := GML_START.search(text)):
        raise FileError(path, None, "no 'graph [' was found, so this is not GML")
    body = _GML_TOKEN.sub(_as_networkx_spells_it, text[start.end() :])
    try:
        # networkx refuses repeated edges unless the graph says that it has them.
        graph = networkx.parse_gml("\n" * text.count("\n", 0, start.end()) + "graph [ multigraph 1 " + body, label=None)
    except Exception as error:
        raise _parse_failure(path, "GML", error) from error
    labels = {node: label for node, label in graph.nodes(data="label") if isinstance(label, str | int | float)}
    names = labels if len(set(labels.values())) == len(graph) else {node: node for node in graph}
    edges = [_Edge(names[one], names[other], graph.is_directed(), data) for one, other, data in graph.edges(data=True)]
    return _weighted(Account(path, "GML"), list(names.values()), edges, {}, weight)
