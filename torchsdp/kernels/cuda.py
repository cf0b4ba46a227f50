"""The Triton kernels: a sparse product, alone or with the recurrence's update, a sampled one, and Max-Cut's updates.

A program takes a tile of rows by probes, and probes are the fast axis, so every load is coalesced. Rows are
visited in order of length, which keeps a tile's rows alike. A hub's row is cut into segments, which a first
launch sums in parallel. There are no atomics, so results repeat.
"""

import math
import struct
from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from .matrix import Pattern, SparseMatrix
from .portable import HEAT, Step

# A long row is cut into segments of at least this many entries, so that a hub does not hold up its program.
_SHORTEST_SEGMENT = 128
# Each program takes this many elements.
TILE = 1024
# At most this many of them lie in one row.
WIDEST_TILE = 64
# From this many elements on, offsets need 64 bits.
_WIDE_FROM = 2**31


@triton.jit(do_not_specialize=["count", "scale_bits", "weight_bits"])
def step_kernel(  # type: ignore[no-untyped-def]
    rows,
    starts,
    lengths,
    part_starts,
    part_counts,
    columns,
    values,
    diagonal,
    current,
    probes,
    parts,
    out,
    count,
    width,
    scale_bits,
    weight_bits,
    ROWS: tl.constexpr,
    LANES: tl.constexpr,
    WIDE: tl.constexpr,
    PARTS: tl.constexpr,
    UPDATE: tl.constexpr,
):
    """out[rows] = Σ values · current[columns] over each task's entries, with its PARTS; with UPDATE, the whole step."""
    task = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)
    lane = (tl.program_id(1) * LANES + tl.arange(0, LANES))[None, :]
    is_task = task < count
    is_lane = lane < width
    offset_type: tl.constexpr = tl.int64 if WIDE else tl.int32
    start = tl.load(starts + task, is_task, 0)
    length = tl.load(lengths + task, is_task, 0)

    total = tl.zeros((ROWS, LANES), out.dtype.element_ty)
    longest = tl.max(length, 0)
    k = 0
    while k < longest:
        has_entry = k < length
        column = tl.load(columns + start + k, has_entry, 0).to(offset_type)
        neighbours = tl.load(current + column[:, None] * width + lane, has_entry[:, None] & is_lane, 0.0)
        total += tl.load(values + start + k, has_entry, 0.0)[:, None] * neighbours
        k += 1

    row = tl.load(rows + task, is_task, 0).to(offset_type)
    at = row[:, None] * width + lane
    inside = is_task[:, None] & is_lane
    if PARTS:
        first = tl.load(part_starts + task, is_task, 0).to(offset_type)
        number = tl.load(part_counts + task, is_task, 0)
        most = tl.max(number, 0)
        part = 0
        while part < most:
            total += tl.load(parts + (first + part)[:, None] * width + lane, (part < number)[:, None] & is_lane, 0.0)
            part += 1
    if UPDATE:
        # Triton would pass a Python float as float32, so the scalars arrive as their float64 bits.
        scale = scale_bits.to(tl.int64).to(tl.float64, bitcast=True).to(out.dtype.element_ty)
        weight = weight_bits.to(tl.int64).to(tl.float64, bitcast=True).to(out.dtype.element_ty)
        total += tl.load(diagonal + row, is_task, 0.0)[:, None] * tl.load(current + at, inside, 0.0)
        total = scale * total - tl.load(out + at, inside, 0.0) + weight * tl.load(probes + at, inside, 0.0)
    tl.store(out + at, total, inside)


@triton.jit(do_not_specialize=["count"])
def sampled_kernel(  # type: ignore[no-untyped-def]
    rows, columns, left, right, out, count, width, ROWS: tl.constexpr, LANES: tl.constexpr, BOTH: tl.constexpr
):
    """A tile of entries of R Rᵀ and, with BOTH, of L Rᵀ + R Lᵀ."""
    entry = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)
    is_entry = entry < count
    own = tl.load(rows + entry, is_entry, 0) * width
    other = tl.load(columns + entry, is_entry, 0) * width
    square = tl.zeros((ROWS, LANES), out.dtype.element_ty)
    mixed = tl.zeros((ROWS, LANES), out.dtype.element_ty)
    first = 0
    while first < width:
        lane = (first + tl.arange(0, LANES))[None, :]
        here = own[:, None] + lane
        there = other[:, None] + lane
        inside = is_entry[:, None] & (lane < width)
        mine = tl.load(right + here, inside, 0.0)
        theirs = tl.load(right + there, inside, 0.0)
        square += mine * theirs
        if BOTH:
            mixed += tl.load(left + here, inside, 0.0) * theirs + mine * tl.load(left + there, inside, 0.0)
        first += LANES
    tl.store(out + entry, tl.sum(square, 1), is_entry)
    if BOTH:
        tl.store(out + count + entry, tl.sum(mixed, 1), is_entry)


@triton.jit(do_not_specialize=["count", "omega_bits"])
def turn_kernel(  # type: ignore[no-untyped-def]
    pull, current, previous, top, count, width, omega_bits, ROWS: tl.constexpr, LANES: tl.constexpr
):
    """A tile holds whole rows."""
    row = (tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS))[:, None]
    lane = tl.arange(0, LANES)[None, :]
    at = row * width + lane
    inside = (row < count) & (lane < width)
    omega = omega_bits.to(tl.int64).to(tl.float64, bitcast=True).to(pull.dtype.element_ty)
    force = tl.load(pull + at, inside, 0.0)
    own = tl.load(current + at, inside, 0.0)
    old = tl.load(previous + at, inside, 0.0)
    goal = 0.5 * tl.maximum(tl.sum(force * own, 1) + tl.load(top), 1e-6)[:, None] * own - force
    moved = old + omega * (goal / tl.maximum(tl.sqrt(tl.sum(goal * goal, 1)), 1e-30)[:, None] - old)
    tl.store(previous + at, moved / tl.maximum(tl.sqrt(tl.sum(moved * moved, 1)), 1e-30)[:, None], inside)


@triton.jit(do_not_specialize=["count"])
def swing_kernel(  # type: ignore[no-untyped-def]
    pull, couplings, places, speeds, signs, count, width, pace, stiffness, heat, TILE: tl.constexpr
):
    at = tl.program_id(0).to(tl.int64) * TILE + tl.arange(0, TILE)
    inside = at < count
    place = tl.load(places + at, inside, 0.0)
    speed = tl.load(speeds + at, inside, 0.0)
    moved = speed - pace * (tl.load(couplings + at % width) * tl.load(pull + at, inside, 0.0) + stiffness * place)
    place += pace * moved
    tl.store(speeds + at, tl.where(tl.abs(place) < 1, moved, 0.0) + heat * pace * speed, inside)
    tl.store(places + at, tl.minimum(tl.maximum(place, -1.0), 1.0), inside)
    tl.store(signs + at, tl.where(place > 0, 1.0, tl.where(place < 0, -1.0, 0.0)), inside)


class _Tasks(NamedTuple):
    rows: Tensor
    starts: Tensor
    lengths: Tensor
    part_starts: Tensor
    part_counts: Tensor


def _tasks(pattern: Pattern) -> tuple[_Tasks, _Tasks]:
    """The hubs' segments, and then the rows."""
    if "cuda" not in pattern.layouts:
        starts = pattern.offsets[:-1]
        lengths = pattern.offsets.diff()
        # The root balances the segments' length against their number.
        limit = max(_SHORTEST_SEGMENT, math.isqrt(int(lengths.max())))
        counts = torch.where(lengths > limit, (lengths + limit - 1) // limit, 0)
        firsts = counts.cumsum(0) - counts
        hub = torch.repeat_interleave(counts)
        numbers = torch.arange(len(hub), device=hub.device)
        done = (numbers - firsts[hub]) * limit
        order = torch.argsort(lengths, descending=True, stable=True)
        segments = numbers, starts[hub] + done, (lengths[hub] - done).clamp(max=limit), numbers, numbers
        rows = order, starts[order], (lengths * (counts == 0))[order], firsts[order], counts[order]
        dtype = pattern.compressed[0].dtype
        pattern.layouts["cuda"] = tuple(_Tasks(*(array.to(dtype) for array in tasks)) for tasks in (segments, rows))
    return pattern.layouts["cuda"]


def float_bits(number: float) -> int:
    return struct.unpack("q", struct.pack("d", number))[0]


def _multiply(
    pattern: Pattern, values: Tensor, current: Tensor, out: Tensor, update: tuple[Tensor, Tensor, float, float] | None
) -> None:
    """`update` holds the diagonal, the probes, the scale and the weight of a step."""
    segments, rows = _tasks(pattern)
    width = current.shape[1]
    diagonal, probes, scale, weight = update or (current, current, 0.0, 0.0)
    parts = current.new_empty(max(len(segments.rows), 1), width)
    lanes = min(triton.next_power_of_2(width), WIDEST_TILE)
    is_wide = (max(*pattern.shape, len(parts)) + 1) * (width + lanes) >= _WIDE_FROM
    arrays = (pattern.compressed[1], values, diagonal, current, probes, parts)
    bits = (float_bits(scale), float_bits(weight))
    with torch.cuda.device_of(current):  # Triton launches on the current device
        for tasks, target in ((segments, parts), (rows, out)):
            if count := len(tasks.rows):
                grid = triton.cdiv(count, TILE // lanes), triton.cdiv(width, lanes)
                shape = {"ROWS": TILE // lanes, "LANES": lanes, "WIDE": is_wide}
                duties = {"PARTS": tasks is rows, "UPDATE": tasks is rows and update is not None}
                step_kernel[grid](*tasks, *arrays, target, count, width, *bits, **shape, **duties)


def triton_step(matrix: SparseMatrix, centre: float) -> Step:
    values = matrix.values.detach().contiguous()
    diagonal = (matrix.diagonal.detach() - centre).contiguous()

    def step(current: Tensor, previous: Tensor, probes: Tensor, scale: float, weight: float) -> None:
        _multiply(matrix.pattern, values, current, previous, (diagonal, probes, scale, weight))

    return step


def product(pattern: Pattern, values: Tensor, block: Tensor) -> Tensor:
    out = block.new_empty(pattern.shape[0], block.shape[1])
    _multiply(pattern, values.contiguous(), block, out, None)
    return out


def sampled(pattern: Pattern, right: Tensor, left: Tensor | None) -> Tensor:
    count = len(pattern)
    width = right.shape[1]
    has_both = left is not None
    out = right.new_empty(1 + has_both, count)
    lanes = min(triton.next_power_of_2(width), WIDEST_TILE)
    arrays = pattern.rows.contiguous(), pattern.columns.contiguous(), right if left is None else left, right, out
    if count:
        with torch.cuda.device_of(right):
            grid = (triton.cdiv(count, TILE // lanes),)
            sampled_kernel[grid](*arrays, count, width, ROWS=TILE // lanes, LANES=lanes, BOTH=has_both)
    return out


def turn(pull: Tensor, current: Tensor, previous: Tensor, top: Tensor, omega: float) -> None:
    count, width = pull.shape
    lanes = triton.next_power_of_2(pull.shape[1])
    rows = max(1, TILE // lanes)
    with torch.cuda.device_of(pull):
        grid = (triton.cdiv(count, rows),)
        turn_kernel[grid](pull, current, previous, top, count, width, float_bits(omega), ROWS=rows, LANES=lanes)


def swing(
    pull: Tensor, couplings: Tensor, places: Tensor, speeds: Tensor, signs: Tensor, pace: float, stiffness: float
) -> None:
    with torch.cuda.device_of(pull):
        grid = (triton.cdiv(pull.numel(), TILE),)
        sizes = (pull.numel(), len(couplings))
        swing_kernel[grid](pull, couplings, places, speeds, signs, *sizes, pace, stiffness, HEAT, TILE=TILE)
