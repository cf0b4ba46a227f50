"""Saved results of the one-call solvers."""

import dataclasses
from typing import Any

from ..core.gibbs import DenseGibbs, FactorGibbs
from ..general.result import SolveResult
from ..linalg.blocks import Blocks
from ..maxcut.quadratic import QuadraticResult
from ..maxcut.result import MaxCutResult
from ..permsync.result import SyncResult
from ..runtime import checks
from ..runtime.status import Status
from ..transport.clouds import PointClouds, TiledPlan
from ..transport.result import TransportResult
from . import store
from .files import PathLike

_KINDS = {
    "maxcut": MaxCutResult,
    "quadratic": QuadraticResult,
    "transport": TransportResult,
    "sync": SyncResult,
    "sdp": SolveResult,
}


def _taken_apart(value: Any) -> dict[str, Any] | None:
    """The tensors behind a lazy matrix."""
    if isinstance(value, DenseGibbs):
        return {"kind": "blocks", "labels": value.blocks.labels, "flat": value.flat}
    if isinstance(value, FactorGibbs):
        return {"kind": "factor", "factor": value.factor}
    if isinstance(value, TiledPlan):
        cost, parts = value.cost, (value.beta, value.f, value.g, value.left, value.right)
        return {"kind": "tiled", "x": cost.x, "y": cost.y, "metric": cost.metric, "parts": parts}
    return None


def _put_together(parts: dict[str, Any]) -> Any:
    if parts["kind"] == "blocks":
        return DenseGibbs(Blocks(parts["labels"]), parts["flat"])
    if parts["kind"] == "factor":
        return FactorGibbs.of(parts["factor"])
    return TiledPlan(PointClouds(parts["x"], parts["y"], metric=parts["metric"]), *parts["parts"])


def save_result(result: Any, path: PathLike) -> None:
    """Write what a one-call solver returned, or a list of such results, whole and atomically."""
    store.write(
        path,
        "result",
        {"results": [_content(each) for each in result]} if isinstance(result, list) else _content(result),
    )


def _content(result: Any) -> dict[str, Any]:
    kind = next((name for name, cls in _KINDS.items() if isinstance(result, cls)), None)
    if kind is None:
        raise ValueError(
            f"save_result takes a solver's result, not a {type(result).__name__}; a Fit goes to save_checkpoint"
        )
    fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    lazy = {name: parts for name, value in fields.items() if (parts := _taken_apart(value))}
    return {"kind": kind, "fields": {name: value for name, value in fields.items() if name not in lazy}, "lazy": lazy}


def load_result(path: PathLike, *, device: checks.Device = None) -> Any:
    """What `save_result` or a command's --out wrote, on the CPU unless `device` says otherwise."""
    content = store.read(path, "result", device)
    return [_result(each) for each in content["results"]] if "results" in content else _result(content)


def _result(content: dict[str, Any]) -> Any:
    fields = content["fields"] | {name: _put_together(parts) for name, parts in content["lazy"].items()}
    return _KINDS[content["kind"]](**fields | {"status": Status(fields["status"])})
