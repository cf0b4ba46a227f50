"""Time limits and Ctrl-C, both of which end a run at its next consistent point."""

import math
import signal
import threading
import time
from typing import Any

from .. import _checks
from .status import Status


class _FirstInterrupt:
    """A SIGINT handler that notes the first Ctrl-C and lets the second one through."""

    seen = False

    def __call__(self, *_: Any) -> None:
        if self.seen:
            raise KeyboardInterrupt
        self.seen = True


class Deadline:
    """Use as a context manager. Nested deadlines share the outermost one's view of Ctrl-C."""

    def __init__(self, seconds: float | None = None) -> None:
        self._start = time.perf_counter()
        self._limit = math.inf if seconds is None else _checks.positive("time_limit", seconds, or_zero=True)
        self._interrupt = _FirstInterrupt()
        self._installed = False

    def __enter__(self) -> "Deadline":
        if threading.current_thread() is threading.main_thread():
            handler = signal.getsignal(signal.SIGINT)
            if isinstance(handler, _FirstInterrupt):
                self._interrupt = handler
            elif handler is signal.default_int_handler:  # a program's own handler stays in place
                signal.signal(signal.SIGINT, self._interrupt)
                self._installed = True
        return self

    def __exit__(self, *_: Any) -> None:
        if self._installed:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._start

    def remaining(self, share: float = 1.0) -> float | None:
        """Seconds until `share` of the limit has passed, or None without a limit."""
        return None if self._limit == math.inf else max(0.0, share * self._limit - self.elapsed)

    def expired(self, share: float = 1.0) -> Status | None:
        if self._interrupt.seen:
            return Status.INTERRUPTED
        return Status.TIME_LIMIT if self.remaining(share) == 0 else None
