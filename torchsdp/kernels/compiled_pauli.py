"""The two products with Pauli strings on a CPU. `pauli_strings` has the formula.

A *panel* is one vector of probes wide, so entry i is two cache lines: its real and its imaginary part. Entries go in
tiles of 16. Within a tile, (−1)^|i & z| is a row of a table, times one sign for the tile. So a flip's coefficients for
a whole tile cost one vector addition for each string.
"""

import numpy as np
import torch
from torch import Tensor

from .jit import always_inlined, lean
from .pauli_strings import TILE, PauliStep, PauliStrings
from .simd import LINE_BYTES, Vector, aligned, lanes, load, load_splat, parity, prefetch, splat, store
from .threads import run_parallel, split

Array = np.ndarray

# The forms are summed in the probes' precision over this many tiles, and beyond that in float64.
_TILES_PER_SUM = 64
# A flip of this size reads what has left the core's own cache, so the next tile's lines are asked for early. Fitted.
_FAR_FLIP = 2048


@always_inlined
def _add_term(real: Vector, imaginary: Vector, diagonals: Array, at: int, vectors: Array, entry: int) -> tuple:
    """Adds the complex number at `at` times an entry of the vectors."""
    width = lanes(vectors)
    factor_real = load_splat(diagonals, at)
    factor_imaginary = load_splat(diagonals, at + TILE)
    own_real = load(vectors, 2 * width * entry)
    own_imaginary = load(vectors, 2 * width * entry + width)
    real = real + factor_real * own_real - factor_imaginary * own_imaginary
    imaginary = imaginary + factor_real * own_imaginary + factor_imaginary * own_real
    return real, imaginary


@always_inlined
def _update(total: Vector, at: int, arrays: tuple, scalars: tuple) -> None:
    current, previous, probes, out = arrays
    centre, scale, previous_weight, weight = scalars
    shifted = total - splat(current, centre) * load(current, at)
    others = splat(current, previous_weight) * load(previous, at) + splat(current, weight) * load(probes, at)
    store(out, at, splat(current, scale) * shifted + others)


@lean
def _step(
    flips: Array, offsets: Array, z: Array, table: Array, arrays: tuple, scalars: tuple, diagonals: Array, tiles: tuple
) -> None:
    """`table` has each string's coefficients on a tile, and then their negatives."""
    current = arrays[0]
    width = lanes(current)
    zero = splat(current, 0)
    for first in range(TILE * tiles[0], TILE * tiles[1], TILE):
        for half in range(len(offsets) - 1):
            for lane in range(0, TILE, width):
                total = zero
                for string in range(offsets[half], offsets[half + 1]):
                    total = total + load(table, TILE * (2 * string + parity(first & z[np.uint64(string)])) + lane)
                store(diagonals, TILE * half + lane, total)

        # Four entries at a time keep eight sums in flight, which hides the latency of each.
        for place in range(0, TILE, 4):
            entry = first + place
            a = a_i = b = b_i = c = c_i = d = d_i = zero
            for group in range(np.uint64(len(flips))):
                flip = flips[group]
                at = 2 * TILE * np.int64(group) + place
                if flip >= _FAR_FLIP:
                    ahead = 2 * width * (((entry + TILE) ^ flip) & ~3)
                    for line in range(8):
                        prefetch(current, ahead + width * line)
                a, a_i = _add_term(a, a_i, diagonals, at, current, entry ^ flip)
                b, b_i = _add_term(b, b_i, diagonals, at + 1, current, (entry + 1) ^ flip)
                c, c_i = _add_term(c, c_i, diagonals, at + 2, current, (entry + 2) ^ flip)
                d, d_i = _add_term(d, d_i, diagonals, at + 3, current, (entry + 3) ^ flip)
            for row, total in enumerate((a, a_i, b, b_i, c, c_i, d, d_i)):
                _update(total, width * (2 * entry + row), arrays, scalars)


@lean
def _forms(
    flips: Array, offsets: Array, z: Array, table: Array, left: Array, right: Array, work: tuple, tiles: tuple
) -> None:
    """Adds each string's sum to `totals`. `table` is as for `_step`, with coefficients of 1."""
    products, sums, totals = work
    width = lanes(left)
    for tile in range(tiles[0], tiles[1]):
        first = TILE * tile
        for group in range(len(flips)):
            # A real string needs the real part of conj(l)·r, and an imaginary one minus its imaginary part.
            for place in range(TILE):
                own = 2 * width * (first + place)
                other = 2 * width * ((first + place) ^ flips[group])
                left_real = load(left, own)
                left_imaginary = load(left, own + width)
                right_real = load(right, other)
                right_imaginary = load(right, other + width)
                store(products, width * place, left_real * right_real + left_imaginary * right_imaginary)
                store(products, width * (TILE + place), left_imaginary * right_real - left_real * right_imaginary)
            for half in range(2):
                for string in range(offsets[2 * group + half], offsets[2 * group + half + 1]):
                    signs = TILE * (2 * string + parity(first & z[string]))
                    even = odd = splat(left, 0)
                    for place in range(0, TILE, 2):
                        at = width * (TILE * half + place)
                        even = even + load_splat(table, signs + place) * load(products, at)
                        odd = odd + load_splat(table, signs + place + 1) * load(products, at + width)
                    store(sums, width * string, load(sums, width * string) + (even + odd))
        if tile % _TILES_PER_SUM == 0 or tile == tiles[1] - 1:
            for at in range(len(sums)):
                totals[at] += sums[at]
                sums[at] = 0


def panel_width(dtype: torch.dtype) -> int:
    return LINE_BYTES // dtype.itemsize


def _layout(strings: PauliStrings, coefficients: Tensor) -> tuple[Array, ...]:
    rows = coefficients.numpy()[:, None] * strings.leading_entries.numpy()
    table = aligned(2 * rows.size, rows.dtype)
    np.stack([rows, -rows], axis=1, out=table.reshape(-1, 2, TILE))
    return strings.flips.numpy(), strings.offsets.numpy(), strings.z.numpy(), table


def _shares(strings: PauliStrings) -> list[range]:
    return split(strings.size // TILE, strings.size * (4 * len(strings.flips) + len(strings) / TILE))


def _run_step(strings: PauliStrings, layout: tuple[Array, ...], panels: tuple[Tensor, ...], scalars: tuple) -> None:
    arrays = tuple(each.view(-1).numpy() for each in panels)

    def task(tiles: range) -> None:
        diagonals = aligned(2 * TILE * len(strings.flips), arrays[0].dtype)
        _step(*layout, arrays, tuple(map(float, scalars)), diagonals, (tiles.start, tiles.stop))

    run_parallel(task, _shares(strings))


def panel_step(strings: PauliStrings, coefficients: Tensor, centre: float) -> PauliStep:
    """For contiguous panels."""
    layout = _layout(strings, coefficients)

    def step(current: Tensor, previous: Tensor, probes: Tensor, scale: float, weight: float) -> None:
        _run_step(strings, layout, (current, previous, probes, previous), (centre, scale, -1, weight))

    return step


def panel_product(strings: PauliStrings, coefficients: Tensor, panel: Tensor) -> Tensor:
    """It spares a step's pass over zeros."""
    out = torch.empty_like(panel)
    _run_step(strings, _layout(strings, coefficients), (panel, panel, panel, out), (0, 1, 0, 0))
    return out


def panel_forms(strings: PauliStrings, left: Tensor, right: Tensor) -> Tensor:
    """For contiguous panels."""
    layout = _layout(strings, left.new_ones(len(strings)))
    arrays = left.view(-1).numpy(), right.view(-1).numpy()
    width = left.shape[1]

    def task(tiles: range) -> Array:
        products = aligned(2 * TILE * width, arrays[0].dtype)
        sums = aligned(len(strings) * width, arrays[0].dtype, np.zeros)
        totals = np.zeros(len(sums))
        _forms(*layout, *arrays, (products, sums, totals), (tiles.start, tiles.stop))
        return totals

    return torch.from_numpy(np.sum(run_parallel(task, _shares(strings)), axis=0)).view(-1, width)
