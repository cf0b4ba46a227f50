"""Partitions from the relaxation's vectors."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..kernels import Pattern
from ..runtime.budget import Budget

# The number of draws lies between these two.
_MOST_DRAWS = 64
_LEAST_DRAWS = 4
# All draws together read about this many entries. Large graphs get fewer, since their draws differ less.
_DRAW_ENTRIES = 10**8
# Rounding gets this share of what remains of a time limit.
_TIME_SHARE = 0.2


def cut_weight(pattern: Pattern, values: Tensor, labels: Tensor) -> float:
    return float(values @ (labels[pattern.rows] != labels[pattern.columns]).to(values)) / 2


def _draws(pattern: Pattern, factor: Tensor, columns: int, budget: Budget) -> Iterator[int]:
    """Under a time limit, the first always, and the others while they leave most of what remains to the search."""
    work = len(pattern) + columns * factor.numel() // 10 + 1
    own = Budget(None if (remaining := budget.remaining()) is None else _TIME_SHARE * remaining)
    for number in range(min(max(_DRAW_ENTRIES // work, _LEAST_DRAWS), _MOST_DRAWS)):
        if number and (own.expired() or budget.expired()):
            return
        yield number


def round_to_parts(
    pattern: Pattern, values: Tensor, factor: Tensor, parts: int, generator: torch.Generator, budget: Budget
) -> Tensor:
    """Frieze and Jerrum's: each node goes to the nearest of k random vectors. The best of several draws."""
    centres = (
        factor.new_empty(factor.shape[1], parts).normal_(generator=generator)
        for _ in _draws(pattern, factor, parts, budget)
    )
    return max(((factor @ each).argmax(1) for each in centres), key=lambda labels: cut_weight(pattern, values, labels))


def round_to_halves(
    pattern: Pattern, values: Tensor, factor: Tensor, generator: torch.Generator, budget: Budget
) -> Tensor:
    """Split at the median along a random direction. The best of several draws."""

    def draw() -> Tensor:
        order = (factor @ factor.new_empty(factor.shape[1]).normal_(generator=generator)).argsort(stable=True)
        return torch.zeros_like(order, dtype=torch.bool).index_fill_(0, order[: len(order) // 2], True)

    return min(
        (draw() for _ in _draws(pattern, factor, 1, budget)), key=lambda sides: cut_weight(pattern, values, sides)
    )
