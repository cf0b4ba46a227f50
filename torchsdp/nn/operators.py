"""Registers a solver as two operators, `torchsdp::name` and `torchsdp::name_backward`, which compilers keep whole."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..linalg.autodiff import Function, pull_back
from . import modes
from .opaque import Opaque

_LIBRARY = torch.library.Library("torchsdp", "DEF")
# A solver reads its residual.
_TAGS = [torch.Tag.cudagraph_unsafe] if hasattr(torch.Tag, "cudagraph_unsafe") else []


def _define(name: str, schema: str, kernel: Function, fake: Function, with_autograd: Function) -> Function:
    """Returns the operator below its autograd kernel."""
    _LIBRARY.define(name + schema, tags=_TAGS)
    _LIBRARY.impl(name, kernel, "CompositeExplicitAutograd")
    torch.library.register_fake(f"torchsdp::{name}", fake, lib=_LIBRARY)
    operator = getattr(torch.ops.torchsdp, name).default

    def checked(*arguments: Any) -> Sequence[Tensor]:
        if modes.is_transformed():
            raise NotImplementedError(f"torch.func is not supported on the operator torchsdp::{name}; use the layer")
        return with_autograd(*arguments)

    def run(*arguments: Any) -> Sequence[Tensor]:
        with modes.below_autograd():
            return operator(*arguments)

    _LIBRARY.impl(name, checked, "Autograd")  # `register_autograd` would drop forward-mode tangents without a word
    return run


def register(
    name: str,
    arguments: str,
    outputs: Sequence[str],
    *,
    solve: Function,
    recorded: Function,
    fake: Function,
    pullback: Function | None = None,
) -> Function:
    """The solver as a function that every transform and compiler can take.

    `arguments` is the schema's list, before the start or the dual. The functions are those of `Opaque`.
    """
    count = arguments.count(",") + 2

    def backward(wanted: list[int], *given: Any) -> list[Tensor]:
        found = pullback(wanted, *given) if pullback else pull_back(recorded, given[:count], wanted, given[count:])
        # An operator's outputs may share no storage.
        return [each.clone() for each in found]

    cotangents = ", ".join(f"Tensor? for_{output}" for output in outputs)
    solver: Opaque = Opaque(
        _define(
            name,
            f"({arguments}, Tensor? start) -> ({'Tensor, ' * len(outputs)}Tensor)",
            modes.isolated(solve),
            fake,
            lambda *given: solver(*given),
        ),
        recorded,
        is_solver=True,
        pullback=_define(
            f"{name}_backward",
            f"(int[] wanted, {arguments}, Tensor dual, {cotangents}) -> Tensor[]",
            modes.isolated(backward),
            lambda wanted, *given: [given[place].new_empty(given[place].shape) for place in wanted],
            lambda wanted, *given: list(solver.pulled_back(count, wanted)(*given)),
        ),
    )

    # Dynamo refuses a Function that has a `jvp`, so it is kept out, also where it must break the graph here.
    untraced = torch.compiler.disable(lambda *given: solver(*map(modes.saveable, given)))

    @torch.compiler.allow_in_graph
    def call(*given: Any) -> Sequence[Tensor]:
        return untraced(*given)

    return call
