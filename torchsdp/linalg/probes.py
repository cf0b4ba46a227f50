"""Rademacher probes as a pure function of (seed, step, row, column).

No generator state exists, so chunks, ranks, devices and resumed runs all see the same probes.
"""

import torch
from torch import Tensor

from ..runtime import deadline

# Drawing one entry takes as long as this many multiplications. Most of it is the first write to fresh memory.
_COST_OF_AN_ENTRY = 30
# These are the increment and the two multipliers of SplitMix64 (Steele, Lea and Flood, 2014).
_GOLDEN = 0x9E3779B97F4A7C15
_FIRST = 0xBF58476D1CE4E5B9
_SECOND = 0x94D049BB133111EB


def _signed(value: int) -> int:
    """The int64 with the same lowest 64 bits."""
    return (value + 2**63) % 2**64 - 2**63


def _mix(words: Tensor) -> Tensor:
    """SplitMix64's finalizer, in wrapping int64 arithmetic. The masks make the shifts logical."""
    for shift, multiplier in ((30, _FIRST), (27, _SECOND), (31, 1)):
        words = (words ^ ((words >> shift) & (2 ** (64 - shift) - 1))) * _signed(multiplier)
    return words


def rademacher(seed: int, step: int, rows: Tensor, columns: range, dtype: torch.dtype) -> Tensor:
    """The given rows and columns of an endless ±1 matrix."""
    deadline.check(deadline.multiplying(_COST_OF_AN_ENTRY * len(rows) * len(columns), rows.device))
    device = rows.device

    # One hash of a row gives a word of 64 columns.
    first_word = columns.start // 64
    words = torch.arange(first_word, -(-columns.stop // 64), device=device)
    keys = _mix(_mix(words + _signed(seed * _FIRST + _SECOND)) + _signed(step * _GOLDEN))
    octets = _mix(rows[:, None] * _signed(_GOLDEN) + keys).view(torch.uint8)
    start = columns.start - 64 * first_word
    stop = columns.stop - 64 * first_word
    octets = octets[:, start // 8 : -(-stop // 8)]

    # A table turns each octet into its eight signs.
    bits = torch.arange(256, device=device)[:, None] >> torch.arange(8, device=device) & 1
    signs = torch.nn.functional.embedding(octets.int(), (2 * bits - 1).to(dtype)).flatten(1)
    return signs[:, start % 8 : start % 8 + len(columns)].contiguous()
