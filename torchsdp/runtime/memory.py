"""Refuses work that cannot fit in memory before anything is allocated."""

import contextlib
import ctypes
import functools
import math
import re
import sys
from pathlib import Path, PurePosixPath

import psutil
import torch

# Linux lists its control groups in the first, and this process's own in the second.
_GROUPS = Path("/sys/fs/cgroup")
_OWN_GROUPS = Path("/proc/self/cgroup")
# Shorter arrays leave holes that are not worth the time to touch their pages again.
_LEAST_RELEASED_BYTES = 4 * 10**6


def total_memory(device: torch.device | None = None) -> float:
    """Bytes on `device`, or by default those of the host that this process may use."""
    if device is not None and device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    return min(_host_memory(), _left_by_ulimit())


@functools.cache
def _host_memory() -> float:
    """A container or a batch system limits the process's control group, or one above it."""
    limits = [psutil.virtual_memory().total]
    groups = {PurePosixPath("/")}
    with contextlib.suppress(OSError):
        groups |= set(
            map(PurePosixPath, re.findall(r"^\d+:(?:[^:]*memory[^:]*)?:(/.*)", _OWN_GROUPS.read_text(), re.M))
        )
    for group in {each.relative_to("/") for own in groups for each in (own, *own.parents)}:
        for path in (_GROUPS / group / "memory.max", _GROUPS / "memory" / group / "memory.limit_in_bytes"):
            with contextlib.suppress(ValueError, OSError):
                limits.append(int(path.read_text()))
    return min(limits)


def _left_by_ulimit() -> float:
    """`ulimit -v` counts address space, of which the libraries have taken much."""
    if sys.platform == "win32":
        return math.inf
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return math.inf if limit == resource.RLIM_INFINITY else max(limit - psutil.Process().memory_info().vms, 1)


def release_freed_memory(array_bytes: int) -> None:
    """Hand the heap's holes back to the system, between phases of work on arrays of that size.

    glibc keeps freed arrays of up to 32 MB, and the holes of one phase seldom fit the next.
    """
    if array_bytes >= _LEAST_RELEASED_BYTES and sys.platform == "linux":
        with contextlib.suppress(AttributeError):  # Other C libraries have no such function.
            ctypes.CDLL(None).malloc_trim(0)


def require_memory(needed: float, what: str, device: torch.device | None = None, advice: str = "") -> None:
    available = total_memory(device)
    if needed > available:
        raise ValueError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, but there is {available / 1e9:,.1f} GB"
            + (f"; {advice}" if advice else "")
        )
