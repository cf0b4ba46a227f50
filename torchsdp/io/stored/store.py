"""The container behind checkpoints and results: safetensors, a JSON description, a version and a checksum."""

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...runtime import checks
from ..files import FileError, PathLike, read_bytes
from ..writing import write_atomically

# Version 2 added fields to two results, complex numbers, and more kinds of result. Version 3 added the images' names to
# a SyncResult and the limits' multipliers to a SolveResult. Both are None in earlier files. It also added
# `optimality_gap` and `is_optimal`, of which the first is computed for an earlier file, and checkpoints of trees.
VERSION = 3


def _encode(value: Any, tensors: dict[str, Tensor]) -> Any:
    """Plain values stand for themselves. Anything else is an object whose one key names its kind."""
    if isinstance(value, Tensor) and value.is_sparse:
        return {"sparse": _encode((*checks.nonzero_entries(value), list(value.shape)), tensors)}
    if isinstance(value, Tensor) and value.is_complex():
        return {"complex": _encode([value.real, value.imag], tensors)}
    if isinstance(value, Tensor):
        tensors[name := str(len(tensors))] = value.detach().cpu().clone(memory_format=torch.contiguous_format)
        return {"tensor": name}
    if isinstance(value, range):
        return {"range": [value.start, value.stop, value.step]}
    if isinstance(value, dict):
        return {"dict": [[_encode(key, tensors), _encode(item, tensors)] for key, item in value.items()]}
    if isinstance(value, tuple | frozenset):
        return {"tuple" if isinstance(value, tuple) else "frozenset": [_encode(item, tensors) for item in value]}
    if isinstance(value, list):
        return [_encode(item, tensors) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    if not isinstance(value, str | int | float | None):
        raise ValueError(
            f"a {type(value).__name__} cannot be stored without pickle; use numbers, strings or tuples of them"
        )
    return value


def _decode(value: Any, tensors: dict[str, Tensor]) -> Any:
    if isinstance(value, list):
        return [_decode(item, tensors) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind == "tensor":
        return tensors[content]
    content = _decode(content, tensors)
    if kind == "complex":
        return torch.complex(*content)
    if kind == "sparse":
        checks.as_tensor("a stored matrix", checks.sparse_coo(content[0], content[1].real, content[2]))
        return checks.sparse_coo(*content).coalesce()
    return range(*content) if kind == "range" else {"dict": dict, "tuple": tuple, "frozenset": frozenset}[kind](content)


def _checksum(tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256()
    for name in sorted(tensors):
        digest.update(f"{name}{tensors[name].dtype}{list(tensors[name].shape)}".encode())
        digest.update(tensors[name].numpy().tobytes())
    return digest.hexdigest()


def write(path: PathLike, kind: str, content: dict[str, Any]) -> None:
    from safetensors.torch import save

    tensors: dict[str, Tensor] = {}
    description = json.dumps(_encode(content, tensors)).encode()
    # A tensor, since the header has a size limit and node names have none.
    tensors["description"] = torch.from_numpy(np.frombuffer(description, np.uint8).copy())
    write_atomically(
        path, save(tensors, {"format": f"torchsdp-{kind}", "version": str(VERSION), "sha256": _checksum(tensors)})
    )


def read(path: PathLike, kind: str, device: checks.Device = None) -> dict[str, Any]:
    from safetensors import SafetensorError
    from safetensors.torch import load

    data = read_bytes(path) if Path(path).suffix.lower() == ".gz" else Path(path).read_bytes()
    try:
        tensors = load(data)
        metadata = json.loads(data[8 : 8 + int.from_bytes(data[:8], "little")]).get("__metadata__") or {}
    except (SafetensorError, ValueError, KeyError, RuntimeError) as error:
        raise FileError(path, None, f"this is not a whole torchsdp {kind} ({error})") from error
    if metadata.get("format") != f"torchsdp-{kind}":
        raise FileError(
            path, None, f"this is not a torchsdp {kind}, but {metadata.get('format', 'another safetensors file')}"
        )
    if metadata.get("version") not in [str(version) for version in range(1, VERSION + 1)]:
        raise FileError(
            path,
            None,
            f"its format version is {metadata.get('version')}, beyond this release's {VERSION}; upgrade torchsdp",
        )
    if metadata.get("sha256") != _checksum(tensors):
        raise FileError(path, None, "its checksum is wrong, so it is damaged")
    description = json.loads(tensors.pop("description").numpy().tobytes())
    return _decode(description, {name: tensor.to(checks.resolve_device(device)) for name, tensor in tensors.items()})
