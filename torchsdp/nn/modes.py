"""How a solver sits inside torch's modes and transforms, for which torch has only private functions."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..linalg.autodiff import Function
from ..runtime.arithmetic import full_precision

below_autograd: Callable[[], contextlib.AbstractContextManager] = torch._C._AutoDispatchBelowAutograd
running_node: Callable[[], Any] = torch._C._current_autograd_node
is_transformed: Callable[[], bool] = torch._C._are_functorch_transforms_active
_OLDER_VMAP = torch._C.DispatchKeySet(torch._C._dispatch_key_parse("VmapMode"))


def isolated(function: Function) -> Function:
    """Run on detached tensors, where autograd can be used and nothing outside sees it.

    Inference mode and operators switch autograd off. A checkpoint's hooks would count what is saved inside.
    """

    @functools.wraps(function)
    def run(*arguments: Any) -> tuple[Tensor, ...]:
        arguments = tuple(each.detach() if isinstance(each, Tensor) else each for each in arguments)
        with torch.inference_mode(False), torch.no_grad(), full_precision(), contextlib.ExitStack() as stack:
            stack.enter_context(torch._C._ExcludeDispatchKeyGuard(_OLDER_VMAP))  # it forbids even seeded randomness
            with contextlib.suppress(RuntimeError):  # torch.func forbids hooks, so then there are none to hide from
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
    is_batched = torch._C._functorch.is_legacy_batchedtensor
    axes = [0 if isinstance(each, Tensor) and is_batched(each) else None for each in arguments]
    if 0 not in axes:  # their tangents may be batched, and come here next
        return function(*arguments)
    level, pairs = torch._C._vmapmode_increment_nesting() - 1, zip(arguments, axes, strict=True)
    torch._C._vmapmode_decrement_nesting()
    stacks = [each if axis is None else torch._remove_batch_dim(each, level, 1, 0) for each, axis in pairs]
    outputs = in_turn(function, stacks, axes, len(stacks[axes.index(0)]))
    return [torch._add_batch_dim(output, 0, level) for output in outputs]
