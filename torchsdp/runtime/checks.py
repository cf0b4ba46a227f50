"""Checks and conversions for what users pass in. Every failure is a ValueError that names the cause."""

import functools
import math
import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import devices
from .status import filtered, warn
from .types import Device


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    is_number = isinstance(value, numbers.Real) and math.isfinite(value)
    if not is_number or value < 0 or (value == 0 and not or_zero):
        kind = "non-negative" if or_zero else "positive"
        raise ValueError(f"{name} must be a {kind} finite number, not {value!r}")
    return float(value)


def integer(name: str, value: Any, *, minimum: int = 1) -> int:
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, not {value!r}")
    return int(value)


def one_of(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def finite(name: str, values: Tensor) -> Tensor:
    # One cheap reduction clears nearly every input; only a suspect sum pays for the full test.
    if not math.isfinite(values.detach().sum()) and not bool(values.isfinite().all()):
        raise ValueError(f"{name} must be finite, but holds {'NaN' if values.isnan().any() else 'infinity'}")
    return values


def indices(name: str, index: Tensor, size: int) -> Tensor:
    """`index` as int64, after checking that it holds integers in [0, size)."""
    if index.numel() and (index.is_floating_point() or index.dtype == torch.bool):
        raise ValueError(f"{name} must hold integers, not {index.dtype}")
    index = index.long()
    if index.numel():
        low, high = (int(end) for end in index.aminmax())
        if low < 0 or high >= size:
            raise ValueError(f"{name} holds {low if low < 0 else high}, out of range for size {size}")
    return index


def resolve_device(device: Device) -> torch.device | None:
    if device is None:
        return None
    try:
        resolved = torch.device(device)
    except RuntimeError as error:
        raise ValueError(f"unknown device {device!r}; use 'cpu' or 'cuda'") from error
    if resolved.type == "cuda" and (resolved.index or 0) >= torch.cuda.device_count():
        cause = devices.why_no_cuda() or f"there are only {torch.cuda.device_count()}"
        raise ValueError(f"device {str(resolved)!r} was asked for, but no such CUDA device is available: {cause}")
    if devices.lacks_float64(resolved):
        warn(devices.NO_FLOAT64)
        return torch.device("cpu")
    return resolved


def is_scipy_sparse(value: Any) -> bool:
    return type(value).__module__.startswith("scipy.sparse")


def as_tensor(name: str, value: Any, device: Device = None) -> Tensor:
    """A real tensor from a tensor, an array, a SciPy sparse matrix or nested lists; sparse becomes COO."""
    if is_scipy_sparse(value):
        coo = value.tocoo()
        value = sparse_coo(as_tensor(name, np.stack(coo.coords)).long(), as_tensor(name, coo.data), coo.shape)
    elif not isinstance(value, Tensor):
        try:
            array = np.asarray(value)
            if array.dtype.kind == "u" and array.dtype.itemsize > 1:
                array = array.astype(np.int64)
            value = torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W"]))
        except (TypeError, ValueError, RuntimeError) as error:
            raise ValueError(f"{name} must be a numeric tensor or array: {error}") from error
    if devices.lacks_float64(value.device):
        warn(devices.NO_FLOAT64)
        value = value.cpu()
    if value.is_complex():
        raise ValueError(f"{name} must be real, not {value.dtype}")
    if value.layout not in (torch.strided, torch.sparse_coo):
        value = value.to_sparse_coo()
    if value.is_sparse:
        # torch builds sparse tensors unchecked.
        for axis, index in enumerate(value.detach()._indices()):
            indices(f"the sparse index of {name}", index, value.shape[axis])
    return value if device is None else value.to(resolve_device(device))


def as_float(name: str, value: Any, dtype: torch.dtype | None = None, device: Device = None) -> Tensor:
    """As `as_tensor`, finite, and in `dtype` or else the `working_dtype`. Sparse input is coalesced."""
    tensor = as_tensor(name, value, device)
    tensor = tensor.to(check_dtype(dtype) if dtype else working_dtype(tensor))
    if tensor.is_sparse:
        tensor = tensor.coalesce()
    finite(name, tensor.values() if tensor.is_sparse else tensor)
    return tensor


def is_complex(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(is_complex, value))
    dtype = getattr(value, "dtype", None)
    if isinstance(dtype, torch.dtype):
        return dtype.is_complex
    return isinstance(value, complex) or getattr(dtype, "kind", "") == "c"


def real_and_imaginary(name: str, value: Any, device: Device) -> tuple[Tensor, Tensor]:
    """The two parts, each as `as_float` gives it."""
    if not is_complex(value):
        real = as_float(name, value, device=device)
        return real, torch.zeros_like(real)
    if isinstance(value, Tensor) and value.layout != torch.strided:
        value = value.to_sparse_coo().coalesce()
        parts = [
            sparse_coo(value.indices(), each, value.shape) for each in real_and_imaginary(name, value.values(), None)
        ]
    elif isinstance(value, Tensor):
        parts = [value.resolve_conj().real, value.resolve_conj().imag]
    else:
        value = value if is_scipy_sparse(value) else np.asarray(value)
        parts = [value.real, value.imag]
    return as_float(name, parts[0], device=device), as_float(name, parts[1], device=device)


def as_complex_or_real(name: str, value: Any, device: Device = None) -> Tensor:
    """As `as_float` in double precision, for a value that may be complex."""
    if not hasattr(value, "dtype") and hasattr(value, "__array__"):
        value = np.asarray(value)
    if not is_complex(value):
        return as_float(name, value, torch.float64, device)
    real, imaginary = (each.double() for each in real_and_imaginary(name, value, device))
    if not real.is_sparse:
        return torch.complex(real, imaginary)
    (real_index, real_values), (imaginary_index, imaginary_values) = map(nonzero_entries, (real, imaginary))
    index = torch.cat([real_index, imaginary_index], dim=1)
    return sparse_coo(index, torch.cat([real_values + 0j, 1j * imaginary_values]), real.shape).coalesce()


def as_floating(name: str, value: Any, device: Device = None) -> Tensor:
    """As `as_tensor`, with integers in the `working_dtype`. It reads no floating value, so transforms pass through."""
    tensor = as_tensor(name, value, device)
    return tensor if tensor.is_floating_point() else tensor.to(working_dtype(tensor))


def check_dtype(dtype: torch.dtype) -> torch.dtype:
    if dtype not in (torch.float32, torch.float64):
        raise ValueError(f"dtype must be torch.float32 or torch.float64, not {dtype}")
    return dtype


def working_dtype(tensor: Tensor) -> torch.dtype:
    """Floats keep their dtype (half precision widens); integers take the default unless it rounds them."""
    if tensor.is_floating_point():
        return torch.promote_types(tensor.dtype, torch.float32)
    values = tensor._values() if tensor.is_sparse else tensor
    # A compiler has no values to read.
    can_round = values.dtype.itemsize > 2 and not torch.compiler.is_compiling()
    if can_round and values.numel() and int(values.long().abs().max()) > 2**24:
        return torch.float64
    return torch.promote_types(torch.get_default_dtype(), torch.float32)


@functools.cache
def spend_sparse_notices() -> None:
    """torch warns once per process that sparse tensors are in beta and unchecked. Ours are checked before."""
    index = torch.zeros(2, 0, dtype=torch.long, device="cpu")
    values = torch.zeros(0, device="cpu")
    with filtered("ignore", "Sparse (CSR tensor support|invariant checks)"):
        torch.sparse_coo_tensor(index, values, (1, 1), device="cpu").to_sparse_csr()


def sparse_coo(index: Tensor, values: Tensor, shape: Any, *, coalesced: bool = False) -> Tensor:
    """A COO tensor on the device of `values`, from indices that are known to be in range."""
    spend_sparse_notices()
    return torch.sparse_coo_tensor(
        index, values, tuple(shape), device=values.device, is_coalesced=coalesced, check_invariants=False
    )


def nonzero_entries(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Indices and values of a dense tensor's nonzeros, or of a sparse tensor's stored entries."""
    if matrix.is_sparse:
        matrix = matrix.coalesce()
        return matrix.indices(), matrix.values()
    index = matrix.nonzero().T
    return index, matrix[tuple(index)]
