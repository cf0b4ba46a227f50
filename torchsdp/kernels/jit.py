"""The one way that functions are compiled with Numba."""

from collections.abc import Callable
from typing import Any

import numba


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile at first call, release the GIL, and cache on disk wherever Numba finds a writable folder."""
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}  # lets sums vectorize
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache folder is writable
        return numba.njit(**options)(function)
