"""A transport problem from its files: costs or two sets of points, and the masses of each side."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...runtime.memory import require_memory
from ..account import Account, counted, listed
from ..files import FileError, PathLike
from ..graphs.edge_columns import WEIGHT_NAMES, named_ends
from ..tables.cells import is_number, plain_name
from ..tables.delimited import TextTable
from ..tables.grid import Grid, TableOptions, open_sheet, open_table, read_grid, take_row_names, text_columns
from ..tables.node_names import number_nodes
from ..tables.sheet import TOTALS, Kind, Names, Sheet
from .masses import MASS, aligned, are_numbering, order_of, read_vector

_SUPPLY = re.compile(r"(total)?(supply|supplies|capacity|availab(le|ility)|stock)|mu|mass|angebot|offre|oferta")
_DEMAND = re.compile(r"(total)?(demands?|require(d|ments?)|needs?)|nu|mass|bedarf|nachfrage|demand[ae]")
_CATEGORY = re.compile(r"labels?|class|cluster|target|category|group|type|species|(.+)?id|index")


class Side(NamedTuple):
    """The sources or the targets."""

    size: int
    names: list[str] | None
    masses: np.ndarray | None = None


class TransportTables(NamedTuple):
    values: list[np.ndarray]  # These are the costs, or the two sets of points.
    sides: list[Side]
    accounts: list[Account]


def read_transport(
    paths: list[PathLike], mass_paths: tuple[PathLike | None, PathLike | None], options: TableOptions
) -> TransportTables:
    """`paths` are one table of costs, or two of points."""
    if len(paths) == 1:
        costs, sides = _read_costs(paths[0], options)
        grids = [costs]
        owners = ["the cost's rows", "the cost's columns"]
    else:
        (first, sources), (second, targets) = (_read_points(path, options) for path in paths)
        grids = [first, _with_axes_of(first, second)]
        sides = [sources, targets]
        owners = ["the points"] * 2
    accounts = [grid.account for grid in grids]
    for at, (path, side, whose) in enumerate(zip(mass_paths, sides, owners, strict=True)):
        if path is not None:
            vector = read_vector(path, "masses", options, side.names, side.size)
            masses = aligned(vector, side.names, whose, sides[1 - at].names)
            if side.masses is not None and not np.allclose(masses, side.masses):
                vector.account.doubt(f"these masses replace the different ones beside {whose}")
            sides[at] = side._replace(masses=masses)
            accounts.append(vector.account)
    return TransportTables([grid.values for grid in grids], sides, accounts)


def _read_costs(path: PathLike, options: TableOptions) -> tuple[Grid, list[Side]]:
    grid = open_table(path, options.encoding)
    supply = None
    demand = None
    if isinstance(grid, TextTable):
        sheet = open_sheet(grid, options)
        if (listing := _read_if_listed(sheet)) is not None:
            grid = listing
        else:
            has_corner = _fill_corner(sheet)
            names = take_row_names(sheet, options)
            sheet.ignore("text, and no costs", *text_columns(sheet), is_doubtful=True)
            grid = read_grid(sheet, names, options)
            grid, supply, demand = _split_margins(grid, has_corner)
    rows, columns = grid.values.shape
    grid.account.form = f"{rows:,} × {columns:,} costs{' under a header' * bool(grid.column_names)}"
    return grid, [Side(rows, grid.row_names, supply), Side(columns, grid.column_names, demand)]


def _read_if_listed(sheet: Sheet) -> Grid | None:
    """Rows of source, target and cost, as a database or a melted data frame holds them."""
    columns = [column for column in sheet.columns if column.name or not sheet.header]
    ends = named_ends([column.name for column in columns])
    costs = [column for column in columns if WEIGHT_NAMES.fullmatch(column.key) or "cost" in column.key]
    is_listed = len(columns) == 3 and columns[2].kind is Kind.NUMBER and len(sheet.sample) > 1
    has_two_names = is_listed and all(column.kind is Kind.TEXT for column in columns[:2])
    has_repeats = is_listed and all(len(column.values) < len(column.sample) for column in columns[:2])
    is_known = ends and (len(columns[ends[0]].name) > 1 or costs)
    if not (is_known or has_two_names or (has_repeats and costs == columns[2:])):
        return None
    source, target = (columns[end] for end in ends or (0, 1))
    costs = costs or [column for column in columns if column not in (source, target) and column.kind is Kind.NUMBER]
    if len(costs) != 1:
        raise sheet.error(f"beside {source} and {target}, exactly one column must hold the costs; remove the others")
    sheet.use("sources", source)
    sheet.use("targets", target)
    sheet.use("costs", *costs)
    sheet.ignore("not the costs", *sheet.rest)
    names, (values,) = sheet.read([source, target], costs, ("a name", "the cost"))
    sheet.refuse(np.isnan(values), "a value is NaN")
    index, nodes = number_nodes(sheet.table.path, names)
    (sources, rows), (targets, places) = (_in_order(each, isinstance(names, Names)) for each in index)
    is_repeat = np.ones(len(values), bool)
    is_repeat[np.unique(rows * len(targets) + places, return_index=True)[1]] = False
    sheet.refuse(is_repeat, "this pair was given before")
    require_memory(8 * len(sources) * len(targets), f"a table of {len(sources):,} × {len(targets):,} costs")
    matrix = np.full((len(sources), len(targets)), np.inf)
    matrix[rows, places] = values
    if matrix.size > len(values):
        sheet.account.doubt(f"{counted(matrix.size - len(values), 'pair')} without a cost: taken to be forbidden")
    return Grid(matrix, sheet.account, *([str(nodes[at]) for at in side] for side in (sources, targets)))


def _in_order(numbers: np.ndarray, by_appearance: bool) -> tuple[list[int], np.ndarray]:
    distinct, firsts, inverse = np.unique(numbers, return_index=True, return_inverse=True)
    order = np.argsort(firsts) if by_appearance else np.arange(len(distinct))
    return distinct[order].tolist(), np.argsort(order)[inverse]


def _fill_corner(sheet: Sheet) -> bool:
    """A tableau has no number where its demands meet its supplies. Returns whether this table has one."""
    text = sheet.table.text.rstrip(" \t\n,;")
    last = TextTable(sheet.table.path, text[text.rfind("\n") + 1 :], sheet.table.delimiter).sample
    is_margin = last and sheet.header and not is_number(last[0].cells[0]) and len(sheet.sample) > 1
    if not is_margin or sheet.width < 3 or (len(last[0].cells) == sheet.width and is_number(last[0].cells[-1])):
        return True
    corner = sheet.rows[-1].cells[-1]
    supplies = sheet.columns[-1].key
    demands = plain_name(last[0].cells[0])
    if is_number(corner) or (corner and not _SUPPLY.fullmatch(supplies)):
        return True
    sheet.rows[-1].cells[-1] = "0"
    return bool(TOTALS.fullmatch(supplies) and TOTALS.fullmatch(demands))


def _split_margins(grid: Grid, has_corner: bool) -> tuple[Grid, np.ndarray | None, np.ndarray | None]:
    """Textbooks put the supplies to the right of the costs and the demands below, or the other way round."""
    values = grid.values
    right, below = (plain_name(names[-1]) if names else "" for names in (grid.column_names, grid.row_names))
    has_right, has_below = (bool(_SUPPLY.fullmatch(name) or _DEMAND.fullmatch(name)) for name in (right, below))
    supply = values[:-1, -1]
    demand = values[-1, :-1]
    is_balanced = min(values.shape) > 2 and np.isfinite(supply).all() and np.isclose(supply.sum(), demand.sum())
    are_named_apart = right and below and right != below
    if are_named_apart and is_balanced and (not has_corner or np.isclose(values[-1, -1], supply.sum())):
        has_right = has_below = True
    if not has_corner and not (has_right and has_below):
        cause = "the last value is missing; if the last column and row hold masses, call them supply and demand"
        raise FileError(grid.account.path, None, cause)
    if has_right and grid.column_names and values.shape[1] > 1:
        grid.account.note(f"the rows' masses in {grid.column_names[-1]!r}")
        grid = grid.without(column=-1)
    if has_below and grid.row_names and len(values) > 1:
        grid.account.note(f"the columns' masses in {grid.row_names[-1]!r}")
        grid = grid.without(row=-1)
    rows, columns = grid.values.shape
    supply = values[:rows, -1]
    demand = values[-1, :columns]
    return grid, supply if columns < values.shape[1] else None, demand if rows < len(values) else None


def _read_points(path: PathLike, options: TableOptions) -> tuple[Grid, Side]:
    grid = open_table(path, options.encoding)
    masses = None
    if isinstance(grid, TextTable):
        sheet = open_sheet(grid, options)
        names = take_row_names(sheet, options)
        sheet.ignore("text", *text_columns(sheet))
        categories = [column for column in sheet.rest if _CATEGORY.fullmatch(column.key) and column.is_whole]
        sheet.ignore("a label, by its name; rename it to make it a coordinate", *categories, is_doubtful=True)
        grid = read_grid(sheet, names, options)
        if (at := _mass_column(grid, options)) is not None:
            masses = grid.values[:, at]
            grid = grid.without(column=at)
    count, dimension = grid.values.shape
    axes = f" in {listed(map(repr, grid.column_names))}" if grid.column_names else ""
    grid.account.form = f"{counted(count, 'point')} of {counted(dimension, 'coordinate')}{axes}"
    return grid, Side(count, grid.row_names, masses)


def _mass_column(grid: Grid, options: TableOptions) -> int | None:
    names = grid.column_names or []
    keys = [plain_name(name) for name in names]
    if options.mass and plain_name(options.mass) in keys:
        grid.account.note(f"masses in {options.mass!r}")
        return keys.index(plain_name(options.mass))
    if options.mass is None and (found := [name for name, key in zip(names, keys, strict=True) if MASS.fullmatch(key)]):
        cause = f"{found[0]!r} is taken for a coordinate; if it holds the masses, name it with --mass"
        grid.account.doubt(cause)
    return None


def _with_axes_of(first: Grid, second: Grid) -> Grid:
    ours = first.column_names
    theirs = second.column_names
    if not ours or not theirs or len(ours) != len(theirs):
        return second
    if are_numbering(ours) or are_numbering(theirs):
        return second
    if (order := order_of(theirs, ours)) is None:
        is_mixed = any(name in ours and ours.index(name) != at for at, name in enumerate(theirs))
        second.account.note("its coordinates have other names than the first points', and go by order", is_mixed)
        return second
    if order != sorted(order):
        second.account.note("coordinates matched by name")
    return replace(second, values=second.values[:, order])
