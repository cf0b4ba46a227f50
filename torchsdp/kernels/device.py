"""Picks the kernels for tensors that are not on the CPU: Triton on CUDA once it has passed a check, else torch."""

import importlib.util
import warnings
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from ..runtime import clock
from . import portable
from .matrix import Pattern, Series, SparseMatrix
from .pauli_strings import PauliStrings

_Result = TypeVar("_Result")
_trusted: dict[tuple[torch.device, torch.dtype], bool] = {}


def _has_triton(device: torch.device) -> bool:
    return device.type == "cuda" and importlib.util.find_spec("triton") is not None


def _triton() -> portable.Backend:
    from . import cuda, cuda_pauli

    sparse = cuda.triton_step, cuda.product, cuda.sampled, cuda.turn, cuda.swing
    return portable.Backend(*sparse, cuda_pauli.triton_step, cuda_pauli.triton_forms)


def _check(device: torch.device, dtype: torch.dtype) -> None:
    """Compare with the portable path on a wheel (a hub and short rows), an empty row and a ragged tile."""
    size = 300
    rim = torch.arange(1, size - 1, device=device)
    first = torch.cat([rim, rim])
    second = torch.cat([torch.zeros_like(rim), rim.roll(1)])
    pattern, _ = Pattern.merge(torch.cat([first, second]), torch.cat([second, first]), (size, size))
    probes = torch.arange(size * 37, device=device, dtype=dtype).sin().view(size, 37)
    matrix = SparseMatrix(pattern, (pattern.rows + pattern.columns).to(dtype).cos(), probes[:, 0].clone())
    series = Series((0.3, -0.7, 0.0, 0.2, 0.1), 0.1, 14.3)

    # These are the strings IZI, XXI, YYZ and XYI.
    masks = torch.tensor([[0, 6, 6, 6], [2, 0, 7, 2], [0, 0, 2, 1]], device=device)
    strings = PauliStrings(3, *masks)

    def results(backend: portable.Backend) -> tuple[Tensor, ...]:
        expanded = portable.apply_series(matrix, series, probes, backend.step)
        pull = backend.product(pattern, matrix.values, probes)
        turned = probes.cos()
        places = probes.float().clone()
        speeds = probes.float().cos()
        signs = torch.zeros_like(probes).float()
        backend.turn(pull, probes, turned, probes.new_ones(()), 1.7)
        backend.swing(probes.float().square(), probes[1].float(), places, speeds, signs, 0.5, 0.25)
        # They are compared as far as they are continuous.
        swung = places, speeds * (1 - places.abs()), signs * places
        vectors = probes[: 2 * strings.size]
        stepped = vectors.cos()
        backend.pauli_step(strings, probes[0, 1:5], 0.1)(vectors, stepped, vectors.square(), 0.7, 0.3)
        forms = backend.pauli_forms(strings, vectors, vectors.cos()).to(dtype)
        return expanded, pull, backend.sampled(pattern, probes, probes.cos()), turned, *swung, stepped, forms

    for expected, actual in zip(results(portable.Backend()), results(_triton()), strict=True):
        error = float((actual - expected).abs().max() / expected.abs().max())
        if not error < 1000 * torch.finfo(actual.dtype).eps:
            raise ArithmeticError(f"it differs from the portable path by {error:.2g}")


def with_best_backend(like: Tensor, run: Callable[[portable.Backend], _Result]) -> _Result:
    key = like.device, like.dtype
    if _trusted.get(key, True) and _has_triton(like.device):
        try:
            if key not in _trusted:
                with clock.stopped():
                    # This is where Triton loads and compiles.
                    _check(*key)
                _trusted[key] = True
            # A new shape compiles a new variant, which may fail too.
            return run(_triton())
        except torch.OutOfMemoryError:
            raise
        except Exception as error:
            _trusted[key] = False
            warnings.warn(f"the Triton kernel failed on {like.device} ({error}); using the portable path", stacklevel=2)
    return run(portable.Backend())
