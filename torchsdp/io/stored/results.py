"""Saved results of the one-call solvers."""

import dataclasses
from collections.abc import Sequence
from typing import Any, TypeAlias

from ...entropy.result import MaxEntropyResult, ThermalState
from ...general.result import SolveResult
from ...linalg.blocks import Blocks
from ...linalg.hermitian import ComplexGibbs
from ...linalg.psd import DenseGibbs, FactorGibbs
from ...maxcut.quadratic import QuadraticResult
from ...maxcut.result import MaxCutResult
from ...partition.result import BisectionResult, MaxKCutResult
from ...permsync.result import SyncResult
from ...rotations.result import RotationsResult
from ...runtime import checks
from ...runtime.status import Status
from ...transport.clouds import PointClouds, TiledPlan
from ...transport.result import TransportResult
from ..files import PathLike
from . import store

Result: TypeAlias = (
    MaxCutResult
    | QuadraticResult
    | TransportResult
    | SyncResult
    | SolveResult
    | MaxKCutResult
    | BisectionResult
    | RotationsResult
    | ThermalState
)
_KINDS = {
    "maxcut": MaxCutResult,
    "quadratic": QuadraticResult,
    "transport": TransportResult,
    "sync": SyncResult,
    "sdp": SolveResult,
    "max_k_cut": MaxKCutResult,
    "bisection": BisectionResult,
    "rotations": RotationsResult,
    "max_entropy": MaxEntropyResult,  # It is a kind of the next, so it comes first.
    "thermal": ThermalState,
}


def _taken_apart(value: Any) -> dict[str, Any] | None:
    """The tensors behind a lazy matrix."""
    if isinstance(value, ComplexGibbs):
        return {"kind": "complex", "real": _taken_apart(value.real)}
    if isinstance(value, DenseGibbs):
        return {"kind": "blocks", "labels": value.blocks.labels, "flat": value.flat}
    if isinstance(value, FactorGibbs):
        return {"kind": "factor", "factor": value.factor}
    if isinstance(value, TiledPlan):
        cost = value.cost
        parts = (value.beta, value.f, value.g, value.left, value.right, value.pairs)
        return {"kind": "tiled", "x": cost.x, "y": cost.y, "metric": cost.metric, "parts": parts}
    return None


def _put_together(parts: dict[str, Any]) -> Any:
    if parts["kind"] == "complex":
        return ComplexGibbs(_put_together(parts["real"]))
    if parts["kind"] == "blocks":
        return DenseGibbs(Blocks(parts["labels"]), parts["flat"])
    if parts["kind"] == "factor":
        return FactorGibbs.of(parts["factor"])
    return TiledPlan(PointClouds(parts["x"], parts["y"], metric=parts["metric"]), *parts["parts"])


def save_result(result: Result | Sequence[Result], path: PathLike) -> None:
    """Write what a one-call solver returned, or a list of such results, whole and atomically.

    Args:
        result: any solver's result, or a list of them.
        path: the file, in safetensors format.

    Example:
        >>> ts.save_result([ts.solve_maxcut(networkx.path_graph(n)) for n in (2, 3)], "cuts")
        >>> [result.cut for result in ts.load_result("cuts")]
        [1.0, 2.0]
    """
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


def load_result(path: PathLike, *, device: checks.Device = None) -> Result | list[Result]:
    """What `save_result` or a command's --out wrote, in this release or an earlier one.

    Args:
        path: the file.
        device: for its tensors; by default the CPU.

    Example:
        >>> ts.save_result(ts.solve_qubo([[-1.0]]), "qubo")
        >>> ts.load_result("qubo").energy
        -1.0
    """
    content = store.read(path, "result", device)
    return [_result(each) for each in content["results"]] if "results" in content else _result(content)


def _result(content: dict[str, Any]) -> Result:
    fields = content["fields"] | {name: _put_together(parts) for name, parts in content["lazy"].items()}
    if content["kind"] == "sdp":
        # Format 1 always had a trace, so its bound was the dual objective.
        fields.setdefault("dual_objective", fields["bound"])
    if content["kind"] == "quadratic":
        # Format 1 always minimized, and had no labels.
        fields = {"upper_bound": fields["energy"], "variables": range(len(fields["solution"]))} | fields
    return _KINDS[content["kind"]](**fields | {"status": Status(fields["status"])})
