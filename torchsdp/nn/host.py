"""Layers on a device without float64: they run on the CPU, and their outputs and gradients go back."""

import copy
import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from ..graphs.convert import is_pyg_data
from ..runtime import devices
from ..runtime.status import warn

_Forward = TypeVar("_Forward", bound=Callable[..., Any])


def _mapped(function: Callable[[Tensor], Tensor], value: Any) -> Any:
    if isinstance(value, Tensor):
        return function(value)
    if isinstance(value, tuple):
        parts = [_mapped(function, part) for part in value]
        return type(value)(*parts) if hasattr(value, "_fields") else tuple(parts)
    if is_pyg_data(value):
        return copy.copy(value).apply(function)
    return {key: _mapped(function, part) for key, part in value.items()} if isinstance(value, Mapping) else value


def _device_of(value: Any) -> torch.device | None:
    """Of the first tensor among a layer's arguments."""
    if isinstance(value, Tensor):
        return value.device
    if isinstance(value, tuple | dict):
        devices_found = map(_device_of, value.values() if isinstance(value, dict) else value)
        return next((device for device in devices_found if device is not None), None)
    return None if value is None else _device_of(getattr(value, "edge_index", None))


def on_host_if_needed(forward: _Forward) -> _Forward:
    @functools.wraps(forward)
    def run(layer: Any, *arguments: Any, **options: Any) -> Any:
        device = _device_of(arguments or options)
        if device is None or not devices.lacks_float64(device):
            return forward(layer, *arguments, **options)
        warn(devices.NO_FLOAT64)
        arguments, options = _mapped(lambda tensor: tensor.cpu(), (arguments, options))
        outputs = forward(layer, *arguments, **options)
        return _mapped(lambda tensor: (tensor.float() if tensor.is_floating_point() else tensor).to(device), outputs)

    return cast(_Forward, run)
