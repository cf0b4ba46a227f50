"""Abandons set-up, proofs and first steps that would overrun a budget.

A method looks at its budget between steps, but on a large problem the work before the first step and after the last can
take many times a short limit. So the few primitives that such work spends its time in announce about how long they will
take. Inside `enforced`, one that would end too late raises `Overdue`, and the solver falls back on what it has.
"""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar

import torch

from .budget import Budget

# Shorter work is always done, so that a small problem's result does not depend on how busy the machine is.
_NEGLIGIBLE = 0.005
# These were measured on one core of a server, and need to be right only to a factor of two or three.
_SECONDS_PER_SORTED_ENTRY = 6e-8
_SECONDS_PER_MULTIPLY = 3e-10
# A GPU is guessed to be this many times as fast as one core.
_DEVICE_SPEEDUP = 50

_enforced: ContextVar[tuple[Budget, Callable[[], bool]] | None] = ContextVar("deadline", default=None)


class Overdue(Exception):
    """Work was not begun, since it would have ended too long after the time limit or Ctrl-C."""


@contextlib.contextmanager
def enforced(budget: Budget, may_abandon: Callable[[], bool] = lambda: True) -> Iterator[None]:
    """Nothing is abandoned at a time when `may_abandon` says that there is too much to lose."""
    token = _enforced.set((budget, may_abandon))
    try:
        yield
    finally:
        _enforced.reset(token)


def is_overdue(seconds: float) -> bool:
    """Whether work that takes this long should not be begun."""
    if seconds < _NEGLIGIBLE or (current := _enforced.get()) is None:
        return False
    budget, may_abandon = current
    return may_abandon() and not budget.has_time_for(seconds)


def check(seconds: float) -> None:
    if is_overdue(seconds):
        raise Overdue


def sorting(entries: int, device: torch.device | None = None) -> float:
    """Seconds to sort that many indices, or to gather and scatter by them a few times."""
    is_on_host = device is None or device.type == "cpu"
    return _SECONDS_PER_SORTED_ENTRY * entries / (1 if is_on_host else _DEVICE_SPEEDUP)


def multiplying(count: float, device: torch.device) -> float:
    """Seconds for that many multiplications in a sparse product."""
    return _SECONDS_PER_MULTIPLY * count / (torch.get_num_threads() if device.type == "cpu" else _DEVICE_SPEEDUP)
