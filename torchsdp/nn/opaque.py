"""Functions that torch cannot see into, with derivatives of every order and a rule for `vmap`.

A solver branches on its data, so no transform can pass through it. Here it is one node. Each of its derivatives
is another node of the same kind, which takes plain tensors and runs reverse mode inside.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..linalg.autodiff import Function, places, pull_back, push_forward, spread
from . import modes


@dataclass(frozen=True, eq=False)
class Opaque:
    """A solver's last argument is a start and its last output is the dual. `recorded` takes that dual for the start."""

    run: Function
    # It gives the same outputs, in operations that reverse mode can differentiate any number of times.
    recorded: Function
    is_solver: bool = False
    # It takes (wanted, *arguments, *cotangents). Without it, the pullback comes from `recorded`.
    pullback: Function | None = None

    @classmethod
    def of(cls, recorded: Function) -> "Opaque":
        return cls(modes.isolated(lambda *arguments: [each.clone() for each in recorded(*arguments)]), recorded)

    def __call__(self, *arguments: Any) -> Sequence[Tensor]:
        return modes.unbatched(functools.partial(_Node.apply, self), arguments)

    def pulled_back(self, count: int, wanted: list[int]) -> "Opaque":
        """A function of the `count` arguments and then the cotangents."""

        def recorded(*arguments: Any) -> list[Tensor]:
            return pull_back(self.recorded, arguments[:count], wanted, arguments[count:])

        return Opaque(functools.partial(self.pullback, wanted), recorded) if self.pullback else Opaque.of(recorded)

    def pushed_forward(self, count: int, wanted: list[int]) -> "Opaque":
        """A function of the `count` arguments and then the tangents of those at `wanted`."""
        return Opaque.of(lambda *arguments: push_forward(self.recorded, arguments[:count], wanted, arguments[count:]))


def _saved(ctx: Any) -> list[Any]:
    tensors = iter(ctx.saved_tensors)
    return [next(tensors) if each is Tensor else each for each in ctx.arguments]


class _Node(torch.autograd.Function):
    @staticmethod
    def forward(function: Opaque, *arguments: Any) -> tuple[Tensor, ...]:
        return tuple(function.run(*arguments))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.function, *arguments = inputs
        if ctx.function.is_solver:
            arguments[-1] = output[-1]
            ctx.mark_non_differentiable(output[-1])
        ctx.arguments = [Tensor if isinstance(each, Tensor) else each for each in arguments]
        tensors = [each for each in arguments if isinstance(each, Tensor)]
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        arguments = _saved(ctx)
        wanted = places(ctx.needs_input_grad[1:])
        cotangents = cotangents[:-1] if ctx.function.is_solver else cotangents
        gradients = ctx.function.pulled_back(len(arguments), wanted)(*arguments, *cotangents)
        return None, *spread(gradients, wanted, len(arguments))

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        arguments = _saved(ctx)
        wanted = places([tangent is not None for tangent in tangents])
        outputs = ctx.function.pushed_forward(len(arguments), wanted)(*arguments, *(tangents[k] for k in wanted))
        return (*outputs, None) if ctx.function.is_solver else tuple(outputs)

    @staticmethod
    def vmap(info: Any, axes: tuple[object, ...], function: Opaque, *arguments: Any) -> tuple[tuple[Tensor, ...], int]:
        return modes.in_turn(function, arguments, axes[1:], info.batch_size), 0
