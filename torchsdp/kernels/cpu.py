"""Clenshaw's recurrence on the CPU, fused into one pass over the CSR rows per degree.

Probes are packed into panels of one cache line per row, and each thread takes whole panels through all
degrees, so threads never wait for each other. Large panels would crowd each other out of the shared cache,
so there the threads split the rows of one panel. Probes of ±1, the method's own, are held as bits, which
leaves the cache to the recurrence's two terms. The result never depends on the number of threads.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .jit import inlined, lean
from .matrix import Pattern, Series, SparseMatrix
from .simd import LINE_BYTES, aligned, lane_sum, lanes, load, load_row, prefetch, sign_bits, splat, store
from .threads import run_on_ranges, run_parallel, split

# A neighbour's row is prefetched this many entries before it is used.
LOOKAHEAD = 32
# This many rows are sorted together. More would undo the locality of the user's order.
_WINDOW = 4096
# From this many rows on, the threads share one panel of probes instead of taking one each. Fitted.
_SHARED_PANEL_ROWS = 65_536
# A smaller panel stays in cache, where prefetching only costs.
CACHED_PANEL_BYTES = 2**19

Array = np.ndarray


class _Layout(NamedTuple):
    """A pattern with its rows relabelled in order of length, which makes the inner loop predictable."""

    order: Array  # This is the original row behind each new one.
    position: Array  # This is the inverse of `order`.
    offsets: Array
    columns: Array  # They are padded by LOOKAHEAD.
    source: Array  # This is the original entry behind each new one.
    spare: list[Array]  # No call is using these work buffers.


def _layout(pattern: Pattern) -> _Layout:
    if "cpu" not in pattern.layouts:
        size = pattern.shape[0]
        offsets = pattern.offsets.numpy()
        lengths = np.diff(offsets)
        order = np.lexsort((np.minimum(lengths, 255).astype(np.uint8), np.arange(size) // _WINDOW))
        position = np.empty(size, np.uint32)
        position[order] = np.arange(size)
        new_offsets = np.concatenate([[0], np.cumsum(lengths[order])])
        source = np.repeat(offsets[order] - new_offsets[:-1], lengths[order]) + np.arange(len(pattern))
        columns = np.pad(position[pattern.columns.numpy()[source]], (0, LOOKAHEAD))
        pattern.layouts["cpu"] = _Layout(order, position, new_offsets.astype(np.uint64), columns, source, [])
    return pattern.layouts["cpu"]


def padded_csr(pattern: Pattern) -> tuple[Array, Array]:
    """Offsets and columns for other compiled loops: unsigned, and safe to read LOOKAHEAD entries ahead."""
    if "padded" not in pattern.layouts:
        columns = np.zeros(len(pattern) + LOOKAHEAD, np.uint32)
        columns[: len(pattern)] = pattern.columns.cpu().numpy()
        pattern.layouts["padded"] = pattern.offsets.cpu().numpy().astype(np.uint64), columns
    return pattern.layouts["padded"]


@lean
def _step_rows(
    matrix: Any,
    current: Array,
    previous: Array,
    probes: Array,
    signs: Array,
    are_signs: bool,
    out: Array,
    scale: float,
    weight: float,
    first: int,
    last: int,
) -> None:
    """Rows of out = scale · H current − previous + weight · probes, less the low-rank part. `out` may be `previous`.

    The probes are read from `signs` if they `are_signs`.
    """
    offsets, columns, values, diagonal = matrix
    width = lanes(current)
    scales = splat(out, scale)
    weights = splat(out, weight)
    far = current.nbytes > CACHED_PANEL_BYTES
    entry = offsets[first]
    one = np.uint64(1)
    ahead = np.uint64(LOOKAHEAD)
    for row in range(np.uint64(first), np.uint64(last)):
        at = np.int64(row) * width
        total = splat(out, diagonal[row]) * load(current, at)
        end = offsets[row + one]
        rest = splat(out, 0) - load(previous, at)
        if are_signs:
            rest = rest + weights * load_row(out, signs, np.int64(row))
        elif weight != 0:
            rest = rest + weights * load(probes, at)
        while entry + one < end:
            # It takes two at a time. A counted loop would be unrolled further, which slows short rows.
            if far:
                prefetch(current, columns[entry + ahead] * width)
                prefetch(current, columns[entry + one + ahead] * width)
            total = total + splat(out, values[entry]) * load(current, columns[entry] * width)
            total = total + splat(out, values[entry + one]) * load(current, columns[entry + one] * width)
            entry += one + one
        if entry < end:
            if far:
                prefetch(current, columns[entry + ahead] * width)
            total = total + splat(out, values[entry]) * load(current, columns[entry] * width)
            entry += one
        store(out, at, scales * total + rest)


@inlined
def _add_terms(terms: Any, current: Array, out: Array, scale: float) -> None:
    offsets, columns, values, weights = terms
    width = lanes(current)
    for term in range(len(weights)):
        total = splat(out, 0)
        for entry in range(offsets[term], offsets[term + 1]):
            total = total + splat(out, values[entry]) * load(current, columns[entry] * width)
        total = total * splat(out, scale * weights[term])
        for entry in range(offsets[term], offsets[term + 1]):
            at = columns[entry] * width
            store(out, at, load(out, at) + splat(out, values[entry]) * total)


@lean
def _pack(block: Array, column: int, order: Array, panel: Array, first: int, last: int) -> None:
    width = lanes(panel)
    count = block.shape[1]
    for row in range(first, last):
        if column + width <= count:
            store(panel, row * width, load(block, order[row] * count + column))
        else:
            store(panel, row * width, splat(panel, 0))
            for lane in range(count - column):
                panel[row * width + lane] = block[order[row], column + lane]


@lean
def _unpack(panel: Array, column: int, position: Array, block: Array, first: int, last: int) -> None:
    width = lanes(panel)
    count = block.shape[1]
    for row in range(first, last):
        if column + width <= count:
            store(block, row * count + column, load(panel, position[row] * width))
        else:
            for lane in range(count - column):
                block[row, column + lane] = panel[position[row] * width + lane]


@lean
def _start(block: Array, column: int, order: Array, top: float, work: Array, first: int, last: int) -> None:
    """Pack the probes into work[0], and set Clenshaw's first two terms in work[1] and work[2]."""
    probes = work[0]
    current = work[1]
    previous = work[2]
    width = lanes(work)
    _pack(block, column, order, probes, first, last)
    for at in range(first * width, last * width, width):
        store(current, at, splat(work, top) * load(probes, at))
        store(previous, at, splat(work, 0))


@lean
def _compress(probes: Array, signs: Array, first: int, last: int) -> bool:
    """Store the rows' signs, and say whether that loses nothing."""
    lost = splat(probes, 0)
    for row in range(first, last):
        if row == first + 1 and lane_sum(lost) != 0:
            # Other probes show it at once.
            break
        vector = load_row(probes, probes, row)
        signs[row] = sign_bits(vector)
        error = vector - load_row(probes, signs, row)
        lost = lost + error * error
    return lane_sum(lost) == 0


@lean
def _clenshaw(
    matrix: Any,
    terms: Any,
    coefficients: Array,
    radius: float,
    order: Array,
    position: Array,
    block: Array,
    result: Array,
    work: Array,
    signs: Array,
    first: int,
    last: int,
) -> None:
    """Take the panels first to last through all degrees. Without low-rank `terms`, their code is left out."""
    # For a literal, each callee would be compiled again.
    top = np.int64(0)
    for column in range(first * lanes(work), last * lanes(work), lanes(work)):
        _start(block, column, order, coefficients[-1], work, top, len(order))
        probes = work[0]
        current = work[1]
        previous = work[2]
        are_signs = _compress(probes, signs, top, len(order))
        for k in range(len(coefficients) - 2, -1, -1):
            scale = (2 if k else 1) / radius
            _step_rows(
                matrix, current, previous, probes, signs, are_signs, previous, scale, coefficients[k], top, len(order)
            )
            if terms is not None:
                _add_terms(terms, current, previous, scale)
            current, previous = previous, current
        _unpack(current, column, position, result, top, len(order))


@lean
def _accumulate(
    matrix: Any, left: Array, right: Array, scale: float, by_row: Array, by_entry: Array, first: int, last: int
) -> None:
    """Add rows of scale · left rightᵀ, sampled on the diagonal and, if there is room for it, on the pattern."""
    offsets = matrix[0]
    columns = matrix[1]
    width = lanes(left)
    far = left.nbytes > CACHED_PANEL_BYTES
    for row in range(np.uint64(first), np.uint64(last)):
        mine = splat(left, scale) * load(left, np.int64(row) * width)
        by_row[row] += lane_sum(mine * load(right, np.int64(row) * width))
        if len(by_entry):
            for entry in range(offsets[row], offsets[row + np.uint64(1)]):
                if far:
                    prefetch(right, columns[entry + np.uint64(LOOKAHEAD)] * width)
                by_entry[entry] += lane_sum(mine * load(right, columns[entry] * width))


@lean
def _adjoint_pass(
    matrix: Any,
    coefficients: Array,
    radius: float,
    work: Array,
    signs: Array,
    by_row: Array,
    by_entry: Array,
    first_pass: int,
    last_pass: int,
    first: int,
    last: int,
) -> None:
    """Of the 2 · degree passes that run the recurrence again and then backwards. Each needs all rows of the last.

    The probes are in work[0] and the cotangent in work[1].
    """
    degree = len(coefficients) - 1
    width = lanes(work)
    # For a literal, the step would be compiled again.
    are_signs = np.bool_(False)
    # Here terms[k] is Clenshaw's b_{k+1}.
    probes, terms = work[0], work[3:]
    for number in range(first_pass, last_pass):
        if number == 0:
            for at in range(first * width, last * width, width):
                store(terms[degree - 1], at, splat(work, coefficients[degree]) * load(probes, at))
                store(terms[degree], at, splat(work, 0))
                store(work[2], at, splat(work, 0))
        elif number < degree:
            k = degree - number
            now = terms[k]
            before = terms[k + 1]
            out = terms[k - 1]
            _step_rows(matrix, now, before, probes, signs, are_signs, out, 2 / radius, coefficients[k], first, last)
        else:
            k = number - degree
            # Here `now` is T_k(H) times the cotangent.
            now, before, scale = work[1 + k % 2], work[2 - k % 2], (2 if k else 1) / radius
            _accumulate(matrix, now, terms[k], scale, by_row, by_entry, first, last)
            if k + 1 < degree:
                _step_rows(matrix, now, before, probes, signs, are_signs, before, scale, 0.0, first, last)


def _arrays(matrix: SparseMatrix, layout: _Layout, centre: float) -> tuple[Array, ...]:
    values = matrix.values.detach().numpy()[layout.source]
    diagonal = (matrix.diagonal.detach() - centre).numpy()[layout.order]
    return layout.offsets, layout.columns, values, diagonal


def _terms(matrix: SparseMatrix, layout: _Layout) -> tuple[Array, ...] | None:
    if (terms := matrix.low_rank) is None:
        return None
    offsets = terms.pattern.offsets.numpy().astype(np.uint64)
    columns = layout.position[terms.pattern.columns.numpy()]
    return offsets, columns, terms.values.detach().contiguous().numpy(), terms.weights.detach().contiguous().numpy()


def _plan(matrix: SparseMatrix, series: Series, probes: Array) -> tuple[int, list[range]]:
    width = LINE_BYTES // probes.itemsize
    panels = -(-probes.shape[1] // width)
    return width, split(panels, panels * series.degree * (len(matrix.pattern) + len(probes)))


@contextlib.contextmanager
def _scratch(layout: _Layout, panels: int, dtype: np.dtype) -> Iterator[Array]:
    """Work panels, kept with the layout between calls: touching fresh pages costs as much as several steps."""
    size = panels * len(layout.order) * LINE_BYTES
    try:
        raw = layout.spare.pop()
    except IndexError:
        raw = None
    raw = aligned(size, np.uint8) if raw is None or len(raw) < size else raw
    yield raw[:size].view(dtype).reshape(panels, -1)
    layout.spare.append(raw)


def _by_rows(runs: list[range], function: Callable[..., Any], *arguments: Any) -> list[Any]:
    return run_on_ranges(function, arguments, runs)


def apply_series(matrix: SparseMatrix, series: Series, probes: Tensor) -> Tensor:
    layout = _layout(matrix.pattern)
    block = probes.detach().contiguous().numpy()
    arrays = _arrays(matrix, layout, series.centre)
    coefficients = np.array(series.coefficients, float)
    width, shares = _plan(matrix, series, block)
    result = aligned(block.size, block.dtype).reshape(block.shape)
    if len(block) < _SHARED_PANEL_ROWS or matrix.low_rank is not None:
        with _scratch(layout, 3 * len(shares), block.dtype) as work:
            owners = {
                share.start: (work[3 * at : 3 * at + 3], np.empty(len(block), np.uint16))
                for at, share in enumerate(shares)
            }
            common = (
                arrays,
                _terms(matrix, layout),
                coefficients,
                series.radius,
                layout.order,
                layout.position,
                block,
                result,
            )
            run_parallel(lambda share: _clenshaw(*common, *owners[share.start], share.start, share.stop), shares)
        return torch.from_numpy(result)

    runs = split(len(block), len(block))
    signs = np.empty(len(block), np.uint16)

    by_rows = functools.partial(_by_rows, runs)

    with _scratch(layout, 3, block.dtype) as work:
        for column in range(0, block.shape[1], width):
            by_rows(_start, block, column, layout.order, coefficients[-1], work)
            packed, current, previous = work
            probes_held = packed, signs, all(by_rows(_compress, packed, signs))
            for k in range(series.degree - 1, -1, -1):
                by_rows(
                    _step_rows, arrays, current, previous, *probes_held, previous, series.step_scale(k), coefficients[k]
                )
                current, previous = previous, current
            by_rows(_unpack, current, column, layout.position, result)
    return torch.from_numpy(result)


def series_gradient(
    matrix: SparseMatrix, series: Series, probes: Tensor, cotangent: Tensor, with_values: bool
) -> tuple[Tensor, Tensor | None]:
    layout = _layout(matrix.pattern)
    block, weights = (tensor.detach().contiguous().numpy() for tensor in (probes, cotangent))
    arrays = _arrays(matrix, layout, series.centre)
    coefficients = np.array(series.coefficients, float)
    width, shares = _plan(matrix, series, block)

    is_shared = len(block) >= _SHARED_PANEL_ROWS
    size = len(block)
    passes = 2 * series.degree
    runs = split(size, size) if is_shared else [range(size)]
    stages = [(number, number + 1) for number in range(passes)] if is_shared else [(0, passes)]

    def take(panels: range) -> tuple[Array, Array]:
        by_row = np.zeros(size, block.dtype)
        by_entry = np.zeros(len(layout.source) * with_values, block.dtype)
        with _scratch(layout, series.degree + 4, block.dtype) as work:
            common = arrays, coefficients, series.radius, work, np.empty(0, np.uint16), by_row, by_entry
            for panel in panels:
                _by_rows(runs, _pack, block, panel * width, layout.order, work[0])
                _by_rows(runs, _pack, weights, panel * width, layout.order, work[1])
                for stage in stages:
                    _by_rows(runs, _adjoint_pass, *common, *stage)
        return by_row, by_entry

    shares = [range(shares[-1].stop)] if is_shared else shares
    by_row, by_entry = (np.sum(parts, axis=0) for parts in zip(*run_parallel(take, shares), strict=True))
    diagonal = torch.from_numpy(by_row[layout.position])
    if not with_values:
        return diagonal, None
    values = np.empty_like(by_entry)
    values[layout.source] = by_entry
    return diagonal, torch.from_numpy(values)
