"""A clock that stands still while kernels compile, so that a first run gets the time it was given."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator

_lock = threading.Lock()
# This many threads compile or wait to. Nested compilations count too.
_compilers = 0
_stopped_at = 0.0
_lost = 0.0
# Each is called once, when a kernel is first not found in the cache.
on_compiling: list[Callable[[], None]] = []


def now() -> float:
    with _lock:
        return peek()


def peek() -> float:
    """Without the lock, which the code that a signal handler interrupts may hold."""
    return (_stopped_at if _compilers else time.perf_counter()) - _lost


def stop() -> None:
    global _compilers, _stopped_at
    with _lock:
        if not _compilers:
            _stopped_at = time.perf_counter()
        _compilers += 1


def resume() -> None:
    global _compilers, _lost
    with _lock:
        if _compilers == 1:
            _lost += time.perf_counter() - _stopped_at
        # A compilation may have begun before anyone listened.
        _compilers = max(_compilers - 1, 0)


def announce() -> None:
    while on_compiling:
        on_compiling.pop()()


@contextlib.contextmanager
def stopped() -> Iterator[None]:
    stop()
    try:
        yield
    finally:
        resume()


class Stopwatch(dict[str, float]):
    """Seconds by stage."""

    @contextlib.contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        began = now()
        yield
        self[stage] = self.get(stage, 0.0) + now() - began
