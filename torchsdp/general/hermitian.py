"""Complex Hermitian data as a real program of twice the size.

Rows 2i and 2i + 1 of a real factor are the real and imaginary parts of row i of a complex one, and an entry a + bi
becomes [[a, −b], [b, a]]. Objectives, traces and multipliers stay as they are.
"""

import dataclasses
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..kernels import LowRank, Pattern
from ..linalg.operators import Operator, symmetric_part
from ..program.constraints import Constraints
from ..program.cost import Cost
from ..runtime import checks
from ..runtime.types import ArrayLike, Device
from .constraints import ConstraintsLike, CostLike, RankOne, Senses, read_constraints, read_cost

_STRAY = 100  # machine epsilons of b, which a computed trace leaves in its imaginary part


def is_complex(value: Any) -> bool:
    if isinstance(value, RankOne):
        return is_complex(value.vector)
    if isinstance(value, list | tuple):
        return any(map(is_complex, value))
    dtype = getattr(value, "dtype", None)
    return (
        dtype.is_complex
        if isinstance(dtype, torch.dtype)
        else isinstance(value, complex) or getattr(dtype, "kind", "") == "c"
    )


def read_hermitian(C: CostLike, A: ConstraintsLike, sense: Senses, device: Device) -> tuple[Cost, Constraints]:
    if isinstance(C, Operator):
        raise ValueError("a complex problem takes no matrix-free cost")
    cost = read_cost(_embedded("C", C, None, device), device)
    size, device = cost.size // 2, cost.values.device
    if isinstance(A, list | tuple):
        A = [_embedded(f"A[{number}]", each, (size, size), device) for number, each in enumerate(A)]
    else:
        A = _embedded("A", A, (-1, size, size), device)  # type: ignore[assignment]
    constraints = read_constraints(A, sense, cost.size, device)
    both = {"rank_ones": _with_turned(constraints.rank_ones), "owners": constraints.owners.repeat(2)}
    return dataclasses.replace(cost, rank_ones=_with_turned(cost.rank_ones)), dataclasses.replace(constraints, **both)  # type: ignore[arg-type]


def real_right_side(b: ArrayLike) -> ArrayLike:
    if not is_complex(b):
        return b
    real, imaginary = _parts("b", b, None)
    if imaginary.numel() and imaginary.abs().max() > _STRAY * torch.finfo(real.dtype).eps * real.abs().max().clamp(
        min=1
    ):
        raise ValueError("b must be real, since Tr[A X] is; give an entry's real and imaginary parts a constraint each")
    return real


def _parts(name: str, value: Any, device: Device) -> tuple[Tensor, Tensor]:
    if not is_complex(value):
        real = checks.as_float(name, value, device=device)
        return real, torch.zeros_like(real)
    if isinstance(value, Tensor) and value.layout != torch.strided:
        value = value.to_sparse_coo().coalesce()
        parts = [checks.sparse_coo(value.indices(), each, value.shape) for each in _parts(name, value.values(), None)]
    else:
        value = (
            value.resolve_conj()
            if isinstance(value, Tensor)
            else value
            if checks.is_scipy_sparse(value)
            else np.asarray(value)
        )
        parts = [value.real, value.imag]
    return checks.as_float(name, parts[0], device=device), checks.as_float(name, parts[1], device=device)


def _embedded(name: str, value: Any, shape: tuple[int, ...] | None, device: Device) -> Tensor | RankOne:
    """A rank-one matrix gets only the first of its two terms."""
    if isinstance(value, RankOne):
        parts = [each.to_dense() for each in _parts(f"the vector of {name}", value.vector, device)]
        if parts[0].ndim != 1 or (shape and len(parts[0]) != shape[0]):
            raise ValueError(
                f"the vector of {name} must have one entry for each row, not shape {tuple(parts[0].shape)}"
            )
        return RankOne(torch.stack(parts, dim=1).flatten(), weight=value.weight)
    real, imaginary = _parts(name, value, device)
    given = tuple(real.shape)
    if len(given) != len(shape or (0, 0)) or given[-2:] != (shape or given[::-1])[-2:]:
        wanted = "be a square matrix" if shape is None else f"have shape {shape}, as C has".replace("-1", "m")
        raise ValueError(f"{name} must {wanted}, not {given}")
    indices, values = [], []
    for part, row, column, sign in ((real, 0, 0, 1), (real, 1, 1, 1), (imaginary, 1, 0, 1), (imaginary, 0, 1, -1)):
        index, entries = checks.nonzero_entries(part)
        index, entries = index[:, entries != 0], entries[entries != 0]
        indices.append(torch.cat([index[:-2], 2 * index[-2:] + index.new_tensor([[row], [column]])]))
        values.append(sign * entries)
    whole = checks.sparse_coo(torch.cat(indices, dim=1), torch.cat(values), (*given[:-2], 2 * given[-1], 2 * given[-1]))
    return symmetric_part(name, whole, "Hermitian")


def _with_turned(terms: LowRank) -> LowRank:
    """With the term of i·u after those of each u."""
    pattern, count = terms.pattern, len(terms.weights)
    rows, columns = torch.cat([pattern.rows, pattern.rows + count]), torch.cat([pattern.columns, pattern.columns ^ 1])
    values = torch.cat([terms.values, terms.values * (1 - 2 * (pattern.columns % 2))])
    order = torch.argsort(rows * pattern.shape[1] + columns)
    return LowRank(
        Pattern(rows[order], columns[order], (2 * count, pattern.shape[1])), values[order], terms.weights.repeat(2)
    )


def complex_matrix(matrix: Tensor) -> Tensor:
    """The X that a real one stands for, dense or sparse."""
    if not matrix.is_sparse:
        return torch.complex(matrix[::2, ::2] + matrix[1::2, 1::2], matrix[1::2, ::2] - matrix[::2, 1::2])
    index, values = checks.nonzero_entries(matrix)
    turns = index[0] % 2 - index[1] % 2
    return checks.sparse_coo(
        index // 2, torch.complex(values * (turns == 0), values * turns), [len(matrix) // 2] * 2
    ).coalesce()
