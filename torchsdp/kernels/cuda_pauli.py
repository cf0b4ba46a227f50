"""The two products with Pauli strings as Triton kernels. `pauli_strings` has the formula.

A program takes a tile of entries by probes, and probes are the fast axis. There are no atomics, so results repeat.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from .cuda import TILE, WIDEST_TILE, float_bits
from .pauli_strings import PauliStep, PauliStrings

# Each string's form is summed by at most this many programs, whose results torch then adds.
_MOST_PARTS = 64


@triton.jit
def _signs(masks):  # type: ignore[no-untyped-def]
    for shift in tl.static_range(5, -1, -1):
        masks = masks ^ (masks >> (1 << shift))
    return 1 - 2 * (masks & 1)


@triton.jit(do_not_specialize=["groups", "size", "centre_bits", "scale_bits", "weight_bits"])
def pauli_step_kernel(  # type: ignore[no-untyped-def]
    flips,
    offsets,
    z,
    coefficients,
    current,
    probes,
    out,
    groups,
    size,
    width,
    centre_bits,
    scale_bits,
    weight_bits,
    ROWS: tl.constexpr,
    LANES: tl.constexpr,
):
    dtype: tl.constexpr = out.dtype.element_ty
    entry = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)
    lane = (tl.program_id(1) * LANES + tl.arange(0, LANES))[None, :]
    inside = (entry < size)[:, None] & (lane < width)
    real = tl.zeros((ROWS, LANES), dtype)
    imaginary = tl.zeros((ROWS, LANES), dtype)
    group = 0
    while group < groups:
        factor_real = tl.zeros((ROWS,), dtype)
        factor_imaginary = tl.zeros((ROWS,), dtype)
        string = tl.load(offsets + 2 * group)
        first_imaginary = tl.load(offsets + 2 * group + 1)
        end = tl.load(offsets + 2 * group + 2)
        while string < end:
            term = tl.load(coefficients + string) * _signs(entry & tl.load(z + string)).to(dtype)
            factor_real += tl.where(string < first_imaginary, term, 0.0)
            factor_imaginary += tl.where(string < first_imaginary, 0.0, term)
            string += 1
        other = 2 * (entry ^ tl.load(flips + group))[:, None] * width + lane
        other_real = tl.load(current + other, inside, 0.0)
        other_imaginary = tl.load(current + other + width, inside, 0.0)
        real += factor_real[:, None] * other_real - factor_imaginary[:, None] * other_imaginary
        imaginary += factor_real[:, None] * other_imaginary + factor_imaginary[:, None] * other_real
        group += 1

    # Triton would pass a Python float as float32, so the scalars arrive as their float64 bits.
    centre = centre_bits.to(tl.int64).to(tl.float64, bitcast=True).to(dtype)
    scale = scale_bits.to(tl.int64).to(tl.float64, bitcast=True).to(dtype)
    weight = weight_bits.to(tl.int64).to(tl.float64, bitcast=True).to(dtype)
    for part in tl.static_range(2):
        at = (2 * entry + part)[:, None] * width + lane
        shifted = (imaginary if part else real) - centre * tl.load(current + at, inside, 0.0)
        following = scale * shifted - tl.load(out + at, inside, 0.0) + weight * tl.load(probes + at, inside, 0.0)
        tl.store(out + at, following, inside)


@triton.jit(do_not_specialize=["size"])
def pauli_forms_kernel(  # type: ignore[no-untyped-def]
    x, z, y_counts, left, right, out, size, width, ROWS: tl.constexpr, LANES: tl.constexpr
):
    """The axes of the grid are the strings, the parts of the entries, and the probes."""
    dtype: tl.constexpr = left.dtype.element_ty
    string = tl.program_id(0)
    lanes = tl.program_id(2) * LANES + tl.arange(0, LANES)
    flip = tl.load(x + string)
    mask = tl.load(z + string)
    is_real = tl.load(y_counts + string) % 2 == 0
    total = tl.zeros((ROWS, LANES), dtype)
    first = tl.program_id(1).to(tl.int64) * ROWS
    while first < size:
        entry = first + tl.arange(0, ROWS)
        inside = (entry < size)[:, None] & (lanes < width)[None, :]
        own = 2 * entry[:, None] * width + lanes[None, :]
        other = 2 * (entry ^ flip)[:, None] * width + lanes[None, :]
        left_real = tl.load(left + own, inside, 0.0)
        left_imaginary = tl.load(left + own + width, inside, 0.0)
        right_real = tl.load(right + other, inside, 0.0)
        right_imaginary = tl.load(right + other + width, inside, 0.0)
        for_real = left_real * right_real + left_imaginary * right_imaginary
        for_imaginary = left_imaginary * right_real - left_real * right_imaginary
        total += _signs(entry & mask).to(dtype)[:, None] * tl.where(is_real, for_real, for_imaginary)
        first += tl.num_programs(1) * ROWS
    at = (string.to(tl.int64) * tl.num_programs(1) + tl.program_id(1)) * width + lanes
    tl.store(out + at, tl.sum(total, 0), lanes < width)


def _tile(width: int) -> dict[str, int]:
    lanes = min(triton.next_power_of_2(width), WIDEST_TILE)
    return {"ROWS": TILE // lanes, "LANES": lanes}


def triton_step(strings: PauliStrings, coefficients: Tensor, centre: float) -> PauliStep:
    layout = strings.flips, strings.offsets, strings.z, coefficients * strings.signs

    def step(current: Tensor, previous: Tensor, probes: Tensor, scale: float, weight: float) -> None:
        width = current.shape[1]
        tile = _tile(width)
        grid = triton.cdiv(strings.size, tile["ROWS"]), triton.cdiv(width, tile["LANES"])
        sizes = len(strings.flips), strings.size, width
        scalars = map(float_bits, (centre, scale, weight))
        with torch.cuda.device_of(current):  # Triton launches on the current device.
            pauli_step_kernel[grid](*layout, current, probes, previous, *sizes, *scalars, **tile)

    return step


def triton_forms(strings: PauliStrings, left: Tensor, right: Tensor) -> Tensor:
    width = left.shape[1]
    tile = _tile(width)
    parts = min(triton.cdiv(strings.size, tile["ROWS"]), _MOST_PARTS)
    out = left.new_empty(len(strings), parts, width)
    grid = len(strings), parts, triton.cdiv(width, tile["LANES"])
    with torch.cuda.device_of(left):
        pauli_forms_kernel[grid](strings.x, strings.z, strings.y_counts, left, right, out, strings.size, width, **tile)
    return out.sum(1, dtype=torch.float64) * strings.signs[:, None]
