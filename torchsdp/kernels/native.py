"""Tasks that OpenMP threads enter directly, for passes so short that handing the GIL over would double them.

A task takes a table of int64: a counter from which threads claim shares, then sizes and addresses.
"""

import functools
from collections.abc import Callable
from typing import Any

import numba
from numba import types
from numba.extending import register_jitable

from .jit import cached, intrinsic


def native_task(function: Callable[[Any], None]) -> Callable[[], Any]:
    """A function that compiles the task at its first call, and returns it for `run_native`."""
    decorator = functools.partial(numba.cfunc, types.void(types.CPointer(types.int64)))
    return functools.cache(lambda: cached(decorator, function))


@intrinsic
def claim(_: Any, table: Any) -> Any:
    """Atomically count up table[0], and return its earlier value."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.atomic_rmw("add", args[0], context.get_constant(types.int64, 1), "monotonic")

    return types.int64(table), build


@intrinsic
def _pointer(_: Any, address: Any, dtype: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(signature.return_type))

    return types.CPointer(dtype.instance_type)(address, dtype), build


@register_jitable
def array_at(address: int, shape: Any, dtype: Any) -> Any:
    """The contiguous array at an address."""
    return numba.carray(_pointer(address, dtype), shape)
