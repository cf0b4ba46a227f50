"""How a solver sits inside torch's modes and transforms, for which torch has only private functions."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..linalg.autodiff import Function
from ..runtime.arithmetic import full_precision


def _private(name: str) -> Any:
    """The object torch.<name>, or None if this torch lacks it."""
    found: Any = torch
    for part in name.split("."):
        found = getattr(found, part, None)
    return found


def _needed(name: str, purpose: str) -> Callable[..., Any]:
    """The function torch.<name>, looked up only when it is called."""

    def call(*arguments: Any) -> Any:
        if (function := _private(name)) is None:
            raise RuntimeError(
                f"{purpose} needs torch.{name}, a private function that torch {torch.__version__} does not have; "
                "upgrade torchsdp, or use an earlier torch"
            )
        return function(*arguments)

    return call


below_autograd = _needed("_C._AutoDispatchBelowAutograd", "a layer that runs as a registered operator")
running_node = _needed("_C._current_autograd_node", "a second derivative through a sparse tensor")
is_transformed = _needed("_C._are_functorch_transforms_active", "a layer with warm_start, or as a registered operator,")

_OLDER_VMAP = "a batch of gradients under is_grads_batched or vectorize"
_enter_vmap = _needed("_C._vmapmode_increment_nesting", _OLDER_VMAP)
_leave_vmap = _needed("_C._vmapmode_decrement_nesting", _OLDER_VMAP)
_remove_batch_axis = _needed("_remove_batch_dim", _OLDER_VMAP)
_add_batch_axis = _needed("_add_batch_dim", _OLDER_VMAP)


def _outside_older_vmap() -> contextlib.AbstractContextManager:
    """That vmap forbids even seeded randomness. A torch that has dropped it needs no guard."""
    guard, key_set, parse = map(
        _private, ("_C._ExcludeDispatchKeyGuard", "_C.DispatchKeySet", "_C._dispatch_key_parse")
    )
    key = parse("VmapMode") if guard and key_set and parse else None
    return contextlib.nullcontext() if key is None else guard(key_set(key))


def isolated(function: Function) -> Function:
    """Run on detached tensors, where autograd can be used and nothing outside sees it.

    Inference mode and operators switch autograd off. A checkpoint's hooks would count what is saved inside.
    """

    @functools.wraps(function)
    def run(*arguments: Any) -> tuple[Tensor, ...]:
        arguments = tuple(each.detach() if isinstance(each, Tensor) else each for each in arguments)
        with torch.inference_mode(False), torch.no_grad(), full_precision(), contextlib.ExitStack() as stack:
            stack.enter_context(_outside_older_vmap())
            with contextlib.suppress(RuntimeError):
                # torch.func forbids hooks, so then there are none to hide from.
                stack.enter_context(torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda tensor: tensor))
            return tuple(output.detach().contiguous() for output in function(*map(saveable, arguments)))

    return torch.compiler.disable(run)


def saveable(value: Any) -> Any:
    """Autograd refuses to save a tensor that was made in inference mode."""
    is_refused = isinstance(value, Tensor) and value.is_inference() and not torch.is_inference_mode_enabled()
    return value.clone() if is_refused else value


def in_turn(function: Function, arguments: Sequence[Any], axes: Sequence[object], count: int) -> tuple[Tensor, ...]:
    """The outputs for each of `count` slices along the `axes` that are numbers, stacked."""
    if not count:
        raise ValueError("a layer cannot be mapped over an empty axis")
    pairs = list(zip(arguments, axes, strict=True))
    results = (
        function(*(each.select(axis, turn) if isinstance(axis, int) else each for each, axis in pairs))
        for turn in range(count)
    )
    return tuple(torch.stack(parts) for parts in zip(*results, strict=True))


def unbatched(function: Function, arguments: Sequence[Any]) -> Sequence[Tensor]:
    """`function(*arguments)`, also under the older vmap of `is_grads_batched` and `vectorize`, which takes no rule."""
    is_batched = _private("_C._functorch.is_legacy_batchedtensor") or (lambda _: False)
    axes = [0 if isinstance(each, Tensor) and is_batched(each) else None for each in arguments]
    if 0 not in axes:
        # Their tangents may be batched, and come here next.
        return function(*arguments)
    level = _enter_vmap() - 1
    pairs = zip(arguments, axes, strict=True)
    _leave_vmap()
    stacks = [each if axis is None else _remove_batch_axis(each, level, 1, 0) for each, axis in pairs]
    outputs = in_turn(function, stacks, axes, len(stacks[axes.index(0)]))
    return [_add_batch_axis(output, 0, level) for output in outputs]
