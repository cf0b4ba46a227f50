"""The one way that functions are compiled with Numba."""

import functools
from collections.abc import Callable
from typing import Any

from ..runtime import clock

with clock.stopped():
    import numba
    import numba.core.event
    import numba.extending
    from numba import types as types

_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
}  # Reassociation lets sums vectorize.


class _ClockStopper(numba.core.event.Listener):
    """Numba holds its lock both to compile and to load from its cache."""

    def on_start(self, event: object) -> None:
        clock.stop()

    def on_end(self, event: object) -> None:
        clock.resume()


class _Announcer(numba.core.event.Listener):
    def on_start(self, event: object) -> None:
        clock.announce()

    def on_end(self, event: object) -> None:
        pass


numba.core.event.register("numba:compiler_lock", _ClockStopper())
numba.core.event.register("numba:compile", _Announcer())


def cached(decorator: Callable[..., Any], function: Callable[..., Any]) -> Any:
    """Apply a Numba decorator, caching on disk wherever Numba finds a writable folder."""
    try:
        return decorator(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        # Neither the package's folder nor the user's cache folder is writable.
        return decorator(**_OPTIONS)(function)


def intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    """Numba's, whose callers leave out the definition's first argument."""
    return numba.extending.intrinsic(definition)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function that only compiled code calls. Leaving out its Python wrappers halves the time to compile it."""
    options: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return numba.njit(**options, **_OPTIONS)(function)


def always_inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `inlined`, for a long function in an innermost loop. LLVM would call it, and copy every array's header."""
    options: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False, "forceinline": True}
    return numba.njit(**options, **_OPTIONS)(function)


def lean(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `compiled`, for a function that allocates nothing. Without reference counts it compiles far sooner."""
    options: dict[str, Any] = {"nogil": True, "no_cfunc_wrapper": True, "_nrt": False}
    return cached(functools.partial(numba.njit, **options), function)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile at first call, and release the GIL."""
    options: dict[str, Any] = {"nogil": True, "no_cfunc_wrapper": True}
    return cached(functools.partial(numba.njit, **options), function)
