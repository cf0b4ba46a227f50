"""SDPA's sparse format: maximize Tr[F₀Y] over Y ⪰ 0 with Tr[F_i Y] = c_i."""

import dataclasses
import functools
import itertools
import os
import re
from collections.abc import Iterator

import numpy as np
import torch

from ...general.constraints import read_cost, require_room_for_rows
from ...general.problem import LP, SDP, program_of
from ...graphs.edges import MOST_NODES
from ...program.cones import Cones
from ...program.constraints import Constraints
from ...program.precision import relative_errors
from ...program.terms import expand
from ...runtime import checks
from ...runtime.status import filtered, warn
from ..files import FileError, PathLike, blamed_on, read_text
from ..writing import write_atomically

_PUNCTUATION = str.maketrans(",(){}", "     ")
_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][+-]?\d+)?(?![\d.])")
# SCIP-SDP adds constraints in what other readers take for comments: a heading, and then a starred number to a line.
_SECTIONS = re.compile(r"\*(INTEGER|RANK1)\*?\s+\*[ \t]*\d", re.IGNORECASE)

Lines = Iterator[tuple[int, list[float]]]


def _numbered_lines(path: PathLike, text: list[str], skipped: int = 0) -> Lines:
    """The numbers with which each line starts. Text after them, and lines with none, are comments."""
    for number, line in enumerate(itertools.islice(text, skipped, None), skipped + 1):
        values = []
        for token in line.split():
            if not (found := _NUMBER.match(token)):
                if token.lower().lstrip("+-") in ("nan", "inf", "infinity"):
                    raise FileError(path, number, f"{token!r} is not a finite number")
                break
            values.append(float(found[0].lower().replace("d", "e")))
            if found.end() < len(token):
                if token[found.end()] not in '=*"#%':
                    raise FileError(path, number, f"{token!r} is not a number")
                break
        if values:
            yield number, values


def _take(path: PathLike, lines: Lines, count: int, what: str, *, whole: bool = True) -> tuple[int, list[float]]:
    number = 0
    values: list[float] = []
    while len(values) < count:
        if (line := next(lines, None)) is None:
            raise FileError(
                path, number or None, f"the file ends before {what}; it is truncated or not in SDPA's sparse format"
            )
        number = line[0]
        values += line[1]
    if len(values) > count:
        raise FileError(path, number, f"expected {count} number(s) for {what}, but found {len(values)}")
    if whole and not all(value.is_integer() for value in values):
        raise FileError(path, number, f"{what} must be whole numbers")
    return number, values


def read_sdpa(
    path: PathLike, *, trace_bound: float | None = None, encoding: str | None = None, device: checks.Device = None
) -> SDP:
    """The maximization of a .dat-s file, in float64, with its blocks along one diagonal.

    Args:
        path: the file, compressed or not.
        trace_bound: a number that the trace of an optimal Y stays below.
        encoding: by default, told from the content.
        device: where the problem is held.

    Example:
        >>> round(ts.solve(ts.read_sdpa("data/petersen_theta.dat-s")).objective, 2)
        4.0
    """
    content = read_text(path, encoding)
    for section in _SECTIONS.finditer(content):
        dropped = f"the section *{section[1]} is left out, so this is only the problem's continuous relaxation"
        warn(f"{os.fspath(path)}: {dropped}; integer variables and rank constraints need a solver such as SCIP-SDP")
    text = content.translate(_PUNCTUATION).split("\n")
    del content
    lines = _numbered_lines(path, text)
    line, (count,) = _take(path, lines, 1, "the number of constraints")
    line, (block_count,) = _take(path, lines, 1, "the number of blocks")
    if count < 0 or block_count < 1:
        raise FileError(path, line, f"{count:.0f} constraints and {block_count:.0f} blocks make no problem")
    line, declared = _take(path, lines, int(block_count), "the block sizes")
    size = int(sum(map(abs, declared)))
    with blamed_on(path):
        require_room_for_rows(size)
    if 0 in declared or size > MOST_NODES:
        raise FileError(path, line, f"a block must have at least one row, and all together at most {MOST_NODES:,}")
    last, b = _plain_numbers(text, line, int(count)) or _take(
        path, lines, int(count), "the right-hand side", whole=False
    )
    lines = _numbered_lines(path, text, last or line)
    plain = _plain_table(text[last or line :], 5)
    index, values = _entries(path, lines, plain, int(count), np.array(declared, np.int64))

    place = checks.resolve_device(device) or torch.device("cpu")
    with blamed_on(path):
        both = checks.as_tensor("entries", index, place)
        mirrored = checks.as_float("the entries", values, device=place)
        is_cost = both[0] == 0
        cost = read_cost(checks.sparse_coo(both[1:, is_cost], mirrored[is_cost], (size, size)), None)
        both[0] -= 1
        entries = mirrored[~is_cost]
        senses = both.new_zeros(int(count))
        errors = relative_errors(entries, torch.float64)
        constraints = Constraints.sparse(size, both[:, ~is_cost], entries, senses, errors)
        right = checks.as_float("the right-hand side", b, torch.float64, place)
    sizes = np.array(declared, np.int64)
    starts = np.repeat(np.cumsum(np.abs(sizes)) - np.abs(sizes), np.abs(sizes))
    # A diagonal block is numbers.
    labels = np.where(np.repeat(sizes < 0, np.abs(sizes)), np.arange(size), starts)
    cones = Cones(torch.from_numpy(labels).to(place))
    program = program_of(cost, constraints, right, cones, maximize=True, trace_bound=trace_bound)
    return SDP.of(dataclasses.replace(program, block_sizes=tuple(sizes.tolist())))


def _plain_numbers(text: list[str], skipped: int, count: int) -> tuple[int, np.ndarray] | None:
    """The last line and the numbers, if they fill lines of one length with nothing else."""
    if not (count and skipped < len(text) and (length := len(text[skipped].split()))):
        return None
    last = skipped - (-count // length)
    table = _plain_table([" ".join(text[skipped:last])], count)
    return None if table is None else (last, table[0])


def _plain_table(text: list[str], columns: int) -> np.ndarray | None:
    """At NumPy's speed, if the lines hold nothing else."""
    try:
        with filtered("ignore", "loadtxt: .*no data"):
            table = np.loadtxt(text, comments=None, ndmin=2)
    except ValueError:
        return None
    return table if table.shape[1] == columns and len(table) and np.isfinite(table).all() else None


def _read_table(path: PathLike, lines: Lines) -> tuple[list[int], np.ndarray]:
    """The entries and the line of each."""
    numbers = []
    rows = []
    for number, values in lines:
        if len(values) != 5:
            raise FileError(
                path, number, f"an entry needs 5 numbers (matrix, block, row, column, value), not {len(values)}"
            )
        numbers.append(number)
        rows.append(values)
    return numbers, np.array(rows).reshape(-1, 5)


def _entries(
    path: PathLike, lines: Lines, plain: np.ndarray | None, count: int, declared: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(matrix, row, column) and value of every nonzero, in both triangles. `lines` are read only if need be."""
    slowly = functools.cache(lambda: _read_table(path, lines))
    table = slowly()[1] if plain is None else plain

    def refuse(is_faulty: np.ndarray, cause: str) -> None:
        if is_faulty.any():
            raise FileError(path, slowly()[0][is_faulty.argmax()], cause)

    refuse(
        (table[:, :4] != table[:, :4].round()).any(1) | ~(np.abs(table[:, :4]) < 1e15).all(1),
        "indices must be whole numbers",
    )
    matrix, block, row, column = table[:, :4].astype(np.int64).T
    refuse((matrix < 0) | (matrix > count), f"the matrix number must lie between 0 and {count}")
    refuse((block < 1) | (block > len(declared)), f"the block number must lie between 1 and {len(declared)}")
    row, column, sizes = np.minimum(row, column), np.maximum(row, column), np.abs(declared)
    refuse((row < 1) | (column > sizes[block - 1]), "the row or column lies outside its block")
    refuse((declared[block - 1] < 0) & (row != column), "a diagonal block cannot hold an off-diagonal entry")
    if len(missing := np.flatnonzero(np.bincount(matrix, minlength=count + 1)[1:] == 0) + 1):
        raise FileError(
            path,
            slowly()[0][-1] if len(table) else None,
            f"constraint {missing[0]} of {count} has no entry; the file may be truncated",
        )

    starts = (np.cumsum(sizes) - sizes - 1)[block - 1]
    index = np.stack([matrix, starts + row, starts + column])
    values = table[:, 4]
    order = np.lexsort((index[1] * sizes.sum() + index[2], matrix))
    is_repeat, differs = np.zeros((2, len(order)), bool)
    is_repeat[1:] = (index[:, order[1:]] == index[:, order[:-1]]).all(0)
    differs[order[1:]] = is_repeat[1:] & (values[order[1:]] != values[order[:-1]])
    refuse(differs, "this entry was given before, with another value")
    kept = order[~is_repeat & (values[order] != 0)]
    index = index[:, kept]
    values = values[kept]
    off = index[1] != index[2]
    return np.concatenate([index, index[[0, 2, 1]][:, off]], axis=1), np.concatenate([values, values[off]])


def write_sdpa(problem: SDP, path: PathLike) -> None:
    """Write an `SDP` or `LP`. SDPA maximizes, so a minimization is written with F₀ = −C, and its optimum negated.

    Inequalities get a diagonal block of slacks, and `trace` becomes a last constraint unless the others imply
    it. `trace_bound` is no part of the problem, and is left out. A complex problem is written as a real one of twice
    the size, with the same optimum.

    Args:
        problem: an `SDP` or an `LP`.
        path: the file, which is written atomically.

    Example:
        >>> ts.write_sdpa(ts.lovasz_theta(networkx.cycle_graph(5)), "theta.dat-s")
        >>> ts.read_sdpa("theta.dat-s")
        SDP(size=5, constraints=6, maximize=True)
    """
    if not isinstance(problem, SDP):
        raise ValueError(f"write_sdpa takes an SDP or an LP, not {type(problem).__name__}")
    program = problem.program
    size = problem.program.size
    cost = program.cost
    constraints = program.constraints
    if cost.operator is not None:
        raise ValueError("a matrix-free cost has no entries to write")
    term_index, term_values = expand(cost.rank_ones)
    own_index, own_values = constraints.expanded()
    cost_index = torch.cat([cost.index, term_index[1:]], dim=1)
    indices = [torch.cat([torch.full_like(cost_index[:1], -1), cost_index]), own_index]
    values = [-program.sign * torch.cat([cost.values.detach().double(), term_values]), own_values]
    b = program.b.tolist()
    sizes = list(program.block_sizes or [-size if isinstance(problem, LP) else size])

    weights = program.trace_weights
    if program.trace is not None and (
        weights is None or abs(float(weights.weights @ program.b) / program.trace - 1) > 1e-12
    ):
        diagonal = torch.arange(size, device=own_index.device)
        indices.append(torch.stack([torch.full_like(diagonal, len(b)), diagonal, diagonal]))
        values.append(own_values.new_ones(size))
        b.append(program.trace)
    if len(slacks := constraints.senses.nonzero()[:, 0]):
        places = size + torch.arange(len(slacks), device=slacks.device)
        indices.append(torch.stack([slacks, places, places]))
        values.append(problem.program.constraints.signs[slacks])
        sizes.append(-len(slacks))
    index = torch.cat(indices, dim=1).cpu().numpy()
    entries = torch.cat(values).cpu().numpy()
    # An explicit zero shows that the file is complete.
    empty = np.setdiff1d(np.arange(len(b)), index[0])
    index = np.concatenate([index, np.stack([empty, 0 * empty, 0 * empty])], axis=1)
    entries = np.concatenate([entries, np.zeros(len(empty))])

    upper = np.flatnonzero(index[1] <= index[2])
    upper = upper[np.lexsort(index[::-1, upper])]
    matrix, row, column = index[:, upper]
    starts = np.cumsum(np.abs(sizes)) - np.abs(sizes)
    block = np.searchsorted(starts, row, "right") - 1
    table = (matrix + 1, block + 1, row - starts[block] + 1, column - starts[block] + 1, entries[upper])
    header = [[len(b)], [len(sizes)], sizes, b]
    rows = [*header, *zip(*(part.tolist() for part in table), strict=True)]
    write_atomically(path, "".join(" ".join(map(repr, row)) + "\n" for row in rows).encode())
