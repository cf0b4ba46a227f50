"""Runs compiled tasks on as many threads as `torch.get_num_threads()` allows."""

import ctypes
import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import torch

_Worker = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
# For fewer vector operations, starting threads costs more than it saves. Fitted.
_SMALLEST_SHARED_WORK = 30_000


@functools.cache
def _openmp_entry() -> Any:
    """The entry to torch's own OpenMP pool, or None.

    Its workers spin for a while after every torch operation, so a second pool would compete with them
    for cores. Borrowing them also saves the wake-up.
    """
    try:
        entry = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    entry.argtypes = [_Worker, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    entry.restype = None
    return entry


@functools.cache
def _helpers(count: int, process: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads, and gets its own."""
    return ThreadPoolExecutor(count, "torchsdp")


def _on_all_threads(worker: Any, argument: Any) -> None:
    """The worker must claim its shares itself, so that any number of callers finishes them."""
    count = torch.get_num_threads()
    if (entry := _openmp_entry()) is not None:
        entry(worker, argument, count, 0)
        return
    calls = [_helpers(count - 1, os.getpid()).submit(worker, argument) for _ in range(count - 1)]
    worker(argument)
    wait([call for call in calls if not call.cancel()])


def split(count: int, work: float) -> list[range]:
    """`range(count)` in near-equal runs, one per thread worth using on `work` vector operations."""
    parts = max(1, min(torch.get_num_threads(), count)) if work >= _SMALLEST_SHARED_WORK else 1
    return [range(count * part // parts, count * (part + 1) // parts) for part in range(parts)]


def run_native(task: Any, arguments: list[int], shares: int) -> None:
    """Run a `native_task` on the table [0, *arguments]. No thread needs the GIL, so it starts in microseconds."""
    table = (ctypes.c_int64 * (1 + len(arguments)))(0, *arguments)
    if shares == 1:
        _Worker(task.address)(table)
    else:
        _on_all_threads(_Worker(task.address), table)


def run_parallel(task: Callable[[range], Any], shares: list[range]) -> list[Any]:
    """`[task(share) for share in shares]`, concurrently. The task must release the GIL to gain anything."""
    if len(shares) == 1:
        return [task(shares[0])]
    waiting = iter(range(len(shares)))
    results: list[Any] = [None] * len(shares)
    errors: list[BaseException] = []

    def work(_: Any) -> None:
        try:
            for position in waiting:
                results[position] = task(shares[position])
        except BaseException as error:
            # ctypes would print it and go on.
            errors.append(error)

    _on_all_threads(_Worker(work), None)
    if errors:
        raise errors[0]
    return results


def run_on_ranges(function: Callable[..., Any], arguments: Sequence[Any], shares: list[range]) -> list[Any]:
    """As `run_parallel`, for a compiled function whose last two arguments are where its share starts and stops."""
    return run_parallel(lambda share: function(*arguments, share.start, share.stop), shares)
