"""Edge lists with any node names: SNAP, KONECT, networkx, pandas, R, Gephi and Cytoscape."""

import re
from collections.abc import Hashable, Sequence

import numpy as np
import torch

from ...graphs.edges import EdgeList
from ..account import Account, listed
from ..tables.cells import counts_up, plain_name
from ..tables.delimited import TextTable
from ..tables.node_names import number_nodes
from ..tables.sheet import Column, Kind, Names, Sheet, number_names
from .edge_columns import INTERACTION, find_ends, find_weight, heads_edges, named_ends

KONECT = re.compile(r"\s*%[ \t]*(sym|asym|bip)\b.*(?:\n\s*%[ \t]*(\d{1,18})[ \t]+\d+[ \t]+\d+[ \t]*$)?", re.I | re.M)
_SNAP_COUNTS = re.compile(r"#[ \t]*Nodes:[ \t]*\d+[ \t]+Edges:[ \t]*(\d{1,18})", re.IGNORECASE)
_TWO_SETS = re.compile(r"(user|customer|author|actor|student)(id)?\|(item|movie|product|paper|book|film|course)(id)?")
_NUMBERED_ATTRIBUTE = re.compile(r"""['"]([^'"]*)['"]\s*:\s*(?:np\.\w+\()?[-+]?[\d.]""")
# As Unix times, these are the years 1989 and 2103.
_UNIX_TIMES = 6e8, 4.2e9


def read_edge_list(
    table: TextTable,
    weight: str | bool,
    has_header: bool | None,
    columns: str | Sequence[str] | None,
    is_declared: bool,
) -> tuple[EdgeList, Account]:
    sheet = Sheet(table, has_header, heads_edges)
    konect = KONECT.match(table.text, 0, 2**16)
    sheet.account.form = f"an edge list with{'' if sheet.header else 'out'} a header"
    if not sheet.header:
        _name_by_comments(sheet, bool(konect))
    if columns is None:
        sheet.use("nodes", *(ends := find_ends(sheet, is_declared or bool(konect))))
        column = find_weight(sheet, ends, weight)
    else:
        ends, column = _as_assigned(sheet, columns)
    has_dictionaries = column is not None and column.kind is Kind.DICTIONARY
    names, numbers = sheet.read(ends, [column] if column and not has_dictionaries else [], ("a node", "the weight"))
    if isinstance(names, Names) and len(ends) == 1:
        names = _split_interactions(sheet, names)
    index, nodes = number_nodes(table.path, names)
    weights = numbers[0] if len(numbers) else np.ones(index.shape[1])
    if column and has_dictionaries:
        weights = weights_in(
            [(row.line, row.cells[column.position]) for row in sheet.rows], weight, table, sheet.account
        )
    sheet.refuse(~np.isfinite(weights), "the weight is not finite")
    _check_declared_count(sheet, len(weights), konect and konect[2])
    if konect and konect[1].lower() == "bip":
        index, nodes = _two_sides(index, nodes)
        sheet.account.note("KONECT's bip: each side has its own nodes")
    elif columns is None:
        _doubt_the_reading(sheet, ends, index, has_header)
        if column and not column.name and _UNIX_TIMES[0] < weights.min() < weights.max() < _UNIX_TIMES[1]:
            sheet.account.doubt(f"the weights in {column} look like times; if they are, read the file unweighted")
    return EdgeList(torch.from_numpy(index), torch.from_numpy(weights), len(nodes), nodes), sheet.account


def _name_by_comments(sheet: Sheet, is_konect: bool) -> None:
    """SNAP and numpy.savetxt name their columns in the last comment."""
    remarks = [row.cells for row in sheet.table.sample if row.line < sheet.first.line]
    words = [cell.lstrip("#% ") for cell in remarks[-1] if plain_name(cell)] if remarks else []
    if len(words) == sheet.width and named_ends(words):
        sheet.name_columns(words)
    elif is_konect:
        sheet.name_columns(["from", "to", "weight", "time"][: sheet.width])


def _as_assigned(sheet: Sheet, columns: str | Sequence[str]) -> tuple[list[Column], Column | None]:
    source, target, weights = sheet.assign(columns, ("source", "target", "weight")).values()
    if len(source) != 1 or len(target) != 1 or len(weights) > 1:
        raise sheet.error("columns must hold source and target once, and weight at most once")
    sheet.use("nodes", *source, *target)
    sheet.use("weights", *weights)
    return source + target, weights[0] if weights else None


def _split_interactions(sheet: Sheet, names: Names) -> Names:
    found = [INTERACTION.fullmatch(name) for name in names.distinct]
    sheet.refuse(np.array([each is None for each in found])[names.places[0]], "expected a name such as 'a (pp) b'")
    ends = number_names(*zip(*(each.groups() for each in found if each), strict=True))
    return Names(ends.distinct, ends.places[:, names.places[0]])


def weights_in(
    dictionaries: list[tuple[int, str]], weight: str | bool, table: TextTable, account: Account
) -> np.ndarray:
    """From networkx's dictionaries, each with its line. An edge without the attribute has weight 1, as there."""
    name = weight if isinstance(weight, str) else "weight"
    pattern = re.compile(rf"""['"]{re.escape(name)}['"]\s*:\s*(?:np\.\w+\()?['"]?([^,}})'"\s]*)""", re.IGNORECASE)
    for line, cell in dictionaries:
        if cell[:1] + cell[-1:] != "{}":
            cause = "the file may be truncated, or a name that holds spaces may need quotation marks"
            raise table.error(line, f"expected a dictionary, not {cell!r}; {cause}")
    found = [pattern.search(cell) for _, cell in dictionaries]
    others = sorted({key for _, cell in dictionaries[:1000] for key in _NUMBERED_ATTRIBUTE.findall(cell)})
    if not any(found) and isinstance(weight, str):
        raise table.error(None, f"no edge has an attribute {weight!r}; there are {others}")
    if others := [repr(key) for key in others if key.lower() != name.lower()]:
        account.note(f"ignored {listed(others)} (not {name!r}; the weight option can name it)", not any(found))
    return table.numbers([each[1] if each else "1" for each in found], [line for line, _ in dictionaries], "the weight")


def _check_declared_count(sheet: Sheet, count: int, by_konect: str | None) -> None:
    by_snap = _SNAP_COUNTS.search(sheet.table.text, 0, sheet.first.start)
    if count < (declared := int(by_konect or (by_snap and by_snap[1]) or 0)):
        cause = f"its comment declares {declared:,} edges, but it holds {count:,}; it is truncated"
        raise sheet.table.error(None, cause)


def _two_sides(index: np.ndarray, nodes: Sequence[Hashable]) -> tuple[np.ndarray, Sequence[Hashable]]:
    (left, sources), (right, targets) = (np.unique(ends, return_inverse=True) for ends in index)
    names = [f"{side} {nodes[at]}" for side, used in (("left", left), ("right", right)) for at in used.tolist()]
    return np.stack([sources, targets + len(left)]), names


def _doubt_the_reading(sheet: Sheet, ends: list[Column], index: np.ndarray, has_header: bool | None) -> None:
    if _TWO_SETS.fullmatch("|".join(end.key for end in ends)) and ends[0].values & ends[1].values:
        sheet.account.doubt(f"a name in both {ends[0]} and {ends[1]} is one node; for two sets, name them apart")
    if sheet.header or has_header is not None or index.shape[1] < 3 or any(end.name for end in ends):
        return
    pairs = [tuple(pair) for pair in np.sort(index[:, : len(sheet.sample)], axis=0).T.tolist()]
    others = {node for pair in pairs[1:] for node in pair}
    is_apart = len(others) <= len(pairs) and not others & set(pairs[0]) and not np.isin(index[:, 1:], pairs[0]).any()
    if counts_up(sheet.first.cells, (0,)):
        # That is how pandas labels its columns.
        is_odd = len(pairs) > 3 and pairs[0] in pairs[1:] and len(set(pairs)) == len(pairs) - 1
        fractions = [cell for row in sheet.sample[1:] for cell in row.cells[2:3] if re.search("[.,]", cell)]
        if len(fractions) == len(pairs) - 1 > 3 or is_odd or (is_apart and len(sheet.first.cells) > 2):
            raise sheet.error(f"{', '.join(sheet.first.cells)} could be a header or an edge; give the header option")
    elif ends[0].kind is not Kind.TEXT or sheet.width > 2:
        return
    if is_apart:
        first = f"line {sheet.first.line} is read as an edge, though its nodes occur nowhere else"
        sheet.account.doubt(f"{first}; if it is a header, give the header option")
