"""Refuses work that cannot fit in memory before anything is allocated."""

import contextlib
import functools
import os
from pathlib import Path

import torch

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@functools.cache
def total_memory(device: torch.device | None = None) -> float:
    """Bytes on `device` (the host by default), or infinity where the system doesn't say."""
    if device is not None and device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require_memory(needed: float, what: str, device: torch.device | None = None, advice: str = "") -> None:
    available = total_memory(device)
    if needed > available:
        raise ValueError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, but there is {available / 1e9:,.1f} GB"
            + (f"; {advice}" if advice else "")
        )
