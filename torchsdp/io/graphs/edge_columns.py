"""Which columns of an edge list hold its nodes and its weights: by the header's words, or else by their cells."""

import re
from collections.abc import Sequence

from ..account import listed
from ..tables.cells import counts_up, is_number, plain_name
from ..tables.delimited import Row
from ..tables.header import ROW_LABEL
from ..tables.node_names import as_whole
from ..tables.sheet import Column, Kind, Sheet

_SOURCE = re.compile(r"(source|src|from|start|tail|origin)(node)?(id|name)?|u|i")
_TARGET = re.compile(r"(target|dst|dest|destination|to|end)(node)?(id|name)?|v|j")
_NUMBERED = re.compile(r"([a-z]+?)(1|a)(id)?\|\1(2|b)(id)?")
_NODE_WORDS = re.compile(r"node|vertex|id|name|user|protein|gene|item|author|character|person|actor|var|column")
_PAIRS = re.compile(
    r"parent\|child|child\|parent|ego\|alter|sender\|(receiver|recipient)|follower\|followee|head\|tail"
)
WEIGHT_NAMES = re.compile(
    r"(edge)?(weights?|w|wt|value|cost|strength|capacity|score|count|distance|length|rating|sign)"
)
_IDENTIFIERS = re.compile(r"(edge|row|link|su)?(id|index|key)|unnamed\d+|level\d")
_NOT_WEIGHTS = re.compile(r".*(time|date|stamp|type|label).*|year|class|ts")
# How Cytoscape names an edge.
INTERACTION = re.compile(r"(.+?) \([^()]*\) (.+)")
SAY_COLUMNS = "say what each column holds with the columns option, as in skip,source,target,weight"
# With this many rows, a pattern in a column is no accident.
_MANY_ROWS = 8


def named_ends(cells: Sequence[str]) -> tuple[int, int] | None:
    names = [plain_name(cell) for cell in cells]
    source, target = (
        next((at for at, name in enumerate(names) if pattern.fullmatch(name)), None) for pattern in (_SOURCE, _TARGET)
    )
    if source is not None and target is not None:
        return source, target
    for at in range(len(names) - 1):
        found = _NUMBERED.fullmatch(pair := "|".join(names[at : at + 2]))
        if (found and _NODE_WORDS.fullmatch(found[1])) or _PAIRS.fullmatch(pair):
            return at, at + 1
    return None


def heads_edges(row: Row, others: list[Row]) -> bool:
    """Names such as "u v" or "node1 node2" head a table, unless the other rows name their nodes that way too."""
    if any(map(is_number, row.cells)):
        return False
    ends = named_ends(row.cells)
    names = [plain_name(cell) for cell in row.cells]
    if ends is None:
        is_from_r = [name for name in names if name] in (["v1", "v2"], ["x1", "x2"]) and row.cells[-1][0].isupper()
        if not (is_from_r or "sharedname" in names or names[:2] == ["id", "label"] or (not row.cells[0] and others)):
            return False
        ends = len(names) - 2, len(names) - 1
        if not row.cells[0]:
            return all(row.cells[1:]) and counts_up([other.cells[0] for other in others])
    name = row.cells[ends[0]]
    if others and any(map(is_number, others[-1].cells)) and len(others[-1].cells) > 1:
        return True
    if _PAIRS.fullmatch(pair := "|".join(names[end] for end in ends)):
        return not any(cell in row.cells for other in others for cell in other.cells)
    if len(name) > 1 and not _NUMBERED.search(pair):
        return True
    return not any(cell[:-1] == name[:-1] for other in others for cell in other.cells[:2])


def find_ends(sheet: Sheet, is_declared: bool) -> list[Column]:
    """Two columns, or Cytoscape's one. `is_declared` takes the first two of a table without a header."""
    if ends := named_ends([column.name for column in sheet.columns]):
        return [sheet.columns[end] for end in ends]
    for column in sheet.columns:
        if column.key in ("name", "sharedname") and all(map(INTERACTION.fullmatch, column.sample)):
            return [column]
    if [column.key for column in sheet.columns[:2]] == ["id", "label"]:
        raise sheet.error(f"'Id' and 'Label' head a table of nodes, not of edges; export the edges, or {SAY_COLUMNS}")
    columns = [column for column in sheet.columns if column.kind is not Kind.EMPTY or not sheet.header]
    columns = [column for column in columns if not ("weight" in column.key or WEIGHT_NAMES.fullmatch(column.key))]
    if sheet.header:
        while len(columns) > 2 and _is_row_label(columns[0]):
            del columns[0]
    if len(columns) < 2 or (sheet.header and not sheet.columns[0].name and sheet.width == 2):
        found = f"{listed(sheet.columns)} {'is' if sheet.width == 1 else 'are'} not two columns of nodes"
        raise sheet.error(f"an edge needs two nodes, and {found}; if they are, {SAY_COLUMNS}")
    return columns[:2] if is_declared or len(columns) == 2 else _ends_by_content(sheet, columns)


def _is_row_label(column: Column) -> bool:
    is_unique = len(column.values) == len(column.sample)
    is_from_r = column.name in ("X", "...1") and column.is_counter
    return not column.name or is_from_r or (column.key != "id" and is_unique and bool(ROW_LABEL.fullmatch(column.key)))


def _shared(one: Column, other: Column) -> int:
    return len(one.values & other.values)


def _ends_by_content(sheet: Sheet, columns: list[Column]) -> list[Column]:
    first, second, third = columns[:3]
    if _numbers_the_rows(sheet, columns):
        return [second, third]
    if third.kind is Kind.TEXT and Kind.TEXT in (first.kind, second.kind):
        if _shared(first, third) and not _shared(first, second) and not _shared(second, third):
            sheet.ignore("the kind of link", second)
            return [first, third]
        if _shared(first, third) or _shared(second, third):
            quoting = "" if sheet.table.delimiter else "put names that hold spaces in quotation marks, "
            raise sheet.error(f"{third} names nodes too; {quoting}give the format as adjlist, or {SAY_COLUMNS}")
        if len(second.values) == 1 < len(third.values) and not _shared(first, second):
            raise sheet.error(f"{second} could be a node or the kind of link; give the format as sif, or {SAY_COLUMNS}")
    if not sheet.header and len(columns) > 3 and all(column.kind is Kind.NUMBER for column in columns):
        loops = sum(one == other for one, other in zip(first.sample, second.sample, strict=True))
        is_binary = len(first.sample) > 2 and first.values | second.values <= {"0", "1"}
        if is_binary or 4 * loops > len(first.sample) or None in map(as_whole, first.values | second.values):
            raise sheet.error(
                f"these rows of {len(columns)} numbers look like a matrix, but it is not square; if they are edges, "
                "give the format as edgelist"
            )
    return [first, second]


def _numbers_the_rows(sheet: Sheet, columns: list[Column]) -> bool:
    """Whether the first column is the index that pandas and R write, and not one node after another."""
    first, second, third = columns[:3]
    count = len(first.sample)
    is_from_r = sheet.table.is_quoted(sheet.first) and first.is_counter
    if count < 2 or not (counts_up(first.sample, (0,)) or is_from_r or (first.name and first.is_counter)):
        return False
    if second.kind is Kind.TEXT and third.kind is Kind.TEXT and _shared(second, third):
        return True
    if second.kind is not third.kind or second.is_whole != third.is_whole:
        return False
    if third.kind is Kind.NUMBER and None in map(as_whole, third.values):
        return False
    steps = sum(after == str(int(before) + 1) for before, after in zip(first.sample, second.sample, strict=True))
    has_loop = any(one == other for one, other in zip(first.sample, second.sample, strict=True))
    if third.kind is Kind.NUMBER and not has_loop:
        is_path = steps >= max(count - 1, 2) and not (count > 3 and second.values & third.values > first.values)
        if is_path or len(third.values) == 1 or any(cell.startswith("-") for cell in third.values):
            return False
    cause = f"{first} counts up, so it could number the rows or be a node"
    is_likely = has_loop or _shared(second, third) > _shared(first, second) or third.kind is Kind.TEXT
    if is_likely or count >= _MANY_ROWS:
        raise sheet.error(f"{cause}; give the format as edgelist if it is a node, or {SAY_COLUMNS}")
    if count > 2 and _shared(second, third):
        sheet.account.doubt(f"{cause}, and is taken for a node; the columns option settles it")
    return False


def find_weight(sheet: Sheet, ends: list[Column], weight: str | bool) -> Column | None:
    """A column of numbers or of networkx's dictionaries. Every column that remains is ignored, with its reason."""
    others = [column for column in sheet.rest if column not in ends]
    if isinstance(weight, str):
        found = [column for column in others if column.key == plain_name(weight) and column.name]
        found = found or [column for column in others if column.kind is Kind.DICTIONARY]
        if not found:
            header = f"the header is {sheet.header.cells}" if sheet.header else "there is no header"
            raise sheet.error(f"no column of weights is called {weight!r}; {header}")
    elif not weight:
        found = []
    else:
        found = (
            _by_name(sheet, others, ends) if any(column.name for column in others) else _by_place(sheet, others, ends)
        )
    if found:
        sheet.use("weights", found[0])
    is_settled = weight is not True or any("weight" in column.key for column in found)
    _ignore_the_rest(sheet, ends, is_settled)
    return found[0] if found else None


def _is_index(column: Column, ends: list[Column]) -> bool:
    is_leading = column.position < min(end.position for end in ends)
    return bool(_IDENTIFIERS.fullmatch(column.key)) or (is_leading and (not column.name or column.is_counter))


def _by_name(sheet: Sheet, others: list[Column], ends: list[Column]) -> list[Column]:
    numeric = [column for column in others if column.kind in (Kind.NUMBER, Kind.DICTIONARY) and column.name]
    found = (
        [column for column in others if "weight" in column.key]
        or [column for column in others if WEIGHT_NAMES.fullmatch(column.key)]
        or [column for column in numeric if not (_NOT_WEIGHTS.fullmatch(column.key) or _is_index(column, ends))]
    )
    if len(found) > 1:
        raise sheet.error(f"any of {listed(found)} could be the weight; name one with the weight option")
    return found


def _by_place(sheet: Sheet, others: list[Column], ends: list[Column]) -> list[Column]:
    after = [column for column in others if column.position > max(end.position for end in ends)]
    if after and (after[0].kind is Kind.DICTIONARY or any(map(is_number, after[0].sample))):
        return after[:1]
    if late := [column for column in after if column.kind in (Kind.NUMBER, Kind.DICTIONARY)]:
        raise sheet.error(
            f"{late[0]} could be the weight, but {after[0]} comes first; put names that hold spaces in quotation "
            f"marks, or {SAY_COLUMNS}"
        )
    return []


def _ignore_the_rest(sheet: Sheet, ends: list[Column], is_settled: bool) -> None:
    def those(*kinds: Kind) -> list[Column]:
        return [column for column in sheet.rest if column.kind in kinds]

    sheet.use("", *(column for column in those(Kind.EMPTY) if not column.name))
    sheet.ignore("empty", *those(Kind.EMPTY))
    sheet.ignore("row numbers or ids", *(column for column in sheet.rest if _is_index(column, ends)))
    unnamed = [column for column in sheet.rest if not column.name]
    if sheet.table.delimiter is None and any(each.kind is Kind.TEXT and "" in each.sample for each in unnamed):
        raise sheet.error("the rows differ in length; put names that hold spaces in quotation marks")
    sheet.ignore("no header says what it holds; the columns option can", *unnamed, is_doubtful=not is_settled)
    sheet.ignore("text", *those(Kind.TEXT))
    reason = "not the weights" if is_settled else "not taken for weights; the weight option can name it"
    sheet.ignore(reason, *sheet.rest, is_doubtful=not is_settled)
