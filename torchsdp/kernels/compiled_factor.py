"""The two products on a factor, over a run of rows. A factor's rows are whole cache lines."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .cpu import CACHED_PANEL_BYTES, LOOKAHEAD, padded_csr
from .jit import lean
from .matrix import Pattern
from .simd import LINE_BYTES, lane_sum, lanes, load, prefetch, splat, store
from .threads import run_on_ranges, split

Array = np.ndarray
# A row's own loads and stores are worth this many entries. Fitted.
_ROW_WORK = 4
# These passes are short, so their work counts at this share when a second thread is weighed. Fitted.
_WORK_SHARE = 0.25


@lean
def product_rows(
    offsets: Array, columns: Array, values: Array, block: Array, out: Array, adds: bool, first: int, last: int
) -> None:
    width = block.shape[1]
    line = lanes(block)
    one = np.uint64(1)
    ahead = np.uint64(LOOKAHEAD // 2)
    far = block.nbytes > CACHED_PANEL_BYTES
    zero = splat(block, 0)
    for row in range(first, last):
        for lane in range(0, width, line):
            entry = offsets[row]
            end = offsets[row + 1]
            total = load(out, row * width + lane) if adds else zero
            other = zero
            while entry + one < end:
                if far:
                    prefetch(block, columns[entry + ahead] * width + lane)
                    prefetch(block, columns[entry + one + ahead] * width + lane)
                total = total + splat(block, values[entry]) * load(block, columns[entry] * width + lane)
                other = other + splat(block, values[entry + one]) * load(block, columns[entry + one] * width + lane)
                entry += one + one
            if entry < end:
                total = total + splat(block, values[entry]) * load(block, columns[entry] * width + lane)
            store(out, row * width + lane, total + other)


@lean
def sampled_rows(offsets: Array, columns: Array, left: Array, right: Array, out: Array, first: int, last: int) -> None:
    width = left.shape[1]
    line = lanes(left)
    ahead = np.uint64(LOOKAHEAD // 2)
    far = left.nbytes > CACHED_PANEL_BYTES
    zero = splat(left, 0)
    has_both = len(out) > 1
    for row in range(first, last):
        for entry in range(offsets[row], offsets[row + 1]):
            own = row * width
            other = columns[entry] * width
            coming = columns[entry + ahead] * width
            square = mixed = zero
            lane = 0
            while lane < width:
                mine = load(right, own + lane)
                theirs = load(right, other + lane)
                square = square + mine * theirs
                if far:
                    prefetch(right, coming + lane)
                if has_both:
                    mixed = mixed + load(left, own + lane) * theirs + mine * load(left, other + lane)
                    if far:
                        prefetch(left, coming + lane)
                lane += line
            out[0, entry] = lane_sum(square)
            if has_both:
                out[1, entry] = lane_sum(mixed)


def _lines(block: Tensor, other: Tensor) -> int:
    """In a row of each. The loops check no bounds, so the layout is checked here."""
    lines, rest = divmod(block.shape[1] * block.itemsize, LINE_BYTES)
    assert not rest and block.is_contiguous() and other.is_contiguous() and block.shape[1] == other.shape[1]
    return lines


def _by_rows(kernel: Callable[..., None], pattern: Pattern, lines: int, *arguments: Any) -> None:
    """In runs of equal work, so that hubs and a triangle's long first rows don't leave a thread idle."""
    offsets, columns = padded_csr(pattern)
    size = pattern.shape[0]
    parts = len(split(size, _WORK_SHARE * lines * (int(offsets[-1]) + _ROW_WORK * size)))
    if (runs := pattern.layouts.get(key := f"runs of {parts}")) is None:
        work = offsets.astype(np.int64) + _ROW_WORK * np.arange(size + 1)
        ends = np.searchsorted(work, np.linspace(0, work[-1], parts + 1)).tolist()
        runs = pattern.layouts[key] = [range(ends[part], ends[part + 1]) for part in range(parts)]
    run_on_ranges(kernel, (offsets, columns, *arguments), runs)


def product(pattern: Pattern, values: Tensor, block: Tensor, out: Tensor, adds: bool) -> Tensor:
    _by_rows(product_rows, pattern, _lines(block, out), values.numpy(), block.numpy(), out.numpy(), adds)
    return out


def sampled(pattern: Pattern, right: Tensor, left: Tensor | None) -> Tensor:
    array = right.numpy()
    other = right if left is None else left
    out = np.empty((1 + (left is not None), len(pattern)), array.dtype)
    _by_rows(sampled_rows, pattern, 2 * _lines(right, other), other.numpy(), array, out)
    return torch.from_numpy(out)
