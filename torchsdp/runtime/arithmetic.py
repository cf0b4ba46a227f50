"""The arithmetic that proofs count on: float64's rounding unit, and float32 products that stay in float32."""

import contextlib
import threading
from collections.abc import Iterator

import torch

EPSILON = torch.finfo(torch.float64).eps

_lock = threading.Lock()
_users = 0
_undo = contextlib.ExitStack()


def _forbid_short_products(undo: contextlib.ExitStack) -> None:
    """TF32 and bfloat16 have an old switch and, from torch 2.9, new ones. torch raises if they disagree."""
    backends = [getattr(backend, "matmul", None) for backend in (torch.backends.cuda, torch.backends.mkldnn)]
    settings = [(each, each.fp32_precision) for each in backends if each and hasattr(each, "fp32_precision")]
    if settings and all(setting in ("none", "ieee") for _, setting in settings):
        return

    def restore() -> None:
        for backend, setting in settings:
            # An inherited setting must stay inherited.
            backend.fp32_precision = "none"
            if backend.fp32_precision != setting:
                backend.fp32_precision = setting

    undo.callback(restore)
    with contextlib.suppress(RuntimeError):
        # Only the new switches were used.
        undo.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
        torch.set_float32_matmul_precision("highest")
    for backend, _ in settings:
        backend.fp32_precision = "ieee"


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """A block, or as a decorator a function, without autocast or TF32. The latter is one switch for all threads."""
    global _users
    with _lock:
        if not _users:
            _forbid_short_products(_undo)
        _users += 1
    try:
        with contextlib.ExitStack() as stack:
            for device in ("cpu", "cuda"):
                if torch.is_autocast_enabled(device):
                    stack.enter_context(torch.autocast(device, enabled=False))
            yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _undo.close()
