"""Partial derivatives by reverse mode, which can be differentiated again wherever gradients are being recorded."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

Function = Callable[..., Sequence[Tensor]]
Vectors = Sequence[Tensor | None]  # None stands for zeros.


def _variables(arguments: Sequence[Any], wanted: Sequence[int], records: bool) -> list[Any]:
    """Aliases keep one argument's dependence on another out of its partial derivative."""
    result = [each.detach() if isinstance(each, Tensor) and not records else each for each in arguments]
    for place in wanted:
        each = result[place]
        result[place] = each.view_as(each) if each.requires_grad else each.detach().requires_grad_()
    return result


def _gradients(outputs: Sequence[Tensor], inputs: Sequence[Tensor], weights: Vectors, records: bool) -> list[Tensor]:
    pairs = [pair for pair in zip(outputs, weights, strict=True) if pair[0].requires_grad and pair[1] is not None]
    if not pairs:
        return [torch.zeros_like(each) for each in inputs]
    used, given = zip(*pairs, strict=True)
    return list(torch.autograd.grad(used, inputs, given, create_graph=records, materialize_grads=True))


def pull_back(function: Function, arguments: Sequence[Any], wanted: Sequence[int], cotangents: Vectors) -> list[Tensor]:
    """The gradient of ⟨cotangents, function(*arguments)⟩ in each argument at the places `wanted`."""
    records = torch.is_grad_enabled()
    with torch.enable_grad():
        variables = _variables(arguments, wanted, records)
        return _gradients(function(*variables), [variables[place] for place in wanted], cotangents, records)


def push_forward(
    function: Function, arguments: Sequence[Any], wanted: Sequence[int], tangents: Vectors
) -> list[Tensor]:
    """The outputs' derivatives along `tangents`: the transpose of the pullback, which is linear in its cotangents."""
    records = torch.is_grad_enabled()
    with torch.enable_grad():
        variables = _variables(arguments, wanted, records)
        outputs = function(*variables)
        cotangents = [torch.zeros_like(output, requires_grad=True) for output in outputs]
        gradients = _gradients(outputs, [variables[place] for place in wanted], cotangents, True)
        return _gradients(gradients, cotangents, tangents, records)


def spread(gradients: Sequence[Tensor], wanted: Sequence[int], count: int) -> tuple[Tensor | None, ...]:
    """As a backward pass returns them: at their places among `count` arguments."""
    by_place = dict(zip(wanted, gradients, strict=True))
    return tuple(by_place.get(place) for place in range(count))


def places(flags: Sequence[bool]) -> list[int]:
    """Where the flags are set."""
    return [place for place, flag in enumerate(flags) if flag]
