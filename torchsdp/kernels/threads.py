"""Runs compiled tasks on as many threads as `torch.get_num_threads()` allows."""

import ctypes
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch

_Worker = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_SMALLEST_SHARED_WORK = 30_000  # vector operations; below this, starting threads costs more than it saves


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


def split(count: int, work: float) -> list[range]:
    """`range(count)` in near-equal runs, one per thread worth using on `work` vector operations."""
    parts = max(1, min(torch.get_num_threads(), count)) if work >= _SMALLEST_SHARED_WORK else 1
    return [range(count * part // parts, count * (part + 1) // parts) for part in range(parts)]


def run_native(task: Any, arguments: list[int], shares: int) -> None:
    """Run a `native_task` on the table [0, *arguments]. No thread needs the GIL, so it starts in microseconds."""
    table = (ctypes.c_int64 * (1 + len(arguments)))(0, *arguments)
    entry, worker = _openmp_entry(), _Worker(task.address)
    if entry is None or shares == 1:
        worker(table)
    else:
        entry(worker, table, torch.get_num_threads(), 0)


def run_parallel(task: Callable[[range], Any], shares: list[range]) -> list[Any]:
    """`[task(share) for share in shares]`, concurrently. The task must release the GIL to gain anything."""
    if len(shares) == 1:
        return [task(shares[0])]
    entry = _openmp_entry()
    if entry is None:
        with ThreadPoolExecutor(len(shares)) as pool:
            return list(pool.map(task, shares))

    waiting = iter(range(len(shares)))
    results: list[Any] = [None] * len(shares)
    errors: list[BaseException] = []

    def work(_: Any) -> None:
        try:
            for position in waiting:
                results[position] = task(shares[position])
        except BaseException as error:  # ctypes would print it and go on
            errors.append(error)

    entry(_Worker(work), None, torch.get_num_threads(), 0)
    if errors:
        raise errors[0]
    return results
